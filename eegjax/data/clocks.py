"""When a recording was made: the clock that its start is on, and the pauses during which that clock ran on.

Two starts can be compared only if they are on a clock of the same name.
"""

import datetime
from collections.abc import Sequence
from typing import NamedTuple

LOCAL = "local"  # This is the clock on the wall where the recording was made.
UTC = "UTC"
UNKNOWN = ""
_HIDDEN_DATE = "1985-01-01"  # Anonymised EDF files have this date, sometimes with their true time of day.


class Pause(NamedTuple):
    """Time that passed between two neighbouring samples of a file."""

    at: float  # the seconds of signal before it
    seconds: float


def clock_of(start: str | None) -> str:
    """Returns the clock of a start such as "2020-01-31 08:00:00" or "2020-01-31 08:00:00+01:00"."""
    if start is None or start.startswith(_HIDDEN_DATE):
        return UNKNOWN
    return UTC if datetime.datetime.fromisoformat(start).tzinfo else LOCAL


def is_new_years_day(start: str | None) -> bool:
    """Returns whether a start is on 1 January, which is the date that anonymisers write."""
    return start is not None and start[4:10] == "-01-01"


def seconds_on_clock(start: str) -> float:
    """Returns a start in seconds since 1970 on its own clock."""
    moment = datetime.datetime.fromisoformat(start)
    return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()


def with_pauses(seconds: float, pauses: Sequence[Pause], *, is_end: bool = False) -> float:
    """Converts seconds of signal to seconds since the start. An end that falls on a pause stays before it."""
    return seconds + sum(
        pause.seconds for pause in pauses if pause.at < seconds or (pause.at == seconds and not is_end)
    )


def span_with_pauses(onset: float, duration: float, pauses: Sequence[Pause]) -> tuple[float, float]:
    """Converts an onset and a duration from seconds of signal to seconds that include the pauses."""
    if not pauses:
        return onset, duration
    moved = with_pauses(onset, pauses)
    return moved, duration and with_pauses(onset + duration, pauses, is_end=True) - moved
