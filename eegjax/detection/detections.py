"""Making the decisions on a whole recording, and collecting its alarms as events."""

import concurrent.futures
import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from eegjax.data.events import Event
from eegjax.data.recording import Source
from eegjax.detection.decisions import Decider, SeizureProbability, Update, join_updates
from eegjax.detection.descriptions import SEIZURE
from eegjax.detection.windowing import StreamSettings, WindowBatch, WindowCutter
from eegjax.errors import UserError
from eegjax.evaluation.alarms import Span, Trace

_UPDATES_BEFORE_JOINING = 8
# An onset is traced back for as long as the probability stays above this fraction of the threshold.
_ONSET_FRACTION = 0.5
_MAX_LOOK_BACK_SECONDS = 60


class TooShortError(UserError):
    """A recording holds no whole window."""


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Detections:
    """A detector's decisions on one recording, and the seizures that they add up to.

    Attributes:
        times: The end of each decision's window, or the start of its frame, in seconds from the start of the recording.
            With `look_ahead`, it is the middle of the window.
        probabilities: The probability of a seizure at each decision.
        smoothed: The mean of the latest probabilities, which is compared with the threshold.
        allowed: Whether an alarm was possible at each decision.
        events: The seizures. Each runs from the rise of its alarm to the fall, as a live system would report it.
        estimated_onsets: For each event, an estimate of when the seizure began, from the decisions before its alarm.
        confidences: The highest smoothed probability in each event.
        event_channels: For each event, the channels that carried it. It is empty if the model needs all its channels at
            once.
        channels: The channels that the model ran on.
        threshold: The threshold that was used.
        duration: The length of the recording in seconds.
        label: What the events are. It is "seizure", or the name of another class that the model alarms on, such as a
            forecaster's "preictal".
        frame: The seconds from each of `times` that its decision is about, or 0 if that is the window before it.
        look_ahead: Whether the detector used the minute after each moment too.
    """

    times: np.ndarray
    probabilities: np.ndarray
    smoothed: np.ndarray
    allowed: np.ndarray
    events: tuple[Event, ...]
    estimated_onsets: tuple[float, ...]
    confidences: tuple[float, ...]
    event_channels: tuple[tuple[str, ...], ...]
    channels: tuple[str, ...]
    threshold: float
    duration: float
    label: str = SEIZURE
    frame: float = 0.0
    look_ahead: bool = False

    def to_mne(self) -> Any:
        """Converts the events to MNE's annotations, for `raw.set_annotations` or to save for another viewer.

        Returns:
            An `mne.Annotations`, whose onsets count from the first sample and whose descriptions are `label`.

        Raises:
            UserError: If MNE is not installed.
        """
        try:
            import mne
        except ImportError as error:
            raise UserError("Annotations need MNE: pip install mne (eegjax's `mne` extra).") from error
        return mne.Annotations(
            onset=[event.onset for event in self.events],
            duration=[event.duration for event in self.events],
            description=[self.label] * len(self.events),
        )


def scan(
    probability: SeizureProbability, settings: StreamSettings, source: Source, wanted: Sequence[str]
) -> Detections:
    """Runs a model over the channels `wanted`, which are derived from those of `source`. No window spans a gap."""
    hop = settings.interval
    updates = []
    for start, stop in source.stretches():
        cutter = WindowCutter(settings, fs=source.fs, available=source.channels, wanted=wanted)
        decider = Decider(probability, settings, num_channels=len(wanted))
        update = _decide_all(decider, _cut_all(cutter, source.chunks(start, stop)))
        can_alarm = (update.allowed.sum() - 1) * hop >= settings.alarm.least_duration - 1e-9
        updates.append(update._replace(times=update.times + start / source.fs, allowed=update.allowed & can_alarm))
    whole = join_updates(updates)
    if not len(whole.times):
        longest = max(stop - start for start, stop in source.stretches()) / source.fs
        raise TooShortError(
            f"{source.name} is too short: {longest:.3g} s, and the model needs {settings.frame / settings.fs:.3g} s."
        )

    threshold = settings.alarm.threshold
    trace = Trace(whole.times, whole.smoothed, whole.allowed)
    spans = trace.spans(source, settings.alarm, hop)
    peaks = [whole.smoothed_by_output[span.first : span.stop].max(axis=0) for span in spans]
    has_output_per_channel = whole.smoothed_by_output.shape[1] == len(wanted)
    return Detections(
        times=whole.times,
        probabilities=whole.probabilities,
        smoothed=whole.smoothed,
        allowed=whole.allowed,
        events=tuple(span.event for span in spans),
        estimated_onsets=estimate_onsets(trace, spans, threshold=threshold, hop=hop, window=settings.lag),
        confidences=tuple(float(peak.max()) for peak in peaks),
        event_channels=tuple(
            tuple(label for label, value in zip(wanted, peak) if value >= threshold) if has_output_per_channel else ()
            for peak in peaks
        ),
        channels=tuple(wanted),
        threshold=threshold,
        duration=source.duration,
        frame=hop if settings.frames else float(settings.look_ahead),
        look_ahead=settings.look_ahead,
    )


def estimate_onsets(
    trace: Trace, spans: Sequence[Span], *, threshold: float, hop: float, window: float
) -> tuple[float, ...]:
    """Estimates when each seizure began, by looking back from its alarm to where the probability began to rise.

    The look back stops at a gap, and at the previous event. A decision's signal begins `window` seconds before it.
    """
    onsets = []
    previous_offset = 0.0
    for span in spans:
        earliest = max(previous_offset, span.event.onset - _MAX_LOOK_BACK_SECONDS)
        first = span.first
        while first > 0:
            is_adjacent = trace.times[first] - trace.times[first - 1] < 1.5 * hop
            is_raised = trace.smoothed[first - 1] >= _ONSET_FRACTION * threshold
            if not (is_adjacent and is_raised and trace.times[first - 1] > earliest):
                break
            first -= 1
        # The seizure had to fill the window to raise its probability.
        onsets.append(float(min(max(trace.times[first] - window, previous_offset), span.event.onset)))
        previous_offset = span.event.offset
    return tuple(onsets)


def _cut_all(cutter: WindowCutter, chunks: Iterable[np.ndarray]) -> Iterator[WindowBatch]:
    for chunk in chunks:
        yield cutter.push(chunk)
    yield cutter.close()


def _decide_all(decider: Decider, batches: Iterator[WindowBatch]) -> Update:
    updates: list[Update] = []
    for batch in _prefetch(batches):
        updates.append(decider.decide(batch))
        # Many small arrays that stay alive among the large ones would fragment the heap.
        if len(updates) > _UPDATES_BEFORE_JOINING:
            updates = [join_updates(updates)]
    return join_updates(updates)


def _prefetch(batches: Iterator[WindowBatch]) -> Iterator[WindowBatch]:
    """Yields the batches, and prepares each next one in a thread while the model runs."""
    with concurrent.futures.ThreadPoolExecutor(1) as thread:
        pending = thread.submit(next, batches, None)
        while (batch := pending.result()) is not None:
            pending = thread.submit(next, batches, None)
            yield batch
