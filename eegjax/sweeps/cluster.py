"""Running a run or sweep on Slurm: one job array trains the unfinished folds, and a last job writes the report."""

import dataclasses
import math
import os
import shlex
import signal
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from eegjax.display import display
from eegjax.errors import UserError, count_of
from eegjax.launch import job_queue
from eegjax.launch.devices import set_up_jax
from eegjax.launch.requeue import requeue_on_signal
from eegjax.launch.shards import Shard
from eegjax.launch.slurm import Slurm, submit
from eegjax.progress import Progress
from eegjax.run_folder import RunFolder
from eegjax.runs.config_loading import load_config, stored_config
from eegjax.sweeps.points import Point

_MAX_TASKS = 1000  # Slurm's usual MaxArraySize
_FOLDS_PER_GPU = 16

# The folder of a run within the work directory, and the name of one of its folds.
_FoldId = tuple[str, str]


class PointReference(NamedTuple):
    """What a task needs to load a point's config again.

    Pickling the config would cut its classes off from their files.
    """

    name: str
    folder: str
    loaded_from: tuple[str, Mapping[str, Any]] | None

    def load(self, workdir: Path) -> Point:
        config = load_config(*self.loaded_from) if self.loaded_from else stored_config(workdir / self.folder)
        return Point(self.name, self.folder, config)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ClusterTask:
    """The work of one Slurm task. It is pickled at submission, and called on the compute node.

    A task trains and tests its `folds`. The last task has none: it scores the runs, and calls `write_report`.
    """

    workdir: Path
    points: Sequence[PointReference]
    folds: Mapping[str, Sequence[str]]  # by the folder of their run
    warning_seconds: float
    write_report: Callable[[Path], object] | None = None

    def __call__(self) -> None:
        import submitit

        warning = getattr(signal, f"SIG{submitit.JobEnvironment.USR_SIG}")
        with display(say_to_stdout=True) as progress:
            try:
                with requeue_on_signal(progress, warning, seconds_to_save=0.75 * self.warning_seconds):
                    self._work(progress)
            except KeyboardInterrupt:
                raise SystemExit("Stopped after a checkpoint.") from None

    def _work(self, progress: Progress) -> None:
        set_up_jax(int(os.environ.get("SLURM_CPUS_PER_TASK", 1)))
        from eegjax.sweeps.sweep import run_points

        points = [point.load(self.workdir) for point in self.points]
        failures = run_points(points, self.workdir, Shard(folds=self.folds), progress)
        if self.write_report:
            self.write_report(self.workdir)
        if failures:
            raise UserError(" ".join(failures.values()))


def submit_points(
    points: Sequence[Point],
    workdir: Path,
    settings: Slurm,
    progress: Progress,
    write_report: Callable[[Path], object] | None = None,
) -> list[str]:
    """Submits the folds that are neither finished nor in the queue. Returns the new job IDs, the report's last."""
    workdir = workdir.absolute()
    active = job_queue.active(workdir)
    earlier = job_queue.submitted(workdir)
    under_way = [entry for entry in earlier if entry.job in active and entry.folds]
    taken = {(folder, fold) for entry in under_way for folder, folds in entry.folds.items() for fold in folds}
    missing = [fold for fold in _unfinished_folds(points, workdir, progress) if fold not in taken]
    has_reports = all(
        (workdir / folder / "report.html").exists() for folder in ["", *(point.folder for point in points)]
    )
    if not missing and (active or has_reports):
        progress.say("Nothing is missing, so nothing was submitted.")
        return []

    references = {point.folder: PointReference(point.name, point.folder, point.loaded_from) for point in points}
    shards = _divide_among_tasks(missing, settings)
    tasks = [
        ClusterTask(
            workdir=workdir,
            points=[references[folder] for folder in folds],
            folds=folds,
            warning_seconds=settings.warning_seconds,
        )
        for folds in shards
    ]
    jobs = submit(workdir, tasks, settings, name="eegjax") if tasks else []
    job_queue.record_submitted(workdir, list(map(job_queue.Submitted, jobs, shards)))

    # An earlier report job would not wait for the new tasks, so it is replaced.
    for entry in earlier:
        if not entry.folds and active.get(entry.job) == "queued":
            job_queue.call_slurm("scancel", entry.job)
    training_jobs = [*(entry.job for entry in under_way), *jobs]
    arrays = list(dict.fromkeys(job.partition("_")[0] for job in training_jobs))
    report = ClusterTask(
        workdir=workdir,
        points=list(references.values()),
        folds={},
        warning_seconds=settings.warning_seconds,
        write_report=write_report,
    )
    # The report asks for the same resources, since a GPU partition may refuse a job that asks for no GPU.
    (report_job,) = submit(workdir, [report], settings, name="eegjax-report", after=arrays)
    job_queue.record_submitted(workdir, [job_queue.Submitted(report_job, {})])

    if jobs:
        amount = f"{count_of(len(missing), 'fold')} as {count_of(len(jobs), 'task')}"
        progress.say(f"Submitted {amount} of job {jobs[0].partition('_')[0]}.")
    progress.say(f"Job {report_job} writes the report. Watch with: eegjax status {shlex.quote(str(workdir))}")
    return [*jobs, report_job]


def _unfinished_folds(points: Sequence[Point], workdir: Path, progress: Progress) -> list[_FoldId]:
    """Plans every run to find its folds.

    A mistake in a config therefore shows now, and not after a wait in the queue.
    """
    from eegjax.runs.plan import make_plan
    from eegjax.runs.run import discard_damaged_files, unfinished_folds
    from eegjax.runs.workdir import register_run

    folds = []
    for done, point in enumerate(points):
        progress.update("Planning", done, len(points))
        folder = RunFolder(workdir / point.folder)
        plan = make_plan(point.config, progress, folder)
        register_run(folder, plan)
        if point.loaded_from is None:
            try:
                register_run(folder, make_plan(stored_config(folder.path), progress, folder))
            except UserError as error:
                raise UserError(
                    "A task could not load this config again. Define its classes and functions at the top level of a "
                    f"file, or launch a config file by its name. ({error})"
                ) from error
        discard_damaged_files(folder, plan.folds)
        folds += [(point.folder, fold.name) for fold in unfinished_folds(plan, folder)]
    progress.update("Planning", len(points), len(points))
    return folds


def _divide_among_tasks(folds: Sequence[_FoldId], settings: Slurm) -> list[dict[str, list[str]]]:
    """Returns the folds of each task, by the folder of their run."""
    per_task = settings.folds_per_task or _FOLDS_PER_GPU * settings.gpu_count or settings.cpus or 1
    per_task = max(per_task, math.ceil(len(folds) / _MAX_TASKS))
    shards = []
    for first in range(0, len(folds), per_task):
        shard: dict[str, list[str]] = {}
        for folder, fold in folds[first : first + per_task]:
            shard.setdefault(folder, []).append(fold)
        shards.append(shard)
    return shards
