"""What a sweep's points say together: means over seeds, curves and heat maps, and differences in pairs."""

import collections
import functools
import itertools
import json
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from eegjax.config.comparison import flatten
from eegjax.errors import count_of
from eegjax.evaluation.metrics import METRICS
from eegjax.evaluation.statistics import holm, interval_of, two_sided_p
from eegjax.reporting.bootstrap import RunPredictions, bootstrap_scores
from eegjax.reporting.results import setting_of
from eegjax.reporting.run_tables import RunReport
from eegjax.reporting.table import Table, number

_MOST_IN_ALL_PAIRS = 8  # more settings are each compared with the first
_MOST_PICTURES = 12


class Setting(NamedTuple):
    """The runs that differ only in their seed."""

    name: str
    values: dict[str, str]
    seeds: list[RunPredictions]

    @property
    def scores(self) -> list[float]:
        return [np.nan if (mean := each.run.metrics["headline"]["mean"]) is None else mean for each in self.seeds]

    @property
    def measure(self) -> str:
        run = self.seeds[0].run
        return f"{run.metric_name} by {run.metrics['headline']['level']}, % ({run.metrics['data']})"


class Settings:
    def __init__(self, runs: Mapping[str, RunReport | str]):
        groups: dict[str, dict[str, RunReport]] = collections.defaultdict(dict)
        for name, run in runs.items():
            if isinstance(run, RunReport) and run.scored and (run.path / "predictions.csv").exists():
                keys = {key: value for key, value in flatten(run.config).items() if key != "seed"}
                identity = json.dumps(
                    [keys, run.metadata["data"]["fingerprint"], run.metadata.get("code")], sort_keys=True
                )
                # The same seed twice is no new draw.
                identity += (
                    name if any(run.config["seed"] == each.config["seed"] for each in groups[identity].values()) else ""
                )
                groups[identity][name] = run
        self.settings = [_setting(members) for members in groups.values()]

    def tables(self) -> dict[str, Table]:
        tables = {"means": self._means(), "pairs": self._pairs()}
        return {name: table for name, table in tables.items() if table.rows}

    def pictures(self) -> dict[str, bytes]:
        """A heat map for two axes, and curves along a numeric one. Further axes give a picture for each value."""
        from eegjax.reporting import sweep_figures

        keys = dict.fromkeys(key for each in self.settings for key in each.values)
        axes = [key for key in keys if len({each.values.get(key) for each in self.settings}) > 1]
        if not axes or any(key not in each.values for key in axes for each in self.settings):
            return {}
        # The longest numeric axis comes last, and is drawn along x.
        axes.sort(key=lambda key: self._is_numeric(key) * len({each.values[key] for each in self.settings}))
        panels = collections.defaultdict(list)
        for each in self.settings:
            panels[", ".join(f"{key}={each.values[key]}" for key in axes[:-2]), each.measure].append(each)
        pictures, (x, y) = {}, (axes[-1], axes[-2] if len(axes) > 1 else "")
        for place, ((fixed, measure), members) in enumerate(list(panels.items())[:_MOST_PICTURES]):
            points = [
                sweep_figures.PlotPoint(
                    each.values[x], each.values.get(y, ""), float(np.mean(each.scores)), self._interval(each)
                )
                for each in members
            ]
            title = ": ".join(filter(None, (fixed, measure[0].upper() + measure[1:])))
            if self._is_numeric(x) or not y:
                pictures[f"curve_{place}"] = sweep_figures.curves(title, points, x, y)
            if y:
                pictures[f"heat_map_{place}"] = sweep_figures.heat_map(title, points, x, y)
        return pictures

    def _is_numeric(self, key: str) -> bool:
        from eegjax.reporting.sweep_figures import is_number

        return all(is_number(each.values[key]) for each in self.settings)

    def _interval(self, setting: Setting) -> tuple[float, float]:
        first, *others = setting.seeds
        if not others or first.metric != first.run.metrics["headline"]["metric"]:
            low, high = (np.nan if end is None or others else end for end in first.run.metrics["headline"]["interval"])
            return low, high
        return interval_of(bootstrap_scores([setting.seeds])[0, 1:])

    def _means(self) -> Table:
        rows = []
        for each in self.settings if any(len(each.seeds) > 1 for each in self.settings) else ():
            spread = np.std(each.scores, ddof=1) if len(each.seeds) > 1 else np.nan
            figures = map(number, (float(np.mean(each.scores)), float(spread), *self._interval(each)))
            rows.append([each.name, each.measure, str(len(each.seeds)), *figures])
        header = ["setting", "score", "seeds", "mean", "sd over seeds", "95% from", "to"]
        return Table("Means over seeds", header, rows, "The interval redraws records or subjects, and not seeds.")

    @functools.cached_property
    def _differences(self) -> list[tuple[Setting, Setting, np.ndarray]]:
        families = collections.defaultdict(list)
        for each in self.settings:
            families[tuple(sorted(seed.folds for seed in each.seeds))].append(each)
        found = []
        for family in (each for each in families.values() if len(each) > 1):
            draws, pairs = (
                bootstrap_scores([each.seeds for each in family]),
                itertools.combinations(range(len(family)), 2),
            )
            few = len(family) <= _MOST_IN_ALL_PAIRS
            found += [(family[j], family[i], draws[j] - draws[i]) for i, j in pairs if few or i == 0]
        return found

    def _pairs(self) -> Table:
        chances = np.array([two_sided_p(draws[1:], _groups(one)) for one, _, draws in self._differences])
        rows = []
        for (one, other, draws), p, corrected in zip(self._differences, chances, holm(chances)):
            first = one.seeds[0]
            about = f"{METRICS[first.metric]}, {count_of(_groups(one), first.by)} ({first.run.metrics['data']})"
            figures = [*(number(each, 2) for each in (draws[0], *interval_of(draws[1:]))), number(p, 4)]
            rows.append([one.name, other.name, about, *figures, number(corrected, 4)])
        header = ["run", "less", "score, bootstrap_scores", "difference", "95% from", "to", "p", "p after Holm"]
        note = "Folds are pooled and seeds averaged. Both runs get the same draws. Retraining's spread is not included."
        return Table("Runs on the same folds, in pairs", header, rows, note)


def _groups(setting: Setting) -> int:
    return len({group for each in setting.seeds for group in each.confusions})


def _setting(members: Mapping[str, RunReport]) -> Setting:
    first = next(iter(members))
    values = {key: value for key, value in setting_of(first).items() if key != "seed"}
    name = ", ".join(f"{key}={value}" for key, value in values.items()) or ("all seeds" if setting_of(first) else "")
    return Setting(name or " + ".join(members), values, [RunPredictions(run) for run in members.values()])
