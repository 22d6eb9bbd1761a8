"""A process's share of the folds. Shares have only a folder in common, and the last to end writes the report."""

import dataclasses
import os
import re
import time
from collections.abc import Collection, Mapping
from pathlib import Path

from eegjax.errors import HostLostError, UserError
from eegjax.progress import Progress
from eegjax.runs.locks import held

# The variables with a process's number and the count of all: Open MPI, Slurm's srun, MPICH.
_RANKS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    ("PMI_RANK", "PMI_SIZE"),
)
_POLL_SECONDS = 0.2


@dataclasses.dataclass(frozen=True)
class Share:
    index: int = 0
    count: int = 1
    folds: Mapping[str, Collection[str]] | None = None  # those of a Slurm task, by the folder of their run

    def __post_init__(self) -> None:
        if not 0 <= self.index < self.count:
            raise UserError(f"There is no share {self.index} of {self.count}. They count from 0 to {self.count - 1}.")

    @classmethod
    def parse(cls, text: str) -> "Share":
        if not (match := re.fullmatch(r"\s*(\d+)\s*/\s*([1-9]\d*)\s*", str(text))):
            raise UserError(f"The shard '{text}' is not I/N, such as 0/4 for the first of four.")
        return cls(int(match[1]), int(match[2]))

    @property
    def is_whole(self) -> bool:
        return self.count == 1 and self.folds is None

    @property
    def lock(self) -> int | None:
        return self.index if self.folds is None else None

    def owns(self, folder: str, fold: str, number: int) -> bool:
        """`number` counts the folds of all runs."""
        return number % self.count == self.index if self.folds is None else fold in self.folds.get(folder, ())


def in_job_array() -> bool:
    return "SLURM_ARRAY_TASK_ID" in os.environ


def scheduled_share() -> Share:
    """This process's place among the tasks of its job, and that job's in its array."""
    variables = os.environ
    rank = next(((int(variables[i]), int(variables[n])) for i, n in _RANKS if i in variables and n in variables), None)
    if in_job_array():
        number, first, last, count = (
            int(variables[f"SLURM_ARRAY_TASK_{end}"]) for end in ("ID", "MIN", "MAX", "COUNT")
        )
        step = int(variables.get("SLURM_ARRAY_TASK_STEP") or 1)
        if first + (count - 1) * step != last:
            raise UserError("This job array has gaps, so its tasks cannot be numbered. Give --shard=I/N.")
        index, tasks = rank or (0, 1)
        return Share((number - first) // step * tasks + index, count * tasks)
    if rank:
        return Share(*rank)
    if "SLURM_JOB_ID" in variables:
        return Share()
    import jax

    if jax.default_backend() != "tpu":
        raise UserError("No job of Slurm, MPI or a TPU pod is seen. Give --shard=I/N on each host.")
    jax.config.update("jax_default_device", jax.local_devices()[0])
    return Share(jax.process_index(), jax.process_count())


def keep_to_own_gpus() -> None:
    """Tasks that see the same GPUs part them. One that was given its own keeps that."""
    variables = os.environ
    index = int(variables.get("OMPI_COMM_WORLD_LOCAL_RANK") or variables.get("SLURM_LOCALID") or 0)
    count = int(variables.get("OMPI_COMM_WORLD_LOCAL_SIZE") or len(variables.get("SLURM_GTIDS", "0").split(",")))
    if count > 1 and "SLURM_GPUS_PER_TASK" not in variables:
        visible = variables.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(count)))).split(",")
        variables["CUDA_VISIBLE_DEVICES"] = ",".join(visible[index::count] if len(visible) >= count else visible)


def wait_for_others(workdir: Path, timeout: float, progress: Progress) -> None:
    """Returns when no other share has been at work for `timeout` seconds, or none is and the report is there."""
    seen = time.monotonic()
    while True:
        if held(workdir):
            seen = time.monotonic()
        elif (workdir / "report.html").exists():
            return
        elif time.monotonic() - seen > timeout:
            raise HostLostError(
                f"Another host has stopped, or does not see {workdir}. Finished folds are saved: run the same command "
                "again to do the rest."
            )
        if progress.stop_requested:
            raise KeyboardInterrupt
        time.sleep(_POLL_SECONDS)
