"""Feeds give the steps their examples, either from a signal on the devices or by reading them on the host."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from eegjax.errors import UserError
from eegjax.tasks.folds import Windows
from eegjax.tasks.windows import RECORD_SHIFT, Task, WindowTable
from eegjax.training.arrays import Arrays, Data
from eegjax.training.inference import batch_size_for, map_batches
from eegjax.training.learner import Batch
from eegjax.training.memory import empty_aligned

# A reader maps a flat array of rows to those examples.
Reader = Callable[[np.ndarray], Batch]


class Slices(NamedTuple):
    """How the devices cut one entry of a batch from the signal, which has the shape `(row, column)`."""

    name: str  # "x" or "features"
    rows: int  # the rows that one example takes
    shape: tuple[int, ...]  # the shape of one example


class Feed:
    """Reads each step's examples on the host. This suits dicts of arrays, and windows that do not fit in memory."""

    signal: np.ndarray | None = None
    slices: Slices | None = None

    def reader(self, data: Data) -> Reader:
        """Returns the reader for training steps. With a `signal`, it gives each example's first row there."""
        return self.host_reader(data)

    def host_reader(self, data: Data) -> Reader:
        """Returns a reader that gives whole examples. It may be called from any thread."""
        if isinstance(data, Arrays):
            return data.batch
        task, table = data.task, data.table
        return lambda rows: {"x": task.read(table.take(rows)), **task.columns(table.take(rows), data.ranges)}


class _FeatureArrays(Feed):
    """Reads dicts of arrays whose features have been computed once."""

    def __init__(self, all_data: Sequence[Arrays], transform: Callable[..., Any]):
        self._transformed: dict[int, Arrays] = {}
        for data in {id(data): data for data in all_data}.values():
            size = batch_size_for(data.x[0].size)
            batches = (data.x[first : first + size] for first in range(0, len(data), size))
            features = map_batches(lambda x: transform(x, None), batches, name="transform")
            others = {name: array for name, array in data.items() if name != "x"}
            self._transformed[id(data)] = Arrays({**others, "features": features})

    def host_reader(self, data: Data) -> Reader:
        return super().host_reader(self._transformed.get(id(data), data))


class _SignalInMemory(Feed):
    """Holds the samples or features of all training windows. The window with the key `keys[i]` is at `starts[i]`."""

    signal: np.ndarray
    slices: Slices

    def __init__(self, signal: np.ndarray, slices: Slices, *, keys: np.ndarray, starts: np.ndarray, task: Task):
        self.signal = signal
        self.slices = slices
        self._keys = keys
        self._starts = starts.astype(np.int32)
        self._identity = _identity_of_signal(task)

    def reader(self, data: Data) -> Reader:
        assert isinstance(data, Windows)
        task, table = data.task, data.table
        starts = self._starts[np.searchsorted(self._keys, table.keys())]
        return lambda rows: {self.slices.name: starts[rows], **task.columns(table.take(rows), data.ranges)}

    def host_reader(self, data: Data) -> Reader:
        if not self._holds(data):
            return super().host_reader(data)
        name, length, shape = self.slices
        read_starts = self.reader(data)

        def read(rows: np.ndarray) -> Batch:
            batch = read_starts(rows)
            examples = np.stack([self.signal[start : start + length] for start in batch[name].tolist()])
            return {**batch, name: examples.reshape(-1, *shape)}

        return read

    def _holds(self, data: Data) -> bool:
        if isinstance(data, Arrays) or _identity_of_signal(data.task) != self._identity:
            return False
        keys = data.table.keys()
        return np.array_equal(self._keys.take(np.searchsorted(self._keys, keys), mode="clip"), keys)


def feed_identity(data: Data) -> Hashable:
    """Returns a value that is equal for data that one feed can serve, with batches of the same shapes."""
    if isinstance(data, Windows):
        return _identity_of_signal(data.task), data.task.sizes.train_stride, bool(data.info.classes)
    leaves, structure = jax.tree.flatten(dict(data.items()))
    return structure, tuple((array.shape[1:], array.dtype) for array in leaves)


