"""Scoring a fold's weights on its validation data while it trains, and choosing its threshold after."""

import functools
from collections.abc import Iterable

import numpy as np

from eegjax.detection.trained_model import TrainedModel
from eegjax.evaluation.metrics import METRICS, confusion_matrix, confusion_metrics
from eegjax.evaluation.voting import decide
from eegjax.runs.parts import metric_value
from eegjax.runs.plan import RunPlan
from eegjax.tasks.splits import Fold
from eegjax.training.inference import map_batches
from eegjax.training.lanes import Validation
from eegjax.training.pipeline import Weights, compiled_probabilities

_MOST_BACKGROUND = 4096  # pieces in a validation; all ictal ones are used
_MOST_BYTES_KEPT = 2**27
_SAMPLE_OF_CLASS = 512
_THRESHOLDS = sorted(np.arange(1, 20) / 20, key=lambda threshold: abs(threshold - 0.5))
_LEAST_PROBABILITY = 1e-12


def validation_of(plan: RunPlan) -> Validation | None:
    train = plan.config.train
    if not any(len(fold.validation) for fold in plan.folds):
        return None
    return Validation(
        scores=("loss", *METRICS, *plan.parts.metrics),
        every=train.validate_every,
        monitor=train.monitor,
        patience=train.patience,
        keep_best=plan.keeps_best,
    )


class Validator:
    """Gives the cross-entropy by window, and each metric at the run's level."""

    def __init__(self, plan: RunPlan, fold: Fold):
        task, self._plan = plan.task, plan
        most = np.full(len(task.classes), len(task.pieces.label))
        if task.dataset.continuous:
            most[0] = _MOST_BACKGROUND
        self._pieces, self._stands_for = sample_of_classes(plan, fold.validation, most)
        self._table = task.test_windows(self._pieces)
        fits = 4 * len(self._table.label) * task.geometry.length * len(task.dataset.channels) <= _MOST_BYTES_KEPT
        self._kept = list(self._batches()) if fits else None

    def __call__(self, weights: Weights) -> dict[str, float]:
        plan, task, labels = self._plan, self._plan.task, self._table.label
        probabilities_of = functools.partial(compiled_probabilities, plan.program.pipeline, weights)
        probabilities = map_batches(probabilities_of, self._kept or self._batches()).mean(1)
        if not np.isfinite(probabilities).all():
            return dict.fromkeys(("loss", *METRICS, *plan.parts.metrics), np.nan)
        entropy = -np.log(np.maximum(probabilities[np.arange(len(labels)), labels], _LEAST_PROBABILITY))
        # Classes weigh as they do in training.
        importance = 1 / np.bincount(labels)[labels] if plan.config.train.balance else self._stands_for[labels]
        pieces, shape = task.pieces.take(self._pieces), (len(self._pieces), len(task.geometry.offsets), -1)
        starts = pieces.start[:, None] + task.geometry.offsets
        decisions = decide(plan.level, pieces.record, starts, pieces.label, probabilities.reshape(shape))
        confusion = confusion_matrix(decisions.label, decisions.predicted, len(task.classes))
        scores = {
            name: float(value)
            for name, value in confusion_metrics(confusion * self._stands_for[:, None], task.positive).items()
        }
        for name, metric in plan.parts.metrics.items():
            whole = confusion.sum(1).all()
            scores[name] = metric_value(metric, decisions.label, decisions.probabilities) if whole else np.nan
        return {"loss": float(np.average(entropy, weights=importance)), **scores}

    def _batches(self) -> Iterable[np.ndarray]:
        return self._plan.task.batches(self._table, self._plan.program.pipeline.batch_size())


def lacking_class(plan: RunPlan, fold: Fold) -> str | None:
    """A class of which the fold's validation data has nothing."""
    counts = np.bincount(plan.task.pieces.label[fold.validation], minlength=len(plan.task.classes))
    return None if counts.all() else plan.task.classes[counts.argmin()]


def fitted_threshold(plan: RunPlan, model: TrainedModel, pieces: np.ndarray) -> float:
    task = plan.task
    chosen, stands_for = sample_of_classes(plan, pieces, np.full(len(task.classes), _SAMPLE_OF_CLASS))
    table = task.pieces.take(chosen)
    probabilities = model.probabilities(task.batches(table, model.pipeline.batch_size())).mean(1)[:, task.positive]
    return best_threshold(probabilities, table.label == task.positive, stands_for[table.label])


def best_threshold(probabilities: np.ndarray, ictal: np.ndarray, weights: np.ndarray) -> float:
    """The threshold with the highest F-measure. Of equals, the one nearest to a half."""

    def f_measure(threshold: float) -> float:
        called = probabilities >= threshold
        return round(2 * weights[called & ictal].sum() / max(weights[called].sum() + weights[ictal].sum(), 1), 9)

    return float(max(_THRESHOLDS, key=f_measure))


def sample_of_classes(plan: RunPlan, pieces: np.ndarray, most: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Up to `most[c]` of `pieces` from class c, and how many pieces one of each class then stands for."""
    labels = plan.task.pieces.label
    shuffled = np.random.default_rng([plan.config.seed, 4]).permutation(pieces)
    chosen = np.concatenate([shuffled[labels[shuffled] == label][:count] for label, count in enumerate(most)])
    return np.sort(chosen), np.maximum(np.bincount(labels[pieces], minlength=len(most)) / most, 1)
