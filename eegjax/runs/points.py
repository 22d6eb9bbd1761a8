"""The points of a sweep, and the file that lists them."""

import itertools
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from eegjax.config.checking import editable, resolve
from eegjax.config.comparing import differing_keys, flatten
from eegjax.config.loading import config_module
from eegjax.config.overrides import apply_overrides
from eegjax.errors import UserError, some
from eegjax.files import write_json
from eegjax.progress import Progress
from eegjax.run_folder import SWEEP_FORMAT, SWEEP_VERSION, RunFolder, point_folders
from eegjax.runs.configs import load_config
from eegjax.runs.resuming import as_begun

AUDIT = "audit"
Grid = Mapping[str, Sequence[Any]]
_MOST_POINTS = 10_000


class Point(NamedTuple):
    name: str
    folder: str  # "" for a run that is no part of a sweep
    config: ConfigDict
    loaded_from: tuple[str, Mapping[str, Any]] | None = None  # the arguments of `load_config` that give it


def point_of(name: str, folder: str, config: str | ConfigDict, overrides: Mapping[str, Any]) -> Point:
    if isinstance(config, str):
        return Point(name, folder, load_config(config, overrides), (config, dict(overrides)))
    own = editable(config)
    apply_overrides(own, overrides)
    return Point(name, folder, own)


def sweep_points(
    config: str | ConfigDict, overrides: Mapping[str, Any], sweep: str | None, grid: Grid, progress: Progress
) -> list[Point]:
    """A named sweep of the config, if any, crossed with `grid`. Every point's keys are checked here."""
    from eegjax.runs.audit import audit_grids
    from eegjax.runs.parts import parts_of

    named = getattr(config_module(config)[0], "SWEEPS", {}) if isinstance(config, str) else {}
    if sweep not in (None, AUDIT, *named) or not (sweep or grid):
        wanted = f"There is no sweep '{sweep}'." if sweep else "There is nothing to sweep."
        raise UserError(
            f"{wanted} Give --grid KEY=A,B or --seeds, or --sweep with one of {', '.join([*named, AUDIT])}."
        )
    parts = (
        audit_grids(point_of("", "", config, overrides).config, progress) if sweep == AUDIT else named.get(sweep, {})
    )
    settings = []
    for part in [parts] if isinstance(parts, Mapping) else parts:
        # A flag narrows a named sweep to one value of its key.
        axes = {
            **{key: values for key, values in part.items() if key not in overrides or sweep == AUDIT},
            **grid,
        }
        settings += [
            dict(zip(axes, values)) for values in itertools.islice(itertools.product(*axes.values()), _MOST_POINTS + 1)
        ]
    if len(settings) > _MOST_POINTS:
        raise UserError(f"The grid has more than {_MOST_POINTS:,} points. Make it smaller.")
    points: dict[str, Point] = {}
    for setting in settings:
        varying = [key for key in setting if any(other.get(key) != setting[key] for other in settings)] or list(setting)
        name = ", ".join(f"{key}={setting[key]}" for key in varying)
        words = re.sub(r"[^\w.=-]+", "_", "_".join(f"{key.rpartition('.')[2]}={setting[key]}" for key in varying))
        point = point_of(name, f"{len(points):03d}-{words[:80]}", config, {**overrides, **setting})
        parts_of(resolve(point.config))
        points.setdefault(name, point)
    return list(points.values())


def claim_points(workdir: Path, points: Sequence[Point]) -> None:
    if not (workdir / "sweep.json").exists():
        listed = [{"name": point.name, "folder": point.folder} for point in points]
        write_json(workdir / "sweep.json", {"format": SWEEP_FORMAT, "version": SWEEP_VERSION, "points": listed})
    stored = point_folders(workdir)
    if list(stored) != [point.name for point in points]:
        changed = sorted({*stored} ^ {point.name for point in points}) or ["their order"]
        raise UserError(f"{workdir} holds a sweep that differs in {some(changed, 4)}. Choose another --workdir.")
    for point in points:
        if (stored[point.name] / "config.json").exists():
            folder = RunFolder(stored[point.name])
            there, here = folder.about()["config"], resolve(as_begun(point.config, folder))
            if keys := differing_keys(flatten(there), flatten(here)):
                raise UserError(f"{workdir} holds a sweep that differs in {some(keys)}. Choose another --workdir.")
