"""A config's folds as arrays, for a training loop of one's own."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np
from ml_collections import ConfigDict

from eegjax.config.unused_keys import given_values, keys_outside, replaced_keys, unused_key_notes
from eegjax.config.validation import resolve
from eegjax.errors import warn
from eegjax.progress import SILENT
from eegjax.runs.config_components import load_label_function
from eegjax.runs.key_effects import idle_data_keys
from eegjax.runs.partition import load_data, make_partition
from eegjax.tasks.windows import Task, WindowTable

_KEYS_READ = ("seed", "data", "labels", "window", "split")


class Windows:
    """The training, validation or test windows of a fold. `len()` gives their number, n.

    Attributes:
        y: The index of each window's class in the fold's `classes`, of shape `(n,)`.
        subjects: The name of each window's subject, or None where the data names none.
        records: The name of each window's recording.
        sources: The name of each window's data set, if several were joined.
        starts: The start of each window, in seconds from the start of its recording.
    """

    def __init__(self, task: Task, table: WindowTable):
        self._task = task
        self._table = table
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
        """All windows in µV, of shape `(n, time, channel)`. They are read from disk on first use."""
        return self.read(np.arange(len(self)))

    def read(self, rows: np.ndarray) -> np.ndarray:
        """Reads only some of the windows, for data that does not fit in memory.

        Args:
            rows: The indices of the windows.

        Returns:
            The same values as `x[rows]`, of shape `(len(rows), time, channel)`.
        """
        table = self._table.take(rows)
        dataset = self._task.dataset
        length = self._task.sizes.length
        windows = np.empty((len(table.label), length, len(dataset.channels)), np.float32)
        for window, record, start in zip(windows, table.record, table.start):
            window[:] = dataset.records[record].read(start, start + length)
        return windows


@dataclasses.dataclass(frozen=True, kw_only=True)
class FoldArrays:
    """One fold of `eegjax.folds`.

    Attributes:
        name: The fold's name in a run folder, such as "fold-000".
        train: The windows that a run trains on. They overlap if `window.train_stride` is short.
        validation: The windows that a run validates on. There are none without `split.validation_share`.
        test: The windows that a run is tested on.
        classes: The names of the classes that `y` indexes.
        channels: The names of the channels.
        fs: The sampling rate in Hz.
    """

    name: str
    train: Windows
    validation: Windows
    test: Windows
    classes: tuple[str, ...]
    channels: tuple[str, ...]
    fs: float


def folds(config: ConfigDict) -> Iterator[FoldArrays]:
    """Yields the windows that `run(config)` trains, validates and tests on, before any filter, feature or scaling.

    Args:
        config: A config, which needs no model. Only `seed` and the `data`, `labels`, `window` and `split` keys are
            read. Other keys that you have set are named in a warning.

    Returns:
        An iterator over the folds. The signal is read only when a fold's `x` is used.

    Raises:
        UserError: If the config or the data is at fault.

    Example:
        >>> import eegjax
        >>> config = eegjax.load_config("ullah_p1dcnn", {"data.simulated": True})
        >>> fold = next(eegjax.folds(config))
        >>> fold.classes, fold.test.x.shape
        (('AB', 'CD', 'E'), (600, 512, 1))
    """
    resolved = resolve(config, to_train=False)
    partition = make_partition(resolved, load_data(resolved, SILENT))
    task = partition.task

    given = given_values(config)
    idle_keys = {
        **replaced_keys(given, resolved),
        **idle_data_keys(resolved, task, load_label_function(resolved)),
        **keys_outside(given, _KEYS_READ, "`folds` gives the raw windows and trains nothing"),
    }
    for note in unused_key_notes(given, idle_keys):
        warn(note)
    if resolved.split.group == "window":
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
        for fold in partition.folds
        if len(fold.test)
    )
