"""Submitting the open folds of a run or sweep as a Slurm job array, and after it the report."""

import contextlib
import dataclasses
import importlib.util
import math
import os
import re
import shlex
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from eegjax.errors import UserError, counted
from eegjax.progress import Progress
from eegjax.run_folder import RunFolder
from eegjax.runs import job_queue
from eegjax.runs.points import Point
from eegjax.runs.slurm_task import Task, Travelling, stored_config

_MOST_TASKS = 1000  # Slurm's usual MaxArraySize
_FOLDS_ON_GPU = 16
_MOST_TIMEOUTS = 1000
_WARNING_SECONDS = 120
_OF_CLUSTER = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Slurm:
    """What each task asks for. What is None is left to the cluster."""

    partition: str | None = None
    time: int | str = 60  # minutes, or as sbatch takes it; a task that needs more is requeued
    gpus: int | str | None = None  # such as 1 or "a100:1"
    account: str | None = None
    array_width: int = 256  # most tasks that run at once
    cpus: int | None = None
    memory_gb: float | None = None
    folds_per_task: int | None = None  # by default one a core, or 16 a GPU
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # more of sbatch's, such as {"qos": "long"}

    def __post_init__(self) -> None:
        for name in ("array_width", "cpus", "memory_gb", "folds_per_task", "minutes"):
            if getattr(self, name) is not None and getattr(self, name) <= 0:
                raise UserError(f"Slurm's {name.replace('minutes', 'time')} must be above 0.")
        if self.gpus is not None and not re.fullmatch(r"([\w.-]+:)?\d+", str(self.gpus)):
            raise UserError(f"The GPUs '{self.gpus}' are not a number, or a type and a number such as a100:1.")
        for text in map(str, (self.partition, self.account, *self.options, *self.options.values())):
            if not text.isprintable():
                raise UserError(f"{text!r} cannot stand in a job script.")

    @property
    def minutes(self) -> int:
        match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", str(self.time).strip())
        if not match:
            raise UserError(f"The time '{self.time}' is not minutes, H:MM:SS or D-HH:MM.")
        fields = [int(field) for field in match[2].split(":")]
        units = (60, 1, 1 / 60) if match[1] or len(fields) == 3 else (1, 1 / 60)
        return math.ceil(1440 * int(match[1] or 0) + sum(field * unit for field, unit in zip(fields, units)))

    @property
    def gpu_count(self) -> int:
        return int(str(self.gpus or 0).rpartition(":")[2])


def require_slurm() -> None:
    if importlib.util.find_spec("submitit") is None:
        raise UserError("Launching on Slurm needs submitit. Install eegjax's `slurm` extra, or that package.")
    if not (shutil.which("sbatch") and shutil.which("srun")):
        raise UserError("There is no sbatch here. Launch from a cluster's login node, or use --shard=I/N.")


def submit(
    points: Sequence[Point],
    workdir: Path,
    settings: Slurm,
    progress: Progress,
    conclude: Callable[[Path], object] | None = None,
) -> list[str]:
    """Submits the folds that are neither finished nor in the queue. Returns the new jobs, the report's last."""
    workdir = workdir.absolute()
    active, earlier = job_queue.active(workdir), job_queue.submitted(workdir)
    under_way = [each for each in earlier if each.job in active and each.folds]
    taken = {(folder, fold) for each in under_way for folder, folds in each.folds.items() for fold in folds}
    missing = [unit for unit in _open_folds(points, workdir, progress) if unit not in taken]
    has_report = (workdir / "report.html").exists() and all(
        (workdir / p.folder / "report.html").exists() for p in points
    )
    if not missing and (active or has_report):
        progress.say("Nothing is missing, so nothing was submitted.")
        return []
    travelling = {point.folder: Travelling(point.name, point.folder, point.loaded_from) for point in points}
    size = settings.folds_per_task or _FOLDS_ON_GPU * settings.gpu_count or settings.cpus or 1
    size = max(size, math.ceil(len(missing) / _MOST_TASKS))
    shares = [_by_folder(missing[first : first + size]) for first in range(0, len(missing), size)]
    tasks = [Task(workdir=workdir, points=[travelling[each] for each in folds], folds=folds) for folds in shares]
    jobs = _sbatch(workdir, tasks, settings) if tasks else []
    job_queue.remember(workdir, list(map(job_queue.Submitted, jobs, shares)))
    # An earlier report would not wait for the new tasks.
    for each in earlier:
        if not each.folds and active.get(each.job) == "queued":
            job_queue.slurm("scancel", each.job)
    arrays = dict.fromkeys(job.partition("_")[0] for job in [*(each.job for each in under_way), *jobs])
    after = {"dependency": ":".join(["afterany", *arrays])} if arrays else {}
    report = Task(workdir=workdir, points=list(travelling.values()), folds={}, conclude=conclude)
    # With the same resources, since a partition of GPUs may refuse a job that asks for none.
    (last,) = _sbatch(workdir, [report], dataclasses.replace(settings, options={**settings.options, **after}))
    job_queue.remember(workdir, [job_queue.Submitted(last, {})])
    if jobs:
        amount = f"{counted(len(missing), 'fold')} as {counted(len(jobs), 'task')}"
        progress.say(f"Submitted {amount} of job {jobs[0].partition('_')[0]}.")
    progress.say(f"Job {last} writes the report. Watch with: eegjax status {shlex.quote(str(workdir))}")
    return [*jobs, last]


