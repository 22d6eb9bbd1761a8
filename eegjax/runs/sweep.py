"""A grid of runs in one folder, each in a subfolder of its own."""

import errno
import itertools
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from eegjax.config.checking import resolve
from eegjax.config.comparing import differing_keys, flatten
from eegjax.config.loading import config_module
from eegjax.errors import FolderTakenError, UserError, some
from eegjax.files import locked, refuse_foreign, write_json
from eegjax.progress import Progress
from eegjax.run_folder import RunFolder, read_stored
from eegjax.runs.configs import load_config

FORMAT = "eegjax-sweep"
VERSION = 1
AUDIT = "audit"
Grid = Mapping[str, Sequence[Any]]
_MOST_POINTS = 10_000
_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.EROFS)


class Point(NamedTuple):
    name: str
    folder: str
    config: ConfigDict


def sweep_points(
    config_name: str, overrides: Mapping[str, Any], sweep: str | None, grid: Grid, progress: Progress
) -> list[Point]:
    """A named sweep of the config, if any, crossed with `grid`. Every point's keys are checked here."""
    from eegjax.runs.audit import audit_grids
    from eegjax.runs.parts import parts_of

    named = getattr(config_module(config_name)[0], "SWEEPS", {})
    if sweep not in (None, AUDIT, *named) or not (sweep or grid):
        wanted = f"There is no sweep '{sweep}'." if sweep else "There is nothing to sweep."
        raise UserError(
            f"{wanted} Give --grid KEY=A,B or --seeds, or --sweep with one of {', '.join([*named, AUDIT])}."
        )
    parts = audit_grids(load_config(config_name, overrides), progress) if sweep == AUDIT else named.get(sweep, {})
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
        config = load_config(config_name, {**overrides, **setting})
        parts_of(resolve(config))
        words = re.sub(r"[^\w.=-]+", "_", "_".join(f"{key.rpartition('.')[2]}={setting[key]}" for key in varying))
        points.setdefault(name, Point(name, f"{len(points):03d}-{words[:80]}", config))
    return list(points.values())


def run_sweep(points: Sequence[Point], workdir: Path, hosts: Any, progress: Progress) -> dict[str, str]:
    """Runs this host's share of all points. Returns, by name, why any point failed."""
    from eegjax.runs import run
    from eegjax.runs.claiming import claim
    from eegjax.runs.plan import make_plan

    failures = {}

    def attempt(point: Point, first_job: int, train: bool, finish: bool) -> int:
        """Returns the number of folds in the point."""
        folds = 0
        try:
            folder = RunFolder(workdir / point.folder)
            plan = make_plan(point.config, progress, RunFolder.version_of(folder.path))
            folds = len(plan.folds)
            with claim(folder, plan, hosts.index):
                if train:
                    run.train(plan, folder, lambda job: hosts.owns(first_job + job), progress)
                if finish:
                    run.finish(plan, folder)
        except Exception as error:
            if isinstance(error, FolderTakenError) or getattr(error, "errno", None) in _DISK_FAULTS:
                raise  # these would fail every later point too
            failures[point.name] = str(error) if isinstance(error, UserError) else f"{type(error).__name__}: {error}"
            progress.say(f"{point.name} failed: {failures[point.name]}")
        return folds

    refuse_foreign(workdir, "sweep.json")
    with locked(workdir, hosts.index):
        _claim(workdir, points)
        with hosts.present(workdir, progress):
            jobs = 0
            for place, point in enumerate(points, 1):
                if progress.stop_requested:
                    raise KeyboardInterrupt
                progress.say(f"\nPoint {place} of {len(points)}: {point.name}")
                jobs += attempt(point, jobs, train=True, finish=hosts.count == 1)
            hosts.wait_for_shares(progress)
            for point in points if hosts.count > 1 and hosts.index == 0 else []:
                if point.name not in failures:
                    attempt(point, 0, train=False, finish=True)
    return failures


def point_folders(workdir: Path) -> dict[str, Path]:
    stored = read_stored(workdir / "sweep.json", FORMAT, f"{workdir} is not a sweep folder.", VERSION)
    return {point["name"]: workdir / point["folder"] for point in stored["points"]}


def _claim(workdir: Path, points: Sequence[Point]) -> None:
    if not (workdir / "sweep.json").exists():
        listed = [{"name": point.name, "folder": point.folder} for point in points]
        write_json(workdir / "sweep.json", {"format": FORMAT, "version": VERSION, "points": listed})
    stored = point_folders(workdir)
    if list(stored) != [point.name for point in points]:
        changed = sorted({*stored} ^ {point.name for point in points}) or ["their order"]
        raise UserError(f"{workdir} holds a sweep that differs in {some(changed, 4)}. Choose another --workdir.")
    for point in points:
        if (stored[point.name] / "config.json").exists():
            there = flatten(RunFolder(stored[point.name]).about()["config"])
            if keys := differing_keys(there, flatten(resolve(point.config))):
                raise UserError(f"{workdir} holds a sweep that differs in {some(keys)}. Choose another --workdir.")
