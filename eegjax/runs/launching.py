"""`eegjax.run` and `eegjax.sweep`: here, as one share of several, or on Slurm."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from eegjax.errors import UserError
from eegjax.progress import SILENT, Progress
from eegjax.reporting.display import display
from eegjax.reporting.results import results, runs_of_sweep
from eegjax.runs.claiming import entered, fresh_folder
from eegjax.runs.points import Grid, Point, claim_points, sweep_points
from eegjax.runs.run import run_in
from eegjax.runs.shares import Share
from eegjax.runs.slurm import Slurm, require_slurm, submit
from eegjax.runs.sweep import run_points
from eegjax.training.lanes import Observer


def run(
    config: ConfigDict,
    workdir: str | Path | None = None,
    *,
    callback: Observer | None = None,
    progress: bool = True,
    launch: Slurm | str | None = None,
    shard: str | None = None,
) -> dict[str, Any]:
    """Trains and scores `config` in `workdir`, by default a new folder under runs/, or resumes it there.

    Returns the content of metrics.json, with the folder under "workdir". Folds whose loss was not
    finite are under "failed". `callback` gets each entry of the log as a dict, and may return "stop"
    to end that fold's training. `progress` shows a bar, in a terminal or a notebook.

    With `launch` it returns "workdir" and "jobs" once they are submitted. A `shard`, such as "0/4", that
    is not the last to end returns "workdir" alone.
    """
    if callback is not None and not callable(callback):
        raise UserError(f"callback must be a function of one entry of the log, not {type(callback).__name__}.")
    if callback and launch:
        raise UserError("A callback cannot follow a run that is launched on a cluster. Read its logs/ folder.")
    path, (slurm, share) = Path(workdir).expanduser() if workdir else None, _where(launch, shard, workdir)
    with _shown(progress) as shown:
        if slurm:
            path, jobs = launch_run(Point("run", "", config), path, slurm, shown)
            return {"workdir": str(path), "jobs": jobs}
        folder = run_in(config, path, share, shown, callback)
    return {**(folder.metrics() if is_finished(folder.path) else {}), "workdir": str(folder.path)}


def sweep(
    config: str | Path | ConfigDict,
    grid: Grid | str | None = None,
    workdir: str | Path | None = None,
    *,
    seeds: Sequence[int] = (),
    overrides: Mapping[str, Any] | None = None,
    progress: bool = True,
    launch: Slurm | str | None = None,
    shard: str | None = None,
) -> list[dict[str, Any]]:
    """Runs `config` at each point of `grid`, which maps keys to their values, or names one of the config's sweeps.

    Returns `eegjax.results` of the folder. A point that failed, or is still to run, has no score and says why.
    """
    name, axes = (grid, {}) if isinstance(grid, str) else (None, dict(grid or {}))
    for key, values in axes.items():
        if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
            raise UserError(f"The grid's {key} must be a list of values, not {values!r}.")
    if len(seeds):
        axes["seed"] = list(seeds)
    slurm, share = _where(launch, shard, workdir)
    with _shown(progress) as shown:
        points = sweep_points(str(config) if isinstance(config, Path) else config, overrides or {}, name, axes, shown)
        path = Path(workdir).expanduser() if workdir else fresh_folder(f"{points[0].config.name}-{name or 'sweep'}")
        failures = sweep_in(points, path, slurm or share, shown)
    return [{**row, "failure": failures.get(row["run"], row["failure"])} for row in results(path)]


def launch_run(point: Point, workdir: Path | None, slurm: Slurm, progress: Progress) -> tuple[Path, list[str]]:
    require_slurm()
    workdir = workdir or fresh_folder(f"{point.config.name}-{point.config.recipe}")
    with entered(workdir, "config.json", Share(), to_submit=True):
        return workdir, submit([point], workdir, slurm, progress)


def write_sweep_report(workdir: Path, failures: Mapping[str, str] | None = None) -> None:
    from eegjax.reporting.page import write_comparison

    write_comparison({**runs_of_sweep(workdir), **(failures or {})}, workdir)


def sweep_in(
    points: Sequence[Point],
    workdir: Path,
    where: Share | Slurm,
    progress: Progress,
    *,
    wanted: Sequence[Point] | None = None,
    conclude: Callable[..., object] = write_sweep_report,
) -> dict[str, str]:
    """Runs or submits the points, or the `wanted` ones. If all have then ended, `conclude` writes the report."""
    wanted = points if wanted is None else wanted
    if isinstance(where, Slurm):
        require_slurm()
        with entered(workdir, "sweep.json", Share(), to_submit=True):
            claim_points(workdir, points)
            submit(wanted, workdir, where, progress, conclude)
        return {}
    with entered(workdir, "sweep.json", where):
        claim_points(workdir, points)
        failures = run_points(wanted, workdir, where, progress)
        if have_ended(wanted, workdir, failures):
            conclude(workdir, failures)
    return failures


def is_finished(path: Path) -> bool:
    return (path / "metrics.json").exists()


def have_ended(points: Sequence[Point], workdir: Path, failures: Mapping[str, str]) -> bool:
    return all(point.name in failures or is_finished(workdir / point.folder) for point in points)


def _where(launch: Slurm | str | None, shard: str | None, workdir: object) -> tuple[Slurm | None, Share]:
    if not (launch in (None, "slurm") or isinstance(launch, Slurm)):
        raise UserError(f'launch must be "slurm" or an eegjax.Slurm, not {launch!r}.')
    if shard is not None and (launch or not workdir):
        raise UserError("A shard needs a workdir that all shards see, and cannot be launched.")
    return Slurm() if isinstance(launch, str) else launch, Share() if shard is None else Share.parse(shard)


@contextlib.contextmanager
def _shown(progress: bool) -> Iterator[Progress]:
    with display() if progress else contextlib.nullcontext(SILENT) as shown:
        yield shown
