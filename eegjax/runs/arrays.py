"""A config's folds as arrays, for a training loop of one's own."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np
from ml_collections import ConfigDict

from eegjax.config.checking import resolve
from eegjax.errors import warn
from eegjax.progress import SILENT
from eegjax.runs.dividing import dataset_of, divide
from eegjax.tasks.windows import Table, Task


class Windows:
    """One side of a fold. `x` is (n, time, channel) in µV, and is read when it is first used.

    `y` holds places in the fold's `classes`. `subjects`, `records` and `starts` (in seconds) say where each
    window is from.
    """

    def __init__(self, task: Task, table: Table):
        self._task, self._table = task, table
        records = task.dataset.records
        self.y = table.label
        self.subjects = np.array([record.subject for record in records], object)[table.record]
        self.records = np.array([record.name for record in records], object)[table.record]
        self.sources = np.array([record.source for record in records], object)[table.record]
        self.starts = table.start / task.dataset.fs

    def __len__(self) -> int:
        return len(self.y)

    @functools.cached_property
    def x(self) -> np.ndarray:
        return self.read(np.arange(len(self)))

    def read(self, rows: np.ndarray) -> np.ndarray:
        """`x[rows]`, for data that does not fit in memory."""
        table, dataset = self._table.take(rows), self._task.dataset
        windows = np.empty((len(table.label), self._task.geometry.length, len(dataset.channels)), np.float32)
        for place, (record, start) in enumerate(zip(table.record, table.start)):
            windows[place] = dataset.records[record].read(start, start + windows.shape[1])
        return windows


@dataclasses.dataclass(frozen=True, kw_only=True)
class FoldArrays:
    name: str
    train: Windows
    validation: Windows
    test: Windows
    classes: tuple[str, ...]
    channels: tuple[str, ...]
    fs: float


def folds(config: ConfigDict) -> Iterator[FoldArrays]:
    """The windows that `eegjax.run(config)` trains, validates and tests on, before any filter, feature or scaling.

    Only the `data`, `window` and `split` keys and the seed count, so the config needs no model.
    """
    config = resolve(config, to_train=False)
    division = divide(config, dataset_of(config, SILENT))
    task = division.task
    if config.split.group == "window":
        warn("The split is by window, so parts of one recording are on both sides and scores are inflated.")
    return (
        FoldArrays(
            name=fold.name,
            train=Windows(task, task.windows.take(task.windows_of(fold.train))),
            validation=Windows(task, task.test_windows(fold.validation)),
            test=Windows(task, task.test_windows(fold.test)),
            classes=task.classes,
            channels=task.dataset.channels,
            fs=task.dataset.fs,
        )
        for fold in division.folds
        if len(fold.test)
    )
