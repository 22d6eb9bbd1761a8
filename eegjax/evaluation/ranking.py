"""Scores of two-class probabilities that need no threshold: how they rank, and whether they can be believed."""

from typing import NamedTuple

import numpy as np

_BINS = 10


class Calibration(NamedTuple):
    """For each tenth of the probabilities that holds any decision."""

    predicted: np.ndarray
    observed: np.ndarray
    counts: np.ndarray


def calibration(truth: np.ndarray, probabilities: np.ndarray) -> Calibration:
    bins = np.searchsorted(np.linspace(0, 1, _BINS + 1)[1:-1], probabilities)
    counts = np.bincount(bins)
    means = (np.bincount(bins, values)[counts > 0] / counts[counts > 0] for values in (probabilities, truth))
    return Calibration(next(means), next(means), counts[counts > 0])


def ranking_scores(truth: np.ndarray, probabilities: np.ndarray) -> dict[str, float]:
    """As fractions. The areas are NaN without both classes."""
    from sklearn import metrics

    both, bins = truth.any() and not truth.all(), calibration(truth, probabilities)
    return {
        "roc_area": metrics.roc_auc_score(truth, probabilities) if both else np.nan,
        "average_precision": metrics.average_precision_score(truth, probabilities) if both else np.nan,
        "brier_score": float(np.mean((probabilities - truth) ** 2)),
        "calibration_error": float(np.average(np.abs(bins.predicted - bins.observed), weights=bins.counts)),
        "positive_share": float(truth.mean()),
    }
