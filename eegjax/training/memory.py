"""How much memory a host and its devices really have, and what may go into it."""

import contextlib
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

# On a CPU the page cache serves a store nearly as fast as a copy would, so a larger copy gains little.
_MOST_ON_CPU = 2**30
_ALIGNMENT = 64


def host_bytes() -> int:
    """The machine's memory, or less if a container or scheduler limits this process."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")] if hasattr(os, "sysconf") else [4 * 2**30]
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, place = line.split(":", 2)
            if controllers in ("", "memory"):
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                for group in (Path(place), *Path(place).parents):
                    with contextlib.suppress(OSError, ValueError):
                        limits.append(int(Path(f"/sys/fs/cgroup/{controllers}{group}/{name}").read_text()))
    return min(limits)


def device_bytes(device: Any) -> int | None:
    """None for a CPU, whose devices share the host's memory."""
    return (device.memory_stats() or {}).get("bytes_limit")


def signal_budget(device: Any) -> int:
    """The most bytes of training signal to hold. More is streamed."""
    own = device_bytes(device)
    return min(host_bytes() // 4, own // 2 if own else _MOST_ON_CPU)


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """An empty float32 array that CPU devices can share. They would each copy one that is not aligned."""
    size = 4 * math.prod(shape)
    buffer = np.empty(size + _ALIGNMENT, np.uint8)
    first = -buffer.ctypes.data % _ALIGNMENT
    return buffer[first : first + size].view(np.float32).reshape(shape)
