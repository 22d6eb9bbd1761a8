"""A run's event scores, and the thresholds that keep a budget of false alarms."""

import collections
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from eegjax.data.events import Event
from eegjax.data.recording import Source
from eegjax.evaluation.alarms import AlarmRules
from eegjax.evaluation.events import EventCounts, count_events, event_scores, pooled_scores, why_counts_differ
from eegjax.evaluation.predictions import FoldPredictions
from eegjax.tasks.folds import Fold

# These are evenly spaced in log odds, since a confident model's useful thresholds lie between 0.9 and 1.
THRESHOLDS = np.round(1 / (1 + np.exp(-np.arange(-3, 7.1, 0.25))), 5).tolist()
_CURVE_SCORES = ("sensitivity", "false_alarms_per_day", "median_delay", "background_in_alarm")

_TOTALS = ("false_alarms", "seconds", "background_in_alarm", "background")


@dataclasses.dataclass(frozen=True, kw_only=True)
class EventSettings:
    """How a run turns decisions into events. Most fields are keys of the config's `detection` section."""

    hop: float  # seconds between decisions
    hysteresis: float = 0.0
    least_duration: float = 0.0
    merge: float = 0.0
    false_alarms_per_day: float | None = None  # the budget; None leaves each model's own threshold
    alarm_share: float | None = None
    chronological: bool = False  # whether the folds are in time order

    def rules(self, threshold: float) -> AlarmRules:
        return AlarmRules(
            threshold=threshold, hysteresis=self.hysteresis, least_duration=self.least_duration, merge=self.merge
        )


class ThresholdChoice(NamedTuple):
    threshold: float
    note: str | None = None


class RunEvents:
    """Scores the decisions that each fold's model made on whole recordings."""

    def __init__(
        self,
        records: Sequence[Source],
        folds: Sequence[Fold],
        results: Mapping[str, FoldPredictions],
        settings: EventSettings,
    ):
        self._records = records
        self._all_folds = folds
        self._results = results
        self._settings = settings
        self.tested_folds = [fold for fold in folds if results[fold.name].has_traces("test")]
        self.counts = functools.cache(self._count)
        # Many thresholds give a recording the same events, which need to be scored only once.
        self._counts_of_record = functools.cache(self._count_record)

    @functools.cached_property
    def choices(self) -> dict[str, ThresholdChoice]:
        """Each model's threshold for the budget, if there is one. A fold's own test recordings have no say in it."""
        if self._settings.false_alarms_per_day is None:
            return {}
        totals = {fold.name: self._totals(fold.name, "test") for fold in self.tested_folds}
        everything = np.sum(list(totals.values()), axis=0)
        choices = {}
        for fold in self._all_folds:
            result = self._results[fold.name]
            if result.metadata.get("threshold") is None:
                continue
            barred = self._may_not_inform(fold)
            sides = [everything - sum(totals[name] for name in barred)] if len(barred) < len(totals) else []
            if result.has_traces("validation"):
                sides.append(self._totals(fold.name, "validation"))
            choices[fold.name] = self._threshold_for_budget(sides, fallback=result.metadata["threshold"])
        return choices

    @functools.cached_property
    def thresholds(self) -> dict[str, float]:
        """The threshold of each fold's model."""
        fitted = {name: result.metadata.get("threshold") for name, result in self._results.items()}
        chosen = {name: choice.threshold for name, choice in self.choices.items()}
        return {name: value for name, value in (fitted | chosen).items() if value is not None}

    def scores(self) -> dict[str, Any]:
        """Returns the scores at each fold's threshold, and a curve of pooled scores over all thresholds."""
        thresholds = self.thresholds
        scores = event_scores(self._test_counts(thresholds))
        points = [pooled_scores(self._test_counts(dict.fromkeys(thresholds, threshold))) for threshold in THRESHOLDS]
        curve = {"threshold": THRESHOLDS, **{name: [point[name] for point in points] for name in _CURVE_SCORES}}
        return {**scores, "thresholds": thresholds, "curve": curve, "note": why_counts_differ(scores)}

    def _test_counts(self, thresholds: Mapping[str, float]) -> list[EventCounts]:
        return [each for fold in self.tested_folds for each in self.counts(fold.name, "test", thresholds[fold.name])]

    def _totals(self, fold: str, side: str) -> np.ndarray:
        """Returns the sums of the counts in `_TOTALS` on one side of a fold, as `(threshold, count)`."""
        by_threshold = [self.counts(fold, side, threshold) for threshold in THRESHOLDS]
        return np.array([[sum(getattr(each, name) for each in counts) for name in _TOTALS] for counts in by_threshold])

    def _may_not_inform(self, fold: Fold) -> set[str]:
        """Returns the folds that test one of this fold's test recordings, or that lie in its future."""
        barred = {other.name for index in fold.test_records.tolist() for other in self._folds_of["record", index]}
        if self._settings.chronological:
            barred |= {other.name for other in self._folds_of["subject", fold.subject] if other.number > fold.number}
        return barred

    @functools.cached_property
    def _folds_of(self) -> dict[tuple[str, Any], list[Fold]]:
        folds = collections.defaultdict(list)
        for fold in self.tested_folds:
            folds["subject", fold.subject].append(fold)
            for index in fold.test_records.tolist():
                folds["record", index].append(fold)
        return folds

    def _threshold_for_budget(self, sides: Sequence[np.ndarray], fallback: float) -> ThresholdChoice:
        """Lowers the threshold until the budget is exceeded.

        The search starts at the top, because on short recordings a very low threshold has few false alarms too.
        """
        budget = self._settings.false_alarms_per_day
        alarm_share = self._settings.alarm_share
        assert budget is not None
        if not sides:
            note = "detection.false_alarms_per_day has no effect without another fold or validation data"
            return ThresholdChoice(fallback, note)
        chosen = None
        for threshold, (false_alarms, seconds, in_alarm, background) in zip(THRESHOLDS[::-1], np.sum(sides, 0)[::-1]):
            # The small term allows for the rounding of sums from which other sums were subtracted.
            too_long_in_alarm = alarm_share is not None and in_alarm > alarm_share * background + 1e-6
            if false_alarms * 86_400 / seconds > budget or too_long_in_alarm:
                break
            chosen = threshold
        if chosen is None:
            return ThresholdChoice(
                THRESHOLDS[-1], "No threshold keeps the budget of false alarms, so the highest is taken"
            )
        false_alarms_allowed = budget * seconds / 86_400
        if false_alarms_allowed < 1:
            note = "There are too few hours to measure the budget of false alarms, so the threshold was not lowered"
            return ThresholdChoice(max(chosen, fallback), note)
        return ThresholdChoice(chosen)

    def _count(self, fold: str, side: str, threshold: float) -> list[EventCounts]:
        """Counts the hits and false alarms in each recording on one side of a fold."""
        counts = []
        for index, trace in self._results[fold].traces(side).items():
            spans = trace.spans(self._records[index], self._settings.rules(threshold), self._settings.hop)
            counts.append(self._counts_of_record(index, tuple(span.event for span in spans)))
        return counts

    def _count_record(self, index: int, found: tuple[Event, ...]) -> EventCounts:
        record = self._records[index]
        return count_events(
            subject=record.subject or record.source or "all",
            reference=record.events,
            hypothesis=found,
            duration=record.duration,
            gaps=record.gaps,
            source=record.source,
        )
