"""Nested selection: each fold picks a point of a sweep on its own validation groups, and is then scored on its test."""

import collections
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from eegjax.errors import UserError, short_list
from eegjax.evaluation import resampling
from eegjax.evaluation.scores import MODEL, Score, select
from eegjax.evaluation.voting import Decisions
from eegjax.reporting.run_report import RunReport
from eegjax.reporting.samples import RunPredictions
from eegjax.reporting.score_tables import cell, interval_text, remarks
from eegjax.reporting.settings import settings_of
from eegjax.reporting.table import MISSING, Table, number


class Pick(NamedTuple):
    """The point that one fold of one seed has picked."""

    seed: int
    fold: int
    point: str
    predictions: RunPredictions

    @property
    def validation(self) -> Mapping[str, float | None]:
        return self.predictions.run.metrics.get("validation", {}).get(f"fold-{self.fold:03d}", {})

    @property
    def test(self) -> Score | None:
        run = self.predictions.run
        headline = run.headline_score
        scores = select(run.rows, fold=str(self.fold), metric=headline.metric, level=headline.level, model=MODEL)
        return scores[0] if scores else None

    def sample(self) -> resampling.Sample:
        whole = self.predictions.sample()
        rows = np.flatnonzero(self.predictions.folds == self.fold)
        return whole._replace(decisions=whole.decisions.take(rows), units=whole.units[rows], groups=whole.groups[rows])


class Selection(NamedTuple):
    picks: list[Pick]
    score: Score

    @classmethod
    def of(cls, runs: Mapping[str, RunReport | str]) -> "Selection":
        """Raises an error if the points cannot be compared fold by fold."""
        candidates = collections.defaultdict(list)
        for setting in settings_of(runs):
            for each in setting.seeds:
                for fold in each.tested:
                    seed = each.run.config["seed"]
                    candidates[seed, fold].append(Pick(seed, fold, setting.name, each))
        if not candidates:
            raise UserError("No point has a score, so none can be picked.")
        for picks in candidates.values():
            if len({(pick.predictions.question, pick.predictions.tested[pick.fold]) for pick in picks}) > 1:
                raise UserError("The points were not tested on the same folds with the same metric, so none is picked.")
            if not any(pick.validation for pick in picks):
                raise UserError("The points have no validation scores, so none is picked. Choose another --workdir.")
        picks = [min(candidates[key], key=_from_best_to_worst) for key in sorted(candidates)]
        return cls(picks, _score(picks, left_out=_left_out(runs, picks)))

    def headline(self) -> str:
        score = self.score
        text = f"With each fold's own pick, {self._metric} by {score.level} is {cell(score)} on {score.data}"
        interval = "" if interval_text(score) == MISSING else f" (95% interval {interval_text(score)})"
        return f"{text}{interval}. {remarks([score])}".strip()

    def table(self) -> Table:
        has_seeds = len({pick.seed for pick in self.picks}) > 1
        rows = [
            [
                f"{pick.fold}, seed {pick.seed}" if has_seeds else str(pick.fold),
                pick.test.tested or MISSING if pick.test else MISSING,
                pick.point,
                number(pick.validation["score"]),
                cell(pick.test) if pick.test else MISSING,
            ]
            for pick in self.picks
        ]
        rows.append(["all picks", MISSING, MISSING, MISSING, cell(self.score)])
        title = f"The point that each fold picked on its validation groups: {self._metric} ({self.score.data})"
        header = ["fold", "tests", "picked", "validation", "test"]
        return Table(title, header, rows, name="selection", caveat=remarks([self.score])).without_empty_columns()

    @property
    def _metric(self) -> str:
        return self.picks[0].predictions.run.name_of(self.score.metric)


def _from_best_to_worst(pick: Pick) -> tuple[float, float]:
    """Ranks by the validation score. The loss decides a tie, or a fold in which that score is undefined."""
    score, loss = (pick.validation.get(name) for name in ("score", "loss"))
    return math.inf if score is None else -score, math.inf if loss is None else loss


def _score(picks: list[Pick], left_out: str) -> Score:
    first = picks[0].predictions
    headline = first.run.headline_score._replace(sd=None, low=None, high=None, left_out=left_out)
    if first.metric != headline.metric and all(pick.test for pick in picks):
        values = np.array([pick.test.value for pick in picks if pick.test], float)
        return headline._replace(value=float(np.nanmean(values)))
    by_seed = collections.defaultdict(list)
    for pick in picks:
        by_seed[pick.seed].append(pick.sample())
    samples = [
        parts[0]._replace(
            decisions=Decisions.joined([part.decisions for part in parts]),
            units=np.concatenate([part.units for part in parts]),
            groups=np.concatenate([part.groups for part in parts]),
        )
        for parts in by_seed.values()
    ]
    low, high = resampling.interval(samples)
    value = float(resampling.mean_estimates([samples])[0, 0])
    return headline._replace(metric=first.metric, value=value, low=low, high=high)


def _left_out(runs: Mapping[str, RunReport | str], picks: list[Pick]) -> str:
    picked = {(pick.seed, f"fold-{pick.fold:03d}") for pick in picks}
    failed = {
        (run.config["seed"], name)
        for run in runs.values()
        if not isinstance(run, str)
        for name in run.metrics["failed"]
    }
    lost = sorted(name for _, name in failed - picked if name.startswith("fold"))
    unfinished = [name for name, run in runs.items() if isinstance(run, str)]
    sentences = [f"Every point failed in {short_list(lost)}."] if lost else []
    return " ".join(sentences + [f"No fold could pick {short_list(unfinished)}."] * bool(unfinished))
