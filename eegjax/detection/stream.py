"""A live detector, which makes decisions from a signal that arrives in chunks."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from eegjax.detection.decisions import Decider, SeizureProbability, Update
from eegjax.detection.windowing import StreamSettings, WindowBatch, WindowCutter
from eegjax.errors import UserError


class Monitor(Protocol):
    """Looks at a stream's windows and decisions, in order to warn of problems with the signal."""

    def see_windows(self, windows: np.ndarray) -> None: ...

    def see_decisions(self, update: Update, *, is_last: bool) -> None: ...


class Stream:
    """A live detector, which `Detector.stream` makes. It takes chunks of any size, and returns its new decisions.

    Only past samples are used, and memory is bounded by one window. Resampling holds back the last ten samples of the
    slower rate until more arrive or `close` is called.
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
        self._cutter = WindowCutter(settings, fs=fs, available=available, wanted=wanted)
        self._decider = Decider(probability, settings, num_channels=len(wanted))
        self._num_channels = len(available)
        self._monitor = monitor
        self._closed = False

    def push(self, chunk: ArrayLike) -> Update:
        """Takes the next samples.

        Args:
            chunk: Samples in µV, as an array or nested lists of shape `(time, channel)`. It may be empty.

        Returns:
            The decisions that these samples complete, which may be none.

        Raises:
            UserError: If the chunk has the wrong shape or a value that is not finite, or if the stream is closed.
        """
        if self._closed:
            raise UserError("This stream is closed. Start another with detector.stream().")
        return self._decide(self._cutter.push(self._as_samples(chunk)))

    def close(self) -> Update:
        """Ends the signal.

        Returns:
            Any decision that resampling had held back.
        """
        self._closed = True
        return self._decide(self._cutter.close())

    def _decide(self, batch: WindowBatch) -> Update:
        if self._monitor and len(batch.windows):
            self._monitor.see_windows(batch.windows)
        update = self._decider.decide(batch)
        if self._monitor:
            self._monitor.see_decisions(update, is_last=batch.is_last)
        return update

    def _as_samples(self, chunk: ArrayLike) -> np.ndarray:
        channels = self._num_channels
        try:
            if np.iscomplexobj(chunk):
                raise TypeError("it is complex")
            samples = (
                np.ma.filled(np.ma.asarray(chunk, np.float32), np.nan)
                if np.ma.isMA(chunk)
                else np.asarray(chunk, np.float32)
            )
        except (TypeError, ValueError) as error:
            raise UserError(f"A chunk must be real numbers of shape (time, {channels}): {error}") from error
        if not samples.size or (samples.ndim == 1 and channels == 1):
            return samples.reshape(-1, channels)
        if samples.ndim != 2 or samples.shape[1] != channels:
            raise UserError(f"A chunk must have shape (time, {channels}), not {samples.shape}.")
        return samples
