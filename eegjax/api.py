"""The functions `eegjax.run` and `eegjax.sweep`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from eegjax.errors import UserError
from eegjax.launch.shards import Shard
from eegjax.launch.slurm import Slurm
from eegjax.reporting.results import results
from eegjax.runs.run import run_config
from eegjax.runs.workdir import new_workdir
from eegjax.sweeps.launching import is_finished, start_sweep, submit_run
from eegjax.sweeps.points import Grid, sweep_points
from eegjax.training.fit import progress_display
from eegjax.training.state import Callback


def run(
    config: ConfigDict,
    workdir: str | Path | None = None,
    *,
    callback: Callback | None = None,
    progress: bool = True,
    launch: Slurm | str | None = None,
    shard: str | None = None,
) -> dict[str, Any]:
    """Trains, tests and scores every fold of a config, and writes a report.

    Calling it again with the same `workdir` resumes an interrupted run.

    Args:
        config: A config from `load_config` or `base_config`.
        workdir: The run folder. By default it is a new folder under runs/.
        callback: Is called with each entry of the training log, a dict with "fold", "step", "loss" and more. It may
            return "stop" to end that fold's training.
        progress: Whether to show messages and a progress bar.
        launch: "slurm" or a `Slurm`, to submit the folds to a cluster and return at once.
        shard: Text such as "0/4", to train only the first of four equal parts of the folds.

    Returns:
        The content of metrics.json, with the run folder under "workdir". The main score is under "headline", and folds
        whose loss was not finite are under "failed". With `launch`, the dict has only "workdir" and "jobs". A shard
        that is not the last to finish returns only "workdir".

    Raises:
        UserError: If the config or the data is at fault, or if `workdir` holds a different run.

    Example:
        >>> import eegjax
        >>> config = eegjax.load_config("ullah_p1dcnn:smoke", {"data.simulated": True, "train.steps": 5})
        >>> metrics = eegjax.run(config, "runs/first", progress=False)
        >>> metrics["folds"], metrics["headline"]["metric"]
        (2, 'accuracy')
    """
    if callback is not None and not callable(callback):
        raise UserError(f"callback must be a function of one entry of the log, not {type(callback).__name__}.")
    if callback and launch:
        raise UserError("A callback cannot follow a run that is launched on a cluster. Read its logs/ folder.")
    path = Path(workdir).expanduser() if workdir else None
    where = _where_to_run(launch, shard, workdir)
    with progress_display(progress) as shown:
        if isinstance(where, Slurm):
            path, jobs = submit_run(config, path, where, shown)
            return {"workdir": str(path), "jobs": jobs}
        folder = run_config(config, path, where, shown, callback)
    metrics = folder.metrics() if is_finished(folder.path) else {}
    return {**metrics, "workdir": str(folder.path)}


def sweep(
    config: str | Path | ConfigDict,
    grid: Grid | str | None = None,
    workdir: str | Path | None = None,
    *,
    seeds: Sequence[int] = (),
    overrides: Mapping[str, Any] | None = None,
    select: bool = False,
    progress: bool = True,
    launch: Slurm | str | None = None,
    shard: str | None = None,
) -> list[dict[str, Any]]:
    """Runs a config at every point of a grid, and writes a report that compares the runs.

    Args:
        config: A config, or a name that `load_config` takes.
        grid: The values to try for each dotted key, or the name of one of the config's sweeps. The name "audit"
            measures how much each kind of split leaks.
        workdir: The sweep folder, which gets one run folder for each point. By default it is a new folder under runs/.
        seeds: The seeds to repeat each point with.
        overrides: New values by dotted key, for all points.
        select: Whether each fold picks a point on its own validation groups. A last row, "selected", then has the test
            score of those picks.
        progress: Whether to show messages and a progress bar.
        launch: "slurm" or a `Slurm`, to submit the folds to a cluster and return at once.
        shard: Text such as "0/4", to train only the first of four equal parts of all folds.

    Returns:
        One dict for each point, as `results` gives them. A point that failed or has not run yet has no "score", and the
        reason under "failure".

    Raises:
        UserError: If a key or value of the grid is at fault, or if `workdir` holds a different sweep.

    Example:
        >>> import eegjax
        >>> overrides = {"data.simulated": True, "train.steps": 5}
        >>> grid = {"train.learning_rate": [0.001, 0.01]}
        >>> rows = eegjax.sweep("ullah_p1dcnn:smoke", grid, overrides=overrides, progress=False)
        >>> [row["train.learning_rate"] for row in rows]
        [0.001, 0.01]
    """
    name = grid if isinstance(grid, str) else None
    axes = {} if isinstance(grid, str) else dict(grid or {})
    for key, values in axes.items():
        if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
            raise UserError(f"The grid's {key} must be a list of values, not {values!r}.")
    if len(seeds):
        if "seed" in axes:
            raise UserError("The seeds are given twice: as `seeds`, and in the grid. Give them once.")
        axes["seed"] = list(seeds)
    where = _where_to_run(launch, shard, workdir)
    with progress_display(progress) as shown:
        points = sweep_points(
            str(config) if isinstance(config, Path) else config, overrides or {}, name, axes, shown, select=select
        )
        path = Path(workdir).expanduser() if workdir else new_workdir(f"{points[0].config.name}-{name or 'sweep'}")
        failures = start_sweep(points, path, where, shown, select=select)
    return [{**row, "failure": failures.get(row["run"], row["failure"])} for row in results(path)]


def _where_to_run(launch: Slurm | str | None, shard: str | None, workdir: object) -> Slurm | Shard:
    if not (launch in (None, "slurm") or isinstance(launch, Slurm)):
        raise UserError(f'launch must be "slurm" or an eegjax.Slurm, not {launch!r}.')
    if shard is not None and (launch or not workdir):
        raise UserError("A shard needs a workdir that all shards see, and cannot be launched.")
    if launch:
        return launch if isinstance(launch, Slurm) else Slurm()
    return Shard() if shard is None else Shard.parse(shard)
