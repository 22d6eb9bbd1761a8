"""Giving the devices the signal for their next steps: from one array that they hold, or from disk."""

import concurrent.futures
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from eegjax.training.inputs import Streamed
from eegjax.training.lanes import Lane
from eegjax.training.memory import aligned
from eegjax.training.step import Plan

_BYTES_IN_CALL = 2**24  # of streamed windows, for each fold


class Resident:
    """Every device holds the array. CPU devices share it."""

    own_arrays = False

    def __init__(self, array: np.ndarray, devices: Sequence[Any], steps: int):
        self.steps, self.device_bytes = steps, array.nbytes
        mesh = jax.sharding.Mesh(np.array(devices), "fold")
        self._array = jax.device_put(array, jax.NamedSharding(mesh, jax.P()))

    def next(self, lanes: Sequence[Lane], width: int) -> tuple[Any, list[Plan]]:
        return self._array, [lane.plan(self.steps) for lane in lanes]

    def close(self) -> None:
        pass


class Prefetching:
    """Each fold gets the windows of its next steps, which are read while the steps before them run."""

    own_arrays = True
    device_bytes = 0

    def __init__(self, signal: Streamed, batch_size: int, steps: int):
        length, channels = signal.window_shape
        self.steps = max(1, min(steps, _BYTES_IN_CALL // (4 * batch_size * length * channels)))
        self._signal = signal
        self._starts = np.arange(self.steps * batch_size).reshape(self.steps, batch_size) * length
        self._reader = concurrent.futures.ThreadPoolExecutor(4)
        self._ahead: dict[Lane, tuple[int, concurrent.futures.Future[np.ndarray]]] = {}

    def next(self, lanes: Sequence[Lane], width: int) -> tuple[Any, list[Plan]]:
        """`width` arrays, of which those past the lanes are for idle places."""
        length, channels = self._signal.window_shape
        arrays, plans = aligned((width, self._starts.size * length, channels)), []
        arrays[len(lanes) :] = 0
        for array, lane in zip(arrays, lanes):
            plan = lane.plan(self.steps)
            step, read = self._ahead.pop(lane, (None, None))
            windows = read.result() if read and step == lane.step else self._signal.read(plan.starts.ravel())
            array[:] = windows.reshape(array.shape)
            plans.append(plan._replace(starts=self._starts))
            if (then := lane.step + int(plan.active.sum())) < lane.total:
                keys = lane.plan(self.steps, first=then).starts.ravel()
                self._ahead[lane] = (then, self._reader.submit(self._signal.read, keys))
        self._ahead = {lane: ahead for lane, ahead in self._ahead.items() if lane.running}
        return arrays, plans

    def close(self) -> None:
        self._reader.shutdown(cancel_futures=True)
