"""Reading a run's decisions back from predictions.csv, so that runs can be compared on the same groups of records."""

import csv
import functools
from collections.abc import Mapping

import numpy as np

from eegjax.evaluation.resampling import Sample
from eegjax.evaluation.voting import Decisions, rows_by_value
from eegjax.reporting.run_report import RunReport


class RunPredictions:
    """A run's test decisions, whose `record` holds names.

    Attributes:
        metric: The metric to compare.
        by: What an independent group is, such as a "record" or a "subject".
        folds: The number of each decision's fold.
        group_of: The name of each record's group.
    """

    def __init__(self, run: RunReport):
        headline = run.metrics["headline"]
        classes = run.metrics["classes"]
        self.run = run
        # The code of a user's own metric is not at hand here.
        is_own = run.is_own_metric(headline["metric"])
        self.metric = "balanced_accuracy" if is_own else headline["metric"]
        self.by = headline["resampled_by"]

        with (run.path / "predictions.csv").open(encoding="utf-8", newline="") as file:
            _, *rows = csv.reader(file)
        folds, subjects, records, starts, labels, predicted = zip(
            *([cell.removeprefix("'") for cell in row[:6]] for row in rows)
        )
        self.folds = np.array(folds, int)
        self.decisions = Decisions(
            record=np.array(records),
            start=np.array(starts, float),
            label=np.array([classes.index(name) for name in labels]),
            predicted=np.array([classes.index(name) for name in predicted]),
            probabilities=np.array([row[6:] for row in rows], float),
        )
        first_of_group = {name: names[0] for names in run.metrics.get("groups", ()) for name in names}
        by_subject = dict(zip(records, subjects))
        self.group_of = (
            by_subject if self.by == "subject" else {name: first_of_group.get(name, name) for name in records}
        )
        over = run.metrics["levels"][headline["level"]]["over"]
        self._units = np.array({"fold": folds, "subject": subjects, "pooled": [""] * len(rows)}[over])

    def sample(self, group_of: Mapping[str, str] | None = None) -> Sample:
        """Returns the decisions behind the headline, in the run's own groups or else in those of `group_of`."""
        group_of = {**self.group_of, **(group_of or {})}
        groups = np.array([group_of[name] for name in self.decisions.record.tolist()])
        return Sample(self.metric, self.run.metrics["positive"], self.decisions, units=self._units, groups=groups)

    @functools.cached_property
    def tested(self) -> dict[int, frozenset]:
        """What each fold tested: its records, or after a split by window, its windows."""
        by_window = self.run.config["split"]["group"] == "window"
        places = np.array(list(zip(self.decisions.record, self.decisions.start * by_window)))
        return {fold: frozenset(map(tuple, places[rows].tolist())) for fold, rows in rows_by_value(self.folds).items()}

    @property
    def question(self) -> tuple:
        """This is equal for runs whose scores mean the same, on the same data."""
        metrics = self.run.metrics
        labels = self.run.config["data"]["shuffle_labels"], tuple(metrics["classes"])
        return self.run.metadata["data"]["title"], labels, self.metric, self.by, self.run.config["split"]["per_subject"]
