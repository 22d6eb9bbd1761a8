"""Parsing the times in a table, which may be seconds, the time since the recording's start, or the time of day."""

import contextlib
import datetime
import math
import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import NamedTuple

from eegjax.data.clocks import Pause, seconds_on_clock, with_pauses
from eegjax.data.events import END_SLACK
from eegjax.data.labels.headings import Column
from eegjax.data.text import DECIMAL_OR_THOUSANDS, parse_seconds
from eegjax.errors import UserError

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
    as_thousands: float | None = None  # its other value, if its comma or point may also mark thousands


def parse_time(name: str, text: str, column: Column, marks: Collection[str]) -> Time:
    """Parses one cell of a table with these decimal `marks`. `name` says which time it is, for error messages."""
    text = unicodedata.normalize("NFKC", text)
    if (number := DECIMAL_OR_THOUSANDS.fullmatch(text)) and set(marks or ".") != {number[1]}:
        thousands = float(text.replace(number[1], "")) * (column.scale or 1)
        return Time(text, thousands) if len(marks) == 1 else Time(text, thousands / 1000, as_thousands=thousands)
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
    raise UserError(f"the {name} '{text}' is not a time. Write seconds, or h:mm:ss from the file's start.")


class RecordingTimes:
    """Converts the times in one recording's rows to seconds from its start.

    Of the ways to read them, it takes the one that puts `seizure_times` inside the recording. If two ways do, `doubt`
    says so.
    """

    def __init__(
        self,
        seizure_times: Sequence[Time],
        duration: float,
        start: str | None,
        table_start: Time | None,
        pauses: Sequence[Pause],
    ):
        self._duration = duration
        self._start = start
        self._table_start = table_start
        self._pauses = pauses
        self.doubt = ""
        ambiguous = [time for time in seizure_times if len(time.readings) > 1]
        readings = [option for option in _READINGS if all(option in time.readings for time in ambiguous)] or ["elapsed"]
        if table_start and "clock" in table_start.readings and table_start.seconds % DAY:
            # A table that gives the recording's start as a time of day gives its other times that way too.
            readings = [option for option in readings if "clock" in option] or readings
        found = {option: [self._position(time, option) for time in ambiguous] for option in readings}
        inside = {option: [0 <= position <= duration + END_SLACK for position in at] for option, at in found.items()}
        # A seizure may run on into the next file, so a reading that fits some of the times is better than none.
        fitting = [option for option in found if all(inside[option])] or [each for each in found if any(inside[each])]
        self._reading = (fitting or readings)[0]
        if others := [option for option in fitting if found[option] != found[self._reading]]:
            first, second = (f"{_READINGS[option]} ({found[option][0]:g} s)" for option in (self._reading, others[0]))
            self.doubt = f"'{ambiguous[0].text}' could be {first} or {second}. Add (elapsed) or (clock) to the heading."

    def reading_of(self, time: Time) -> str | None:
        """Says how a time is read, unless that is as seconds from the start."""
        reading = self._reading if self._reading in time.readings else time.readings[0]
        return None if reading == "elapsed" else _READINGS["hours" if reading == "hours" else "clock"]

    def is_by_clock(self, time: Time) -> bool:
        return self.reading_of(time) == _READINGS["clock"]

    def seconds(self, time: Time, *, is_end: bool = False) -> float:
        """Converts one time, or raises an error that says why it cannot be placed."""
        position = self._position(time, self._reading, is_end=is_end)
        if math.isnan(position):
            raise UserError(f"'{time.text}' is by the clock, and the recording's start is unknown.")
        is_time_of_day = time.readings in (("clock",), ("clock hours",)) and self._seconds_in(time) < DAY
        if is_time_of_day and position + DAY <= self._duration:
            raise UserError(f"'{time.text}' could be {position:g} s or {position + DAY:g} s, since it has no date.")
        return position

    def _seconds_in(self, time: Time, reading: str = "") -> float:
        return time.seconds * 60 if "hours" in (reading or time.readings[0]) else time.seconds

    def _position(self, time: Time, reading: str, *, is_end: bool = False) -> float:
        """Converts one time under one reading. The result is NaN if that needs a start that is unknown."""
        reading = reading if reading in time.readings else time.readings[0]
        seconds = self._seconds_in(time, reading)
        if reading in ("elapsed", "hours"):
            return with_pauses(seconds, self._pauses, is_end=is_end)
        start_text = self._table_start.text if self._table_start else self._start
        if start_text is None:
            return math.nan
        if reading == "date" and _has_offset(time.text) and _has_offset(start_text):
            return round(seconds_on_clock(time.text) - seconds_on_clock(start_text), 4)
        if self._table_start:
            start = self._table_start.seconds * (60 if "clock hours" in self._table_start.readings else 1)
        else:
            start = _since_year_one(start_text)
        if reading == "date" and start >= DAY:
            return round(seconds - start, 4)
        if reading != "date" and seconds >= DAY and start >= DAY:
            return round(seconds - start % DAY, 4)  # The clock counts on past midnight, so that 24:10 is 00:10.
        return round((seconds - start) % DAY, 4)


def _has_offset(text: str) -> bool:
    return bool(re.fullmatch(r"\d{4}-.*:.*(Z|[+-]\d\d(:?\d\d)?)", text))


def _since_year_one(text: str) -> float:
    return (datetime.datetime.fromisoformat(text).replace(tzinfo=None) - datetime.datetime.min).total_seconds()
