"""The signal that training batches are sliced from."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eegjax.data.recording import Source
from eegjax.learners.pipeline import Pipeline, compiled_features
from eegjax.tasks.windows import Task, WindowTable
from eegjax.training.inference import map_batches
from eegjax.training.memory import empty_aligned

_RECORD_SHIFT = 40  # A window's key packs its record's index and its start into one integer.


class StreamedSignal:
    """A training signal that stays on disk. Windows are read by their keys."""

    def __init__(self, records: Sequence[Source], length: int):
        self._records = records
        self.window_shape = (length, len(records[0].channels))

    def read(self, keys: np.ndarray) -> np.ndarray:
        windows = np.empty((len(keys), *self.window_shape), np.float32)
        for window, key in zip(windows, keys.tolist()):
            record, start = divmod(key, 2**_RECORD_SHIFT)
            window[:] = self._records[record].read(start, start + len(window))
        return windows


class TrainingSignal(NamedTuple):
    """The signal of all training windows, as raw samples or, if `precomputed`, as features.

    The window whose key is `keys[i]` is `signal[starts[i] : starts[i] + length]`.
    """

    signal: np.ndarray | StreamedSignal
    keys: np.ndarray
    starts: np.ndarray
    length: int
    precomputed: bool

    def starts_of(self, table: WindowTable) -> np.ndarray:
        """Returns the row of the signal at which each window of `table` begins."""
        return self.starts[np.searchsorted(self.keys, _keys(table))]

    def windows(self, starts: np.ndarray) -> np.ndarray:
        if isinstance(self.signal, StreamedSignal):
            return self.signal.read(starts)
        return np.stack([self.signal[start : start + self.length] for start in starts.tolist()])


def load_signal(
    task: Task, pipeline: Pipeline, tables: Sequence[WindowTable], *, augmented: bool, budget: float
) -> TrainingSignal:
    """Loads the signal that the windows in `tables` cover. If it exceeds `budget` bytes, it stays on disk."""
    keys = np.unique(np.concatenate([_keys(table) for table in tables]))
    steps, width = pipeline.feature_shape
    if is_worth_precomputing(task, pipeline, augmented=augmented) and _fits(len(keys) * steps, width, budget):
        return _load_features(task, pipeline, keys)
    return _load_samples(task, keys, budget)


def _load_features(task: Task, pipeline: Pipeline, keys: np.ndarray) -> TrainingSignal:
    """Computes the features of each window once, and lays them end to end."""
    records, starts = np.divmod(keys, 2**_RECORD_SHIFT)
    table = WindowTable(record=records, start=starts, label=np.zeros_like(keys))
    steps, width = pipeline.feature_shape
    features = empty_aligned((len(keys), steps, width))
    filled = 0
    for batch in task.batches(table, pipeline.batch_size()):
        features[filled : filled + len(batch)] = _features(pipeline, batch)
        filled += len(batch)
    return TrainingSignal(
        features.reshape(-1, width), keys, starts=np.arange(len(keys)) * steps, length=steps, precomputed=True
    )


def _load_samples(task: Task, keys: np.ndarray, budget: float) -> TrainingSignal:
    """Merges overlapping windows into spans, and lays the spans end to end."""
    records, starts = np.divmod(keys, 2**_RECORD_SHIFT)
    length = task.sizes.length
    channels = len(task.dataset.channels)
    begins_span = np.r_[True, np.diff(keys) >= length]
    ends_span = np.r_[begins_span[1:], True]
    span_starts = starts[begins_span]
    span_stops = starts[ends_span] + length
    span_rows = np.cumsum(np.r_[0, span_stops - span_starts])
    total_rows = int(span_rows[-1])
    if not _fits(total_rows, channels, budget):
        return TrainingSignal(
            StreamedSignal(task.dataset.records, length), keys, starts=keys, length=length, precomputed=False
        )

    signal = empty_aligned((total_rows, channels))
    for record, start, stop, row in zip(records[begins_span], span_starts, span_stops, span_rows):
        for chunk in task.dataset.records[record].chunks(start, stop):
            signal[row : row + len(chunk)] = chunk
            row += len(chunk)
    span_of_window = np.cumsum(begins_span) - 1
    rows = span_rows[span_of_window] + starts - span_starts[span_of_window]
    return TrainingSignal(signal, keys, starts=rows, length=length, precomputed=False)


def is_worth_precomputing(task: Task, pipeline: Pipeline, *, augmented: bool) -> bool:
    """Returns whether the features are the same in every step, and take less memory than the samples."""
    return not augmented and math.prod(pipeline.feature_shape) < task.sizes.train_stride * len(task.dataset.channels)


def window_features(task: Task, pipeline: Pipeline, table: WindowTable) -> np.ndarray:
    """Returns the features of the windows in `table`."""
    batches = task.batches(table, pipeline.batch_size())
    return map_batches(functools.partial(compiled_features, pipeline), batches)


def _keys(table: WindowTable) -> np.ndarray:
    return (table.record.astype(np.int64) << _RECORD_SHIFT) + table.start


def _fits(rows: int, columns: int, budget: float) -> bool:
    # Row indices on the device have 32 bits.
    return 4 * rows * columns <= budget and rows < 2**31


def _features(pipeline: Pipeline, batch: np.ndarray) -> np.ndarray:
    return map_batches(functools.partial(compiled_features, pipeline), [batch])
