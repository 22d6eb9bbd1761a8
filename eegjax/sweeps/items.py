"""An item is one table or figure of a paper. It names the runs that it needs, and shows those that have finished."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from eegjax.detection.detector import Detector
from eegjax.detection.loading import load_detector
from eegjax.interop.arrays import folds
from eegjax.reporting.run_report import RunReport
from eegjax.reporting.sweep_figures import PlotPoint
from eegjax.reporting.table import MISSING, Table, mean_sd
from eegjax.run_folder import RunFolder
from eegjax.tasks.folds import Fold

NOT_RUN = "not run"
Shown = Table | bytes | str  # a table, a PNG or a sentence


@dataclasses.dataclass(frozen=True)
class Outcome:
    """One of an item's runs, which may not have been made yet."""

    config: ConfigDict
    path: Path
    run: RunReport | None  # None until the run has been scored

    def cell(self, metric: str = "accuracy", level: str | None = None) -> str:
        """Formats our score for a table, as mean ± sd."""
        if not self.run:
            return "failed" if (self.path / "metrics.json").exists() else NOT_RUN
        scores = self.scores(level)
        return mean_sd(scores["mean"][metric], scores["sd"][metric]) if scores else MISSING

    def paper(self, metric: str = "accuracy", level: str | None = None) -> str:
        """Formats the paper's score for a table."""
        value = self.config.paper.scores.get(level or self.config.eval.level, {}).get(metric)
        return MISSING if value is None else f"{value:g}"

    def beside_paper(self, metrics: Sequence[str], level: str | None = None) -> list[str]:
        """Returns two cells for each metric: our score, and then the paper's."""
        cells = []
        for metric in metrics:
            cells += [self.cell(metric, level), self.paper(metric, level)]
        return cells

    def scores(self, level: str | None = None) -> dict[str, Any]:
        """Returns the scores at a level such as "vote", or those of a baseline. The default is the headline's level."""
        assert self.run
        if not level:
            return self.run.scores
        by_name = {**self.run.metrics["levels"], **self.run.metrics["baselines"]}
        return by_name.get(level, {})

    def point(self, x: object, line: str = "") -> PlotPoint:
        """Returns the run's headline score and its interval as a point of a plot."""
        assert self.run
        headline = self.run.metrics["headline"]
        low, high = np.array(headline["interval"], float)
        return PlotPoint(str(x), line, headline["mean"], (low, high))

    def tested(self) -> Iterator[tuple[Fold, Detector]]:
        """Yields each fold that has a trained model, together with that model."""
        for fold in folds(self.config):
            if (path := RunFolder(self.path).model_path(fold.name)).exists():
                yield fold, load_detector(path)


Outcomes = Mapping[Any, Outcome]


@dataclasses.dataclass(frozen=True)
class Item:
    """One table or figure of a paper."""

    name: str
    title: str
    runs: Mapping[Any, Mapping[str, Any]]  # the config keys that each run sets, under any label
    show: Callable[[Outcomes], Sequence[Shown]]
    # This writes any data that the runs need. It gets the paper's config and the folder to write to.
    prepare: Callable[[ConfigDict, Path], None] | None = None


ONE_RUN: Mapping[Hashable, Mapping[str, Any]] = {"": {}}
WITH_VALIDATION: Mapping[Hashable, Mapping[str, Any]] = {"": {"split.validation_share": 0.2, "split.max_folds": 1}}


def headings_beside_paper(names: Iterable[str]) -> list[str]:
    """Returns the headings for pairs of columns: each name, and then "paper"."""
    return [heading for name in names for heading in (name, "paper")]


def if_run(show: Callable[[Outcome], Sequence[Shown]]) -> Callable[[Outcomes], Sequence[Shown]]:
    """Adapts `show` for an item with one run. The item shows nothing until that run has finished."""
    return lambda outcomes: show(outcomes[""]) if outcomes[""].run else []


def training_curves(outcome: Outcome) -> list[Shown]:
    """Shows a run's losses and validation scores over its steps."""
    from eegjax.reporting.page import training_pictures

    assert outcome.run
    return [
        "The paper draws these on its test data. Here a fifth of one fold's training data stands in for that.",
        *training_pictures(outcome.run).values(),
    ]
