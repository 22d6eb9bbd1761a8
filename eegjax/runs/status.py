"""The state of every fold in a run or sweep folder."""

import os
from collections.abc import Iterator
from pathlib import Path

from eegjax.files import read_about
from eegjax.run_folder import RunFolder, point_folders
from eegjax.runs import job_queue
from eegjax.runs.locks import held

STATES = ("done", "running", "queued", "failed", "missing")


def status(workdir: str | os.PathLike[str]) -> list[dict[str, str]]:
    """A row for each fold: its `run`, `fold`, `state` and a `note`. A run that has not begun has one row.

    The state is "done", "running", "queued", "failed", or "missing" if nothing is under way for it.
    """
    workdir = Path(workdir).expanduser()
    is_sweep = (workdir / "sweep.json").exists()
    if not is_sweep:
        RunFolder(workdir).about()
    # The queue first: a task that ends meanwhile has written its results by then.
    active, at_work = job_queue.active(workdir), bool(held(workdir))
    job_of = {
        (workdir / folder, fold): each.job
        for each in job_queue.submitted(workdir)
        for folder, folds in each.folds.items()
        for fold in folds
    }
    rows = []
    for name, path in (point_folders(workdir) if is_sweep else {workdir.resolve().name: workdir}).items():
        for fold in _folds(RunFolder(path)):
            result, job = RunFolder(path).result_path(fold), job_of.get((path, fold))
            if result.exists():
                failure = read_about(result).get("failure")
                state, note = "failed" if failure else "done", failure or ""
            elif job in active:
                state, note = active[job], f"job {job}"
            elif at_work:
                state, note = "running" if (path / "logs" / f"{fold}.csv").exists() else "queued", ""
            elif job:
                state, note = "failed", f"job {job} ended without a result: see {job_queue.log_of(workdir, job)}"
            else:
                state, note = "missing", ""
            rows.append({"run": name, "fold": fold, "state": state, "note": note})
    return rows


def _folds(folder: RunFolder) -> Iterator[str]:
    about = folder.about() if (folder.path / "config.json").exists() else {}
    begun = sorted(path.stem for path in folder.path.glob("folds/*.npz"))
    yield from dict.fromkeys([*about.get("folds", ()), *begun])
    # A folder of version 1 does not list its folds.
    if "folds" not in about and not (folder.path / "metrics.json").exists():
        yield "the rest" if begun else "all"
