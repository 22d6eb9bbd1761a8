"""A shard is the part of the folds that one process trains.

Shards communicate only through the work directory. The last one to finish writes the report.
"""

import dataclasses
import os
import re
import time
from collections.abc import Collection, Mapping
from pathlib import Path

from eegjax.errors import HostLostError, UserError
from eegjax.launch.locks import locked_shards
from eegjax.progress import Progress

# The variables that hold a process's rank and the number of processes: Open MPI's, srun's and MPICH's.
_RANKS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    ("PMI_RANK", "PMI_SIZE"),
)
_POLL_SECONDS = 0.2


@dataclasses.dataclass(frozen=True)
class Shard:
    """Shard `index` of `count` takes every `count`-th fold. A Slurm task instead lists its `folds`."""

    index: int = 0
    count: int = 1
    folds: Mapping[str, Collection[str]] | None = None  # the folds of a Slurm task, by the folder of their run

    def __post_init__(self) -> None:
        if not 0 <= self.index < self.count:
            raise UserError(f"There is no shard {self.index} of {self.count}. They count from 0 to {self.count - 1}.")

    @classmethod
    def parse(cls, text: str) -> "Shard":
        if not (match := re.fullmatch(r"\s*(\d+)\s*/\s*([1-9]\d*)\s*", str(text))):
            raise UserError(f"The shard '{text}' is not I/N, such as 0/4 for the first of four.")
        return cls(int(match[1]), int(match[2]))

    @property
    def is_whole(self) -> bool:
        """Whether this process trains all folds."""
        return self.count == 1 and self.folds is None

    @property
    def lock(self) -> int | None:
        """The number of the lock that this shard takes, or None for a Slurm task, which takes none."""
        return self.index if self.folds is None else None

    def owns(self, folder: str, fold: str, number: int) -> bool:
        """Returns whether this shard trains a fold. `number` is the fold's position among the folds of all runs."""
        return number % self.count == self.index if self.folds is None else fold in self.folds.get(folder, ())


def in_job_array() -> bool:
    return "SLURM_ARRAY_TASK_ID" in os.environ


def scheduled_shard() -> Shard:
    """Returns this process's shard, from the variables that Slurm, MPI or a TPU pod sets."""
    rank = _rank()
    if in_job_array():
        array = _position_in_array()
        task = rank or Shard()
        return Shard(array.index * task.count + task.index, array.count * task.count)
    if rank:
        return rank
    if "SLURM_JOB_ID" in os.environ:
        return Shard()

    import jax

    if jax.default_backend() != "tpu":
        raise UserError("No job of Slurm, MPI or a TPU pod is seen. Give --shard=I/N on each host.")
    jax.config.update("jax_default_device", jax.local_devices()[0])
    return Shard(jax.process_index(), jax.process_count())


def _rank() -> Shard | None:
    for rank, size in _RANKS:
        if rank in os.environ and size in os.environ:
            return Shard(int(os.environ[rank]), int(os.environ[size]))
    return None


def _position_in_array() -> Shard:
    number, first, last, count = (int(os.environ[f"SLURM_ARRAY_TASK_{name}"]) for name in ("ID", "MIN", "MAX", "COUNT"))
    step = int(os.environ.get("SLURM_ARRAY_TASK_STEP") or 1)
    if first + (count - 1) * step != last:
        raise UserError("This job array has gaps, so its tasks cannot be numbered. Give --shard=I/N.")
    return Shard((number - first) // step, count)


def wait_for_others(workdir: Path, timeout: float, progress: Progress) -> None:
    """Waits until the other shards have finished and the report is written.

    Raises:
        HostLostError: If there is no report, and no shard has been at work for `timeout` seconds.
    """
    seen = time.monotonic()
    while True:
        if locked_shards(workdir):
            seen = time.monotonic()
        elif (workdir / "report.html").exists():
            return
        elif time.monotonic() - seen > timeout:
            raise HostLostError(
                f"Another host has stopped, or does not see {workdir}. Finished folds are saved: run the same command "
                "again to do the rest."
            )
        progress.stop_if_requested()
        time.sleep(_POLL_SECONDS)
