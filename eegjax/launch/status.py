"""The state of every fold in a run or sweep folder."""

import os
from collections.abc import Iterator
from pathlib import Path

from eegjax.errors import UserError
from eegjax.files import read_metadata
from eegjax.launch import job_queue
from eegjax.launch.locks import locked_shards
from eegjax.run_folder import RunFolder, point_folders

STATES = ("done", "running", "queued", "failed", "missing")


def status(workdir: str | os.PathLike[str]) -> list[dict[str, str]]:
    """Reports the state of every fold in a run or sweep folder.

    Args:
        workdir: The folder of a run or a sweep, finished or not.

    Returns:
        One dict for each fold, with the keys "run", "fold", "state" and "note". The state is "done", "running",
        "queued", "failed", or "missing" if nothing is under way for the fold. A run that has not begun has one row.

    Raises:
        UserError: If the folder holds neither a run nor a sweep.
    """
    workdir = Path(workdir).expanduser()
    is_sweep = (workdir / "sweep.json").exists()
    if not is_sweep:
        RunFolder(workdir).metadata()
    # The queue is read before the results, because a task that ends in between has written its results by then.
    active = job_queue.active(workdir)
    at_work = bool(locked_shards(workdir))
    job_of = {
        (workdir / folder, fold): entry.job
        for entry in job_queue.submitted(workdir)
        for folder, folds in entry.folds.items()
        for fold in folds
    }
    rows = []
    for name, path in (point_folders(workdir) if is_sweep else {workdir.resolve().name: workdir}).items():
        for fold in _folds(RunFolder(path)):
            result = RunFolder(path).result_path(fold)
            job = job_of.get((path, fold))
            if result.exists():
                state, note = _state_of_result(result)
            elif job in active:
                state, note = active[job], f"job {job}"
            elif at_work:
                state, note = "running" if (path / "logs" / f"{fold}.csv").exists() else "queued", ""
            elif job:
                state, note = "failed", f"job {job} ended without a result: see {job_queue.log_of(workdir, job)}"
            else:
                state, note = "missing", ""
            if not (note or result.exists()) and RunFolder(path).model_path(fold).exists():
                note = "trained, but not tested yet"
            rows.append({"run": name, "fold": fold, "state": state, "note": note})
    return rows


def _state_of_result(path: Path) -> tuple[str, str]:
    try:
        failure = read_metadata(path).get("failure")
    except UserError:
        return "missing", "its result is damaged, and running the command again makes a new one"
    return ("failed", failure) if failure else ("done", "")


def _folds(folder: RunFolder) -> Iterator[str]:
    metadata = folder.metadata() if (folder.path / "config.json").exists() else {}
    begun = sorted(path.stem for path in folder.path.glob("folds/*.npz"))
    yield from dict.fromkeys([*metadata.get("folds", ()), *begun])
    # A folder of version 1 does not list its folds.
    if "folds" not in metadata and not (folder.path / "metrics.json").exists():
        yield "the rest" if begun else "all"
