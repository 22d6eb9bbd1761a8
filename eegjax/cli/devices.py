"""Setting JAX up for a command: CPU devices, the compilation cache, other hosts. No import does any of this."""

import argparse
import contextlib
import os
import sys
from typing import Any

from eegjax.errors import UserError
from eegjax.files import cache_folder

_MOST_CPU_DEVICES = 1024


def set_up_jax(cpu_devices: int | None = None) -> None:
    """What the user's environment already says about JAX stands."""
    if cpu_devices is not None and not 1 <= cpu_devices <= _MOST_CPU_DEVICES:
        raise UserError(f"--cpu_devices is {cpu_devices}, but must be from 1 to {_MOST_CPU_DEVICES}.")
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_cpu_prefer_vector_width" not in flags:
        # XLA stops at 256 bits unless told. Narrower CPUs ignore this.
        os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_prefer_vector_width=512".strip()
    import jax

    chosen = "xla_force_host_platform_device_count" in flags or "JAX_NUM_CPU_DEVICES" in os.environ
    if cpu_devices or not chosen:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        # This fails only in a program that has used JAX already, and so has its devices.
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", cpu_devices or cores or 1)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        jax.config.update("jax_compilation_cache_dir", str(cache_folder() / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # As under `python -m`, a user's module in the current folder can be named in a config.
    if "" not in sys.path:
        sys.path.append("")


def join_hosts(arguments: argparse.Namespace) -> Any:
    """Sets JAX up, and returns the `Hosts` that the flags ask for."""
    set_up_jax(arguments.cpu_devices)
    from eegjax.runs.hosts import Hosts

    given = (arguments.coordinator, arguments.num_processes, arguments.process_id)
    if not arguments.distributed and given == (None, None, None):
        return Hosts()
    if arguments.workdir is None:
        raise UserError("Several hosts need a --workdir that all of them see.")
    return Hosts.connect(*given, arguments.host_timeout)
