"""The memory of the host and its devices, and how much training signal may be held in it."""

import contextlib
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

# On a CPU the page cache serves a store nearly as fast as a copy would, so a larger copy gains little.
_MAX_SIGNAL_ON_CPU = 2**30
_ALIGNMENT = 64


def host_bytes() -> int:
    """Returns the machine's memory, or the lower limit that a container or scheduler sets for this process."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")] if hasattr(os, "sysconf") else [4 * 2**30]
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group_path = line.split(":", 2)
            if controllers in ("", "memory"):
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                for group in (Path(group_path), *Path(group_path).parents):
                    with contextlib.suppress(OSError, ValueError):
                        limits.append(int(Path(f"/sys/fs/cgroup/{controllers}{group}/{name}").read_text()))
    return min(limits)


def device_bytes(device: Any) -> int | None:
    """Returns a device's memory, or None for a CPU device, which shares the host's."""
    return (device.memory_stats() or {}).get("bytes_limit")


def signal_budget(device: Any) -> int:
    """Returns the most bytes of training signal to hold in memory. A larger signal is streamed from disk."""
    own = device_bytes(device)
    return min(host_bytes() // 4, own // 2 if own else _MAX_SIGNAL_ON_CPU)


def empty_aligned(shape: tuple[int, ...], dtype: Any = np.float32) -> np.ndarray:
    """Returns an uninitialised array that CPU devices can share.

    They share an array only if it is aligned to 64 bytes. Otherwise each device gets a copy.
    """
    size = np.dtype(dtype).itemsize * math.prod(shape)
    buffer = np.empty(size + _ALIGNMENT, np.uint8)
    first = -buffer.ctypes.data % _ALIGNMENT
    return buffer[first : first + size].view(dtype).reshape(shape)
