"""A live detector, which makes decisions from a signal that arrives in chunks."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from eegjax.data.channels import require_derivations
from eegjax.detection.decisions import Decider, SeizureProbability, Update, join_updates
from eegjax.detection.windowing import StreamSettings, WindowBatch, WindowCutter
from eegjax.errors import UserError, check_number, short_list, warn

# A loose cable can drop out many times a second, so only the dropouts with these numbers get a warning.
_DROPOUTS_WARNED_OF = tuple(10**power for power in range(10))
_NOT_COUNTED = "This one was not counted. To keep the clock right, push it again corrected, or skip() its length."


class Monitor(Protocol):
    """Looks at a stream's windows and decisions, in order to warn of problems with the signal."""

    def see_windows(self, windows: np.ndarray) -> None: ...

    def see_decisions(self, update: Update, *, is_last: bool) -> None: ...


class _Stretch(NamedTuple):
    """The state of a stream since its start, or since its latest dropout."""

    start: float  # in seconds
    cutter: WindowCutter
    decider: Decider


class Stream:
    """A live detector, which `Detector.stream` makes. It takes chunks of any size, and returns its new decisions.

    Its memory does not grow. Resampling holds back the last ten samples of the slower rate until more arrive or
    `close` is called.

    A dropout is treated as a gap in a recording is. The clock runs on, no window spans it, and the alarm starts afresh.

    Attributes:
        look_ahead_seconds: How far past a decision's time the model looks, and so how late the decision can come. It is
            0 for a model that classifies windows, unless `look_ahead` is set, and the length of a window for one that
            classifies frames.
    """

    def __init__(
        self,
        probability: SeizureProbability,
        settings: StreamSettings,
        *,
        fs: float,
        available: Sequence[str],
        wanted: Sequence[str],
        monitor: Monitor | None = None,
    ):
        self.look_ahead_seconds = settings.look_ahead_seconds
        self._new_cutter = functools.partial(WindowCutter, settings, fs=fs, available=available, wanted=wanted)
        self._new_decider = functools.partial(Decider, probability, settings, num_channels=len(wanted))
        derivations = require_derivations("The stream", available, wanted)
        self._used = sorted({index for derivation in derivations for index, _ in derivation})
        self._channels = available
        self._fs = fs
        self._monitor = monitor
        self._clock = 0.0  # the number of samples so far, with those that dropped out
        self._stretch = self._new_stretch()
        self._is_in_dropout = False
        self._num_dropouts = 0
        self._warnings: list[str] = []
        self._closed = False

    def push(self, chunk: ArrayLike) -> Update:
        """Takes the next samples.

        Args:
            chunk: Samples in µV, as an array or nested lists of shape `(time, channel)`. It may be empty. A sample
                that is NaN, infinite or masked in a channel that the model uses is a dropout, and gives a warning.

        Returns:
            The decisions that these samples complete, which may be none.

        Raises:
            UserError: If the chunk has the wrong shape, or if the stream is closed. The clock then stands still, so
                push the corrected chunk, or `skip` its length.
        """
        self._check_open()
        samples = self._as_samples(chunk)
        is_whole = np.isfinite(samples[:, self._used]).all(axis=1)
        edges = [0, *np.flatnonzero(np.diff(is_whole)) + 1, len(samples)]
        # The whole chunk is cut before the model runs, so that an error in the model cannot shift the clock.
        batches = [
            self._cut(samples[start:stop]) if is_whole[start:stop].all() else self._drop(samples[start:stop])
            for start, stop in itertools.pairwise(edges)
        ]
        while self._warnings:
            warn(self._warnings.pop(0))
        return join_updates([self._decide(stretch, batch) for stretch, batch in batches])

    def skip(self, seconds: float) -> Update:
        """Passes a dropout for which the amplifier sent nothing, so that later decisions keep their true times.

        Args:
            seconds: The length of the dropout.

        Returns:
            Any decisions that were held back.

        Raises:
            UserError: If the length is negative, or if the stream is closed.
        """
        self._check_open()
        check_number("seconds", seconds, least=0)
        if not seconds:
            return self.push([])
        return self._decide(*self._end_stretch(samples_lost=seconds * self._fs))

    def close(self) -> Update:
        """Ends the signal.

        Returns:
            Any decisions that were held back.
        """
        self._closed = True
        return self._decide(*self._end_stretch(samples_lost=0))

    def _check_open(self) -> None:
        if self._closed:
            raise UserError("This stream is closed. Start another with detector.stream().")

    def _new_stretch(self) -> _Stretch:
        return _Stretch(start=self._clock / self._fs, cutter=self._new_cutter(), decider=self._new_decider())

    def _cut(self, samples: np.ndarray) -> tuple[_Stretch, WindowBatch]:
        self._clock += len(samples)
        if len(samples):
            self._is_in_dropout = False
        return self._stretch, self._stretch.cutter.push(samples)

    def _drop(self, samples: np.ndarray) -> tuple[_Stretch, WindowBatch]:
        """Passes samples that are not finite, and notes a warning if they begin a dropout."""
        if not self._is_in_dropout:
            self._is_in_dropout = True
            self._num_dropouts += 1
            if self._num_dropouts in _DROPOUTS_WARNED_OF:
                missing = [self._channels[index] for index in self._used if not np.isfinite(samples[0, index])]
                self._warnings.append(
                    f"The stream has dropout number {self._num_dropouts} at {self._clock / self._fs:.2f} s, with NaN "
                    f"or infinity in {short_list(missing)}. No decision comes until a whole window has followed it."
                )
        return self._end_stretch(samples_lost=len(samples))

    def _end_stretch(self, *, samples_lost: float) -> tuple[_Stretch, WindowBatch]:
        """Returns the last windows of the current stretch, and begins a new one after the lost samples."""
        ended = self._stretch
        self._clock += samples_lost
        self._stretch = self._new_stretch()
        return ended, ended.cutter.close()

    def _decide(self, stretch: _Stretch, batch: WindowBatch) -> Update:
        if self._monitor and len(batch.windows):
            self._monitor.see_windows(batch.windows)
        update = stretch.decider.decide(batch)
        if self._monitor:
            self._monitor.see_decisions(update, is_last=self._closed)
        return update._replace(times=update.times + stretch.start, onsets=update.onsets + stretch.start)

    def _as_samples(self, chunk: ArrayLike) -> np.ndarray:
        channels = len(self._channels)
        try:
            if np.iscomplexobj(chunk):
                raise TypeError("it is complex")
            samples = (
                np.ma.filled(np.ma.asarray(chunk, np.float32), np.nan)
                if np.ma.isMA(chunk)
                else np.asarray(chunk, np.float32)
            )
        except (TypeError, ValueError) as error:
            raise UserError(
                f"A chunk must be real numbers of shape (time, {channels}): {error}. {_NOT_COUNTED}"
            ) from error
        if not samples.size or (samples.ndim == 1 and channels == 1):
            return samples.reshape(-1, channels)
        if samples.ndim != 2 or samples.shape[1] != channels:
            raise UserError(f"A chunk must have shape (time, {channels}), not {samples.shape}. {_NOT_COUNTED}")
        return samples
