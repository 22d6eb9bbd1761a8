"""A reproduction runs a paper's items as one sweep, so a run that several items need is made only once."""

import dataclasses
import functools
import importlib
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from eegjax.config.comparison import flatten
from eegjax.config.validation import resolve
from eegjax.errors import UserError, short_list
from eegjax.files import write_json
from eegjax.reporting.run_report import RunReport
from eegjax.run_folder import REPRODUCTION_MARKER, read_stored
from eegjax.runs.config_loading import load_config
from eegjax.sweeps.items import Item, Outcome, Outcomes
from eegjax.sweeps.points import Point, make_point

_FORMAT, _VERSION = "eegjax-reproduction", 1
_CONFIGS = ("ullah_p1dcnn", "hussein_lstm", "talathi_gru", "birjandtalab_mlp", "abdelhameed_sdcae")
_OWN_DATA = "data"


@dataclasses.dataclass(frozen=True)
class Reproduction:
    """A paper, the recipe and overrides to run it with, and the folder for its runs."""

    paper: str
    recipe: str
    overrides: Mapping[str, Any]
    workdir: Path

    @classmethod
    def of(cls, name: str, recipe: str, overrides: Mapping[str, Any], workdir: Path | None) -> "Reproduction":
        stem, _, variant = name.partition(":")
        paper, _, _ = Path(stem).stem.lower().partition("_")
        papers = [config_name.partition("_")[0] for config_name in _CONFIGS]
        if paper not in papers:
            raise UserError(f"There is no paper '{name}'. Choose from {', '.join(papers)}.")
        recipe = variant or recipe
        # The overrides are parsed into values first, because the folder stores them as JSON.
        config = load_config(f"{_CONFIGS[papers.index(paper)]}:{recipe}", overrides)
        values = {key: value for key, value in flatten(config).items() if key in overrides}
        for key in filter(values.get, ("data.path", "data.manifest")):
            values[key] = str(Path(values[key]).expanduser().absolute())
        return cls(paper, recipe, values, (workdir or Path("runs", f"{paper}-{recipe}-reproduced")).absolute())

    @classmethod
    def load(cls, workdir: Path) -> "Reproduction":
        stored = read_stored(workdir / REPRODUCTION_MARKER, _FORMAT, f"{workdir} holds no reproduction.", _VERSION)
        return cls(stored["paper"], stored["recipe"], stored["overrides"], workdir.absolute())

    def save(self) -> None:
        metadata = {"paper": self.paper, "recipe": self.recipe, "overrides": self.overrides}
        write_json(self.workdir / REPRODUCTION_MARKER, {"format": _FORMAT, "version": _VERSION, **metadata})

    @property
    def config_name(self) -> str:
        return f"{next(each for each in _CONFIGS if each.startswith(self.paper))}:{self.recipe}"

    @functools.cached_property
    def config(self) -> ConfigDict:
        return resolve(load_config(self.config_name, self.overrides))

    @functools.cached_property
    def items(self) -> Sequence[Item]:
        return importlib.import_module(f"eegjax.experiments.papers.{self.paper}").items(self.config)

    @property
    def points(self) -> list[Point]:
        return list({point.name: point for point, _ in self._runs.values()}.values())

    def chosen(self, only: Sequence[str], skip: Sequence[str]) -> list[Item]:
        """Returns the items that --only and --skip select."""
        names = [item.name for item in self.items]
        if unknown := [name for name in (*only, *skip) if name not in names]:
            raise UserError(f"This paper has no {short_list(unknown)}. Choose from {', '.join(names)}.")
        return [item for item in self.items if item.name in (only or names) and item.name not in skip]

    def points_of(self, items: Sequence[Item]) -> list[Point]:
        """Returns the runs that the given items need."""
        names = {self._runs[item.name, label][0].name for item in items for label in item.runs}
        return [point for point in self.points if point.name in names]

    def prepare(self, items: Sequence[Item]) -> None:
        """Writes any data that the given items need."""
        for item in items:
            if item.prepare:
                item.prepare(self.config, self.workdir / _OWN_DATA)

    def outcomes(self, item: Item) -> Outcomes:
        outcomes = {}
        for label in item.runs:
            point, config = self._runs[item.name, label]
            path = self.workdir / point.folder
            run = RunReport.load(path) if (path / "metrics.json").exists() else None
            outcomes[label] = Outcome(config, path, run if run and run.scored else None)
        return outcomes

    @functools.cached_property
    def _runs(self) -> dict[tuple[str, Any], tuple[Point, ConfigDict]]:
        """The sweep point and resolved config of each run, by its item's name and its label."""
        points: dict[str, Point] = {}
        runs = {}
        for item in self.items:
            for label, keys in item.runs.items():
                name = ", ".join(f"{key}={value}" for key, value in keys.items()) or "as configured"
                folder_name = re.sub(r"[^\w.=-]+", "_", re.sub(r"\b[a-z]+\.(?=\w+=)", "", name))
                overrides = {**self.overrides, **keys}
                if "data.path" in keys:
                    overrides["data.path"] = str(self.workdir / _OWN_DATA / keys["data.path"])
                    overrides["data.simulated"] = False
                point = make_point(name, f"{len(points):03d}-{folder_name[:80]}", self.config_name, overrides)
                config = resolve(point.config)
                effective_keys = {k: v for k, v in flatten(config).items() if not k.startswith(("paper.", "options."))}
                runs[item.name, label] = points.setdefault(json.dumps(effective_keys, sort_keys=True), point), config
        return runs
