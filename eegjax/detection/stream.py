"""Decisions from a signal that arrives in chunks. Whole files go the same way."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from eegjax.data import resampling
from eegjax.data.channels import Recipe, combine
from eegjax.data.recording import check_finite
from eegjax.detection.alarms import Alarm, AlarmRules
from eegjax.detection.quality import StuckSignal
from eegjax.detection.tail import Tail
from eegjax.errors import UserError

_MOST_VALUES_WAITING = 2**22
# From windows (window, time, channel) to the probability of a seizure in each lane: (window, lane).
Judge = Callable[[np.ndarray], np.ndarray]


class Update(NamedTuple):
    """The decisions that a chunk completed. A `lane` is a channel that is judged alone, or all together."""

    times: np.ndarray  # seconds from the first sample to the end of each window
    probabilities: np.ndarray  # of a seizure, in the lane where it is highest
    smoothed: np.ndarray  # the mean of the latest probabilities, in the lane where it is highest
    alarms: np.ndarray  # whether the alarm is on
    onsets: np.ndarray  # the times at which an event began
    lanes: np.ndarray  # `smoothed` for each lane: (decision, lane)
    allowed: np.ndarray  # false where no alarm may be: on unusable signal, or before the smoothing is filled


class Rules(NamedTuple):
    fs: float
    length: int
    hop: int
    smoothing: int
    alarm: AlarmRules
    each_alone: bool = False  # whether each channel is a lane
    any_channels: bool = False  # whether a channel may be left out, by making it flat
    # The share of a window for which a channel may be flat or clipped. None, as for models of version 1, also
    # lets an alarm rise before the smoothing is filled.
    stuck_share: float | None = None
    at_once: int = 1  # decisions wait until there is a multiple of this, or the signal ends


class Stream:
    """Push chunks of any size, and get the decisions that they complete. Only the past is used.

    Memory is bounded by a window. Resampling holds back the last ten samples of the slower rate
    until more arrive or `close` is called.
    """

    def __init__(self, judge: Judge, rules: Rules, fs: float, channels: tuple[str, ...], recipes: list[Recipe]):
        self._judge, self._rules, self._fs = judge, rules, fs
        self._channels, self._recipes = channels, recipes
        self._ratio = resampling.rate_ratio(fs, rules.fs)
        self._raw, self._signal = Tail(len(recipes)), Tail(len(recipes))
        self._stuck = None if rules.stuck_share is None else StuckSignal(fs, len(channels), recipes)
        self._alarm = Alarm(rules.alarm, rules.hop / rules.fs)
        self._recent = np.zeros((0, len(recipes) if rules.each_alone else 1))
        self._decisions = 0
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
        if self._stuck:
            self._stuck.append(chunk)
        up, down = self._ratio
        return self._advance((self._raw.end - resampling.filter_reach(up, down)) * up // down)

    def close(self) -> Update:
        """Ends the signal, and gives the decision that resampling may have held back."""
        self._closed = True
        return self._advance(resampling.resampled_length(self._raw.end, *self._ratio))

    def _advance(self, ready: int) -> Update:
        rules, first = self._rules, self._decisions
        count = max(0, (ready - rules.length) // rules.hop + 1 - first)
        if not self._closed and count * rules.hop * len(self._recipes) < _MOST_VALUES_WAITING:
            count -= count % rules.at_once
        numbers = np.arange(first, first + count)
        raw, usable = self._judged(numbers) if len(numbers) else (self._recent[:0], self._recent[:0] > 0)
        self._decisions += len(numbers)
        history = np.concatenate([self._recent, raw])
        ends = np.arange(len(self._recent), len(history)) + 1
        sums = np.concatenate([np.zeros((1, history.shape[1])), history.cumsum(0)])
        # Before enough decisions exist, the mean is of those that do.
        starts = np.maximum(ends - rules.smoothing, 0)
        lanes = (sums[ends] - sums[starts]) / (ends - starts)[:, None] * usable
        self._recent = history[-rules.smoothing :]
        times = (numbers * rules.hop + rules.length) / rules.fs
        allowed = usable.any(1) & ((numbers + 1 >= rules.smoothing) | (self._stuck is None))
        alarms, begins = self._alarm.follow(lanes.max(1), allowed)
        return Update(times, raw.max(1), lanes.max(1), alarms, times[begins], lanes, allowed)

    def _judged(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The probability of each of these decisions, and whether its signal is usable: both (decision, lane)."""
        rules, starts = self._rules, numbers * self._rules.hop
        stop = int(starts[-1]) + rules.length
        self._signal.append(
            resampling.read_resampled(self._raw.read, self._raw.end, *self._ratio, self._signal.end, stop)
        )
        self._raw.forget(resampling.first_input(stop, *self._ratio))
        windows = sliding_window_view(self._signal.read(starts[0], stop), rules.length, axis=0)
        windows = windows[:: rules.hop].swapaxes(1, 2)
        self._signal.forget(starts[-1] + rules.hop)
        if self._stuck is None or rules.stuck_share is None:
            probabilities = self._judge(windows)
            return probabilities, np.ones(probabilities.shape, bool)
        shares = self._stuck.shares(starts / rules.fs, rules.length / rules.fs)
        good, spoilt = shares <= rules.stuck_share, (shares > rules.stuck_share) & (shares < 1)
        # A channel that is dead throughout is only absent. Many that come and go are a fault of the amplifier.
        usable = good if rules.each_alone else (good.sum(1) > spoilt.sum(1))[:, None]
        if rules.any_channels and not good.all():
            windows = windows * good[:, None]
        return self._judge(windows) * usable, usable
