"""Event scores from the decisions that each fold made on its test recordings, and thresholds for a budget."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from eegjax.detection.alarms import AlarmRules
from eegjax.detection.scanning import Trace
from eegjax.evaluation.events import EventCounts, count_events, event_scores, pooled_scores
from eegjax.runs.plan import RunPlan
from eegjax.tasks.splits import Fold

Result = tuple[dict[str, Any], dict[str, np.ndarray]]
# Evenly spaced in log odds, since a confident model does its work between 0.9 and 1.
THRESHOLDS = np.round(1 / (1 + np.exp(-np.arange(-3, 7.1, 0.25))), 5).tolist()
_CURVE = ("sensitivity", "false_alarms_per_day", "median_delay", "background_in_alarm")


class Choice(NamedTuple):
    threshold: float
    note: str | None = None


def stored_traces(records: Sequence[int], traces: Sequence[Trace], side: str) -> dict[str, np.ndarray]:
    """The arrays that a fold's result holds for its "test" or its "validation" recordings."""
    columns = {f"traces/{side}/{name}": np.concatenate(column) for name, column in zip(Trace._fields, zip(*traces))}
    counts = np.array([len(trace.times) for trace in traces])
    return {**columns, f"traces/{side}/records": np.array(records), f"traces/{side}/counts": counts}


class RunEvents:
    def __init__(self, plan: RunPlan, results: Mapping[str, Result]):
        self._plan, self._results = plan, results
        self._folds = [fold for fold in plan.folds if "traces/test/records" in results[fold.name][1]]
        self._counts = functools.cache(self._count)

    def __bool__(self) -> bool:
        return bool(self._folds)

    @functools.cached_property
    def choices(self) -> dict[str, Choice]:
        """With a budget, each model's threshold. The recordings that a fold is scored on take no part in its own."""
        if (
            self._plan.config.detection.false_alarms_per_day is None
            or self._plan.config.detection.threshold is not None
        ):
            return {}
        choices = {}
        for fold in self._plan.folds:
            if "threshold" in self._results[fold.name][0]:
                sides = [(other.name, "test") for other in self._folds if self._may_inform(other, fold)]
                if "traces/validation/records" in self._results[fold.name][1]:
                    sides.append((fold.name, "validation"))
                choices[fold.name] = self._within_budget(sides, self._results[fold.name][0]["threshold"])
        return choices

    def scores(self) -> dict[str, Any]:
        own = {name: about.get("threshold") for name, (about, _) in self._results.items()}
        thresholds = {name: value for name, value in own.items() if value is not None}
        thresholds.update({name: choice.threshold for name, choice in self.choices.items()})
        scores = event_scores(
            [each for fold in self._folds for each in self._counts(fold.name, "test", thresholds[fold.name])]
        )
        points = [
            pooled_scores(self._pooled([(fold.name, "test") for fold in self._folds], each)) for each in THRESHOLDS
        ]
        curve = {"threshold": THRESHOLDS, **{name: [point[name] for point in points] for name in _CURVE}}
        return {**scores, "thresholds": thresholds, "curve": curve}

    def _may_inform(self, other: Fold, fold: Fold) -> bool:
        # In time order, a subject's later records are not yet there.
        later = (
            self._plan.config.split.scheme == "chronological"
            and other.subject == fold.subject
            and other.number > fold.number
        )
        return not later and not np.isin(other.test_records, fold.test_records).any()

    def _within_budget(self, sides: Sequence[tuple[str, str]], fallback: float) -> Choice:
        """From the highest threshold down, since on short recordings a very low one has few false alarms too."""
        detection = self._plan.config.detection
        if not sides:
            return Choice(
                fallback, "No other fold or validation data could set the threshold, so it is not for the budget"
            )
        chosen = None
        for threshold in reversed(THRESHOLDS):
            scores = pooled_scores(self._pooled(sides, threshold))
            too_long = detection.alarm_share is not None and scores["background_in_alarm"] > 100 * detection.alarm_share
            if scores["false_alarms_per_day"] > detection.false_alarms_per_day or too_long:
                break
            chosen = threshold
        if chosen is None:
            return Choice(THRESHOLDS[-1], "No threshold keeps the budget of false alarms, so the highest is taken")
        if scores["hours"] * detection.false_alarms_per_day < 24:
            note = "There are too few hours to measure the budget of false alarms, so the threshold was not lowered"
            return Choice(max(chosen, fallback), note)
        return Choice(chosen)

    def _pooled(self, sides: Sequence[tuple[str, str]], threshold: float) -> list[EventCounts]:
        return [counts for fold, side in sides for counts in self._counts(fold, side, threshold)]

    def _count(self, fold: str, side: str, threshold: float) -> list[EventCounts]:
        plan, arrays, detection = self._plan, self._results[fold][1], self._plan.config.detection
        rules = AlarmRules(threshold, detection.hysteresis, detection.least_duration, detection.merge)
        ends = np.cumsum(arrays[f"traces/{side}/counts"])[:-1]
        traces = map(Trace, *(np.split(arrays[f"traces/{side}/{name}"], ends) for name in Trace._fields))
        counts = []
        for index, trace in zip(arrays[f"traces/{side}/records"], traces):
            record = plan.task.dataset.records[index]
            found = [span.event for span in trace.spans(record, rules, plan.hop / record.fs)]
            subject = record.subject or record.source or "all"
            counts.append(
                count_events(subject, record.events, found, record.duration, gaps=record.gaps, source=record.source)
            )
        return counts
