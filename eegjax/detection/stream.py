"""Decisions from a signal that arrives in chunks. Whole files go the same way."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from eegjax.data import resampling
from eegjax.data.channels import Recipe, combine
from eegjax.data.recording import check_finite
from eegjax.errors import UserError

# From windows (window, time, channel) to the probability of a seizure in each lane: (window, lane).
Judge = Callable[[np.ndarray], np.ndarray]


class Update(NamedTuple):
    """The decisions that a chunk completed. A `lane` is a channel that is judged alone, or all together."""

    times: np.ndarray  # seconds from the first sample to the end of each window
    probabilities: np.ndarray  # of a seizure, in the lane where it is highest
    smoothed: np.ndarray  # the mean of the latest probabilities, in the lane where it is highest
    alarms: np.ndarray  # whether `smoothed` reaches the threshold
    onsets: np.ndarray  # the times at which an alarm began
    lanes: np.ndarray  # `smoothed` for each lane: (decision, lane)


class Rules(NamedTuple):
    fs: float
    length: int
    hop: int
    smoothing: int
    threshold: float
    each_alone: bool = False  # whether each channel is a lane


class Stream:
    """Push chunks of any size, and get the decisions that they complete. Only the past is used.

    Memory is bounded by a window. Resampling holds back the last ten samples of the slower rate
    until more arrive or `close` is called.
    """

    def __init__(self, judge: Judge, rules: Rules, fs: float, channels: tuple[str, ...], recipes: list[Recipe]):
        self._judge, self._rules, self._fs = judge, rules, fs
        self._channels, self._recipes = channels, recipes
        self._ratio = resampling.rate_ratio(fs, rules.fs)
        self._raw = _Tail(len(recipes))
        self._signal = _Tail(len(recipes))
        self._recent = np.zeros((0, len(recipes) if rules.each_alone else 1))
        self._decisions = 0
        self._alarmed = False
        self._closed = False

    def push(self, chunk: np.ndarray) -> Update:
        """Takes the next samples, as (time, channel) in µV."""
        chunk = np.asarray(chunk, np.float32)
        chunk = chunk[:, None] if chunk.ndim == 1 and len(self._channels) == 1 else chunk
        if self._closed:
            raise UserError("This stream is closed. Start another with detector.stream().")
        if chunk.ndim != 2 or chunk.shape[1] != len(self._channels):
            raise UserError(f"A chunk must have shape (time, {len(self._channels)}), not {chunk.shape}.")
        picked = combine(chunk, self._recipes)
        names = [self._channels[recipe[0][0]] for recipe in self._recipes]
        check_finite("The stream", picked, names, self._fs, self._raw.end)
        self._raw.append(picked)
        up, down = self._ratio
        return self._advance((self._raw.end - resampling.filter_reach(up, down)) * up // down)

    def close(self) -> Update:
        """Ends the signal, and gives the decision that resampling may have held back."""
        self._closed = True
        return self._advance(resampling.resampled_length(self._raw.end, *self._ratio))

    def _advance(self, ready: int) -> Update:
        rules, first = self._rules, self._decisions
        count = max(0, (ready - rules.length) // rules.hop + 1 - first)
        raw = self._recent[:0]
        if count:
            stop = (first + count - 1) * rules.hop + rules.length
            self._signal.append(
                resampling.read_resampled(self._raw.read, self._raw.end, *self._ratio, self._signal.end, stop)
            )
            self._raw.forget(resampling.first_input(stop, *self._ratio))
            windows = sliding_window_view(self._signal.read(first * rules.hop, stop), rules.length, axis=0)
            raw = self._judge(windows[:: rules.hop].swapaxes(1, 2))
            self._decisions += count
            self._signal.forget(self._decisions * rules.hop)
        # Before enough decisions exist, the mean is of those that do.
        history = np.concatenate([self._recent, raw])
        ends = np.arange(len(self._recent), len(history)) + 1
        sums = np.concatenate([np.zeros((1, history.shape[1])), history.cumsum(0)])
        starts = np.maximum(ends - rules.smoothing, 0)
        lanes = (sums[ends] - sums[starts]) / (ends - starts)[:, None]
        self._recent = history[-rules.smoothing :]
        times = ((first + np.arange(count)) * rules.hop + rules.length) / rules.fs
        alarms = np.concatenate([[self._alarmed], lanes.max(1) >= rules.threshold])
        self._alarmed = bool(alarms[-1])
        return Update(times, raw.max(1), lanes.max(1), alarms[1:], times[alarms[1:] & ~alarms[:-1]], lanes)


class _Tail:
    """The end of a growing signal, addressed by samples since its start."""

    def __init__(self, channels: int):
        self._samples = np.zeros((0, channels), np.float32)
        self.end = 0

    def append(self, chunk: np.ndarray) -> None:
        self._samples = np.concatenate([self._samples, chunk])
        self.end += len(chunk)

    def read(self, start: int, stop: int) -> np.ndarray:
        first = self.end - len(self._samples)
        return self._samples[start - first : stop - first]

    def forget(self, before: int) -> None:
        self._samples = self._samples[max(0, before - (self.end - len(self._samples))) :]
