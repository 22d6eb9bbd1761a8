"""Bootstrapping the scores of runs that are compared. All runs get the same draws of records or subjects."""

import csv
import hashlib
from collections.abc import Sequence

import numpy as np

from eegjax.evaluation.metrics import METRIC_NAMES, resampled_metric
from eegjax.evaluation.statistics import cluster_weights
from eegjax.evaluation.voting import Decisions
from eegjax.reporting.run_tables import RunReport


class RunPredictions:
    """A run's test decisions, each with the group that its split keeps together.

    Attributes:
        metric: The metric to compare.
        by: What a group is: a "record", a "subject" or a "source".
        groups: The name of each decision's group.
        folds: A hash that is equal for runs that were tested on the same folds.
    """

    def __init__(self, run: RunReport):
        split = run.config["split"]
        classes = run.metrics["classes"]
        self.run = run
        # predictions.csv has too few digits to compute a metric of the user's own again.
        headline = run.metrics["headline"]["metric"]
        is_own_metric = f"eval.extra_metrics.{headline}" in run.metadata.get("code", {}) or headline not in METRIC_NAMES
        self.metric = "balanced_accuracy" if is_own_metric else headline
        by_subject = split["per_subject"] or split["group"] == "subject"
        self.by = "source" if split["group"] == "source" else "subject" if by_subject else "record"

        with (run.path / "predictions.csv").open(encoding="utf-8", newline="") as file:
            _, *rows = csv.reader(file)
        folds, subjects, records, starts, labels, predicted = zip(
            *([cell.removeprefix("'") for cell in row[:6]] for row in rows)
        )
        first_of_group = {name: names[0] for names in run.metrics.get("groups", ()) for name in names}
        self.groups = np.array(
            subjects if self.by == "subject" else [first_of_group.get(name, name) for name in records]
        )
        self._decisions = Decisions(
            record=np.array(records),
            start=np.array(starts, float),
            label=np.array([classes.index(name) for name in labels]),
            predicted=np.array([classes.index(name) for name in predicted]),
            probabilities=np.array([row[6:] for row in rows], float),
        )
        # Each fold's model has its own scale of probabilities, so areas are averaged over folds and not pooled.
        is_area = self.metric in ("auc", "average_precision") and run.scores["over"] == "fold"
        self._units = np.array(folds) if is_area else np.zeros(len(rows))

        tested = {
            (fold, record, start if split["group"] == "window" else "")
            for fold, record, start in zip(folds, records, starts)
        }
        self.folds = hashlib.sha256(
            repr((classes, self.metric, self.by, split["per_subject"], sorted(tested))).encode()
        ).hexdigest()

    def scores(self, groups: Sequence[str], weights: np.ndarray) -> np.ndarray:
        """Returns the metric for each row of `weights`, which says how often each of the sorted `groups` is drawn."""
        if not self.run.config["split"]["per_subject"]:
            by_unit = [self._metric(self._units == unit, groups, weights) for unit in np.unique(self._units)]
            return np.ma.masked_invalid(by_unit).mean(axis=0).filled(np.nan)
        once = np.ones((1, len(groups)))
        by_subject = np.concatenate([self._metric(self.groups == subject, groups, once) for subject in groups])
        with np.errstate(invalid="ignore"):
            return weights @ np.nan_to_num(by_subject) / (weights @ np.isfinite(by_subject))

    def _metric(self, rows: np.ndarray, groups: Sequence[str], weights: np.ndarray) -> np.ndarray:
        decisions = Decisions(*(column[rows] for column in self._decisions))
        group_indices = np.searchsorted(groups, self.groups[rows])
        return resampled_metric(self.metric, decisions, self.run.metrics["positive"], group_indices, weights)


def bootstrap_scores(settings: Sequence[Sequence[RunPredictions]]) -> np.ndarray:
    """Returns the mean score over each setting's seeds, as `(setting, draw)`. The first draw is the data as it is."""
    groups = sorted({group for seeds in settings for run in seeds for group in run.groups.tolist()})
    weights = np.vstack([np.ones(len(groups)), cluster_weights(len(groups), seed=0)])
    draws = np.array([np.mean([run.scores(groups, weights) for run in seeds], axis=0) for seeds in settings])
    if len(groups) < 2:
        draws[:, 1:] = np.nan
    return draws
