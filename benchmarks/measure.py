"""Timing calls and whole processes."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple


class Usage(NamedTuple):
    seconds: float
    gigabytes: float  # peak resident memory


def process_usage(*words: object) -> Usage:
    """Runs Python with these arguments, and returns its time and memory."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, words)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise RuntimeError(f"{words} ended with code {process.returncode}")
    return Usage(time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9)


def timed(call: Callable[[], object], repeats: int = 1) -> list[float]:
    """Returns the seconds that each call took."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - start)
    return seconds


def median_and_range(values: Sequence[float], scale: float = 1.0) -> str:
    return f"{scale * statistics.median(values):.3g} ({scale * min(values):.3g}–{scale * max(values):.3g})"
