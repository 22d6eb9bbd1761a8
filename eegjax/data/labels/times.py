"""Times in a table: seconds, time since the recording's start, or the time of day."""

import contextlib
import datetime
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from eegjax.data.events import END_SLACK
from eegjax.data.labels.headings import Column
from eegjax.data.text import parse_seconds
from eegjax.errors import UserError, warn

DAY = 86_400
_PARTS = re.compile(r"(\d+)[:.]([0-5]?\d)[:.]([0-5]?\d(?:[.,]\d+)?)\s*([ap]m)?", re.IGNORECASE)
_READINGS = {
    "elapsed": "the time since the recording's start",
    "clock": "the time of day",
    "hours": "hours and minutes since the recording's start",
    "clock hours": "the time of day in hours and minutes",
}


class Time(NamedTuple):
    text: str
    seconds: float
    readings: tuple[str, ...] = ("elapsed",)  # the keys of `_READINGS` that it allows, or "date"


def parse_time(where: str, name: str, text: str, column: Column) -> Time:
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
        warn(f"{where}: the {name} '{text}' is read with a decimal comma. If it marks thousands, remove it.")
    with contextlib.suppress(ValueError):
        if re.match(r"\d{4}-\d\d-\d\d", text):
            return Time(text, _since_year_one(text), ("date",))
        if parts := _PARTS.fullmatch(text):
            hours = int(parts[1]) % 12 + 12 * (parts[4].lower() == "pm") if parts[4] else int(parts[1])
            seconds = 3600 * hours + 60 * int(parts[2]) + parse_seconds(parts[3])
            form = "clock" if parts[4] else column.form
            return Time(text, seconds, (form,) if form else ("elapsed", "clock"))
        if math.isfinite(seconds := parse_seconds(text)):
            if re.fullmatch(r"\d+:\d\d", text) and column.form != "elapsed" and "mm:ss" not in column.heading.lower():
                return Time(text, seconds, ("clock hours",) if column.form else ("elapsed", "hours", "clock hours"))
            return Time(text, seconds if ":" in text else seconds * (column.scale or 1))
    raise UserError(f"{where}: the {name} '{text}' is not a time. Write seconds, or h:mm:ss from the file's start.")


def in_seconds(
    where: str, times: Sequence[Time], duration: float, header_start: str | None, table_start: Time | None
) -> tuple[list[float], str | None]:
    """One recording's times as seconds from its start, and how they were read if not as that.

    Of the ways to read them, the one that puts them all inside the recording is taken. Two such are refused.
    """
    open_ended = [time for time in times if len(time.readings) > 1]
    readings = [each for each in _READINGS if all(each in time.readings for time in open_ended)] if open_ended else [""]
    if table_start and "clock" in table_start.readings and table_start.seconds % DAY:
        # A table that gives the recording's start by the clock gives the rest so too.
        readings = [each for each in readings if "clock" in each] or readings
    start = _start(header_start, table_start)
    found = {each: [_place(where, time, each, start, duration) for time in times] for each in readings}
    fitting = {each: at for each, at in found.items() if all(0 <= place <= duration + END_SLACK for place in at)}
    if len({tuple(at) for at in fitting.values()}) > 1:
        (first, one), (second, other), *_ = fitting.items()
        place = times.index(open_ended[0])
        raise UserError(
            f"{where}: '{open_ended[0].text}' could be {_READINGS[first]} ({one[place]:g} s) or {_READINGS[second]} "
            f"({other[place]:g} s). Write seconds, or add (elapsed) or (clock) to the heading."
        )
    reading, places = next(iter((fitting or found).items()))
    if any(map(math.isnan, places)):
        raise UserError(f"{where}: the times are by the clock, and the recording's start is unknown. Write seconds.")
    by_clock = "clock" in reading or any("elapsed" not in time.readings for time in times)
    return places, "the time of day" if by_clock else _READINGS[reading] if reading == "hours" else None


def _start(header_start: str | None, table_start: Time | None) -> float:
    """In seconds since the year 1, or since midnight where there is no date."""
    if table_start:
        return table_start.seconds * (60 if "clock hours" in table_start.readings else 1)
    return _since_year_one(header_start) if header_start else math.nan


def _place(where: str, time: Time, reading: str, start: float, duration: float) -> float:
    reading = reading if len(time.readings) > 1 else time.readings[0]
    seconds = time.seconds * 60 if "hours" in reading else time.seconds
    if reading == "date" and start >= DAY:
        return round(seconds - start, 4)
    if reading in ("elapsed", "hours"):
        return seconds
    if reading != "date" and seconds >= DAY and not start < DAY:
        return math.nan
    place = round((seconds - start) % DAY, 4)
    if place + DAY <= duration and len(time.readings) == 1:
        raise UserError(
            f"{where}: '{time.text}' could be {place:g} s or {place + DAY:g} s. Add its date, or write seconds."
        )
    return place


def _since_year_one(text: str) -> float:
    return (datetime.datetime.fromisoformat(text).replace(tzinfo=None) - datetime.datetime.min).total_seconds()
