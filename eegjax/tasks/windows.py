"""A task: the stretches of a data set that are examples, and the class of each.

The model sees windows. For testing, recordings are cut into pieces, and the windows inside one piece vote on its
class. Splits divide pieces, and each training window follows the piece that holds its centre. Unless a config sets
`window.piece`, a piece is as long as one window.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from eegjax.data.store import Dataset
from eegjax.errors import UserError
from eegjax.tasks.labeling import Labeler


class WindowSizes(NamedTuple):
    """The lengths and strides of windows and pieces, in samples."""

    length: int
    train_stride: int
    piece: int
    test_stride: int

    @classmethod
    def of(cls, fs: float, unit: str, **sizes: float | None) -> "WindowSizes":
        """Converts the keys of a config's `window` section. A size that is not set equals the window's length."""

        def in_samples(key: str) -> int:
            size = sizes[key] or sizes["length"] or 0
            samples = round(size * fs if unit == "seconds" else size)
            if samples < 1:
                raise UserError(f"window.{key} is {size:g} {unit}, which is less than one sample.")
            return samples

        result = cls(
            length=in_samples("length"),
            train_stride=in_samples("train_stride"),
            piece=in_samples("piece"),
            test_stride=in_samples("test_stride"),
        )
        if result.piece < result.length:
            raise UserError("window.piece is shorter than window.length. A piece holds at least one window.")
        return result

    @property
    def offsets(self) -> np.ndarray:
        """The start of each test window within its piece."""
        return np.arange(0, self.piece - self.length + 1, self.test_stride)


class WindowTable(NamedTuple):
    """Windows or pieces as rows of a record index, a first sample and a class, sorted by record and start."""

    record: np.ndarray
    start: np.ndarray
    label: np.ndarray

    def take(self, rows: np.ndarray) -> "WindowTable":
        return WindowTable(self.record[rows], self.start[rows], self.label[rows])

    @classmethod
    def joined(cls, tables: "list[WindowTable]") -> "WindowTable":
        """Concatenates tables, and sorts the rows."""
        table = cls(*map(np.concatenate, zip(*tables)))
        return table.take(np.lexsort((table.start, table.record)))


@dataclasses.dataclass(frozen=True)
class Task:
    """A data set with its labelled pieces and training windows. It holds indices, and reads signal on demand."""

    dataset: Dataset
    labeler: Labeler
    sizes: WindowSizes
    pieces: WindowTable
    windows: WindowTable  # the training windows
    window_piece: np.ndarray  # for each training window, the row of the piece that holds its centre
    available: np.ndarray  # the number of pieces in each class, before any cap or balancing
    notes: tuple[str, ...]

    @property
    def classes(self) -> tuple[str, ...]:
        return self.labeler.classes

    @property
    def positive(self) -> int:
        """The index of the class that sensitivity and precision refer to."""
        return self.labeler.positive

    @property
    def used(self) -> np.ndarray:
        """The indices of the records that a run scores. In continuous data, event scores count every record."""
        if self.dataset.continuous:
            return np.arange(len(self.dataset.records))
        return np.unique(self.pieces.record)

    @functools.cached_property
    def has_one_label_per_record(self) -> bool:
        """Whether a whole record can be scored as one example."""
        same_record = np.diff(self.pieces.record) == 0
        label_changes = np.diff(self.pieces.label) != 0
        return not self.dataset.continuous and not np.any(same_record & label_changes)

    def windows_of(self, pieces: np.ndarray) -> np.ndarray:
        """Returns the rows of the training windows that belong to the given rows of pieces."""
        return np.flatnonzero(np.isin(self.window_piece, pieces))

    def test_windows(self, pieces: np.ndarray) -> WindowTable:
        """Returns the windows that vote on the given rows of pieces, one piece after another."""
        offsets = self.sizes.offsets
        table = self.pieces.take(np.repeat(pieces, len(offsets)))
        return table._replace(start=table.start + np.tile(offsets, len(pieces)))

    def read(self, table: WindowTable, length: int | None = None) -> np.ndarray:
        """Reads `length` samples (by default one window) for each row, as an array `(row, time, channel)`."""
        length = length or self.sizes.length
        records = self.dataset.records
        return np.stack([records[index].read(start, start + length) for index, start in zip(table.record, table.start)])

    def batches(self, table: WindowTable, size: int) -> Iterator[np.ndarray]:
        """Reads the windows of `table`, `size` at a time."""
        num_rows = len(table.record)
        for first in range(0, num_rows, size):
            yield self.read(table.take(np.arange(first, min(first + size, num_rows))))