def _open_folds(points: Sequence[Point], workdir: Path, progress: Progress) -> list[tuple[str, str]]:
    """Plans every run, so that a mistake shows now and not in the queue."""
    from eegjax.runs.claiming import claim
    from eegjax.runs.plan import plan_in
    from eegjax.runs.run import open_folds

    units = []
    for done, point in enumerate(points):
        progress.update("Planning", done, len(points))
        folder = RunFolder(workdir / point.folder)
        plan = plan_in(folder, point.config, progress)
        claim(folder, plan)
        if point.loaded_from is None:
            try:
                claim(folder, plan_in(folder, stored_config(folder.path), progress))
            except UserError as error:
                raise UserError(
                    "A task could not load this config again. Define its classes and functions at the top level of a "
                    f"file, or launch a config file by its name. ({error})"
                ) from error
        units += [(point.folder, fold.name) for fold in open_folds(plan, folder)]
    progress.update("Planning", len(points), len(points))
    return units


def _by_folder(units: Sequence[tuple[str, str]]) -> dict[str, list[str]]:
    return {folder: [fold for owner, fold in units if owner == folder] for folder, _ in units}


def _sbatch(workdir: Path, tasks: Sequence[Task], settings: Slurm) -> list[str]:
    # Importing it would otherwise set up logging anew, which closes the handlers of the user's program.
    os.environ.setdefault("SUBMITIT_LOG_LEVEL", "NOCONFIG")
    import submitit

    executor = submitit.SlurmExecutor(job_queue.slurm_folder(workdir), max_num_timeout=_MOST_TIMEOUTS)
    executor.update_parameters(
        job_name="eegjax" if tasks[0].folds else "eegjax-report",
        partition=settings.partition,
        account=settings.account,
        time=settings.minutes,
        gres=f"gpu:{settings.gpus}" if settings.gpu_count else None,
        cpus_per_task=settings.cpus,
        mem=f"{math.ceil(1024 * settings.memory_gb)}M" if settings.memory_gb else None,
        array_parallelism=settings.array_width,
        signal_delay_s=min(_WARNING_SECONDS, 15 * settings.minutes),
        stderr_to_stdout=True,
        wckey=None,
        additional_parameters={"requeue": True, **settings.options},
    )
    try:
        with _outside_any_job(), executor.batch():
            jobs = [executor.submit(task) for task in tasks]
    except submitit.core.utils.FailedJobError as error:
        raise UserError(f"Slurm refused the job: {' '.join(str(error).split())}") from error
    return [job.job_id for job in jobs]


@contextlib.contextmanager
def _outside_any_job() -> Iterator[None]:
    """A job that submits would pass its own size on to the tasks. What tells where the cluster is stays."""
    inside = "SLURM_JOB_ID" in os.environ
    names = [name for name in os.environ if inside and name.startswith("SLURM_") and not name.startswith(_OF_CLUSTER)]
    hidden = {name: os.environ.pop(name) for name in names}
    try:
        yield
    finally:
        os.environ.update(hidden)
