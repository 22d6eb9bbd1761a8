"""Writing SzCORE's events file."""

import re
from collections.abc import Sequence

from eegjax.data.events import Event

EVENTS_COLUMNS = ("onset", "duration", "eventType", "confidence", "channels", "dateTime", "recordingDuration")
# SzCORE's reader stops at a row without a date, so one that is unknown is given as an anonymised EDF file's.
_UNKNOWN_DATE = "1985-01-01 00:00:00"


def events_text(events: Sequence[tuple[Event, float, Sequence[str]]], start_time: str | None, duration: float) -> str:
    """From each seizure with its confidence and channels."""
    rows = [
        (f"{event.onset:.2f}", f"{event.duration:.2f}", "sz", f"{confidence:.2f}", _channel_list(channels))
        for event, confidence, channels in events
    ] or [("0.00", f"{duration:.2f}", "bckg", "n/a", "n/a")]
    date = (start_time or _UNKNOWN_DATE)[: len(_UNKNOWN_DATE)]
    lines = [EVENTS_COLUMNS, *((*row, date, f"{duration:.2f}") for row in rows)]
    return "".join("\t".join(line) + "\n" for line in lines)


def is_reviewed(text: bytes) -> bool:
    """`detect` gives each seizure a confidence, and its review page gives none."""
    return b"\tsz\tn/a\t" in text


def _channel_list(channels: Sequence[str]) -> str:
    text = ",".join(re.sub(r'[\s,"]+', " ", channel) for channel in channels)
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text or "n/a"
