"""Feeds give the devices the signal for their next steps, either from device memory or from disk."""

import concurrent.futures
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from eegjax.learners.step import StepInputs
from eegjax.training.folds import FoldProgress
from eegjax.training.memory import empty_aligned
from eegjax.training.signal import StreamedSignal

_STREAMED_BYTES_PER_FOLD = 2**24  # in one call of the compiled steps
_READER_THREADS = 4


class DeviceFeed:
    """Keeps the whole training signal on every device. CPU devices share one copy."""

    signal_per_fold = False

    def __init__(self, signal: np.ndarray, devices: Sequence[Any], steps: int):
        self.steps = steps
        self.device_bytes = signal.nbytes
        # A TPU may pad the channels of a 2-D array to 128. A flat array avoids that, if 32 bits can index it.
        if signal.size < 2**31:
            signal = signal.reshape(-1)
        mesh = jax.sharding.Mesh(np.array(devices), "fold")
        self._signal = jax.device_put(signal, jax.NamedSharding(mesh, jax.P()))

    def next(self, folds: Sequence[FoldProgress], num_slots: int) -> tuple[Any, list[StepInputs]]:
        """Returns the signal, and the inputs of each fold's next steps."""
        return self._signal, [fold.next_inputs(self.steps) for fold in folds]

    def close(self) -> None:
        pass


class DiskFeed:
    """Reads each fold's next windows from disk, while the devices work on the previous ones."""

    signal_per_fold = True
    device_bytes = 0

    def __init__(self, signal: StreamedSignal, batch_size: int, steps: int):
        length, channels = signal.window_shape
        bytes_per_step = 4 * batch_size * length * channels
        self.steps = max(1, min(steps, _STREAMED_BYTES_PER_FOLD // bytes_per_step))
        self._signal = signal
        # The windows are laid end to end, so they start at the same rows in every call.
        self._starts = np.arange(self.steps * batch_size).reshape(self.steps, batch_size) * length
        self._reader = concurrent.futures.ThreadPoolExecutor(_READER_THREADS)
        self._prefetched: dict[FoldProgress, tuple[int, concurrent.futures.Future[np.ndarray]]] = {}

    def next(self, folds: Sequence[FoldProgress], num_slots: int) -> tuple[Any, list[StepInputs]]:
        """Returns a signal of shape `(slot, sample, channel)`, and the inputs of each fold's next steps."""
        length, channels = self._signal.window_shape
        signals = empty_aligned((num_slots, self._starts.size * length, channels))
        signals[len(folds) :] = 0
        all_inputs = []
        for signal, fold in zip(signals, folds):
            inputs = fold.next_inputs(self.steps)
            signal[:] = self._windows(fold, inputs).reshape(signal.shape)
            all_inputs.append(inputs._replace(starts=self._starts))
            self._prefetch(fold, step=fold.step + int(inputs.active.sum()))
        self._prefetched = {fold: pending for fold, pending in self._prefetched.items() if fold.running}
        return signals, all_inputs

    def close(self) -> None:
        self._reader.shutdown(cancel_futures=True)

    def _windows(self, fold: FoldProgress, inputs: StepInputs) -> np.ndarray:
        step, future = self._prefetched.pop(fold, (None, None))
        if future and step == fold.step:
            return future.result()
        return self._signal.read(inputs.starts.ravel())

    def _prefetch(self, fold: FoldProgress, step: int) -> None:
        if step < fold.total_steps:
            keys = fold.next_inputs(self.steps, first=step).starts.ravel()
            self._prefetched[fold] = (step, self._reader.submit(self._signal.read, keys))
