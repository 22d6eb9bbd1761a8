"""Starting a run or a sweep where the user asked for it: in this process, as one shard, or on Slurm."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from eegjax.launch.shards import Shard
from eegjax.launch.slurm import Slurm, require_slurm
from eegjax.progress import Progress
from eegjax.reporting.results import comparison_of
from eegjax.runs.workdir import lock_workdir, new_workdir
from eegjax.sweeps.cluster import submit_points
from eegjax.sweeps.points import Point, register_points
from eegjax.sweeps.sweep import run_points


def submit_run(
    config: ConfigDict,
    workdir: Path | None,
    slurm: Slurm,
    progress: Progress,
    loaded_from: tuple[str, Mapping[str, Any]] | None = None,
) -> tuple[Path, list[str]]:
    """Submits a single run to Slurm, and returns its folder and the IDs of its jobs.

    `loaded_from` has the arguments with which `load_config` gives the config, if there are any.
    """
    require_slurm(workdir or Path(f"{config.name}-{config.recipe}"))
    workdir = workdir or new_workdir(f"{config.name}-{config.recipe}")
    with lock_workdir(workdir, "config.json", Shard(), to_submit=True):
        return workdir, submit_points([Point("run", "", config, loaded_from)], workdir, slurm, progress)


def write_sweep_report(workdir: Path, failures: Mapping[str, str] | None = None) -> None:
    from eegjax.reporting.page import write_comparison

    write_comparison(comparison_of(workdir, failures), workdir)


def start_sweep(
    points: Sequence[Point],
    workdir: Path,
    where: Shard | Slurm,
    progress: Progress,
    *,
    wanted: Sequence[Point] | None = None,
    write_report: Callable[..., object] = write_sweep_report,
    select: bool = False,
) -> dict[str, str]:
    """Runs or submits the points of a sweep.

    Args:
        points: All points, which sweep.json lists.
        workdir: The sweep's folder.
        where: This process's shard, or the resources to submit with.
        progress: Receives messages and progress.
        wanted: The points to run now. By default, all of them.
        write_report: Is called with the folder once all wanted points have ended.
        select: Whether each fold picks a point on its validation groups.

    Returns:
        The reason for each point that failed in this process, by the point's name.
    """
    wanted = points if wanted is None else wanted
    if isinstance(where, Slurm):
        require_slurm(workdir)
        with lock_workdir(workdir, "sweep.json", Shard(), to_submit=True):
            registered = register_points(workdir, points, select=select)
            submit_points([registered[point.name] for point in wanted], workdir, where, progress, write_report)
        return {}
    with lock_workdir(workdir, "sweep.json", where):
        registered = register_points(workdir, points, select=select)
        wanted = [registered[point.name] for point in wanted]
        failures = run_points(wanted, workdir, where, progress)
        if have_ended(wanted, workdir, failures):
            write_report(workdir, failures)
    return failures


def is_finished(workdir: Path) -> bool:
    return (workdir / "metrics.json").exists()


def have_ended(points: Sequence[Point], workdir: Path, failures: Mapping[str, str]) -> bool:
    """Returns whether every point has either finished or failed."""
    return all(point.name in failures or is_finished(workdir / point.folder) for point in points)
