"""What the points of a sweep show together: means over seeds, curves and heat maps, and paired differences."""

import collections
import itertools
import json
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from eegjax.config.comparison import flatten
from eegjax.errors import count_of
from eegjax.evaluation.metrics import METRIC_NAMES
from eegjax.evaluation.statistics import holm, interval_of, two_sided_p
from eegjax.reporting.bootstrap import RunPredictions, bootstrap_scores
from eegjax.reporting.results import setting_of
from eegjax.reporting.run_tables import RunReport
from eegjax.reporting.table import Table, number

_MAX_SETTINGS_FOR_ALL_PAIRS = 8  # If there are more settings, each is compared only with the first.
_MAX_PICTURES = 12


class Setting(NamedTuple):
    """The runs that differ only in their seed."""

    name: str
    values: dict[str, str]  # the swept keys, and their values here
    seeds: list[RunPredictions]

    @property
    def scores(self) -> list[float]:
        means = [seed.run.metrics["headline"]["mean"] for seed in self.seeds]
        return [np.nan if mean is None else mean for mean in means]

    @property
    def measure(self) -> str:
        """Says what the scores are, and on which data."""
        run = self.seeds[0].run
        return f"{run.metric_name} by {run.metrics['headline']['level']}, % ({run.metrics['data']})"

    @property
    def num_groups(self) -> int:
        return len({group for seed in self.seeds for group in seed.groups.tolist()})

    def interval(self) -> tuple[float, float]:
        """Returns the 95% interval of the mean over seeds, from resampling records or subjects."""
        first = self.seeds[0]
        headline = first.run.metrics["headline"]
        if len(self.seeds) == 1:
            low, high = (np.nan if end is None else end for end in headline["interval"])
            return low, high
        if first.metric != headline["metric"]:
            return np.nan, np.nan
        return interval_of(bootstrap_scores([self.seeds])[0, 1:])


class SweepReport:
    """Groups the finished runs of a sweep into settings, and compares those."""

    def __init__(self, runs: Mapping[str, RunReport | str]):
        groups: dict[str, dict[str, RunReport]] = collections.defaultdict(dict)
        for name, run in runs.items():
            if isinstance(run, str) or not run.scored or not (run.path / "predictions.csv").exists():
                continue
            keys = {key: value for key, value in flatten(run.config).items() if key != "seed"}
            identity = json.dumps([keys, run.metadata["data"]["fingerprint"], run.metadata.get("code")], sort_keys=True)
            # A second run with the same seed is no independent repeat, so it becomes a setting of its own.
            if any(run.config["seed"] == other.config["seed"] for other in groups[identity].values()):
                identity += name
            groups[identity][name] = run
        self.settings = [_make_setting(members) for members in groups.values()]

    def tables(self) -> dict[str, Table]:
        tables = {"means": self._means(), "pairs": self._pairs()}
        return {name: table for name, table in tables.items() if table.rows}

    def pictures(self) -> dict[str, bytes]:
        """Draws curves along a numeric key, and a heat map of two keys. Each value of any further key gets its own."""
        from eegjax.reporting import sweep_figures

        axes = self._axes()
        if not axes:
            return {}
        x = axes[-1]
        y = axes[-2] if len(axes) > 1 else ""
        panels = collections.defaultdict(list)
        for setting in self.settings:
            fixed = ", ".join(f"{key}={setting.values[key]}" for key in axes[:-2])
            panels[fixed, setting.measure].append(setting)

        pictures = {}
        for index, ((fixed, measure), members) in enumerate(list(panels.items())[:_MAX_PICTURES]):
            points = [
                sweep_figures.PlotPoint(
                    setting.values[x], setting.values.get(y, ""), float(np.mean(setting.scores)), setting.interval()
                )
                for setting in members
            ]
            title = ": ".join(filter(None, (fixed, measure[0].upper() + measure[1:])))
            if self._is_numeric(x) or not y:
                pictures[f"curve_{index}"] = sweep_figures.curves(title, points, x, y)
            if y:
                pictures[f"heat_map_{index}"] = sweep_figures.heat_map(title, points, x, y)
        return pictures

    def _axes(self) -> list[str]:
        """Returns the keys that vary, with the longest numeric one last.

        There are none unless all settings have them.
        """
        keys = dict.fromkeys(key for setting in self.settings for key in setting.values)
        lengths = {key: len({setting.values.get(key) for setting in self.settings}) for key in keys}
        axes = [key for key in keys if lengths[key] > 1]
        if any(key not in setting.values for key in axes for setting in self.settings):
            return []
        return sorted(axes, key=lambda key: lengths[key] if self._is_numeric(key) else 0)

    def _is_numeric(self, key: str) -> bool:
        from eegjax.reporting.sweep_figures import is_number

        return all(is_number(setting.values[key]) for setting in self.settings)

    def _means(self) -> Table:
        rows = []
        has_repeats = any(len(setting.seeds) > 1 for setting in self.settings)
        for setting in self.settings if has_repeats else ():
            sd = np.std(setting.scores, ddof=1) if len(setting.seeds) > 1 else np.nan
            numbers = map(number, (float(np.mean(setting.scores)), float(sd), *setting.interval()))
            rows.append([setting.name, setting.measure, str(len(setting.seeds)), *numbers])
        header = ["setting", "score", "seeds", "mean", "sd over seeds", "95% from", "to"]
        return Table("Means over seeds", header, rows, "The interval redraws records or subjects, and not seeds.")

    def _differences(self) -> Iterator[tuple[Setting, Setting, np.ndarray]]:
        """Yields pairs of settings that were tested on the same folds, with the bootstrap draws of their difference."""
        by_folds = collections.defaultdict(list)
        for setting in self.settings:
            by_folds[tuple(sorted(seed.folds for seed in setting.seeds))].append(setting)
        for settings in by_folds.values():
            if len(settings) < 2:
                continue
            draws = bootstrap_scores([setting.seeds for setting in settings])
            for first, second in itertools.combinations(range(len(settings)), 2):
                if first == 0 or len(settings) <= _MAX_SETTINGS_FOR_ALL_PAIRS:
                    yield settings[second], settings[first], draws[second] - draws[first]

    def _pairs(self) -> Table:
        differences = list(self._differences())
        p_values = np.array([two_sided_p(draws[1:], one.num_groups) for one, _, draws in differences])
        rows = []
        for (one, other, draws), p, corrected in zip(differences, p_values, holm(p_values)):
            first = one.seeds[0]
            measure = (
                f"{METRIC_NAMES[first.metric]}, {count_of(one.num_groups, first.by)} ({first.run.metrics['data']})"
            )
            estimate = [number(value, 2) for value in (draws[0], *interval_of(draws[1:]))]
            rows.append([one.name, other.name, measure, *estimate, number(p, 4), number(corrected, 4)])
        header = ["run", "less", "score, redrawn", "difference", "95% from", "to", "p", "p after Holm"]
        note = "Folds are pooled and seeds averaged. Both runs get the same draws. Retraining's spread is not included."
        return Table("Runs on the same folds, in pairs", header, rows, note)


def _make_setting(members: Mapping[str, RunReport]) -> Setting:
    swept = setting_of(next(iter(members)))
    values = {key: value for key, value in swept.items() if key != "seed"}
    if values:
        name = ", ".join(f"{key}={value}" for key, value in values.items())
    else:
        name = "all seeds" if swept else " + ".join(members)
    return Setting(name, values, [RunPredictions(run) for run in members.values()])
