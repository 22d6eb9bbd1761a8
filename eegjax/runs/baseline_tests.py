"""Fitting and testing the classical baselines on the same folds as a model."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from eegjax.components import Component
from eegjax.evaluation import baselines
from eegjax.learners.pipeline import Pipeline, compiled_features
from eegjax.tasks.folds import Fold
from eegjax.tasks.frames import FrameTask
from eegjax.tasks.windows import Task, WindowTable
from eegjax.training.inference import map_batches

_TEST_BATCH = 8192
_MAX_BYTES_CACHED = 2**28


class Baselines:
    """Tests baselines on the folds of one task. It caches their features, which all folds share.

    With labels for each frame, a baseline classifies each frame by itself.
    """

    def __init__(self, task: Task, pipeline: Pipeline, *, seed: int):
        self.task = task.as_short_windows() if isinstance(task, FrameTask) else task
        self._pipeline = dataclasses.replace(pipeline, length=task.sizes.frame)
        self._seed = seed
        self._cached_features: dict[Any, np.ndarray | None] = {}

    def test(self, name: str, fold: Fold, noisy_batches: Iterable[np.ndarray] | None = None) -> dict[str, np.ndarray]:
        """Fits a baseline on the fold's training pieces. Returns its one-hot predictions and its scores."""
        task = self.task
        rows = task.test_rows(fold.train.pieces)
        labels = task.test_windows_at(rows).label
        sample = baselines.training_rows(labels, self._seed)
        predict = baselines.fit_baseline(name, self._features(name, rows[sample]), labels[sample], seed=self._seed)

        predicted, scores = zip(*map(predict, self._test_features(name, fold, noisy_batches)))
        one_hot = np.eye(len(task.classes), dtype=np.float32)[np.concatenate(predicted)]
        shape = (-1, len(task.sizes.offsets), len(task.classes))
        return {
            f"baseline/{name}": one_hot.reshape(shape),
            f"scores/baseline/{name}": np.concatenate(scores).astype(np.float32).reshape(shape),
        }

    def _test_features(self, name: str, fold: Fold, noisy_batches: Iterable[np.ndarray] | None) -> Iterator[np.ndarray]:
        """Yields a baseline's features for the fold's test windows, one batch at a time."""
        if noisy_batches is not None and name != "time":
            features_of = functools.partial(compiled_features, self._pipeline_for(name))
            for batch in noisy_batches:
                yield map_batches(features_of, [batch])
        else:
            all_rows = self.task.test_rows(fold.test.pieces)
            for rows in np.array_split(all_rows, math.ceil(len(all_rows) / _TEST_BATCH)):
                yield self._features(name, rows)

    def _pipeline_for(self, name: str) -> Pipeline:
        """Returns the model's pipeline, with the baseline's own feature function if it has one."""
        function = baselines.FEATURE_FUNCTIONS.get(name)
        return dataclasses.replace(self._pipeline, function=Component.of(function)) if function else self._pipeline

    def _features(self, name: str, rows: np.ndarray) -> np.ndarray:
        """Returns a baseline's features for the given rows of the table of all test windows."""
        task = self.task
        if name == "time":
            return task.test_windows_at(rows).start[:, None] / task.dataset.fs
        pipeline = self._pipeline_for(name)
        function = baselines.FEATURE_FUNCTIONS.get(name)
        all_windows = task.test_windows(np.arange(len(task.pieces.label)))
        if function not in self._cached_features:
            fits = 4 * len(all_windows.label) * math.prod(pipeline.feature_shape) <= _MAX_BYTES_CACHED
            self._cached_features[function] = window_features(task, pipeline, all_windows) if fits else None
        cached = self._cached_features[function]
        return window_features(task, pipeline, all_windows.take(rows)) if cached is None else cached[rows]


def window_features(task: Task, pipeline: Pipeline, table: WindowTable) -> np.ndarray:
    """Returns the features of the windows in `table`."""
    batches = task.batches(table, pipeline.batch_size())
    return map_batches(functools.partial(compiled_features, pipeline), batches)
