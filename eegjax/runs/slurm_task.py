"""What a Slurm task does. It is pickled at submission, and holds no more than it takes to load its configs again."""

import dataclasses
import os
import signal
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from eegjax.config.comparing import flatten
from eegjax.config.keys import base_config
from eegjax.errors import UserError
from eegjax.reporting.display import display
from eegjax.run_folder import RunFolder
from eegjax.runs.configs import load_config
from eegjax.runs.devices import set_up_jax
from eegjax.runs.job_queue import slurm
from eegjax.runs.points import Point
from eegjax.runs.shares import Share


class Travelling(NamedTuple):
    """A point without its config, whose classes and functions a pickle would part from their files."""

    name: str
    folder: str
    loaded_from: tuple[str, Mapping[str, Any]] | None

    def arrived(self, workdir: Path) -> Point:
        config = load_config(*self.loaded_from) if self.loaded_from else stored_config(workdir / self.folder)
        return Point(self.name, self.folder, config)


def stored_config(path: Path) -> ConfigDict:
    """The config of a run folder, with each class and function by its name."""
    config, stored = base_config(), RunFolder(path).about()["config"]
    with config.ignore_type():
        for key, value in flatten(stored).items():
            *sections, name = key.split(".")
            holder = config
            for section in sections:
                if section not in holder or not isinstance(holder[section], ConfigDict):
                    holder[section] = ConfigDict()
                holder = holder[section]
            holder[name] = tuple(value) if isinstance(value, list) else value
    config.hooks.differences = config.paper.differences
    return config


@dataclasses.dataclass(frozen=True, kw_only=True)
class Task:
    """Trains `folds`. With none, it finishes the runs that are whole, and calls `conclude` on the folder."""

    workdir: Path
    points: Sequence[Travelling]
    folds: Mapping[str, Sequence[str]]
    conclude: Callable[[Path], object] | None = None

    def __call__(self) -> None:
        import submitit

        set_up_jax(int(os.environ.get("SLURM_CPUS_PER_TASK", 1)))
        from eegjax.runs.sweep import run_points

        warning, received = getattr(signal, f"SIG{submitit.JobEnvironment.USR_SIG}"), set()

        def stop(number: int, frame: object) -> None:
            received.add(number)
            progress.stop_requested = True

        with display(say_to_stdout=True) as progress:
            # Submitit's handler would requeue at once, so it is called when the checkpoints are written.
            requeue: Any = signal.signal(warning, stop)
            signal.signal(signal.SIGTERM, stop)
            try:
                points = [point.arrived(self.workdir) for point in self.points]
                failures = run_points(points, self.workdir, Share(folds=self.folds), progress)
            except KeyboardInterrupt:
                if warning in received or _is_preempted():
                    requeue(warning, None)
                raise SystemExit("Stopped after a checkpoint.") from None
        if self.conclude:
            self.conclude(self.workdir)
        if failures:
            raise UserError(" ".join(failures.values()))

    def checkpoint(self) -> Any:
        """What submitit queues again. The folder holds the state."""
        import submitit

        return submitit.helpers.DelayedSubmission(self)


def _is_preempted() -> bool:
    """SIGTERM alone does not tell preemption from `scancel`."""
    when = slurm("squeue", "--noheader", "--states=all", f"--jobs={os.environ['SLURM_JOB_ID']}", "--Format=PreemptTime")
    return when.strip()[:1].isdigit()
