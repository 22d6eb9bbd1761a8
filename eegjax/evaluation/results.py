"""The results of all folds of one split, in the forms that the evaluators read."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from eegjax.evaluation.predictions import FoldPredictions, Predictions
from eegjax.evaluation.run_events import EventSettings, RunEvents
from eegjax.evaluation.scoring import Scorer
from eegjax.evaluation.voting import Decisions
from eegjax.tasks.folds import Fold, Split
from eegjax.tasks.groups import record_groups
from eegjax.tasks.windows import Task


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Results:
    """Each fold's predictions, and the way to score them. Folds that failed, and final models, have no predictions."""

    scorer: Scorer
    all_folds: Sequence[Fold]
    by_fold: Mapping[str, FoldPredictions]
    event_settings: EventSettings
    baselines: Sequence[str] = ()
    noise_kinds: Sequence[str] = ()
    chunk_seconds: float | None = None  # set if a stateful model made a prediction after each chunk

    @property
    def task(self) -> Task:
        return self.scorer.task

    @property
    def split(self) -> Split:
        return self.all_folds[0].split

    @functools.cached_property
    def folds(self) -> list[Fold]:
        """The folds that have predictions."""
        return [fold for fold in self.all_folds if self.has(fold, "probabilities")]

    @functools.cached_property
    def events(self) -> RunEvents:
        return RunEvents(self.task.dataset.records, self.all_folds, self.by_fold, self.event_settings)

    @property
    def group_name(self) -> str:
        """What is independent. After a split by window, the records are the smallest such groups."""
        if self.split.per_subject:
            return "subject"
        return "record" if self.split.group == "window" else self.split.group

    @functools.cached_property
    def groups(self) -> np.ndarray:
        """The number of each record's independent group."""
        if self.split.per_subject:
            return self.task.subject_of_record
        return record_groups(self.task, self.group_name, self.split.copies)

    def has(self, fold: Fold, array: str) -> bool:
        return array in self.by_fold[fold.name].arrays

    def decisions(self, array: str = "probabilities", index: Any = ..., level: str | None = None) -> list[Decisions]:
        """Returns each fold's decisions from one of its arrays of probabilities, or from one `index` of that array."""
        return [
            self.scorer.decide(fold.test.pieces, self.by_fold[fold.name].arrays[array][index], level)
            for fold in self.folds
        ]

    @functools.cached_property
    def joined(self) -> Decisions:
        """The decisions of all folds, at the level of the headline."""
        return Decisions.joined(self.decisions())

    @functools.cached_property
    def predictions(self) -> Predictions:
        """The same decisions, with names and times."""
        task = self.task
        records = task.dataset.records
        decisions = self.joined

        def of_record(field: str) -> np.ndarray:
            return np.array([getattr(record, field) or "" for record in records], object)[decisions.record]

        samples = task.sizes.frame if self.scorer.level == "window" else task.sizes.piece
        is_whole = self.scorer.level == "record"
        starts = decisions.start / task.dataset.fs
        return Predictions(
            classes=task.classes,
            labels=decisions.label,
            predicted=decisions.predicted,
            probabilities=decisions.probabilities,
            folds=np.repeat([fold.number for fold in self.folds], [len(each.label) for each in self.decisions()]),
            records=of_record("name"),
            subjects=of_record("subject"),
            sources=of_record("source"),
            starts=starts,
            durations=of_record("duration").astype(float) - starts
            if is_whole
            else 0 * starts + samples / task.dataset.fs,
            seizures={records[index].name: tuple(records[index].events) for index in task.used},
        )
