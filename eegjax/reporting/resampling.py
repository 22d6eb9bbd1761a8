"""A run's score with its records or subjects drawn again, in the same way for runs that are compared."""

import csv
import hashlib
from collections.abc import Sequence

import numpy as np

from eegjax.evaluation.metrics import METRICS, confusion_metrics
from eegjax.evaluation.statistics import cluster_weights
from eegjax.reporting.run_tables import Run


class Scored:
    """A run's test decisions, counted for each group that its split keeps together."""

    def __init__(self, run: Run):
        metrics, split = run.metrics, run.config["split"]
        self.run, classes = run, len(metrics["classes"])
        # predictions.csv has too few digits for a metric of the user's own to be worked out again.
        self.metric = metrics["headline"]["metric"] if metrics["headline"]["metric"] in METRICS else "balanced_accuracy"
        by_subject = split["per_subject"] or split["group"] in ("subject", "source")
        self.by = "source" if split["group"] == "source" else "subject" if by_subject else "record"
        first_of = {name: names[0] for names in metrics.get("groups", ()) for name in names}
        self.confusions: dict[str, np.ndarray] = {}
        tested = set()
        with (run.path / "predictions.csv").open(encoding="utf-8", newline="") as file:
            rows = csv.reader(file)
            next(rows)
            for fold, subject, record, start, *verdict in (
                [cell.removeprefix("'") for cell in row[:6]] for row in rows
            ):
                group = subject if self.by == "subject" else first_of.get(record, record)
                counts = self.confusions.setdefault(group, np.zeros((classes, classes)))
                counts[tuple(map(metrics["classes"].index, verdict))] += 1
                tested.add((fold, record, start if split["group"] == "window" else ""))
        about = (metrics["classes"], self.metric, self.by, split["per_subject"], sorted(tested))
        self.folds = hashlib.sha256(repr(about).encode()).hexdigest()  # equal for runs on the same folds

    def scores(self, groups: Sequence[str], weights: np.ndarray) -> np.ndarray:
        """For each row of `weights`, which says how often each of `groups` is drawn."""
        nothing, positive = np.zeros_like(next(iter(self.confusions.values()))), self.run.metrics["positive"]
        confusions = np.array([self.confusions.get(group, nothing) for group in groups])
        if not self.run.config["split"]["per_subject"]:
            return confusion_metrics(np.tensordot(weights, confusions, 1), positive)[self.metric]
        each = confusion_metrics(confusions, positive)[self.metric]
        with np.errstate(invalid="ignore"):
            return weights @ np.nan_to_num(each) / (weights @ np.isfinite(each))


def redrawn(settings: Sequence[Sequence[Scored]]) -> np.ndarray:
    """The mean score over each setting's seeds, as (setting, draw). The first draw is the data as it is."""
    groups = sorted({group for seeds in settings for each in seeds for group in each.confusions})
    weights = np.vstack([np.ones(len(groups)), cluster_weights(len(groups), seed=0)])
    draws = np.array([np.mean([each.scores(groups, weights) for each in seeds], 0) for seeds in settings])
    if len(groups) < 2:
        draws[:, 1:] = np.nan
    return draws
