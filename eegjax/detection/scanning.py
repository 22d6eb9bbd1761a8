"""A whole recording through a stream, and its alarms as events."""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np

from eegjax.data.channels import require_recipes
from eegjax.data.events import Event
from eegjax.data.recording import Source
from eegjax.detection.stream import Judge, Rules, Stream, Update
from eegjax.errors import UserError

_SHORTEST_EVENT = 1.0
_UPDATES_BEFORE_JOINING = 8


class TooShortError(UserError):
    """A recording holds no whole window."""


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Detections:
    """A decision at each of `times`, and the seizures that they add up to.

    An event runs from the moment its alarm was raised to the moment it fell, so its onset is what a
    live system would have reported.
    """

    times: np.ndarray
    probabilities: np.ndarray
    smoothed: np.ndarray
    events: tuple[Event, ...]
    confidences: tuple[float, ...]  # each event's highest smoothed probability
    event_channels: tuple[tuple[str, ...], ...]  # where channels are judged alone, those that alarmed
    threshold: float
    duration: float


def open_stream(judge: Judge, rules: Rules, fs: float, available: tuple[str, ...], wanted: Sequence[str]) -> Stream:
    return Stream(judge, rules, fs, available, require_recipes("The stream", available, wanted))


def scan(judge: Judge, rules: Rules, source: Source) -> Detections:
    """Starts afresh after each gap, so that no window or event spans one."""
    parts, events, confidences, channels = [], [], [], []
    for start, stop in source.stretches():
        stream = open_stream(judge, rules, source.fs, source.channels, source.channels)
        whole = _push_all(stream, source.chunks(start, stop))
        times, end = whole.times + start / source.fs, stop / source.fs
        parts.append((times, whole.probabilities, whole.smoothed))
        for first, last in np.flatnonzero(np.diff(np.r_[False, whole.alarms, False])).reshape(-1, 2):
            # An alarm in the last second is drawn back to that second, so that it has a length.
            onset = max(start / source.fs, min(times[first], end - _SHORTEST_EVENT))
            events.append(Event(float(onset), float(min(np.r_[times, end][last], end) - onset)))
            peaks = whole.lanes[first:last].max(0)
            confidences.append(float(peaks.max()))
            alarmed = [label for label, peak in zip(source.channels, peaks) if peak >= rules.threshold]
            channels.append(tuple(alarmed) if len(peaks) == len(source.channels) else ())
    times, probabilities, smoothed = map(np.concatenate, zip(*parts))
    if not len(times):
        longest = max(stop - start for start, stop in source.stretches()) / source.fs
        raise TooShortError(
            f"{source.name} is too short: {longest:.3g} s, and the model needs {rules.length / rules.fs:.3g} s."
        )
    return Detections(
        times=times,
        probabilities=probabilities,
        smoothed=smoothed,
        events=tuple(events),
        confidences=tuple(confidences),
        event_channels=tuple(channels),
        threshold=rules.threshold,
        duration=source.duration,
    )


def _push_all(stream: Stream, chunks: Iterable[np.ndarray]) -> Update:
    """Pushes the whole signal, and closes."""
    updates: list[Update] = []
    for chunk in chunks:
        updates.append(stream.push(chunk))
        # Small arrays that stay alive among the large ones keep the allocator from reusing their space.
        if len(updates) > _UPDATES_BEFORE_JOINING:
            updates = [_joined(updates)]
    return _joined([*updates, stream.close()])


def _joined(updates: list[Update]) -> Update:
    return Update(*map(np.concatenate, zip(*updates)))
