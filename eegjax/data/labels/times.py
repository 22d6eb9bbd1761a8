"""Parsing the times in a table, which may be seconds, the time since the recording's start, or the time of day."""

import contextlib
import datetime
import math
import re
import unicodedata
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
    readings: tuple[str, ...] = ("elapsed",)  # the ways in which it could be read: keys of `_READINGS`, or "date"


def parse_time(where: str, name: str, text: str, column: Column) -> Time:
    """Parses one cell. `where` and `name` say which cell it is, for error messages."""
    text = unicodedata.normalize("NFKC", text)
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
    """Converts one recording's times to seconds from its start. Also says how they were read, unless as seconds.

    Of the possible readings, it takes the one that puts all times inside the recording. If two do, it raises an error.
    """
    ambiguous = [time for time in times if len(time.readings) > 1]
    readings = (
        [option for option in _READINGS if all(option in time.readings for time in ambiguous)] if ambiguous else [""]
    )
    if table_start and "clock" in table_start.readings and table_start.seconds % DAY:
        # A table that gives the recording's start as a time of day gives its other times that way too.
        readings = [option for option in readings if "clock" in option] or readings
    start = _start(header_start, table_start)
    found = {
        option: [_seconds_from_start(where, time, option, start, duration) for time in times] for option in readings
    }
    fitting = {
        option: at for option, at in found.items() if all(0 <= position <= duration + END_SLACK for position in at)
    }
    if len({tuple(at) for at in fitting.values()}) > 1:
        (first, one), (second, other), *_ = fitting.items()
        position = times.index(ambiguous[0])
        raise UserError(
            f"{where}: '{ambiguous[0].text}' could be {_READINGS[first]} ({one[position]:g} s) or {_READINGS[second]} "
            f"({other[position]:g} s). Write seconds, or add (elapsed) or (clock) to the heading."
        )
    reading, seconds_list = next(iter((fitting or found).items()))
    if any(map(math.isnan, seconds_list)):
        raise UserError(f"{where}: the times are by the clock, and the recording's start is unknown. Write seconds.")
    by_clock = "clock" in reading or any("elapsed" not in time.readings for time in times)
    return seconds_list, "the time of day" if by_clock else _READINGS[reading] if reading == "hours" else None


def _start(header_start: str | None, table_start: Time | None) -> float:
    """Returns the recording's start in seconds since the year 1, or since midnight if there is no date."""
    if table_start:
        return table_start.seconds * (60 if "clock hours" in table_start.readings else 1)
    return _since_year_one(header_start) if header_start else math.nan


def _seconds_from_start(where: str, time: Time, reading: str, start: float, duration: float) -> float:
    """Converts one time under one reading. The result is NaN if that needs a start that is unknown."""
    reading = reading if len(time.readings) > 1 else time.readings[0]
    seconds = time.seconds * 60 if "hours" in reading else time.seconds
    if reading == "date" and start >= DAY:
        return round(seconds - start, 4)
    if reading in ("elapsed", "hours"):
        return seconds
    if reading != "date" and seconds >= DAY and not start < DAY:
        return math.nan
    position = round((seconds - start) % DAY, 4)
    if position + DAY <= duration and len(time.readings) == 1:
        raise UserError(
            f"{where}: '{time.text}' could be {position:g} s or {position + DAY:g} s. Add its date, or write seconds."
        )
    return position


def _since_year_one(text: str) -> float:
    return (datetime.datetime.fromisoformat(text).replace(tzinfo=None) - datetime.datetime.min).total_seconds()
