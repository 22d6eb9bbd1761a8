"""Setting up JAX for a command: its CPU devices and its compilation cache. Importing eegjax does none of this."""

import contextlib
import glob
import os
import re
import sys
import warnings
from pathlib import Path
from typing import Any

from eegjax.errors import UserError
from eegjax.files import cache_folder

_MOST_CPU_DEVICES = 1024
_DAMAGED = "Error reading persistent compilation cache entry"


def set_up_jax(cpu_devices: int | None = None) -> None:
    """Makes one CPU device for each core, and turns on the compilation cache.

    The user's own settings take precedence.
    """
    if cpu_devices is not None and not 1 <= cpu_devices <= _MOST_CPU_DEVICES:
        raise UserError(f"--cpu_devices is {cpu_devices}, but must be from 1 to {_MOST_CPU_DEVICES}.")
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_cpu_prefer_vector_width" not in flags:
        # By default XLA uses vectors of at most 256 bits. A CPU without wider ones ignores this flag.
        os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_prefer_vector_width=512".strip()
    import jax

    chosen = "xla_force_host_platform_device_count" in flags or "JAX_NUM_CPU_DEVICES" in os.environ
    if cpu_devices or not chosen:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        # This fails only if the program has already used JAX, in which case it keeps its devices.
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", cpu_devices or cores or 1)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        jax.config.update("jax_compilation_cache_dir", str(cache_folder() / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if folder := jax.config.values["jax_compilation_cache_dir"]:
        _replace_damaged_entries(Path(folder))
    # This lets a config name a module in the current folder, as `python -m` would.
    if "" not in sys.path:
        sys.path.append("")


def _replace_damaged_entries(folder: Path) -> None:
    """Deletes each cache entry that JAX cannot read. JAX would otherwise warn of it and compile again every time."""
    usual = warnings.showwarning

    def show(message: Warning | str, *details: Any, **options: Any) -> None:
        if match := re.match(_DAMAGED + r" for '([^']+)'", str(message)):
            for entry in folder.glob(f"{glob.escape(match[1])}-*"):
                with contextlib.suppress(OSError):
                    entry.unlink()
        else:
            usual(message, *details, **options)

    warnings.filterwarnings("always", _DAMAGED)
    warnings.showwarning = show
