"""Grouping runs into settings, whose runs differ only in their seed."""

import collections
import json
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from eegjax.config.comparison import flatten
from eegjax.errors import count_of
from eegjax.evaluation import resampling
from eegjax.evaluation.scores import Score
from eegjax.reporting.run_report import RunReport, setting_of
from eegjax.reporting.samples import RunPredictions


class Setting(NamedTuple):
    """The runs that differ only in their seed."""

    name: str
    values: dict[str, str]  # the swept keys, and their values here
    seeds: list[RunPredictions]
    failed_folds: int

    @property
    def run(self) -> RunReport:
        return self.seeds[0].run

    @property
    def measure(self) -> str:
        """Says what the scores are, and on which data."""
        return f"{self.run.metric_name} by {self.run.headline_score.level}, % ({self.run.headline_score.data})"

    def samples(self, group_of: Mapping[str, str] | None = None) -> list[resampling.Sample]:
        return [seed.sample(group_of) for seed in self.seeds]

    def score(self) -> Score:
        """Returns the mean over seeds. It has no value if a fold failed, since those that are left may be easier."""
        first = self.run.headline_score
        means = np.array([seed.run.headline_score.value for seed in self.seeds], float)
        score = first._replace(value=means.mean(), sd=None, over="seed", units=len(means), unit="seed")
        if self.failed_folds:
            left_out = f"{self.name} has no mean, because {count_of(self.failed_folds, 'fold')} failed."
            return score._replace(value=None, low=None, high=None, left_out=left_out)
        if len(means) == 1:
            return score
        low, high = resampling.interval(self.samples()) if self.seeds[0].metric == first.metric else (None, None)
        return score._replace(sd=means.std(ddof=1), low=low, high=high)


def settings_of(runs: Mapping[str, RunReport | str]) -> list[Setting]:
    """Groups the finished runs. A setting in which no run has a score is left out."""
    groups: dict[str, dict[str, RunReport]] = collections.defaultdict(dict)
    for name, run in runs.items():
        if isinstance(run, str):
            continue
        keys = {key: value for key, value in flatten(run.config).items() if key != "seed"}
        identity = json.dumps([keys, run.metadata["data"]["fingerprint"], run.metadata.get("code")], sort_keys=True)
        # A second run with the same seed is no independent repeat, so it becomes a setting of its own.
        if any(run.config["seed"] == other.config["seed"] for other in groups[identity].values()):
            identity += name
        groups[identity][name] = run
    settings = [_make_setting(members) for members in groups.values()]
    return [setting for setting in settings if setting.seeds]


def _make_setting(members: Mapping[str, RunReport]) -> Setting:
    swept = setting_of(next(iter(members)))
    values = {key: value for key, value in swept.items() if key != "seed"}
    if values:
        name = ", ".join(f"{key}={value}" for key, value in values.items())
    else:
        name = "all seeds" if swept else " + ".join(members)
    scored = [run for run in members.values() if run.scored and (run.path / "predictions.csv").exists()]
    failed = sum(len(run.metrics["failed"]) for run in members.values())
    return Setting(name, values, [RunPredictions(run) for run in scored], failed)
