"""From the results of a run's folds to its metrics, its table of predictions and its worst errors."""

import collections
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from eegjax.errors import short_list
from eegjax.evaluation.forecasts import Alarms, forecast_scores
from eegjax.evaluation.metrics import resampled_metric
from eegjax.evaluation.predictions import Predictions
from eegjax.evaluation.ranking import ranking_scores
from eegjax.evaluation.robustness import SNRS_DB
from eegjax.evaluation.run_events import EventSettings, RunEvents
from eegjax.evaluation.scoring import Scorer
from eegjax.evaluation.statistics import cluster_weights, interval_of, mean_and_sd
from eegjax.evaluation.voting import Decisions
from eegjax.tasks.folds import Fold
from eegjax.tasks.groups import record_groups
from eegjax.tasks.windows import Task, WindowTable

_NUM_WORST_ERRORS = 6


def training_summary(
    task: Task, results: Mapping[str, Predictions], more_notes: Mapping[str, Sequence[str]] | None = None
) -> dict[str, Any]:
    """Returns the part of metrics.json that needs no scores. Each distinct note stands once, with its folds."""

    def by_fold(key: str) -> dict[str, Any]:
        return {name: result.metadata[key] for name, result in results.items() if key in result.metadata}

    folds_of_note = collections.defaultdict(list)
    for name, notes in [*by_fold("notes").items(), *(more_notes or {}).items()]:
        for note in notes:
            folds_of_note[note].append(name)
    failed = by_fold("failure")
    return {
        "data": task.dataset.title,
        "simulated": task.dataset.simulated,
        "classes": task.classes,
        "positive": task.positive,
        "available": task.available,
        "folds": sum("probabilities" in result.arrays for result in results.values()),
        "failed": failed,
        "notes": [f"{note} ({short_list(names)})." for note, names in folds_of_note.items()],
        "training": by_fold("training"),
        "trained_on": sorted(set(by_fold("device").values())),
        "models": [name for name in results if name not in failed],
    }


