"""Turning consecutive windows into decisions: running the model, smoothing its output, and following the alarm."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from eegjax.detection.windowing import StreamSettings, WindowBatch
from eegjax.evaluation.alarms import Alarm

# Maps windows `(window, time, channel)` to seizure probabilities `(window, output)`. A single-channel model has one
# output for each channel. Any other model has one output.
SeizureProbability = Callable[[np.ndarray], np.ndarray]


class Update(NamedTuple):
    """The decisions that one chunk completed. All arrays but `onsets` have one entry for each decision.

    Attributes:
        times: The end of each decision's window, in seconds from the first sample.
        probabilities: The probability of a seizure. For a single-channel model it is the highest over channels.
        smoothed: The mean of the latest probabilities, which is compared with the threshold.
        alarms: Whether the alarm is on.
        onsets: The times at which a new event began.
        smoothed_by_output: `smoothed` for each channel of a single-channel model, of shape `(decision, output)`.
        allowed: Whether an alarm was possible. It is not on flat or clipped signal, or before the smoothing has filled.
    """

    times: np.ndarray
    probabilities: np.ndarray
    smoothed: np.ndarray
    alarms: np.ndarray
    onsets: np.ndarray
    smoothed_by_output: np.ndarray
    allowed: np.ndarray


def join_updates(updates: Sequence[Update]) -> Update:
    return Update(*map(np.concatenate, zip(*updates)))


class Decider:
    """Makes one decision for each window. It must be given the batches of one signal, in order."""

    def __init__(self, probability: SeizureProbability, settings: StreamSettings, *, num_channels: int):
        self._probability = probability
        self._settings = settings
        self._alarm = Alarm(settings.alarm, settings.hop / settings.fs)
        self._recent_probabilities = np.zeros((0, num_channels if settings.output_per_channel else 1))

    def decide(self, batch: WindowBatch) -> Update:
        settings = self._settings
        probabilities, is_usable = self._run_model(batch)
        smoothed_by_output = self._smooth(probabilities) * is_usable
        smoothed = smoothed_by_output.max(axis=1)
        allowed = np.asarray(is_usable.any(axis=1))
        if settings.stuck_share is not None:
            allowed &= batch.numbers + 1 >= settings.smoothing
        alarms, begins = self._alarm.follow(smoothed, allowed)
        times = (batch.numbers * settings.hop + settings.length) / settings.fs
        return Update(
            times=times,
            probabilities=probabilities.max(axis=1),
            smoothed=smoothed,
            alarms=alarms,
            onsets=times[begins],
            smoothed_by_output=smoothed_by_output,
            allowed=allowed,
        )

    def _run_model(self, batch: WindowBatch) -> tuple[np.ndarray, np.ndarray]:
        """Returns each window's probabilities, and whether its signal is usable, both as `(window, output)`."""
        settings = self._settings
        windows = batch.windows
        if not len(windows):
            empty = self._recent_probabilities[:0]
            return empty, empty.astype(bool)
        if batch.stuck is None or settings.stuck_share is None:
            probabilities = self._probability(windows)
            return probabilities, np.ones(probabilities.shape, bool)

        is_good = batch.stuck <= settings.stuck_share
        # A channel that is flat throughout is merely absent. Many that come and go point to a fault of the amplifier.
        is_faulty = ~is_good & (batch.stuck < 1)
        is_usable = is_good if settings.output_per_channel else (is_good.sum(axis=1) > is_faulty.sum(axis=1))[:, None]
        if settings.any_channels and not is_good.all():
            windows = windows * is_good[:, None]
        return self._probability(windows) * is_usable, is_usable

    def _smooth(self, probabilities: np.ndarray) -> np.ndarray:
        """Returns the mean of the latest `smoothing` probabilities at each new decision, or of as many as there are."""
        smoothing = self._settings.smoothing
        history = np.concatenate([self._recent_probabilities, probabilities])
        sums = np.concatenate([np.zeros((1, history.shape[1])), history.cumsum(axis=0)])
        stops = np.arange(len(self._recent_probabilities), len(history)) + 1
        starts = np.maximum(stops - smoothing, 0)
        self._recent_probabilities = history[-smoothing:]
        return (sums[stops] - sums[starts]) / (stops - starts)[:, None]
