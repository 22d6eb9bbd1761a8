"""Windows and folds as users see them. Both hold only indices, and read the signal when it is asked for."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from eegjax.tasks.groups import Pairs
from eegjax.tasks.windows import Task, WindowTable


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Info:
    """The description of some windows. It is a pytree without leaves, so it stays concrete under `jit`.

    Attributes:
        fs: The sampling rate in Hz. A dict of arrays has None.
        channels: The names of the channels.
        classes: The names of the classes that labels index. There are none if the windows have no labels.
    """

    fs: float | None = None
    channels: tuple[str, ...] = ()
    classes: tuple[str, ...] = ()


class Ranges(NamedTuple):
    """Sorted row numbers as ranges. A fold takes whole records, so these are far fewer than its windows."""

    starts: np.ndarray
    stops: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray) -> "Ranges":
        follows_gap = np.diff(rows, prepend=-2) != 1
        return cls(rows[follows_gap], rows[np.roll(follows_gap, -1)] + 1)

    def rows(self) -> np.ndarray:
        sizes = self.stops - self.starts
        rows_before = np.cumsum(sizes) - sizes
        return np.arange(sizes.sum()) + np.repeat(self.starts - rows_before, sizes)


class Windows:
    """The result of `eegjax.windows`, or one side of a fold. `len()` gives the number of windows, n.

    Attributes:
        x: All windows in µV, of shape `(n, time, channel)`. They are read from disk on first use.
        y: The index of each window's class in `info.classes`, of shape `(n,)`, or None if there are no labels. With
            labels for each frame the shape is `(n, frame)`, and a frame that is left out has -1.
        subjects: The name of each window's subject, or None where the data names none.
        records: The name of each window's recording.
        sources: The name of each window's data set, if several were joined.
        starts: The start of each window, in seconds from the start of its recording.
        shape: The shape of `x`, which is known without reading it.
        info: The rate, channels and classes.
        record_names: The names of the recordings that a batch's `record` indexes.
        subject_names: The sorted names of the subjects that a batch's `subject` indexes.
    """

    def __init__(self, task: Task, ranges: Ranges, *, for_testing: bool = False, chosen: np.ndarray | None = None):
        # These are the training windows, or else the test windows, of the pieces in `ranges`.
        self.task = task
        self.ranges = ranges
        self.for_testing = for_testing
        self._chosen = chosen  # the rows that `take` has kept
        self._identity = object()
        self.info = Info(task.dataset.fs, task.dataset.channels, task.classes)

    def __len__(self) -> int:
        return self._count

    def __repr__(self) -> str:
        return f"<Windows {self.shape} at {self.info.fs:g} Hz, classes: {', '.join(self.info.classes) or 'none'}>"

    @functools.cached_property
    def x(self) -> np.ndarray:
        return self.task.read(self.table)

    @functools.cached_property
    def y(self) -> np.ndarray:
        return np.array(self.task.targets(self.table, self.ranges)) if self.info.classes else None  # type: ignore[return-value]

    @functools.cached_property
    def subjects(self) -> np.ndarray:
        return self._of_each_record("subject")

    @functools.cached_property
    def records(self) -> np.ndarray:
        return self._of_each_record("name")

    @functools.cached_property
    def sources(self) -> np.ndarray:
        return self._of_each_record("source")

    @functools.cached_property
    def starts(self) -> np.ndarray:
        return self.table.start / self.task.dataset.fs

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self), self.task.sizes.length, len(self.info.channels)

    @property
    def labels(self) -> np.ndarray:
        """One class for each window. They are not kept, because those of all folds could fill the memory."""
        return self.table.label

    @property
    def record_names(self) -> tuple[str, ...]:
        return tuple(record.name for record in self.task.dataset.records)

    @property
    def subject_names(self) -> tuple[str, ...]:
        return self.task.subject_names

    def read(self, rows: ArrayLike) -> np.ndarray:
        """Reads only some of the windows, for data that does not fit in memory.

        Args:
            rows: The indices of the windows.

        Returns:
            The same values as `x[rows]`, of shape `(len(rows), time, channel)`.
        """
        return self.task.read(self.table.take(rows))

    def batch(self, rows: ArrayLike) -> dict[str, np.ndarray]:
        """Reads some of the windows as a batch, such as a learner's functions get.

        Args:
            rows: The indices of the windows.

        Returns:
            A dict with `x`, `record`, `subject` and `start`, and with `y` if the windows have labels.
        """
        table = self.table.take(rows)
        return {"x": self.task.read(table), **self.task.columns(table, self.ranges)}

    def take(self, rows: ArrayLike) -> "Windows":
        """Selects some of the windows, and reads no signal.

        Args:
            rows: The indices of the windows, or a mask.

        Returns:
            Windows that can be fitted on or predicted, but not split.
        """
        return Windows(self.task, self.ranges, for_testing=self.for_testing, chosen=self.rows[np.asarray(rows)])

    @property
    def table(self) -> WindowTable:
        """The record, first sample and label of each window."""
        return self.task.remembered(self._identity, self._make_table)

    @property
    def pieces(self) -> np.ndarray:
        """The rows of the task's pieces that these windows belong to."""
        if self._chosen is None:
            return self.ranges.rows()
        return np.intersect1d(self.ranges.rows(), self.task.pieces_of(self._chosen, for_testing=self.for_testing))

    @property
    def is_whole(self) -> bool:
        """Whether these are all training windows of the task."""
        return self._chosen is None and not self.for_testing and len(self.pieces) == len(self.task.pieces.label)

    @functools.cached_property
    def _count(self) -> int:
        return len(self.rows)

    @property
    def rows(self) -> np.ndarray:
        """The rows of these windows among all test windows, or else among all training windows."""
        if self._chosen is not None:
            return self._chosen
        if self.for_testing:
            return self.task.test_rows(self.pieces)
        return self.task.windows_of(self.pieces)

    def _make_table(self) -> WindowTable:
        if self.for_testing:
            return self.task.test_windows_at(self.rows)
        return self.task.windows.take(self.rows)

    def _of_each_record(self, field: str) -> np.ndarray:
        return np.array([getattr(record, field) for record in self.task.dataset.records], object)[self.table.record]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Split:
    """How folds were made. All fields but the last two are arguments of `eegjax.split`, where `group` is `by`."""

    scheme: str = "kfold"
    group: str = "record"
    folds: int = 10
    test_share: float = 0.2
    per_subject: bool = False
    first_hours: float = 5.0
    step_hours: float = 1.0
    validation_share: float = 0.0
    train_share: float = 1.0
    score_on: str = "test"
    max_folds: int | None = None
    seed: int = 0
    table: str | None = None
    copies: Pairs = ()  # pairs of records that hold the same samples
    notes: tuple[str, ...] = ()  # what a report must say about the split


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Fold:
    """One fold of `eegjax.split` or `eegjax.folds`. A fold without test windows is for a final model.

    Attributes:
        name: The fold's name in logs and folders, such as "fold-000".
        number: The number from which, with the seed, all of the fold's random draws follow.
        subject: The subject, if each has folds of its own.
        train: The windows to train on. They overlap if their stride is short.
        validation: The windows to validate on. There are none unless the split sets some aside.
        test: The windows to test on.
    """

    name: str
    number: int
    subject: str | None = None
    train: Windows
    validation: Windows
    test: Windows
    # These are the records of `test`, and those without a window that count in its event scores.
    test_records: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, int), repr=False)
    split: Split = dataclasses.field(default_factory=Split, repr=False)

    @property
    def info(self) -> Info:
        """The rate, channels and classes."""
        return self.train.info

    @property
    def classes(self) -> tuple[str, ...]:
        """The names of the classes that `y` indexes."""
        return self.info.classes

    @property
    def channels(self) -> tuple[str, ...]:
        """The names of the channels."""
        return self.info.channels

    @property
    def fs(self) -> float:
        """The sampling rate in Hz."""
        return self.info.fs  # type: ignore[return-value]
