"""Dividing a node's GPUs, and their memory, among the tasks that run on it."""

import os
from pathlib import Path

# The variables that hold a task's rank on its node and the number of tasks there: Open MPI's, MPICH's and MVAPICH's.
_LOCAL_RANKS = (
    ("OMPI_COMM_WORLD_LOCAL_RANK", "OMPI_COMM_WORLD_LOCAL_SIZE"),
    ("MPI_LOCALRANKID", "MPI_LOCALNRANKS"),
    ("MV2_COMM_WORLD_LOCAL_RANK", "MV2_COMM_WORLD_LOCAL_SIZE"),
)
_MEMORY_VARIABLES = ("XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION")
_JAX_MEMORY_FRACTION = 0.75  # JAX reserves this fraction of every GPU that it sees.


def divide_gpus() -> None:
    """Gives this task its own GPUs, or its part of a GPU that it shares. Call this before JAX first uses a device."""
    index, num_tasks = _local_rank()
    if num_tasks < 2 or "SLURM_GPUS_PER_TASK" in os.environ:
        return
    gpus = _visible_gpus()
    if not gpus:
        return
    if "SLURM_NTASKS_PER_GPU" in os.environ and len(gpus) == 1:
        # Slurm has already bound this task to one GPU.
        _limit_memory(int(os.environ["SLURM_NTASKS_PER_GPU"]))
    elif len(gpus) >= num_tasks:
        os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(gpus[index::num_tasks])
    else:
        own = index % len(gpus)
        os.environ["CUDA_VISIBLE_DEVICES"] = gpus[own]
        _limit_memory(len(range(own, num_tasks, len(gpus))))


def _local_rank() -> tuple[int, int]:
    """Returns this task's index among the tasks on its node, and their number."""
    for rank, size in _LOCAL_RANKS:
        if rank in os.environ and size in os.environ:
            return int(os.environ[rank]), int(os.environ[size])
    return int(os.environ.get("SLURM_LOCALID", 0)), len(os.environ.get("SLURM_GTIDS", "0").split(","))


def _visible_gpus() -> list[str]:
    if "CUDA_VISIBLE_DEVICES" in os.environ:
        return [name for name in os.environ["CUDA_VISIBLE_DEVICES"].split(",") if name]
    return [str(number) for number, _ in enumerate(Path("/dev").glob("nvidia[0-9]*"))]


def _limit_memory(tasks_on_gpu: int) -> None:
    """Divides the memory that JAX reserves. A fraction that the user has set stands if all tasks can have it."""
    name = next((name for name in _MEMORY_VARIABLES if name in os.environ), None)
    fraction = float(os.environ[name]) if name else _JAX_MEMORY_FRACTION
    if fraction * tasks_on_gpu > 1:
        os.environ[name or _MEMORY_VARIABLES[1]] = f"{fraction / tasks_on_gpu:.4f}"
