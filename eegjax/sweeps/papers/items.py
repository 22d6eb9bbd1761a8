"""A table or figure of a paper: the runs that it needs, and how it is shown from those that have finished."""

import dataclasses
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from eegjax.detection.detector import Detector
from eegjax.detection.loading import load_detector
from eegjax.interop.arrays import FoldArrays, folds
from eegjax.reporting.run_tables import RunReport
from eegjax.reporting.sweep_figures import PlotPoint
from eegjax.reporting.table import MISSING, Table, mean_sd
from eegjax.run_folder import RunFolder

NOT_RUN = "not run"
Shown = Table | bytes | str  # a table, a PNG or a sentence


@dataclasses.dataclass(frozen=True)
class Outcome:
    """One of an item's runs."""

    config: ConfigDict  # resolved
    path: Path
    run: RunReport | None

    def cell(self, metric: str = "accuracy", level: str | None = None) -> str:
        if not self.run:
            return "failed" if (self.path / "metrics.json").exists() else NOT_RUN
        scores = self.scores(level)
        return mean_sd(scores["mean"][metric], scores["sd"][metric]) if scores else MISSING

    def paper(self, metric: str = "accuracy", level: str | None = None) -> str:
        value = self.config.paper.scores.get(level or self.config.eval.level, {}).get(metric)
        return MISSING if value is None else f"{value:g}"

    def scores(self, level: str | None = None) -> dict[str, Any]:
        """At a level, or of a baseline."""
        assert self.run
        return (
            {**self.run.metrics["levels"], **self.run.metrics["baselines"]}.get(level, {}) if level else self.run.scores
        )

    def point(self, x: object, line: str = "") -> PlotPoint:
        assert self.run
        best = self.run.metrics["headline"]
        low, high = np.array(best["interval"], float)
        return PlotPoint(str(x), line, best["mean"], (low, high))

    def tested(self) -> Iterator[tuple[FoldArrays, Detector]]:
        """Each fold that has a model, with it."""
        for fold in folds(self.config):
            if (path := RunFolder(self.path).model_path(fold.name)).exists():
                yield fold, load_detector(path)


Outcomes = Mapping[Any, Outcome]


@dataclasses.dataclass(frozen=True)
class Item:
    name: str
    title: str
    runs: Mapping[Any, Mapping[str, Any]]  # the keys that each sets, by any label
    show: Callable[[Outcomes], Sequence[Shown]]
    # Makes data that its runs need, from the paper's config and the folder for such data.
    prepare: Callable[[ConfigDict, Path], None] | None = None


ONE_RUN: Mapping[Hashable, Mapping[str, Any]] = {"": {}}
WITH_VALIDATION: Mapping[Hashable, Mapping[str, Any]] = {"": {"split.validation_share": 0.2, "split.max_folds": 1}}


def if_run(show: Callable[[Outcome], Sequence[Shown]]) -> Callable[[Outcomes], Sequence[Shown]]:
    """For an item of one run, which has nothing to show without it."""
    return lambda outcomes: show(outcomes[""]) if outcomes[""].run else []


def training_curves(outcome: Outcome) -> list[Shown]:
    from eegjax.reporting.page import training_pictures

    assert outcome.run
    return [
        "The paper draws these on its test data. Here a fifth of one fold's training data stands in for that.",
        *training_pictures(outcome.run).values(),
    ]
