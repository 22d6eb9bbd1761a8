"""A task: the stretches of a data set that are examples, and the class of each.

The model sees windows. For testing, recordings are cut into pieces, and the windows inside one piece vote on its
class. Splits divide pieces, and each training window follows the piece that holds its centre. Unless a config sets
`window.piece`, a piece is as long as one window. frames.py has the task whose labels change within a window.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from eegjax.data.store import Dataset
from eegjax.errors import UserError, warn
from eegjax.tasks.copies import sample_digest
from eegjax.tasks.labeling import Labeler, window_starts

_TABLES_REMEMBERED = 4
RECORD_SHIFT = 40  # A window's key packs its record's index and its start into one integer.


class WindowSizes(NamedTuple):
    """The lengths and strides of windows and pieces, in samples."""

    length: int
    train_stride: int
    piece: int
    test_stride: int
    frames: int = 0  # the number of labels in a window, or 0 if it has one as a whole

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

    def in_frames(self, frames: int, *, overlap_tests: bool = False) -> "WindowSizes":
        """Rounds the sizes to whole frames, of which a window has `frames`. Each frame is then a piece."""
        if self.piece != self.length:
            raise UserError("window.piece is for windows that vote, and labels for each frame need none. Unset it.")
        if not (frames <= self.length and self.test_stride <= self.length):
            raise UserError("A frame must be at least one sample, and window.test_stride at most one window.")
        frame = round(self.length / frames)
        given = {"length": self.length, "train_stride": self.train_stride, "test_stride": self.test_stride}
        counts = {name: max(1, round(size * frames / self.length)) for name, size in given.items()}
        for name, count in counts.items():
            # A rate such as 173.61 Hz moves each frame by up to half a sample, which is no news.
            if abs(count * frame - given[name]) > count / 2 + 1:
                warn(f"Windows start on frames, so window.{name} is {count * frame} samples, and not {given[name]}.")
        if overlap_tests:
            counts["test_stride"] = max(1, frames // 2)
        return WindowSizes(**{name: count * frame for name, count in counts.items()}, piece=frame, frames=frames)

    @property
    def frame(self) -> int:
        """The length that one label is for. Without frames, that is the whole window."""
        return self.length // (self.frames or 1)

    @property
    def offsets(self) -> np.ndarray:
        """The start of each scored window or frame within its piece."""
        return np.arange(0, self.piece - self.frame + 1, self.test_stride)


class WindowTable(NamedTuple):
    """Windows or pieces as rows of a record index, a first sample and a class, sorted by record and start."""

    record: np.ndarray
    start: np.ndarray
    label: np.ndarray

    def take(self, rows: Any) -> "WindowTable":
        return WindowTable(self.record[rows], self.start[rows], self.label[rows])

    def keys(self) -> np.ndarray:
        """Returns a number for each row that rises with its record and start, so that one search serves all records."""
        return (self.record.astype(np.int64) << RECORD_SHIFT) + self.start

    def blocks(self, sizes: WindowSizes) -> np.ndarray:
        """Numbers the pieces that are kept or dropped together. Frames go by the window, and others singly."""
        if not sizes.frames:
            return np.arange(len(self.start))
        return np.unique(self._replace(start=self.start // sizes.length).keys(), return_inverse=True)[1]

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

    def windows_over(self, record: int, stride: int) -> WindowTable:
        """Returns the windows on which a detector runs over a whole record. One without a label gets class 0."""
        source = self.dataset.records[record]
        starts = window_starts(source, self.sizes.length, stride)
        labels = np.maximum(self.labeler.label(source, starts, self.sizes.length), 0)
        return WindowTable(np.full(len(starts), record), starts, labels)

    def training_labels(self, pieces: np.ndarray) -> np.ndarray:
        """Returns the labels that training on the given rows of pieces would see."""
        return self.windows.label[self.windows_of(pieces)]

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

    def pieces_of(self, rows: np.ndarray, *, for_testing: bool) -> np.ndarray:
        """Returns the rows of the pieces that the given rows of test windows or of training windows belong to."""
        return np.unique(rows // len(self.sizes.offsets) if for_testing else self.window_piece[rows])

    def by_piece(self, pieces: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """Turns the output `(window, step, class)` for `test_windows(pieces)` into `(piece, window, class)`."""
        return probabilities.mean(axis=1).reshape(len(pieces), -1, probabilities.shape[-1])

    def targets(self, table: WindowTable, ranges: tuple[np.ndarray, np.ndarray] | None = None) -> np.ndarray:
        """Returns the `y` of some windows. Only the pieces in `ranges` give their labels to frames."""
        return table.label

    def recorded_samples(self, table: WindowTable) -> np.ndarray:
        """Returns how many samples of each window come before a gap, or before the end of its record."""
        return np.full(len(table.start), self.sizes.length)

    @functools.cached_property
    def digest_of(self) -> Callable[[int], str]:
        """A function from a record's index to the hash by which it is recognised under another name."""
        records = self.dataset.records
        return functools.cache(lambda index: sample_digest(records[index]))

    def remembered(self, key: object, make: Callable[[], WindowTable]) -> WindowTable:
        """Returns `make()`, and keeps the latest few results. Those of all folds together could fill the memory."""
        self._tables[key] = self._tables.pop(key) if key in self._tables else make()
        if len(self._tables) > _TABLES_REMEMBERED:
            del self._tables[next(iter(self._tables))]
        return self._tables[key]

    @functools.cached_property
    def _tables(self) -> dict[object, WindowTable]:
        return {}

    def columns(self, table: WindowTable, ranges: tuple[np.ndarray, np.ndarray] | None = None) -> dict[str, np.ndarray]:
        """Returns all entries of a batch of these windows, except the signal."""
        columns = {
            "record": table.record.astype(np.int32),
            "subject": self.subject_of_record[table.record],
            "start": (table.start / self.dataset.fs).astype(np.float32),
        }
        return {"y": self.targets(table, ranges).astype(np.int32), **columns} if self.classes else columns

    def read(self, table: WindowTable) -> np.ndarray:
        """Reads a window for each row, as an array `(row, time, channel)`."""
        length = self.sizes.length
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