class RunSummary:
    """Combines the results of all folds. Folds that failed, and final models, have no predictions and no scores."""

    def __init__(
        self,
        scorer: Scorer,
        folds: Sequence[Fold],
        results: Mapping[str, Predictions],
        *,
        event_settings: EventSettings,
        seed: int,
    ):
        split = folds[0].split
        self._scorer = scorer
        self._task = scorer.task
        self._results = results
        self._split = split
        self._event_settings = event_settings
        self._seed = seed
        self._folds = [fold for fold in folds if "probabilities" in results[fold.name].arrays]
        # Intervals resample whole groups. After a split by window, the records are the smallest independent groups.
        self._group_name = "record" if split.group == "window" else split.group
        self._record_groups = record_groups(self._task, self._group_name, split.copies)
        self.events = RunEvents(self._task.dataset.records, folds, results, event_settings)

    def metrics(
        self, *, baselines: Sequence[str], noise_kinds: Sequence[str], chunk_seconds: float | None
    ) -> dict[str, Any]:
        """Returns the content of metrics.json, which docs/formats.md describes.

        Args:
            baselines: The baselines whose predictions the results hold.
            noise_kinds: The kinds of noise under which the results hold predictions.
            chunk_seconds: The length of a chunk, if a stateful model made a prediction after each.
        """
        task = self._task
        scorer = self._scorer
        event_notes = {name: [choice.note] for name, choice in self.events.choices.items() if choice.note}
        metrics = training_summary(task, self._results, event_notes)
        if not self._folds:
            return metrics

        metrics["levels"] = {level: self._scores(self._decisions(level=level)) for level in scorer.levels}
        metrics["headline"] = self._headline(metrics["levels"][scorer.level])
        metrics["baselines"] = {name: self._scores(self._baseline_decisions(name)) for name in baselines}
        metrics["groups"] = self._groups()
        if noise_kinds:
            metrics["robustness"] = {
                "snr_db": SNRS_DB,
                "scores": {kind: self._curve(f"noise/{kind}") for kind in noise_kinds},
            }
        if chunk_seconds:
            scores = self._curve("early")
            metrics["early_detection"] = {"seconds": chunk_seconds * np.arange(1, len(scores) + 1), "scores": scores}
        if len(task.classes) == 2:
            decisions = Decisions.joined(self._decisions())
            metrics["ranking"] = ranking_scores(
                decisions.label == task.positive, decisions.probabilities[:, task.positive]
            )
        if self.events.tested_folds and task.labeler.forecast:
            metrics["forecasts"] = forecast_scores(task.labeler.forecast, self._alarms(), self._event_settings.hop)
        elif self.events.tested_folds:
            metrics["events"] = self.events.scores()
        return metrics

    def predictions(self) -> list[list[Any]]:
        """Returns the rows of predictions.csv, with its header."""
        classes = self._task.classes
        rows: list[list[Any]] = [
            ["fold", "subject", "record", "start", "label", "predicted", *(f"p_{name}" for name in classes)]
        ]
        for fold, decisions in zip(self._folds, self._decisions()):
            for index, start, label, predicted, probabilities in zip(*decisions):
                record = self._task.dataset.records[index]
                position = [fold.number, record.subject or "", record.name, round(float(start) / record.fs, 4)]
                rounded = [round(float(probability), 6) for probability in probabilities]
                rows.append([*position, classes[label], classes[predicted], *rounded])
        return rows

    def examples(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Returns the content of examples.npz: the most confident errors, and any reconstruction."""
        if not self._folds:
            return {"errors": []}, {}
        task = self._task
        decisions = Decisions.joined(self._decisions())
        wrong = np.flatnonzero(decisions.label != decisions.predicted)
        wrong = wrong[np.argsort(decisions.probabilities[wrong, decisions.label[wrong]], kind="stable")]
        # Each record shows only its worst error, so that one bad record does not fill the page.
        _, first_of_each_record = np.unique(decisions.record[wrong], return_index=True)
        worst = wrong[np.sort(first_of_each_record)][:_NUM_WORST_ERRORS]
        errors = [
            {
                "record": task.dataset.records[decisions.record[row]].name,
                "start": decisions.start[row] / task.dataset.fs,
                "label": task.classes[decisions.label[row]],
                "predicted": task.classes[decisions.predicted[row]],
                "probability": decisions.probabilities[row, decisions.predicted[row]],
            }
            for row in worst
        ]
        first_fold = self._results[self._folds[0].name].arrays
        arrays = {"reconstruction": first_fold["reconstruction"]} if "reconstruction" in first_fold else {}
        if len(worst):
            length = task.sizes.length if self._scorer.level == "window" else task.sizes.piece
            table = WindowTable(decisions.record, decisions.start, decisions.label)
            arrays["errors"] = task.read(table.take(worst), length)
        return {"errors": errors}, arrays

    def _decisions(self, array: str = "probabilities", index: Any = ..., level: str | None = None) -> list[Decisions]:
        """Returns each fold's decisions from one of its arrays of probabilities, or from one `index` of that array."""
        return [
            self._scorer.decide(fold.test.pieces, self._results[fold.name].arrays[array][index], level)
            for fold in self._folds
        ]

    def _baseline_decisions(self, name: str) -> list[Decisions]:
        """Combines a baseline's predicted classes with its scores, which only metrics such as the AUC use."""
        predicted = self._decisions(f"baseline/{name}")
        scored = self._decisions(f"scores/baseline/{name}")
        return [own._replace(probabilities=scores.probabilities) for own, scores in zip(predicted, scored)]

    def _alarms(self) -> list[Alarms]:
        """Returns when the alarm was on in each test recording, at its fold's threshold."""
        recordings = []
        for fold in self.events.tested_folds:
            rules = self._event_settings.rules(self.events.thresholds[fold.name])
            for index, trace in self._results[fold.name].traces("test").items():
                record = self._task.dataset.records[index]
                is_on = np.zeros(len(trace.times), bool)
                for span in trace.spans(record, rules, self._event_settings.hop):
                    is_on[span.first : span.stop] = True
                recordings.append(Alarms(record, trace.times, is_on))
        return recordings

    def _scores(self, by_fold: Sequence[Decisions]) -> dict[str, Any]:
        """Returns the metrics of each fold with their mean and sd. With one model a subject, subjects replace folds."""
        per_subject = self._split.per_subject
        by_unit = collections.defaultdict(list)
        for fold, decisions in zip(self._folds, by_fold):
            by_unit[(fold.subject or "all") if per_subject else str(fold.number)].append(decisions)
        units = {name: Decisions.joined(decisions) for name, decisions in by_unit.items()}

        everything = Decisions.joined(by_fold)
        pooled = self._scorer.metrics(everything)
        scores = {"confusion": self._scorer.confusion(everything), "pooled": pooled}
        if not per_subject and not all(map(self._scorer.has_every_class, units.values())):
            # The scores of a fold that lacks a class, as in leave-one-out, are not worth averaging.
            return {"over": "pooled", "mean": pooled, "sd": dict.fromkeys(pooled), "each": {}, **scores}

        each = {name: self._scorer.metrics(decisions) for name, decisions in units.items()}
        mean = {}
        sd = {}
        for metric in pooled:
            mean[metric], sd[metric] = mean_and_sd([values[metric] for values in each.values()])
        return {"over": "subject" if per_subject else "fold", "mean": mean, "sd": sd, "each": each, **scores}

    def _headline(self, scores: dict[str, Any]) -> dict[str, Any]:
        metric = self._scorer.metric
        return {
            "level": self._scorer.level,
            "metric": metric,
            "mean": scores["mean"][metric],
            "sd": scores["sd"][metric],
            "interval": interval_of(
                self._subject_bootstrap(scores) if self._split.per_subject else self._group_bootstrap(scores)
            ),
            "resampled_by": "subject" if self._split.per_subject else self._group_name,
        }

    def _subject_bootstrap(self, scores: dict[str, Any]) -> np.ndarray:
        """Returns the mean of the headline metric over subjects, for each resampling of the subjects."""
        values = np.array([each[self._scorer.metric] for each in scores["each"].values()])
        values = values[np.isfinite(values)]
        if len(values) < 2:
            return np.zeros(0)
        return cluster_weights(len(values), self._seed) @ values / len(values)

    def _group_bootstrap(self, scores: dict[str, Any]) -> np.ndarray:
        """Returns the headline metric for each resampling of the groups of records."""
        metric = self._scorer.metric
        by_fold = self._decisions()
        all_groups = np.unique(self._record_groups[Decisions.joined(by_fold).record])
        if len(all_groups) < 2 or metric in self._scorer.own_metrics:
            return np.zeros(0)
        weights = cluster_weights(len(all_groups), self._seed)

        def resample(decisions: Decisions) -> np.ndarray:
            groups = np.searchsorted(all_groups, self._record_groups[decisions.record])
            return resampled_metric(metric, decisions, self._task.positive, groups, weights)

        if metric not in ("auc", "average_precision") or scores["over"] == "pooled":
            return resample(Decisions.joined(by_fold))
        # Each fold's model has its own scale of probabilities, so the areas are averaged and not pooled.
        return np.ma.masked_invalid([resample(decisions) for decisions in by_fold]).mean(axis=0).filled(np.nan)

    def _groups(self) -> list[list[str]]:
        """Returns the names of the records in each group of two or more. Comparisons between runs resample these."""
        members = collections.defaultdict(list)
        for index in self._task.used:
            members[self._record_groups[index]].append(self._task.dataset.records[index].name)
        return [names for names in members.values() if len(names) > 1]

    def _curve(self, array: str) -> list[float]:
        """Returns the headline metric at each index along the first axis of an array of probabilities."""
        num_points = len(self._results[self._folds[0].name].arrays[array])
        return [self._scores(self._decisions(array, index))["mean"][self._scorer.metric] for index in range(num_points)]
