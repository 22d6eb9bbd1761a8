"""From the results of a run's folds to its metrics, its predictions and its worst errors."""

import collections
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from eegjax.config.keys import NOISE_KINDS
from eegjax.errors import CodeError, some
from eegjax.evaluation.metrics import confusion_matrix, confusion_metrics
from eegjax.evaluation.ranking import ranking_scores
from eegjax.evaluation.robustness import SNRS_DB
from eegjax.evaluation.statistics import bootstrap_interval, mean_and_sd
from eegjax.evaluation.voting import Decisions, decide
from eegjax.runs.events import Result, RunEvents
from eegjax.runs.parts import metric_value
from eegjax.runs.plan import RunPlan
from eegjax.tasks.groups import record_groups
from eegjax.tasks.splits import Fold
from eegjax.tasks.windows import Table

_WORST_ERRORS = 6


class Summary:
    def __init__(self, plan: RunPlan, results: Mapping[str, Result]):
        self._plan, self._results = plan, results
        self._folds = [fold for fold in plan.folds if "probabilities" in results[fold.name][1]]
        self.events = RunEvents(plan, results)

    def metrics(self) -> dict[str, Any]:
        """The content of metrics.json, which docs/formats.md describes."""
        plan, task = self._plan, self._plan.task
        failed = {name: about["failure"] for name, (about, _) in self._results.items() if "failure" in about}
        metrics: dict[str, Any] = {
            "data": task.dataset.title,
            "simulated": task.dataset.simulated,
            "classes": task.classes,
            "positive": task.positive,
            "available": task.available,
            "parameters": plan.parameters,
            "folds": len(self._folds),
            "failed": failed,
            "notes": [*plan.notes, *self._fold_notes()],
            "training": {name: about["training"] for name, (about, _) in self._results.items() if "training" in about},
            "trained_on": sorted({about["device"] for about, _ in self._results.values() if "device" in about}),
            "models": [fold.name for fold in plan.folds if fold.name not in failed],
        }
        if not self._folds:
            return metrics
        levels = {level: self._scores(self._decisions(level)) for level in plan.levels}
        metrics.update(levels=levels, headline=self._headline(levels[plan.level]), **self._curves())
        metrics["baselines"] = {
            name: self._scores(self._baseline_decisions(name)) for name in plan.config.eval.baselines
        }
        if len(task.classes) == 2:
            decisions = _joined(self._decisions(plan.level))
            metrics["ranking"] = ranking_scores(
                decisions.label == task.positive, decisions.probabilities[:, task.positive]
            )
        metrics["groups"] = self._groups()
        if self.events:
            metrics["events"] = self.events.scores()
        elif plan.config.eval.events and task.dataset.continuous and not plan.scores_events:
            metrics["notes"].append("No event scores: they need true labels and recordings unseen in training.")
        return metrics

    def predictions(self) -> list[list[Any]]:
        """The rows of predictions.csv."""
        task = self._plan.task
        rows: list[list[Any]] = [["fold", "subject", "record", "start", "label", "predicted"]]
        rows[0] += [f"p_{name}" for name in task.classes]
        for fold, decisions in zip(self._folds, self._decisions(self._plan.level)):
            for index, start, label, predicted, probabilities in zip(*decisions):
                record = task.dataset.records[index]
                where = [fold.number, record.subject or "", record.name, round(float(start) / record.fs, 4)]
                verdict = [task.classes[label], task.classes[predicted]]
                rows.append([*where, *verdict, *(round(float(p), 6) for p in probabilities)])
        return rows

    def examples(self) -> Result:
        """The most confident errors with their signal, and a reconstruction if the model makes one."""
        task, geometry = self._plan.task, self._plan.task.geometry
        if not self._folds:
            return {"errors": []}, {}
        all_ = _joined(self._decisions(self._plan.level))
        wrong = np.flatnonzero(all_.label != all_.predicted)
        wrong = wrong[np.argsort(all_.probabilities[wrong, all_.label[wrong]], kind="stable")]
        # One a record, so that a single bad record does not fill the page.
        worst = wrong[np.sort(np.unique(all_.record[wrong], return_index=True)[1])][:_WORST_ERRORS]
        errors = [
            {
                "record": task.dataset.records[all_.record[row]].name,
                "start": all_.start[row] / task.dataset.fs,
                "label": task.classes[all_.label[row]],
                "predicted": task.classes[all_.predicted[row]],
                "probability": all_.probabilities[row, all_.predicted[row]],
            }
            for row in worst
        ]
        first = self._results[self._folds[0].name][1]
        arrays = {"reconstruction": first["reconstruction"]} if "reconstruction" in first else {}
        if len(worst):
            length = geometry.length if self._plan.level == "window" else geometry.piece
            arrays["errors"] = task.read(Table(all_.record, all_.start, all_.label).take(worst), length)
        return {"errors": errors}, arrays

    def _decisions(self, level: str, array: str = "probabilities", index: Any = ...) -> list[Decisions]:
        def of(fold: Fold) -> Decisions:
            pieces = self._plan.task.pieces.take(fold.test)
            starts = pieces.start[:, None] + self._plan.task.geometry.offsets
            return decide(level, pieces.record, starts, pieces.label, self._results[fold.name][1][array][index])

        return [of(fold) for fold in self._folds]

    def _baseline_decisions(self, name: str) -> list[Decisions]:
        """A baseline's own predictions decide. Its scores are for metrics that rank, such as an AUC."""
        decided, scored = (self._decisions(self._plan.level, f"{kind}baseline/{name}") for kind in ("", "scores/"))
        return [each._replace(probabilities=scores.probabilities) for each, scores in zip(decided, scored)]

    def _fold_notes(self) -> list[str]:
        folds_of = collections.defaultdict(list)
        for name, (about, _) in self._results.items():
            for note in about.get("notes", ()):
                folds_of[note].append(name)
        for name, choice in self.events.choices.items():
            if choice.note:
                folds_of[choice.note].append(name)
        return [f"{note} ({some(names)})." for note, names in folds_of.items()]

    def _confusion(self, decisions: Decisions) -> np.ndarray:
        return confusion_matrix(decisions.label, decisions.predicted, len(self._plan.task.classes))

    def _values(self, decisions: Decisions) -> dict[str, Any]:
        values: dict[str, Any] = confusion_metrics(self._confusion(decisions), self._plan.task.positive)
        for name, metric in self._plan.parts.metrics.items():
            try:
                values[name] = metric_value(metric, decisions.label, decisions.probabilities)
            except CodeError:
                # Many a metric is undefined, and says so by raising, where a class is absent.
                if self._confusion(decisions).sum(1).all():
                    raise
                values[name] = np.nan
        return {name: float(value) for name, value in values.items()}

    def _scores(self, by_fold: Sequence[Decisions]) -> dict[str, Any]:
        """Scores of each fold, or with one model a subject of each subject, with their mean and sd."""
        per_subject = self._plan.config.split.per_subject
        parts = collections.defaultdict(list)
        for fold, decisions in zip(self._folds, by_fold):
            parts[fold.subject if per_subject else str(fold.number)].append(decisions)
        units = {name: _joined(decisions) for name, decisions in parts.items()}
        everything = _joined(by_fold)
        pooled = self._values(everything)
        scores = {"confusion": self._confusion(everything), "pooled": pooled}
        if not per_subject and not all(self._confusion(unit).sum(1).all() for unit in units.values()):
            # A fold that lacks a class, as in leave-one-out, has no scores of its own worth averaging.
            return {"over": "pooled", "mean": pooled, "sd": dict.fromkeys(pooled), "each": {}, **scores}
        each = {name: self._values(unit) for name, unit in units.items()}
        spread = {metric: mean_and_sd([values[metric] for values in each.values()]) for metric in pooled}
        mean, sd = ({metric: pair[side] for metric, pair in spread.items()} for side in (0, 1))
        return {"over": "subject" if per_subject else "fold", "mean": mean, "sd": sd, "each": each, **scores}

    def _headline(self, scores: dict[str, Any]) -> dict[str, Any]:
        config, task, metric = self._plan.config, self._plan.task, self._plan.config.eval.metric
        if config.split.per_subject:
            by = "subject"
            clusters = np.array([each[metric] for each in scores["each"].values() if np.isfinite(each[metric])])
        else:
            by = "record" if config.split.group == "window" else config.split.group
            cluster_of = record_groups(task, by, self._plan.copies)
            decisions = _joined(self._decisions(self._plan.level))
            _, members = np.unique(cluster_of[decisions.record], return_inverse=True)
            clusters = np.zeros((members.max() + 1, len(task.classes), len(task.classes)))
            np.add.at(clusters, (members, decisions.label, decisions.predicted), 1)

        def statistic(confusions: np.ndarray) -> np.ndarray:
            return confusion_metrics(confusions, task.positive).get(metric, np.array([np.nan]))

        return {
            "level": self._plan.level,
            "metric": metric,
            "mean": scores["mean"][metric],
            "sd": scores["sd"][metric],
            "interval": bootstrap_interval(clusters, statistic, config.seed),
            "resampled_by": by,
        }

    def _groups(self) -> list[list[str]]:
        """The records that stay on one side together, for comparing this run with others."""
        task, group = self._plan.task, self._plan.config.split.group
        numbers = record_groups(task, "record" if group == "window" else group, self._plan.copies)
        members = collections.defaultdict(list)
        for index in task.used:
            members[numbers[index]].append(task.dataset.records[index].name)
        return [names for names in members.values() if len(names) > 1]

    def _curves(self) -> dict[str, Any]:
        plan, pipeline = self._plan, self._plan.program.pipeline

        def curve(array: str) -> list[float]:
            points = range(len(self._results[self._folds[0].name][1][array]))
            return [
                self._scores(self._decisions(plan.level, array, i))["mean"][plan.config.eval.metric] for i in points
            ]

        curves: dict[str, Any] = {}
        if plan.config.eval.robustness:
            curves["robustness"] = {
                "snr_db": SNRS_DB,
                "scores": {kind: curve(f"noise/{kind}") for kind in NOISE_KINDS},
            }
        if pipeline.carry:
            scores = curve("early")
            step = pipeline.carry * pipeline.length / pipeline.feature_shape[0] / pipeline.fs
            curves["early_detection"] = {"seconds": step * np.arange(1, len(scores) + 1), "scores": scores}
        return curves


def _joined(decisions: Sequence[Decisions]) -> Decisions:
    return Decisions(*map(np.concatenate, zip(*decisions)))
