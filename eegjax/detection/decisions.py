"""Turning consecutive windows into decisions: running the model, smoothing its output, and following the alarm."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from eegjax.detection.windowing import StreamSettings, WindowBatch
from eegjax.evaluation.alarms import Alarm
from eegjax.tasks.frames import blend_weights

# Maps windows `(window, time, channel)` to seizure probabilities `(window, output)` or `(window, frame, output)`. A
# single-channel model has one output for each channel. Any other model has one output.
SeizureProbability = Callable[[np.ndarray], np.ndarray]


class Update(NamedTuple):
    """The decisions that one chunk completed. All arrays but `onsets` have one entry for each decision.

    Attributes:
        times: The end of each decision's window, or the start of its frame, in seconds from the first sample. With
            `look_ahead`, it is the middle of the window.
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


def zero_without_signal(probability: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """Zeroes the probability of each window or frame in which all channels are constant.

    A model's answer to no signal at all is arbitrary, and an unplugged amplifier must not raise an alarm.
    """
    parts = windows.reshape(*probability.shape, -1, windows.shape[-1])
    return probability * (parts != parts[..., :1, :]).any(axis=(-2, -1))


class _Blender:
    """Takes the weighted mean of what overlapping windows say about each frame."""

    def __init__(self, settings: StreamSettings, columns: int):
        self._step = settings.hop // settings.frame
        self._weights = blend_weights(settings.frames)[:, None]
        self._first = 0  # the number of the first frame that is not done
        self._sums = np.zeros((0, columns + 1))  # The last column has the sum of the weights.

    def blend(self, batch: WindowBatch, values: np.ndarray) -> np.ndarray:
        """Takes values `(window, frame, column)`. Returns the values of the frames that are done."""
        places = batch.numbers[:, None] * self._step + np.arange(len(self._weights)) - self._first
        sums = np.pad(self._sums, ((0, max(0, places.max(initial=-1) + 1 - len(self._sums))), (0, 0)))
        np.add.at(sums, places, np.concatenate([values, np.ones_like(values[..., :1])], axis=-1) * self._weights)
        done, self._sums = np.split(sums, [max(0, batch.frames_done - self._first)])
        self._first += len(done)
        return done[:, :-1] / done[:, -1:]


class Decider:
    """Makes one decision for each window or frame. It must be given the batches of one signal, in order."""

    def __init__(self, probability: SeizureProbability, settings: StreamSettings, *, num_channels: int):
        self._probability = probability
        self._settings = settings
        self._alarm = Alarm(settings.alarm, settings.interval)
        self._outputs = num_channels if settings.output_per_channel else 1
        self._recent_probabilities = np.zeros((0, self._outputs))
        self._blender = _Blender(settings, columns=2 * self._outputs) if settings.frames else None
        self._in_context = settings.in_context() if settings.in_context else None
        self._num_decisions = 0

    def decide(self, batch: WindowBatch) -> Update:
        settings = self._settings
        probabilities, is_usable = self._run_model(batch)
        numbers = self._num_decisions + np.arange(len(probabilities))
        self._num_decisions += len(numbers)
        times = (numbers * (settings.frame if settings.frames else settings.hop) + settings.date) / settings.fs
        smoothed_by_output = self._smooth(probabilities) * is_usable
        smoothed = smoothed_by_output.max(axis=1)
        allowed = np.asarray(is_usable.any(axis=1))
        if settings.stuck_share is not None:
            allowed &= numbers + 1 >= settings.smoothing
        alarms, begins = self._alarm.follow(smoothed, allowed)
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
        """Returns the probabilities that are complete and whether their signal is usable, as `(decision, output)`."""
        is_usable, is_bad = self._check_signal(batch)
        windows = batch.windows
        if self._in_context:
            return self._in_context.push(windows, (is_usable & ~is_bad)[:, 0], is_last=batch.is_last)
        if self._settings.any_channels and is_bad.any():
            windows = windows * ~is_bad
        probabilities = self._probability(windows) if len(windows) else np.zeros(0)
        probabilities = probabilities.reshape(is_usable.shape) * is_usable
        if not self._blender:
            return probabilities[:, 0], is_usable[:, 0]
        blended = self._blender.blend(batch, np.concatenate([probabilities, is_usable], axis=-1))
        return blended[:, : self._outputs], blended[:, self._outputs :] > 0.5

    def _check_signal(self, batch: WindowBatch) -> tuple[np.ndarray, np.ndarray]:
        """Returns where the signal is usable, as `(window, frame, output)`, and the bad `(window, 1, channel)`."""
        settings = self._settings
        count, _, channels = batch.windows.shape
        if batch.stuck is None or settings.stuck_share is None:
            return np.ones((count, settings.frames or 1, self._outputs), bool), np.zeros((count, 1, channels), bool)

        is_usable = is_good = batch.stuck <= settings.stuck_share
        if not settings.output_per_channel:
            # A channel that is flat throughout is merely absent. Many that come and go point to a faulty amplifier.
            is_faulty = ~is_good & (batch.stuck.min(axis=1, keepdims=True) < 1)
            is_usable = is_good.sum(axis=-1, keepdims=True) > is_faulty.sum(axis=-1, keepdims=True)
        # A fault of the whole amplifier says nothing of a channel, so only the usable frames judge it.
        return is_usable, np.sum((batch.stuck - settings.stuck_share) * is_usable, axis=1, keepdims=True) > 0

    def _smooth(self, probabilities: np.ndarray) -> np.ndarray:
        """Returns the mean of the latest `smoothing` probabilities at each new decision, or of as many as there are."""
        smoothing = self._settings.smoothing
        history = np.concatenate([self._recent_probabilities, probabilities])
        sums = np.concatenate([np.zeros((1, history.shape[1])), history.cumsum(axis=0)])
        stops = np.arange(len(self._recent_probabilities), len(history)) + 1
        starts = np.maximum(stops - smoothing, 0)
        self._recent_probabilities = history[-smoothing:]
        return (sums[stops] - sums[starts]) / (stops - starts)[:, None]
