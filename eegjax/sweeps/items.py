"""An item is one table or figure of a paper. It names the runs that it needs, and shows those that have finished."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from eegjax.detection.detector import Detector
from eegjax.detection.loading import load_detector
from eegjax.evaluation.metrics import BASELINES
from eegjax.evaluation.scores import MODEL, select
from eegjax.progress import SILENT
from eegjax.reporting.canvas import Picture
from eegjax.reporting.run_report import RunReport
from eegjax.reporting.score_tables import cell
from eegjax.reporting.sweep_figures import PlotPoint
from eegjax.reporting.table import MISSING, Table
from eegjax.run_folder import RunFolder
from eegjax.runs.config_components import load_label_function
from eegjax.runs.config_folds import folds_in, load_data
from eegjax.tasks.folds import Fold

NOT_RUN = "not run"
Shown = Table | Picture | str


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
        headline = self.run.headline_score
        place = {"model": level} if level in BASELINES else {"model": MODEL, "level": level or headline.level}
        scores = select(self.run.rows, metric=metric, part="", **place)
        return cell(scores[0]) + " (folds failed)" * bool(scores[0].left_out) if scores else MISSING

    def by_fold(self, metric: str, level: str, count: int) -> list[str]:
        """Formats our score in each of the first `count` folds."""
        scores = select(self.run.rows, metric=metric, level=level, model=MODEL, part="fold") if self.run else []
        cells = {score.fold: cell(score) for score in scores}
        return [cells.get(str(fold), MISSING) for fold in range(count)]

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
        low, high = np.array(headline["interval"] or (None, None), float)
        return PlotPoint(str(x), line, headline["mean"], (low, high))

    def folds(self) -> list[Fold]:
        """Returns the folds that the run tested."""
        dataset = load_data(self.config, SILENT)
        folds, _ = folds_in(RunFolder(self.path), self.config, dataset, load_label_function(self.config))
        return [fold for fold in folds if len(fold.test)]

    def tested(self) -> Iterator[tuple[Fold, Detector]]:
        """Yields each fold that has a trained model, together with that model."""
        for fold in self.folds():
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
