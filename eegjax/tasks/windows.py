"""A task: the stretches of a data set that are examples, and the class of each.

The model sees windows. For testing, recordings are cut into pieces, and the windows inside one piece vote on its
class. Splits divide pieces, and each training window follows the piece that holds its centre. Unless a config sets
`window.piece`, a piece is as long as one window.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from eegjax.data.store import Dataset
from eegjax.errors import UserError
from eegjax.tasks.labeling import Labeler

_TABLES_REMEMBERED = 4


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

    def take(self, rows: Any) -> "WindowTable":
        return WindowTable(self.record[rows], self.start[rows], self.label[rows])

    @classmethod
    def joined(cls, tables: "list[WindowTable]") -> "WindowTable":
        """Concatenates tables, and sorts the rows."""
        table = cls(*map(np.concatenate, zip(*tables)))
        return table.take(np.lexsort((table.start, table.record)))


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """A data set with its labelled pieces and training windows. It holds indices, and reads signal on demand."""

    dataset: Dataset
    labeler: Labeler
    sizes: WindowSizes
    pieces: WindowTable
    windows: WindowTable  # the training windows
    window_piece: np.ndarray  # for each training window, the row of the piece that holds its centre
    available: np.ndarray  # the number of pieces in each class, before any cap or balancing
    notes: tuple[str, ...]  # what a report must say about the data
    repeats: int = 1  # the number of copies of each piece
    shuffled: bool = False  # whether the labels were permuted, as a control
    cut_again: Callable[[Dataset], "Task"] | None = None  # cuts other records in the same way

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

    @functools.cached_property
    def subject_names(self) -> tuple[str, ...]:
        return tuple(sorted(filter(None, {self.dataset.records[index].subject for index in self.used})))

    @functools.cached_property
    def subject_of_record(self) -> np.ndarray:
        """The index of each record's subject in `subject_names`, or -1."""
        numbers: dict[str | None, int] = {name: number for number, name in enumerate(self.subject_names)}
        return np.array([numbers.get(record.subject, -1) for record in self.dataset.records], np.int32)

    def require_every_class(self) -> None:
        """Raises an error unless the task has two or more classes, and a piece of each."""
        if len(self.classes) < 2:
            found = f"only the class '{self.classes[0]}'" if self.classes else "no labels"
            raise UserError(f"The windows of {self.dataset.title} have {found}, and a classifier needs two classes.")
        if not self.available.all():
            raise no_window_error(self.dataset, self.sizes, self.classes[self.available.argmin()])

    def windows_of(self, pieces: np.ndarray) -> np.ndarray:
        """Returns the rows of the training windows that belong to the given rows of pieces."""
        is_chosen = np.zeros(len(self.pieces.label), bool)
        is_chosen[pieces] = True
        return np.flatnonzero(is_chosen[self.window_piece])

    def test_rows(self, pieces: np.ndarray) -> np.ndarray:
        """Returns the rows that the windows of the given pieces have among all test windows."""
        per_piece = len(self.sizes.offsets)
        return (pieces[:, None] * per_piece + np.arange(per_piece)).ravel()

    def test_windows_at(self, rows: np.ndarray) -> WindowTable:
        """Returns the given rows of the table of all test windows."""
        pieces, places = np.divmod(rows, len(self.sizes.offsets))
        table = self.pieces.take(pieces)
        return table._replace(start=table.start + self.sizes.offsets[places])

    def test_windows(self, pieces: np.ndarray) -> WindowTable:
        """Returns the windows that vote on the given rows of pieces, one piece after another."""
        return self.test_windows_at(self.test_rows(pieces))

    def remembered(self, key: object, make: Callable[[], WindowTable]) -> WindowTable:
        """Returns `make()`, and keeps the latest few results. Those of all folds together could fill the memory."""
        self._tables[key] = self._tables.pop(key) if key in self._tables else make()
        if len(self._tables) > _TABLES_REMEMBERED:
            del self._tables[next(iter(self._tables))]
        return self._tables[key]

    @functools.cached_property
    def _tables(self) -> dict[object, WindowTable]:
        return {}

    def columns(self, table: WindowTable) -> dict[str, np.ndarray]:
        """Returns all entries of a batch of these windows, except the signal."""
        columns = {
            "record": table.record.astype(np.int32),
            "subject": self.subject_of_record[table.record],
            "start": (table.start / self.dataset.fs).astype(np.float32),
        }
        return {"y": table.label.astype(np.int32), **columns} if self.classes else columns

    def read(self, table: WindowTable, length: int | None = None) -> np.ndarray:
        """Reads `length` samples (by default one window) for each row, as an array `(row, time, channel)`."""
        length = length or self.sizes.length
        windows = np.empty((len(table.start), length, len(self.dataset.channels)), np.float32)
        # Consecutive windows that overlap or touch are read in one go.
        steps = np.diff(table.start, prepend=0)
        begins_span = (np.diff(table.record, prepend=-1) != 0) | (steps < 0) | (steps > length)
        for first, stop in itertools.pairwise([*np.flatnonzero(begins_span).tolist(), len(windows)]):
            starts = table.start[first:stop].tolist()
            span = self.dataset.records[table.record[first]].read(starts[0], starts[-1] + length)
            for row, start in enumerate(starts, first):
                windows[row] = span[start - starts[0] :][:length]
        return windows

    def batches(self, table: WindowTable, size: int) -> Iterator[np.ndarray]:
        """Reads the windows of `table`, `size` at a time."""
        num_rows = len(table.record)
        for first in range(0, num_rows, size):
            yield self.read(table.take(np.arange(first, min(first + size, num_rows))))


def no_window_error(dataset: Dataset, sizes: WindowSizes, of_class: str | None) -> UserError:
    """Returns the error for data that gives no piece at all, or none of one class."""
    which = f" of class '{of_class}'" if of_class else ""
    return UserError(
        f"{dataset.title} gives no window of {sizes.piece / dataset.fs:.3g} s{which}. "
        "Shorten window.length (and window.piece), or check the labels."
    )
