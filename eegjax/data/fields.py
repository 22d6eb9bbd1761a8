"""The fields of a recording as people give them, checked and brought into one form."""

import datetime
import math
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np

from eegjax.data.events import END_SLACK
from eegjax.errors import UserError, count_of

Pairs = tuple[tuple[float, float], ...]


def text(owner: str, field: str, value: Any) -> str | None:
    """A name as text, or None for no name. 1, 1.0 and "1" are the same subject."""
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


def moment(owner: str, value: Any) -> str | None:
    """A date and time as "2020-01-31 08:00:00", which sorts as text. One with a time zone is given in UTC."""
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


def signal(owner: str, value: Any, channels: int) -> np.ndarray:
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
    """Rows of two numbers."""
    form = "(onset, duration)" if field == "events" else "(start, stop)"
    try:
        rows = [] if value is None else list(value)
        if not any(isinstance(row, str | Mapping) for row in rows):
            return tuple((float(first), float(second)) for first, second in rows)
    except (TypeError, ValueError):
        pass
    raise UserError(f"{owner}: {field} must be a list of {form} in seconds, such as [(70, 110)].")


def gaps(owner: str, value: Any, duration: float) -> Pairs:
    """In order, with overlapping ones joined."""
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
    """Zeros in place of the NaN with which people mark a gap."""
    for start, stop in spans:
        inside = slice(round(start * fs), round(stop * fs))
        if not np.isfinite(samples[inside]).all():
            samples = samples.copy()
            samples[inside] = 0
    return samples
