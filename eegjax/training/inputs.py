"""What training batches are gathered from, and the scaling that is fitted on it."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from eegjax.data.recording import Source
from eegjax.tasks.windows import Table, Task
from eegjax.training.inference import map_batches
from eegjax.training.memory import aligned
from eegjax.training.pipeline import Pipeline, compiled_features

_FITTED_OVER = {"rms": (0, 1, 2), "minmax": (0, 1, 2), "channel": (0, 1), "feature": (0,), "range": (0,)}
_MOST_SCALING_WINDOWS = 2**17
_RECORD_SHIFT = 40  # a window's key is its record and its start in one number


class Streamed:
    """Signal that stays on disk. A window's start is its key."""

    def __init__(self, records: Sequence[Source], length: int):
        self._records = records
        self.window_shape = (length, len(records[0].channels))

    def read(self, keys: np.ndarray) -> np.ndarray:
        windows = np.empty((len(keys), *self.window_shape), np.float32)
        for window, key in zip(windows, keys.tolist()):
            record, start = divmod(key, 2**_RECORD_SHIFT)
            window[:] = self._records[record].read(start, start + len(window))
        return windows


class Inputs(NamedTuple):
    """The window with `keys[i]` is `signal[starts[i]:][:length]`: raw signal, or features if `precomputed`."""

    signal: np.ndarray | Streamed
    keys: np.ndarray
    starts: np.ndarray
    length: int
    precomputed: bool

    def starts_of(self, table: Table) -> np.ndarray:
        return self.starts[np.searchsorted(self.keys, _keys(table))]

    def windows(self, starts: np.ndarray) -> np.ndarray:
        if isinstance(self.signal, Streamed):
            return self.signal.read(starts)
        return self.signal[starts[:, None] + np.arange(self.length)]


def load_inputs(task: Task, pipeline: Pipeline, tables: Sequence[Table], *, augmented: bool, budget: float) -> Inputs:
    """Reads only what the windows in `tables` cover, and overlapping ones once; past `budget` bytes, nothing."""
    keys = np.unique(np.concatenate([_keys(table) for table in tables]))
    records, starts = np.divmod(keys, 2**_RECORD_SHIFT)
    channels, length = len(task.dataset.channels), task.geometry.length
    steps, width = pipeline.feature_shape
    if is_worth_precomputing(task, pipeline, augmented=augmented) and _fits(len(keys) * steps, width, budget):
        array, filled = aligned((len(keys), steps, width)), 0
        for batch in task.batches(Table(records, starts, np.zeros_like(keys)), pipeline.batch_size()):
            array[filled : filled + len(batch)] = _features(pipeline, batch)
            filled += len(batch)
        return Inputs(array.reshape(-1, width), keys, np.arange(len(keys)) * steps, steps, precomputed=True)
    opens = np.r_[True, np.diff(keys) >= length]
    span_of = np.cumsum(opens) - 1
    firsts, stops = starts[opens], starts[np.r_[opens[1:], True]] + length
    places = np.cumsum(np.r_[0, stops - firsts])
    if not _fits(int(places[-1]), channels, budget):
        return Inputs(Streamed(task.dataset.records, length), keys, keys, length, precomputed=False)
    array = aligned((int(places[-1]), channels))
    for record, first, stop, filled in zip(records[opens], firsts, stops, places):
        for chunk in task.dataset.records[record].chunks(first, stop):
            array[filled : filled + len(chunk)] = chunk
            filled += len(chunk)
    return Inputs(array, keys, places[span_of] + starts - firsts[span_of], length, precomputed=False)


def is_worth_precomputing(task: Task, pipeline: Pipeline, *, augmented: bool) -> bool:
    """Whether the features never change, and are smaller than the signal."""
    return not augmented and math.prod(pipeline.feature_shape) < task.geometry.train_stride * len(task.dataset.channels)


def window_features(task: Task, pipeline: Pipeline, table: Table) -> np.ndarray:
    batches = task.batches(table, pipeline.batch_size())
    return map_batches(functools.partial(compiled_features, pipeline), batches)


def feature_batches(inputs: Inputs, pipeline: Pipeline, starts: np.ndarray) -> Iterator[np.ndarray]:
    """Of very many windows, as many as a scaling needs, evenly spread."""
    if len(starts) > _MOST_SCALING_WINDOWS:
        starts = starts[np.linspace(0, len(starts) - 1, _MOST_SCALING_WINDOWS).astype(int)]
    size = 4096 if inputs.precomputed else pipeline.batch_size()
    for first in range(0, len(starts), size):
        batch = inputs.windows(starts[first : first + size])
        yield batch if inputs.precomputed else _features(pipeline, batch)


def fit_scaling(method: str, batches: Iterator[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """`shift` and `scale` for (features − shift) / scale. What never varies gets a scale of 1."""
    if method == "none":
        return np.zeros((), np.float32), np.ones((), np.float32)
    axes = _FITTED_OVER[method]
    count, total, squares, low, high = 0, np.array(0.0), np.array(0.0), np.array(np.inf), np.array(-np.inf)
    for x in batches:
        low, high = np.minimum(low, x.min(axes)), np.maximum(high, x.max(axes))
        total, squares = total + x.sum(axes, float), squares + np.square(x, dtype=float).sum(axes)
        count += x.size // low.size
    mean, power, span = total / count, squares / count, high - low
    if method == "rms":
        shift, scale = 0 * mean, np.sqrt(power)
    elif method == "minmax":
        shift, scale = low, span
    elif method == "range":
        shift, scale = low + span / 2, span / 2
    else:
        shift, scale = mean, np.sqrt(np.maximum(power - mean**2, 0)) * (span > 0)
    return np.asarray(shift, np.float32), np.where(scale > 0, scale, 1).astype(np.float32)


def _keys(table: Table) -> np.ndarray:
    return (table.record.astype(np.int64) << _RECORD_SHIFT) + table.start


def _fits(rows: int, columns: int, budget: float) -> bool:
    # The device counts rows in 32 bits.
    return 4 * rows * columns <= budget and rows < 2**31


def _features(pipeline: Pipeline, batch: np.ndarray) -> np.ndarray:
    return map_batches(functools.partial(compiled_features, pipeline), [batch])
