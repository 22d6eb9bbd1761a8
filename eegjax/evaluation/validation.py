"""Scoring a fold's weights on its validation data during training, and choosing its threshold afterwards."""

import functools
from collections.abc import Callable, Iterable

import numpy as np

from eegjax.evaluation.scoring import Scorer
from eegjax.learners.pipeline import Pipeline, Weights, compiled_probabilities
from eegjax.tasks.windows import Task
from eegjax.training.inference import map_batches

# To keep validation fast, it scores all ictal pieces but only a random sample of the background.
_MAX_BACKGROUND_PIECES = 4096
_MAX_BYTES_CACHED = 2**27
_PIECES_PER_CLASS_FOR_THRESHOLD = 512
# The candidates are sorted by their distance from a half, so that the nearest of equally good ones wins.
_THRESHOLDS = sorted(np.arange(1, 20) / 20, key=lambda threshold: abs(threshold - 0.5))
_MIN_PROBABILITY = 1e-12


class Validator:
    """Scores weights on one fold's validation pieces: the cross-entropy by window, and each metric."""

    def __init__(self, scorer: Scorer, pipeline: Pipeline, pieces: np.ndarray, *, seed: int, balance: bool):
        task = scorer.task
        self._scorer = scorer
        self._pipeline = pipeline
        limits = np.full(len(task.classes), len(task.pieces.label))
        if task.dataset.continuous:
            limits[0] = _MAX_BACKGROUND_PIECES
        self._pieces, self._class_weights = sample_each_class(task, pieces, limits, seed)
        self._windows = task.test_windows(self._pieces)

        # In the loss, the classes weigh as they do in training.
        labels = self._windows.label
        self._loss_weights = 1 / np.bincount(labels)[labels] if balance else self._class_weights[labels]
        num_bytes = 4 * len(labels) * task.sizes.length * len(task.dataset.channels)
        self._cached_batches = list(self._batches()) if num_bytes <= _MAX_BYTES_CACHED else None

    def __call__(self, weights: Weights) -> dict[str, float]:
        predict = functools.partial(compiled_probabilities, self._pipeline, weights)
        probabilities = map_batches(predict, self._cached_batches or self._batches()).mean(axis=1)
        if not np.isfinite(probabilities).all():
            return dict.fromkeys(("loss", *self._scorer.metric_names), np.nan)

        labels = self._windows.label
        of_true_class = probabilities[np.arange(len(labels)), labels]
        loss = np.average(-np.log(np.maximum(of_true_class, _MIN_PROBABILITY)), weights=self._loss_weights)
        by_piece = probabilities.reshape(len(self._pieces), -1, probabilities.shape[-1])
        decisions = self._scorer.decide(self._pieces, by_piece)
        return {"loss": float(loss), **self._scorer.metrics(decisions, self._class_weights)}

    def _batches(self) -> Iterable[np.ndarray]:
        return self._scorer.task.batches(self._windows, self._pipeline.batch_size())


def missing_class(task: Task, pieces: np.ndarray) -> str | None:
    """Returns the name of a class that none of the given pieces has, if there is one."""
    counts = np.bincount(task.pieces.label[pieces], minlength=len(task.classes))
    return None if counts.all() else task.classes[counts.argmin()]


def fit_threshold(
    task: Task,
    pieces: np.ndarray,
    alarm_probability: Callable[[Iterable[np.ndarray]], np.ndarray],
    *,
    batch_size: int,
    seed: int,
) -> float:
    """Returns the threshold with the best F-measure on a sample of `pieces`.

    `alarm_probability` maps batches of windows to the probability that a detector compares with its threshold.
    """
    limits = np.full(len(task.classes), _PIECES_PER_CLASS_FOR_THRESHOLD)
    rows, class_weights = sample_each_class(task, pieces, limits, seed)
    table = task.pieces.take(rows)
    probabilities = alarm_probability(task.batches(table, batch_size))
    return best_threshold(probabilities, np.isin(table.label, task.labeler.alarm_classes), class_weights[table.label])


def best_threshold(probabilities: np.ndarray, ictal: np.ndarray, weights: np.ndarray) -> float:
    """Returns the threshold with the highest weighted F-measure. Of equally good ones, it takes the nearest to 0.5."""

    def f_measure(threshold: float) -> float:
        alarmed = probabilities >= threshold
        hits = weights[alarmed & ictal].sum()
        return round(2 * hits / max(weights[alarmed].sum() + weights[ictal].sum(), 1), 9)

    return float(max(_THRESHOLDS, key=f_measure))


def sample_each_class(task: Task, pieces: np.ndarray, limits: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Samples at most `limits[c]` of `pieces` from each class c.

    Returns:
        The sampled rows, and for each class the weight that restores its original size.
    """
    labels = task.pieces.label
    shuffled = np.random.default_rng([seed, 4]).permutation(pieces)
    rows = np.concatenate([shuffled[labels[shuffled] == label][:limit] for label, limit in enumerate(limits)])
    class_sizes = np.bincount(labels[pieces], minlength=len(limits))
    return np.sort(rows), np.maximum(class_sizes / limits, 1)
