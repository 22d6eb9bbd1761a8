"""Checking the fields of a recording as users give them, and converting each to one type.

In each function, `owner` is the name of the recording, for error messages.
"""

import datetime
import math
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np

from eegjax.data.events import END_SLACK, Event
from eegjax.errors import UserError, count_of

Pairs = tuple[tuple[float, float], ...]


def text(owner: str, field: str, value: Any) -> str | None:
    """Converts a name to text, or to None if it is empty. So 1, 1.0 and "1" are the same subject."""
    value = value.item() if isinstance(value, np.generic | np.ndarray) and np.ndim(value) == 0 else value
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if value is None:
        return None
    if not isinstance(value, str | int | float | PurePath) or (isinstance(value, float) and not math.isfinite(value)):
        raise UserError(f"{owner}: the {field} must be text or a number, not {value!r}.")
    return str(value).strip() or None


def number(owner: str, field: str, value: Any) -> float:
    try:
        if not isinstance(value, bool):
            return float(value)
    except (TypeError, ValueError):
        pass
    raise UserError(f"{owner}: {field} must be a number, not {value!r}.")


def start_time(owner: str, value: Any) -> str | None:
    """Converts a date and time to text such as "2020-01-31 08:00:00". One with a time zone is converted to UTC."""
    if value is None or (isinstance(value, str) and not value.strip()):
        return None
    try:
        parsed = datetime.datetime.fromisoformat(str(value).strip())
    except ValueError:
        raise UserError(f"{owner}: the start_time {value!r} is no date. Write it as 2020-01-31 08:00:00.") from None
    return str(parsed.astimezone(datetime.UTC).replace(tzinfo=None) if parsed.tzinfo else parsed)


def channel_labels(owner: str, value: Any) -> tuple[str, ...]:
    if isinstance(value, set | frozenset) or not hasattr(value, "__iter__"):
        raise UserError(f"{owner}: channels must be a list of labels in the signal's order, not {value!r}.")
    return tuple(
        text(owner, "channel label", each) or "" for each in ([value] if isinstance(value, str | bytes) else value)
    )


def channel_types(owner: str, value: Any) -> dict[str, str]:
    if not (isinstance(value, Mapping) and all(isinstance(kind, str) for kind in value.values())):
        raise UserError(f"{owner}: channel_types must map labels to types, as {{'T3': 'seeg'}} does, not {value!r}.")
    return {str(label): kind.strip().lower() for label, kind in value.items()}


def signal(owner: str, value: Any, channels: int) -> np.ndarray:
    """Converts samples to a float32 array `(time, channel)`. Masked values become NaN."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        samples = np.ma.filled(value.astype(np.float32), np.nan) if np.ma.isMA(value) else np.asarray(value, np.float32)
    except (TypeError, ValueError) as error:
        raise UserError(f"{owner}: the signal must be real numbers of shape (time, channel): {error}") from error
    samples = samples[:, None] if samples.ndim == 1 else samples
    if samples.ndim != 2 or samples.shape[1] != channels:
        raise UserError(
            f"{owner}: the signal has shape {samples.shape}, but must be (time, channel) "
            f"with {count_of(channels, 'channel')}, one for each label."
        )
    return samples


def pairs(owner: str, field: str, value: Any) -> Pairs:
    """Converts rows of two numbers to pairs of floats."""
    form = "(onset, duration)" if field == "events" else "(start, stop)"
    try:
        rows = [] if value is None else list(value)
        if not any(isinstance(row, str | Mapping) for row in rows):
            return tuple((float(first), float(second)) for first, second in rows)
    except (TypeError, ValueError):
        pass
    raise UserError(f"{owner}: {field} must be a list of {form} in seconds, such as [(70, 110)].")


def events(owner: str, value: Any) -> list[Event]:
    """Converts events, pairs `(onset, duration)` or triples with a label to events."""
    rows = list(value) if np.iterable(value) and not isinstance(value, str) else value
    if not isinstance(rows, list):
        return [Event(*pair) for pair in pairs(owner, "events", rows)]
    labels = [getattr(row, "label", None) for row in rows]
    for index, row in enumerate(rows):
        if isinstance(row, tuple | list) and len(row) == 3 and isinstance(row[2], str):
            rows[index], labels[index] = row[:2], row[2]
    return [Event(onset, duration, label) for (onset, duration), label in zip(pairs(owner, "events", rows), labels)]


def gaps(owner: str, value: Any, duration: float) -> Pairs:
    """Checks that gaps lie in the recording, sorts them, and merges those that overlap."""
    joined: list[tuple[float, float]] = []
    for start, stop in sorted(pairs(owner, "gaps", value)):
        if not (0 <= start <= stop <= duration + END_SLACK and start <= duration):
            raise UserError(
                f"{owner}: the gap ({start:g}, {stop:g}) must be a start and a later stop within the recording, "
                f"which lasts {duration:g} s."
            )
        if joined and start <= joined[-1][1]:
            start, earlier_stop = joined.pop()
            stop = max(stop, earlier_stop)
        if stop > start:
            joined.append((start, min(stop, duration)))
    return tuple(joined)


def with_empty_gaps(samples: np.ndarray, spans: Sequence[tuple[float, float]], fs: float) -> np.ndarray:
    """Sets each gap to zero if it holds NaN, which is how people often mark a gap."""
    for start, stop in spans:
        inside = slice(round(start * fs), round(stop * fs))
        if not np.isfinite(samples[inside]).all():
            samples = samples.copy()
            samples[inside] = 0
    return samples
