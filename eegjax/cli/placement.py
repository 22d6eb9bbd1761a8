"""The flags that say where to work: in this process, as one shard of several, or on Slurm."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from eegjax.errors import UserError
from eegjax.launch.devices import set_up_jax
from eegjax.launch.gpus import divide_gpus
from eegjax.launch.shards import Shard, in_job_array, scheduled_shard, wait_for_others
from eegjax.launch.slurm import Slurm, long_option_name
from eegjax.progress import Progress

_SLURM_FLAGS = ("partition", "time", "gpus", "account", "array_width", "cpus", "memory_gb", "folds_per_task")


def where_to_work(arguments: argparse.Namespace) -> Shard | Slurm:
    """Sets up JAX, and returns this process's shard or the resources to submit with."""
    set_up_jax(arguments.cpu_devices)
    given = {name: getattr(arguments, name) for name in _SLURM_FLAGS if getattr(arguments, name) is not None}
    if sum(map(bool, (arguments.launch, arguments.shard, _is_distributed(arguments)))) > 1:
        raise UserError("Give only one of --launch, --shard and the flags for several hosts.")
    if arguments.launch:
        return Slurm(**given, options=_sbatch_options(arguments.sbatch))
    if given or arguments.sbatch:
        raise UserError(f"--{next(iter(given), 'sbatch')} needs --launch=slurm.")
    if not (arguments.shard or _is_distributed(arguments)):
        return Shard()
    if arguments.workdir is None:
        raise UserError("Several hosts or shards need a --workdir that all of them see.")
    if arguments.shard:
        return Shard.parse(arguments.shard)
    divide_gpus()
    index, count = arguments.process_id, arguments.num_processes
    if index is None or count is None:
        found = scheduled_shard()
        index = found.index if index is None else index
        count = found.count if count is None else count
    return Shard(index, count)


def shows_report(arguments: argparse.Namespace, shard: Shard, workdir: Path, progress: Progress) -> bool:
    """Returns whether this process shows the report.

    Of hosts that were started together, the first waits for the others and then shows it. Other shards never wait.
    """
    if shard.is_whole or not _is_distributed(arguments) or in_job_array():
        return True
    if shard.index == 0:
        wait_for_others(workdir, arguments.host_timeout, progress)
    return shard.index == 0


def _is_distributed(arguments: argparse.Namespace) -> bool:
    given = (arguments.coordinator, arguments.num_processes, arguments.process_id)
    return arguments.distributed or given != (None, None, None)


def _sbatch_options(flags: Sequence[str]) -> dict[str, str | bool]:
    """Parses each --sbatch=NAME=VALUE. Of the options, only the two that take lists may be repeated."""
    options: dict[str, str | bool] = {}
    for flag in flags:
        name, _, value = flag.partition("=")
        name = long_option_name(name)
        if name in options and name not in ("gres", "dependency"):
            raise UserError(f"--sbatch gives {name} twice. Give it once.")
        options[name] = f"{options[name]},{value}" if name in options else value or True
    return options
