"""Running the points of a sweep, each in a folder of its own. Those with one program share the devices."""

import contextlib
import errno
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax

from eegjax.errors import FolderTakenError, UserError
from eegjax.files import refuse_foreign
from eegjax.progress import Progress
from eegjax.run_folder import RunFolder
from eegjax.runs import run
from eegjax.runs.fit import alike
from eegjax.runs.plan import plan_in
from eegjax.runs.points import Point
from eegjax.runs.shares import Share

_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.EROFS)
_MOST_WAITING = 32  # points whose plans are held until their rounds are full
_FOLDS_ON_ACCELERATOR = 16  # worth gathering for one, before it is known how many fit


def run_points(points: Sequence[Point], workdir: Path, share: Share, progress: Progress) -> dict[str, str]:
    """Runs this share of all points, and finishes those that are then whole. Returns, by name, why any failed."""
    runner, first = _Runner(progress), 0
    for place, point in enumerate(points, 1):
        if progress.stop_requested:
            raise KeyboardInterrupt
        progress.say(f"\nPoint {place} of {len(points)}: {point.name}")
        with runner.attempt(point.name):
            folder = RunFolder(workdir / point.folder)
            refuse_foreign(folder.path, "config.json")
            plan = plan_in(folder, point.config, progress)
            first += len(plan.folds)
            portion = run.begin(plan, folder, share, progress, name=point.folder, first=first - len(plan.folds))
            runner.add(point.name, portion)
    runner.drain()
    return runner.failures


class _Runner:
    def __init__(self, progress: Progress):
        self.failures: dict[str, str] = {}
        self._progress = progress
        self._waiting: list[dict[str, run.Portion]] = []

    @contextlib.contextmanager
    def attempt(self, name: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if isinstance(error, FolderTakenError) or getattr(error, "errno", None) in _DISK_FAULTS:
                raise  # these would fail every later point too
            self.failures[name] = str(error) if isinstance(error, UserError) else f"{type(error).__name__}: {error}"
            self._progress.say(f"{name} failed: {self.failures[name]}")

    def add(self, name: str, portion: run.Portion) -> None:
        if not portion.folds:
            if not _is_summed_up(portion):
                _finish_if_whole(portion)
            return
        group = next((each for each in self._waiting if alike(next(iter(each.values())).plan, portion.plan)), None)
        if group is None:
            self._waiting.append(group := {})
        group[name] = portion
        devices = jax.local_devices()
        usual = 1 if devices[0].platform == "cpu" else _FOLDS_ON_ACCELERATOR
        width = len(devices) * (portion.plan.config.train.folds_per_device or usual)
        if sum(len(each.folds) for each in group.values()) >= width:
            self._waiting = [each for each in self._waiting if each is not group]
            self._run(group)
        if sum(map(len, self._waiting)) > _MOST_WAITING:
            self.drain()

    def drain(self) -> None:
        while self._waiting:
            self._run(self._waiting.pop(0))

    def _run(self, group: dict[str, run.Portion]) -> None:
        if len(group) > 1:
            # What fails together is tried again alone, which shows whose fault it is.
            with contextlib.suppress(Exception):
                run.train(list(group.values()), self._progress)
        for name, portion in group.items():
            with self.attempt(name):
                unfinished = {fold.name for fold in run.open_folds(portion.plan, portion.folder)}
                run.train([portion._replace(folds=[f for f in portion.folds if f.name in unfinished])], self._progress)
                _finish_if_whole(portion)


def _finish_if_whole(portion: run.Portion) -> None:
    if not run.open_folds(portion.plan, portion.folder):
        run.finish(portion.plan, portion.folder)


def _is_summed_up(portion: run.Portion) -> bool:
    report, results = portion.folder.path / "report.html", portion.folder.path.glob("folds/*.npz")
    has_files = report.exists() and (portion.folder.path / "metrics.json").exists()
    return has_files and all(result.stat().st_mtime_ns <= report.stat().st_mtime_ns for result in results)
