"""Running the points of a sweep, each in a folder of its own. Points with the same program share the devices."""

import collections
import contextlib
import errno
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax

from eegjax.errors import FolderTakenError, UserError
from eegjax.files import refuse_foreign
from eegjax.launch.shards import Shard
from eegjax.progress import Progress
from eegjax.run_folder import RunFolder
from eegjax.runs.plan import RunPlan, make_plan
from eegjax.runs.run import Run, begin, report, score, test, train, unfinished_folds
from eegjax.sweeps.points import Point

_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.EROFS)
_MAX_WAITING_RUNS = 32
_PROGRAMS_KEPT = 8
_FOLDS_PER_ACCELERATOR = 16  # a guess, since how many fit is known only once training starts


def run_points(points: Sequence[Point], workdir: Path, shard: Shard, progress: Progress) -> dict[str, str]:
    """Runs this shard's folds of all points, and scores each point whose folds are then all finished.

    Returns:
        The reason for each point that failed, by the point's name.
    """
    queue = _RunQueue(progress)
    folds_before = 0
    for number, point in enumerate(points, 1):
        progress.stop_if_requested()
        progress.say(f"\nPoint {number} of {len(points)}: {point.name}")
        with queue.catch_failure(point.name):
            folder = RunFolder(workdir / point.folder)
            refuse_foreign(folder.path, "config.json")
            plan = queue.with_shared_program(make_plan(point.config, progress, folder))
            run = begin(plan, folder, shard, progress, name=point.folder, folds_before=folds_before)
            folds_before += len(plan.folds)
            queue.add(point.name, run)
    queue.run_all()
    return queue.failures


class _RunQueue:
    """Holds runs back until enough folds with the same program are waiting to fill the devices."""

    def __init__(self, progress: Progress):
        self.failures: dict[str, str] = {}
        self._progress = progress
        self._groups: list[dict[str, Run]] = []  # The runs of a group can train together. They are keyed by name.
        # Later runs take the functions of these, so that even the user's own code is compiled only once.
        self._compiled: collections.deque[RunPlan] = collections.deque(maxlen=_PROGRAMS_KEPT)

    @contextlib.contextmanager
    def catch_failure(self, name: str) -> Iterator[None]:
        """Records an error as the failure of one point, so that the sweep can go on."""
        try:
            yield
        except Exception as error:
            if isinstance(error, FolderTakenError) or getattr(error, "errno", None) in _DISK_FAULTS:
                raise  # These would fail every later point too.
            self.failures[name] = str(error) if isinstance(error, UserError) else f"{type(error).__name__}: {error}"
            self._progress.say(f"{name} failed: {self.failures[name]}")

    def with_shared_program(self, plan: RunPlan) -> RunPlan:
        """Returns the plan with the compiled functions of an earlier one, if any has the same program."""
        for earlier in self._compiled:
            if earlier.can_share_program(plan):
                return plan.with_program_of(earlier)
        self._compiled.append(plan)
        return plan

    def add(self, name: str, run: Run) -> None:
        run = run._replace(folds=unfinished_folds(run.plan, run.folder, among=run.folds))
        if not run.folds:
            if not _has_current_report(run.folder):
                _score_if_finished(run)
            return
        group = self._group_for(run)
        group[name] = run
        if sum(len(waiting.folds) for waiting in group.values()) >= _num_slots(run):
            self._groups = [other for other in self._groups if other is not group]
            self._run_group(group)
        if sum(map(len, self._groups)) > _MAX_WAITING_RUNS:
            self.run_all()

    def run_all(self) -> None:
        while self._groups:
            self._run_group(self._groups.pop(0))

    def _group_for(self, run: Run) -> dict[str, Run]:
        for group in self._groups:
            if next(iter(group.values())).plan.can_share_program(run.plan):
                return group
        self._groups.append({})
        return self._groups[-1]

    def _run_group(self, group: dict[str, Run]) -> None:
        if len(group) > 1:
            # If the runs fail together, the loop below trains each alone, which shows whose fault it is.
            with contextlib.suppress(Exception):
                train(list(group.values()), self._progress)
        for name, run in group.items():
            with self.catch_failure(name):
                train([run], self._progress)
                test(run, self._progress)
                _score_if_finished(run)


def _num_slots(run: Run) -> int:
    """Returns the number of folds that the devices can train at once."""
    devices = jax.local_devices()
    usual = 1 if devices[0].platform == "cpu" else _FOLDS_PER_ACCELERATOR
    train = run.plan.config.train
    return len(devices) // train.devices_per_fold * (train.folds_per_device or usual)


def _score_if_finished(run: Run) -> None:
    if not unfinished_folds(run.plan, run.folder):
        score(run.plan, run.folder)
        report(run.folder)


def _has_current_report(folder: RunFolder) -> bool:
    page = folder.path / "report.html"
    if not (page.exists() and (folder.path / "metrics.json").exists()):
        return False
    return all(result.stat().st_mtime_ns <= page.stat().st_mtime_ns for result in folder.path.glob("folds/*.npz"))
