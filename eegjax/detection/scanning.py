"""A whole recording through a stream, and its alarms as events."""

import concurrent.futures
import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from eegjax.data.channels import require_recipes
from eegjax.data.events import Event
from eegjax.data.recording import Source
from eegjax.detection.alarms import Alarm, AlarmRules, Span, spans_of
from eegjax.detection.stream import Judge, Rules, Stream, Update
from eegjax.errors import UserError

_UPDATES_BEFORE_JOINING = 8


class TooShortError(UserError):
    """A recording holds no whole window."""


class Trace(NamedTuple):
    """A recording's decisions, from which its events follow under any rules."""

    times: np.ndarray
    smoothed: np.ndarray
    allowed: np.ndarray

    def spans(self, source: Source, rules: AlarmRules, hop: float) -> list[Span]:
        """Afresh after each gap, so that no event spans one."""
        spans = []
        for start, stop in np.array(source.stretches()) / source.fs:
            # A window's end may lie a fraction of a sample past the stretch.
            first, last = np.searchsorted(self.times, [start + 1e-9, stop + hop / 2], side="right")
            on, begins = Alarm(rules, hop).follow(self.smoothed[first:last], self.allowed[first:last])
            found = spans_of(self.times[first:last], on, begins, float(start), float(stop))
            spans += [Span(span.event, span.first + first, span.stop + first) for span in found]
        return spans


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Detections:
    """A decision at each of `times`, and the seizures that they add up to.

    An event runs from the moment its alarm was raised to the moment it fell, so its onset is what a
    live system would have reported.
    """

    times: np.ndarray
    probabilities: np.ndarray
    smoothed: np.ndarray
    allowed: np.ndarray
    events: tuple[Event, ...]
    confidences: tuple[float, ...]  # each event's highest smoothed probability
    event_channels: tuple[tuple[str, ...], ...]  # where channels are judged alone, those that alarmed
    threshold: float
    duration: float


def open_stream(judge: Judge, rules: Rules, fs: float, available: tuple[str, ...], wanted: Sequence[str]) -> Stream:
    return Stream(judge, rules, fs, available, require_recipes("The stream", available, wanted))


def scan(judge: Judge, rules: Rules, source: Source, wanted: Sequence[str]) -> Detections:
    """Runs on the channels `wanted`, which are derived from those of `source`. No window spans a gap."""
    parts = []
    for start, stop in source.stretches():
        part = _push_all(open_stream(judge, rules, source.fs, source.channels, wanted), source.chunks(start, stop))
        parts.append(part._replace(times=part.times + start / source.fs))
    whole = _joined(parts)
    if not len(whole.times):
        longest, needed = max(stop - start for start, stop in source.stretches()) / source.fs, rules.length / rules.fs
        raise TooShortError(f"{source.name} is too short: {longest:.3g} s, and the model needs {needed:.3g} s.")
    spans = Trace(whole.times, whole.smoothed, whole.allowed).spans(source, rules.alarm, rules.hop / rules.fs)
    peaks = [whole.lanes[span.first : span.stop].max(0) for span in spans]
    alarmed = [tuple(label for label, peak in zip(wanted, each) if peak >= rules.alarm.threshold) for each in peaks]
    return Detections(
        times=whole.times,
        probabilities=whole.probabilities,
        smoothed=whole.smoothed,
        allowed=whole.allowed,
        events=tuple(span.event for span in spans),
        confidences=tuple(float(each.max()) for each in peaks),
        event_channels=tuple(labels if whole.lanes.shape[1] == len(wanted) else () for labels in alarmed),
        threshold=rules.alarm.threshold,
        duration=source.duration,
    )


def _push_all(stream: Stream, chunks: Iterable[np.ndarray]) -> Update:
    """Pushes the whole signal, and closes."""
    updates: list[Update] = []
    for chunk in _read_ahead(iter(chunks)):
        updates.append(stream.push(chunk))
        # Small arrays that stay alive among the large ones keep the allocator from reusing their space.
        if len(updates) > _UPDATES_BEFORE_JOINING:
            updates = [_joined(updates)]
    return _joined([*updates, stream.close()])


def _read_ahead(chunks: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    """The next chunk is read while the model runs on this one."""
    with concurrent.futures.ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, chunks, None)
        while (chunk := coming.result()) is not None:
            coming = reader.submit(next, chunks, None)
            yield chunk


def _joined(updates: list[Update]) -> Update:
    return Update(*map(np.concatenate, zip(*updates)))
