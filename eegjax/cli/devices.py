"""Where the flags ask for the work to be done: here, as one share of several, or on Slurm."""

import argparse
from pathlib import Path

from eegjax.errors import UserError
from eegjax.progress import Progress
from eegjax.runs.devices import set_up_jax
from eegjax.runs.shares import Share, in_job_array, keep_to_own_gpus, scheduled_share, wait_for_others
from eegjax.runs.slurm import Slurm

_SLURM_FLAGS = ("partition", "time", "gpus", "account", "array_width", "cpus", "memory_gb", "folds_per_task")


def where_to_work(arguments: argparse.Namespace) -> Share | Slurm:
    """Also sets JAX up."""
    set_up_jax(arguments.cpu_devices)
    given = {name: getattr(arguments, name) for name in _SLURM_FLAGS if getattr(arguments, name) is not None}
    if sum(map(bool, (arguments.launch, arguments.shard, _on_hosts(arguments)))) > 1:
        raise UserError("Give only one of --launch, --shard and the flags for several hosts.")
    if arguments.launch:
        options = (text.lstrip("-").partition("=") for text in arguments.sbatch)
        return Slurm(**given, options={name: value or True for name, _, value in options})
    if given or arguments.sbatch:
        raise UserError(f"--{next(iter(given), 'sbatch')} needs --launch=slurm.")
    if not (arguments.shard or _on_hosts(arguments)):
        return Share()
    if arguments.workdir is None:
        raise UserError("Several hosts or shards need a --workdir that all of them see.")
    if arguments.shard:
        return Share.parse(arguments.shard)
    keep_to_own_gpus()
    index, count = arguments.process_id, arguments.num_processes
    if index is None or count is None:
        found = scheduled_share()
        index, count = found.index if index is None else index, found.count if count is None else count
    return Share(index, count)


def shows_report(arguments: argparse.Namespace, share: Share, workdir: Path, progress: Progress) -> bool:
    """Of hosts that were started together, the first waits for the report. A shard or an array's task never does."""
    if share.is_whole or not _on_hosts(arguments) or in_job_array():
        return True
    if share.index == 0:
        wait_for_others(workdir, arguments.host_timeout, progress)
    return share.index == 0


def _on_hosts(arguments: argparse.Namespace) -> bool:
    given = (arguments.coordinator, arguments.num_processes, arguments.process_id)
    return arguments.distributed or given != (None, None, None)
