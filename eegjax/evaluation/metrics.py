"""The built-in metrics of a classifier, in percent."""

import numpy as np

from eegjax.evaluation.ranking import ranking_metric
from eegjax.evaluation.voting import Decisions

METRICS = {
    "accuracy": "accuracy",
    "balanced_accuracy": "balanced accuracy",
    "sensitivity": "sensitivity",
    "specificity": "specificity",
    "precision": "precision",
    "f_measure": "F-measure",
    "g_mean": "G-mean",
}
# These are computed only if eval.metric or train.monitor names them.
OPTIONAL_METRICS = {"auc": "AUC", "average_precision": "average precision", "kappa": "Cohen's kappa"}
METRIC_NAMES = {**METRICS, **OPTIONAL_METRICS}
BASELINES = {
    "svm": "SVM",
    "knn": "3-NN",
    "svm_spectrum": "SVM on spectrum",
    "trees_bands": "trees on bands",
    "time": "time alone",
}


def confusion_matrix(
    labels: np.ndarray, predicted: np.ndarray, classes: int, weights: np.ndarray | None = None
) -> np.ndarray:
    """Counts decisions, with the true class in rows and the predicted class in columns."""
    return np.bincount(labels * classes + predicted, weights, minlength=classes**2).reshape(classes, classes)


def confusion_metrics(confusion: np.ndarray, positive: int) -> dict[str, np.ndarray]:
    """Computes each of `METRICS`, in percent, from confusion matrices of shape `(..., class, class)`.

    With two classes the metrics describe the class `positive`. With more, they are means over each class against the
    rest. A class that is never predicted has a precision of 0. A metric that needs an absent class is NaN.
    """
    hits = np.diagonal(confusion, axis1=-2, axis2=-1)
    actual = confusion.sum(axis=-1)
    predicted = confusion.sum(axis=-2)
    others = actual.sum(axis=-1, keepdims=True) - actual
    with np.errstate(invalid="ignore", divide="ignore"):
        recall = hits / actual
        precision = np.where(predicted > 0, hits / predicted, 0)
        by_class = {
            "sensitivity": recall,
            "specificity": 1 - (predicted - hits) / others,
            "precision": np.where(actual + predicted > 0, precision, np.nan),
            "f_measure": 2 * hits / (actual + predicted),
        }
        scores = {"accuracy": hits.sum(-1) / actual.sum(-1), "balanced_accuracy": recall.mean(-1)}
    for name, values in by_class.items():
        scores[name] = values[..., positive] if confusion.shape[-1] == 2 else values.mean(-1)
    scores["g_mean"] = np.sqrt(scores["sensitivity"] * scores["specificity"])
    return {name: 100 * value for name, value in scores.items()}


def cohen_kappa(confusion: np.ndarray) -> np.ndarray:
    """Computes Cohen's kappa, in percent, from confusion matrices of shape `(..., class, class)`."""
    total = confusion.sum(axis=(-2, -1))
    with np.errstate(invalid="ignore", divide="ignore"):
        observed = np.trace(confusion, axis1=-2, axis2=-1) / total
        by_chance = np.sum(confusion.sum(axis=-1) * confusion.sum(axis=-2), axis=-1) / total**2
        return 100 * (observed - by_chance) / (1 - by_chance)


def resampled_metric(
    name: str, decisions: Decisions, positive: int, groups: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Computes a built-in metric, in percent, under several weightings of groups of decisions.

    Args:
        name: One of `METRIC_NAMES`.
        decisions: The labels, predictions and probabilities.
        positive: The index of the positive class.
        groups: The group index of each decision.
        weights: How often each group counts, of shape `(weighting, group)`.

    Returns:
        The metric under each weighting.
    """
    if name in ("auc", "average_precision"):
        return 100 * ranking_metric(name, decisions, positive, groups, weights)
    num_classes = decisions.probabilities.shape[1]
    by_group = np.zeros((weights.shape[1], num_classes, num_classes))
    np.add.at(by_group, (groups, decisions.label, decisions.predicted), 1)
    confusions = np.tensordot(weights, by_group, 1)
    return cohen_kappa(confusions) if name == "kappa" else confusion_metrics(confusions, positive)[name]
