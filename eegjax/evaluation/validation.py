"""Scoring a fold on its validation windows during training, and choosing its threshold afterwards."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from eegjax.errors import UserError
from eegjax.evaluation.metrics import OPTIONAL_METRICS
from eegjax.evaluation.scoring import make_scorer
from eegjax.tasks.folds import Ranges, Windows
from eegjax.tasks.sampling import in_random_order
from eegjax.tasks.windows import Task
from eegjax.training.fitted import FittedFold
from eegjax.training.return_checks import description

# To keep validation fast, it scores all ictal pieces but only a random sample of the background.
_MAX_BACKGROUND_PIECES = 4096
_PIECES_PER_CLASS_FOR_THRESHOLD = 512
# The candidates are sorted by their distance from a half, so that the nearest of equally good ones wins.
_THRESHOLDS = sorted(np.arange(1, 20) / 20, key=lambda threshold: abs(threshold - 0.5))
_MIN_PROBABILITY = 1e-12


def validation_scores(
    fold: FittedFold,
    *,
    level: str = "window",
    metrics: Sequence[Any] | Mapping[str, Any] = tuple(OPTIONAL_METRICS),
    balance: bool = False,
) -> dict[str, float]:
    """Scores a fold on its validation windows. It can be the `validate` of any learner that predicts logits.

    Of the background in continuous recordings, it scores a random sample, weighted to stand for all of it.

    Args:
        fold: The fold, with the state to score.
        level: "window", "vote" or "record", as for `evaluate`.
        metrics: The metrics to compute beside those of the confusion matrix: names such as "auc", or functions of
            labels and probabilities. A dict gives the functions other names.
        balance: Whether all classes weigh the same in the loss.

    Returns:
        The cross-entropy by window or frame under "loss", and each metric in percent.

    Raises:
        UserError: If the fold has no validation windows with labels, or its learner predicts no logits.

    Example:
        >>> import eegjax
        >>> windows = eegjax.windows([eegjax.Recording(np.arange(640.0) % 40, 64, ["C3"], events=[(2, 4)])], length=1)
        >>> folds = eegjax.split(windows, by="window", scheme="none", validation_share=0.3)
        >>> (fitted,) = eegjax.fit(eegjax.supervised(eegjax.models.MLP), folds, steps=2, progress=False)
        >>> list(validation_scores(fitted))[:2]
        ['loss', 'accuracy']
    """
    if not (isinstance(fold.validation, Windows) and len(fold.validation)):
        raise UserError(f"{fold.name} has no validation windows. Split with a validation_share, such as 0.2.")
    task = fold.validation.task
    task.require_every_class()
    scorer = make_scorer(task, level=level, metrics=metrics)
    limits = np.full(len(task.classes), len(task.pieces.label))
    if task.dataset.continuous:
        limits[0] = _MAX_BACKGROUND_PIECES
    pieces, class_weights = sample_each_class(task, fold.validation.pieces, limits, fold.seed)
    windows = Windows(task, Ranges.of(pieces), for_testing=True)
    probabilities = task.by_piece(pieces, probabilities_from(fold.predict(windows), task))
    if not np.isfinite(probabilities).all():
        return dict.fromkeys(("loss", *scorer.metric_names), np.nan)

    labels = task.pieces.label[pieces].repeat(probabilities.shape[1])
    loss_weights = 1 / np.bincount(labels)[labels] if balance else class_weights[labels]
    of_true_class = probabilities.reshape(len(labels), -1)[np.arange(len(labels)), labels]
    loss = np.average(-np.log(np.maximum(of_true_class, _MIN_PROBABILITY)), weights=loss_weights)
    decisions = scorer.decide(pieces, probabilities)
    return {"loss": float(loss), **scorer.metrics(decisions, class_weights)}


def predicts_logits(fold: FittedFold) -> bool:
    """Returns whether a fold's learner predicts a logit for each class of its windows."""
    return _are_logits(fold.predict(fold.train.take([0])), len(fold.classes))


def _are_logits(predicted: Any, num_classes: int) -> bool:
    """Returns whether what a learner predicts has the shape `(batch, class)` or `(batch, frame, class)`."""
    shape: tuple[int, ...] = getattr(predicted, "shape", ())
    return len(shape) in (2, 3) and shape[-1] == num_classes


def probabilities_from(logits: Any, task: Task) -> np.ndarray:
    """Checks what a learner predicted, and returns probabilities of shape `(window, frame, class)`."""
    from scipy.special import softmax

    num_classes, num_frames = len(task.classes), task.sizes.frames
    if num_frames and getattr(logits, "shape", ())[1:] != (num_frames, num_classes):
        raise UserError(
            f"These windows have a label for each frame, so predict must return logits of shape (batch, {num_frames}, "
            f"{num_classes}), but it returned {description(logits)}."
        )
    if not _are_logits(logits, num_classes):
        raise UserError(
            f"To be scored, predict must return logits of shape (batch, {num_classes}) or (batch, frame, "
            f"{num_classes}), but it returned {description(logits)}."
        )
    with np.errstate(invalid="ignore"):
        return softmax(logits.astype(np.float32), axis=-1).reshape(len(logits), -1, num_classes)


def missing_class(task: Task, pieces: np.ndarray) -> str | None:
    """Returns the name of a class that none of the given pieces has, if there is one."""
    counts = np.bincount(task.pieces.label[pieces], minlength=len(task.classes))
    return None if counts.all() else task.classes[counts.argmin()]


def fit_threshold(
    task: Task, pieces: np.ndarray, alarm_probability: Callable[[np.ndarray], np.ndarray], *, seed: int
) -> float:
    """Returns the threshold with the best F-measure on a sample of `pieces`.

    `alarm_probability` maps rows of pieces to the probability that a detector compares with its threshold.
    """
    limits = np.full(len(task.classes), _PIECES_PER_CLASS_FOR_THRESHOLD)
    rows, class_weights = sample_each_class(task, pieces, limits, seed)
    labels = task.pieces.label[rows]
    return best_threshold(alarm_probability(rows), np.isin(labels, task.labeler.alarm_classes), class_weights[labels])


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
    shuffled = in_random_order(pieces, task.pieces.blocks(task.sizes), np.random.default_rng([seed, 4]))
    rows = np.concatenate([shuffled[labels[shuffled] == label][:limit] for label, limit in enumerate(limits)])
    class_sizes = np.bincount(labels[pieces], minlength=len(limits))
    return np.sort(rows), np.maximum(class_sizes / limits, 1)
