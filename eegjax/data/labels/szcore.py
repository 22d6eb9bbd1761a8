"""Writing SzCORE's events file, and telling a file that `detect` wrote from one that a person has edited."""

import hashlib
import json
import re
from collections.abc import Sequence
from pathlib import Path

from eegjax.data.events import Event

EVENTS_COLUMNS = ("onset", "duration", "eventType", "confidence", "channels", "dateTime", "recordingDuration")
UNREVIEWED = "unreviewed"  # A row of this type says that nobody has reviewed its stretch.
# SzCORE's reader stops at a row without a date, so an unknown date is written as that of an anonymised EDF file.
_UNKNOWN_DATE = "1985-01-01 00:00:00"


def events_text(events: Sequence[tuple[Event, float, Sequence[str]]], start_time: str | None, duration: float) -> str:
    """Formats seizures, each with its confidence and channels. A recording without any gets one background row."""
    rows = [
        (f"{event.onset:.2f}", f"{event.duration:.2f}", "sz", f"{confidence:.2f}", _channel_list(channels))
        for event, confidence, channels in events
    ]
    if not rows:
        rows = [("0.00", f"{duration:.2f}", "bckg", "n/a", "n/a")]
    date = (start_time or _UNKNOWN_DATE)[: len(_UNKNOWN_DATE)]
    lines = [EVENTS_COLUMNS, *((*row, date, f"{duration:.2f}") for row in rows)]
    return "".join("\t".join(line) + "\n" for line in lines)


def events_digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def is_unreviewed_detection(events_file: Path, stem: Path) -> bool:
    """Returns whether an events file is still exactly what `detect` wrote.

    `stem` is the path that the names of `detect`'s other files for that recording begin with.
    """
    content = events_file.read_bytes()
    summary = stem.with_name(f"{stem.name}_summary.json")
    if summary.is_file():
        try:
            return json.loads(summary.read_text(encoding="utf-8"))["events_sha256"] == events_digest(content)
        except (ValueError, KeyError, TypeError):
            return False
    # eegjax 0.1 wrote no summary. There, a review shows in seizures without a confidence, or in a file that has no
    # seizure although the review page has some.
    if not stem.with_name(f"{stem.name}_probabilities.csv").exists() or not looks_like_detection(content):
        return False
    page = stem.with_name(f"{stem.name}_review.html")
    return b"\tsz\t" in content or (page.is_file() and b'"events": []' in page.read_bytes())


def looks_like_detection(content: bytes) -> bool:
    """Returns whether an events file has `detect`'s columns, and a confidence for each seizure as `detect` gives."""
    header, *rows = [line.split("\t") for line in content.decode(errors="replace").splitlines()] or [[]]
    if tuple(header) != EVENTS_COLUMNS or any(len(row) != len(header) for row in rows):
        return False
    return all(kind == "bckg" or confidence != "n/a" for _, _, kind, confidence, *_ in rows)


def _channel_list(channels: Sequence[str]) -> str:
    text = ",".join(re.sub(r'[\s,"]+', " ", channel) for channel in channels)
    # A spreadsheet would run a cell that starts with one of these as a formula.
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text or "n/a"
