"""Cutting a signal that arrives in chunks into the windows that a model takes."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from eegjax.data import resampling
from eegjax.data.channels import combine, require_derivations
from eegjax.detection.buffer import SignalBuffer
from eegjax.detection.context import InContext
from eegjax.detection.quality import StuckSignal
from eegjax.errors import UserError
from eegjax.evaluation.alarms import AlarmRules
from eegjax.models.context_net import REACH_SECONDS
from eegjax.tasks.frames import mirrored, windows_to_cover

_MAX_VALUES_WAITING = 2**22


class StreamSettings(NamedTuple):
    """How a stream cuts windows and turns their probabilities into alarms. Lengths are in samples at the rate `fs`."""

    fs: float
    length: int
    hop: int
    smoothing: int
    alarm: AlarmRules
    output_per_channel: bool = False
    any_channels: bool = False  # whether the model ignores a flat channel, so that a bad one can be left out
    # The fraction of a window for which a channel may be flat or clipped.
    # With None, nothing is checked, and an alarm may rise before the smoothing has filled.
    stuck_share: float | None = None
    batch_size: int = 1  # Decisions wait until there is a multiple of this many, or until the signal ends.
    frames: int = 0  # the decisions in a window, if the model classifies each frame
    in_context: Callable[[], InContext] | None = None  # starts the model's context network on a new signal
    look_ahead: bool = False  # whether the context network uses what follows a window

    @property
    def frame(self) -> int:
        """The samples that one decision is about. Without frames, that is the whole window."""
        return self.length // (self.frames or 1)

    @property
    def interval(self) -> float:
        """The seconds between decisions."""
        return (self.frame if self.frames else self.hop) / self.fs

    @property
    def date(self) -> int:
        """Where a decision is dated: the samples from the start of its frame or window."""
        if self.frames:
            return 0
        return self.length // 2 if self.look_ahead else self.length

    @property
    def lag(self) -> float:
        """The seconds from the signal that a decision is about to its date. A context network judges the middle."""
        return (self.date - (self.length // 2 if self.in_context else 0)) / self.fs

    @property
    def look_ahead_seconds(self) -> float:
        """How far past a decision's date the model reads."""
        return (self.length - self.date) / self.fs + REACH_SECONDS * self.look_ahead


def hop_in_samples(seconds: float, *, fs: float, length: int, frames: int | None) -> int:
    """Converts the step between windows of `length` samples. Windows of frames must start on frames, and skip none."""
    if not frames:
        return max(1, round(seconds * fs))
    frame = length // frames
    count = round(seconds * fs / frame)
    if not 1 <= count <= frames or abs(count * frame - seconds * fs) > count / 2 + 1:
        raise UserError(f"The hop is {seconds:g} s, but must be from 1 to {frames} whole frames of {frame / fs:.3g} s.")
    return count * frame


class WindowBatch(NamedTuple):
    """The windows that one chunk completed. There may be none."""

    numbers: np.ndarray  # counted from the start of the signal
    windows: np.ndarray  # of shape (window, time, channel)
    stuck: np.ndarray | None  # the flat or clipped fraction of each (window, frame, channel), if that is checked
    frames_done: int = 0  # No later window holds any of this many first frames.
    is_last: bool = False


class WindowCutter:
    """Derives the `wanted` channels from chunks at the rate `fs`, resamples them, and cuts them into windows."""

    def __init__(self, settings: StreamSettings, *, fs: float, available: Sequence[str], wanted: Sequence[str]):
        self._settings = settings
        self._derivations = require_derivations("The stream", available, wanted)
        self._ratio = resampling.rate_ratio(fs, settings.fs)
        self._raw = SignalBuffer(len(wanted))
        self._resampled = SignalBuffer(len(wanted))
        self._stuck = None if settings.stuck_share is None else StuckSignal(fs, len(available), self._derivations)
        self._num_windows = 0

    def push(self, samples: np.ndarray) -> WindowBatch:
        """Takes the next samples `(time, channel)`, and returns the windows that they complete."""
        self._raw.append(combine(samples, self._derivations))
        if self._stuck:
            self._stuck.append(samples)
        up, down = self._ratio
        samples_ready = (self._raw.end - resampling.filter_reach(up, down)) * up // down
        return self._next_batch(samples_ready, is_last=False)

    def close(self) -> WindowBatch:
        """Ends the signal, and returns the windows that were held back."""
        return self._next_batch(resampling.resampled_length(self._raw.end, *self._ratio), is_last=True)

    def _next_batch(self, samples_ready: int, *, is_last: bool) -> WindowBatch:
        """Returns the new windows that end within the first `samples_ready` resampled samples."""
        settings = self._settings
        channels = len(self._derivations)
        total = max(0, (samples_ready - settings.length) // settings.hop + 1)
        if is_last and settings.frames:
            samples_ready -= samples_ready % settings.frame
            total = windows_to_cover(samples_ready, settings.length, settings.hop)
        count = max(0, total - self._num_windows)
        can_wait = not is_last and count * settings.hop * channels < _MAX_VALUES_WAITING
        if can_wait:
            count -= count % settings.batch_size
        numbers = np.arange(self._num_windows, self._num_windows + count)
        self._num_windows += count
        frames_done = (samples_ready if is_last else self._num_windows * settings.hop) // settings.frame
        if not count:
            no_windows = np.zeros((0, settings.length, channels), np.float32)
            return WindowBatch(numbers, no_windows, None, frames_done, is_last)

        starts = numbers * settings.hop
        stuck = self._stuck_fractions(starts, samples_ready)
        return WindowBatch(numbers, self._windows(starts, samples_ready), stuck, frames_done, is_last)

    def _stuck_fractions(self, starts: np.ndarray, samples_ready: int) -> np.ndarray | None:
        if not self._stuck:
            return None
        fs, frame = self._settings.fs, self._settings.frame
        frames = np.minimum(starts[:, None] + np.arange(0, self._settings.length, frame), samples_ready - frame)
        distinct, places = np.unique(frames, return_inverse=True)
        return self._stuck.fractions(distinct / fs, frame / fs, forget_before=starts[-1] / fs)[places]

    def _windows(self, starts: np.ndarray, samples_ready: int) -> np.ndarray:
        """Resamples as far as the last window reaches, cuts the windows, and drops what no later window needs."""
        settings = self._settings
        stop = min(int(starts[-1]) + settings.length, samples_ready)
        self._resampled.append(
            resampling.read_resampled(self._raw.read, self._raw.end, *self._ratio, self._resampled.end, stop)
        )
        self._raw.forget(resampling.first_input(stop, *self._ratio))
        signal = self._resampled.read(starts[0], stop)
        last = starts[-1] - starts[0]
        if len(signal) < last + settings.length:
            signal = np.concatenate([signal[:last], mirrored(signal[last:], settings.length)])
        windows = sliding_window_view(signal, settings.length, axis=0)
        self._resampled.forget(starts[-1] + settings.hop)
        return windows[:: settings.hop].swapaxes(1, 2)
