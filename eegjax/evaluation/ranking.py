"""Scores of probabilities that need no threshold: how well they rank the classes, and how well they are calibrated."""

from typing import NamedTuple

import numpy as np

from eegjax.evaluation.voting import Decisions

_BINS = 10


class Calibration(NamedTuple):
    """A reliability curve, with one point for each tenth of the probability range that holds a decision."""

    predicted: np.ndarray
    observed: np.ndarray
    counts: np.ndarray


def calibration(truth: np.ndarray, probabilities: np.ndarray) -> Calibration:
    """Compares the probabilities of the positive class with how often it is true."""
    bins = np.searchsorted(np.linspace(0, 1, _BINS + 1)[1:-1], probabilities)
    counts = np.bincount(bins)
    filled = counts > 0
    return Calibration(
        predicted=np.bincount(bins, probabilities)[filled] / counts[filled],
        observed=np.bincount(bins, truth)[filled] / counts[filled],
        counts=counts[filled],
    )


def ranking_scores(truth: np.ndarray, probabilities: np.ndarray) -> dict[str, float]:
    """Returns the scores of two-class probabilities as fractions. The two areas are NaN if a class is absent."""
    from sklearn import metrics

    curve = calibration(truth, probabilities)
    has_both = 0 < truth.sum() < len(truth)
    return {
        "roc_area": float(metrics.roc_auc_score(truth, probabilities)) if has_both else np.nan,
        "average_precision": float(metrics.average_precision_score(truth, probabilities)) if has_both else np.nan,
        "brier_score": float(np.mean((probabilities - truth) ** 2)),
        "calibration_error": float(np.average(np.abs(curve.predicted - curve.observed), weights=curve.counts)),
        "positive_share": float(truth.mean()),
    }


def ranking_metric(
    name: str, decisions: Decisions, positive: int, groups: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Computes "auc" or "average_precision" for each row of group weights.

    With more than two classes, the result is the mean over each class against the rest.
    """
    num_classes = decisions.probabilities.shape[1]
    classes = [positive] if num_classes == 2 else range(num_classes)
    areas = [
        _area(name, decisions.label == index, decisions.probabilities[:, index], groups, weights) for index in classes
    ]
    return np.mean(areas, axis=0)


def _area(name: str, truth: np.ndarray, scores: np.ndarray, groups: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Computes the areas as scikit-learn does, but sorts once for the many weightings of a jackknife."""
    _, ranks = np.unique(-scores, return_inverse=True)  # Tied scores share a rank, and so one point of the curve.
    areas = np.full(len(weights), np.nan)
    for row, group_weights in enumerate(weights):
        decision_weights = group_weights[groups]
        positives = np.bincount(ranks, decision_weights * truth)
        negatives = np.bincount(ranks, decision_weights * ~truth)
        if not positives.any() or not negatives.any():
            continue
        true_positives = positives.cumsum()
        if name == "auc":
            ranked_above = true_positives - positives / 2
            areas[row] = np.sum(negatives * ranked_above) / (positives.sum() * negatives.sum())
        else:
            precision = true_positives / np.maximum(true_positives + negatives.cumsum(), 1e-12)
            areas[row] = np.sum(positives * precision) / positives.sum()
    return areas