def make_feed(all_data: Sequence[Any], transform: Callable[..., Any] | None, budget: float) -> Feed:
    """Returns the feed for the training data of several folds. It holds at most about `budget` bytes of signal."""
    first = all_data[0]
    if isinstance(first, Arrays):
        if transform and ("x" not in first or "features" in first):
            raise UserError("A learner with a transform needs data that has the key 'x', and no key 'features'.")
        if transform and _smaller_features(transform, first.x.shape[1:], None, than=first.x[0].size):
            return _FeatureArrays(all_data, transform)
        return Feed()

    task = first.task
    keys = np.zeros(0, np.int64)
    for data in all_data:
        keys = np.union1d(keys, data.table.keys())
    new_samples = task.sizes.train_stride * len(task.dataset.channels)
    features = transform and _smaller_features(transform, first.shape[1:], task.dataset.fs, than=new_samples)
    # The choice rests on all windows and not on those of the folds that are left, so a resumed run rounds alike.
    if transform and features and _fits(max(len(keys), len(task.windows.start)), math.prod(features), budget):
        return _load_features(task, keys, transform, features)
    return _load_samples(task, keys, budget)


def _smaller_features(
    transform: Callable[..., Any], shape: tuple[int, ...], fs: float | None, *, than: int
) -> tuple[int, ...] | None:
    """Returns the shape of one example's features, if those are a float32 array with fewer values than `than`."""
    features = jax.eval_shape(lambda x: transform(x, fs), jax.ShapeDtypeStruct((2, *shape), np.float32))
    if getattr(features, "dtype", None) != np.float32 or features.size >= 2 * than or features.ndim < 2:
        return None
    return features.shape[1:]


def _load_features(task: Task, keys: np.ndarray, transform: Callable[..., Any], shape: tuple[int, ...]) -> Feed:
    """Computes the features of each window once, and gives each a row of the signal."""
    table = _table_of(keys)
    size = batch_size_for(task.sizes.length * len(task.dataset.channels))
    signal = empty_aligned((len(keys), math.prod(shape)))
    for number, batch in enumerate(task.batches(table, size)):
        # All batches are padded to one size, since a window's features would round differently in a smaller one.
        features = map_batches(lambda x: transform(x, task.dataset.fs), [batch], min_size=size, name="transform")
        signal[number * size :][: len(batch)] = features.reshape(len(batch), -1)
    slices = Slices("features", rows=1, shape=shape)
    return _SignalInMemory(signal, slices, keys=keys, starts=np.arange(len(keys)), task=task)


def _load_samples(task: Task, keys: np.ndarray, budget: float) -> Feed:
    """Merges overlapping windows into spans, and lays the spans end to end. If they do not fit, they stay on disk."""
    table = _table_of(keys)
    records, starts = table.record, table.start
    length = task.sizes.length
    channels = len(task.dataset.channels)
    is_padded = task.recorded_samples(table) < length
    begins_span = np.r_[True, (np.diff(keys) >= length) | is_padded[1:] | is_padded[:-1]]
    ends_span = np.r_[begins_span[1:], True]
    span_starts = starts[begins_span]
    span_stops = starts[ends_span] + length
    span_rows = np.cumsum(np.r_[0, span_stops - span_starts])
    total_rows = int(span_rows[-1])
    if not _fits(total_rows, channels, budget):
        return Feed()

    signal = empty_aligned((total_rows, channels))
    for first, stop, row in zip(np.flatnonzero(begins_span), span_stops, span_rows):
        record = task.dataset.records[records[first]]
        for chunk in task.read(table.take([first])) if is_padded[first] else record.chunks(starts[first], stop):
            signal[row : row + len(chunk)] = chunk
            row += len(chunk)
    span_of_window = np.cumsum(begins_span) - 1
    rows = span_rows[span_of_window] + starts - span_starts[span_of_window]
    return _SignalInMemory(
        signal, Slices("x", rows=length, shape=(length, channels)), keys=keys, starts=rows, task=task
    )


def _identity_of_signal(task: Task) -> Hashable:
    """Returns a value that is equal for tasks in which the same record and start give the same window."""
    dataset = task.dataset
    names = tuple(record.name for record in dataset.records)
    return dataset.fingerprint or id(dataset), names, dataset.channels, dataset.fs, task.sizes.length, task.sizes.frames


def _table_of(keys: np.ndarray) -> WindowTable:
    records, starts = np.divmod(keys, 2**RECORD_SHIFT)
    return WindowTable(record=records, start=starts, label=np.zeros_like(keys))


def _fits(rows: int, columns: int, budget: float) -> bool:
    # Row indices on the device have 32 bits.
    return 4 * rows * columns <= budget and rows < 2**31
