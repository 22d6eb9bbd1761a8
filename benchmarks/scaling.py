"""Measures how runs grow with more seeds, more CPU devices, and a store that is too large for memory.

python -m benchmarks.scaling [--hours=100]        (needs 70 MB of temporary disk an hour)
"""

import argparse
import contextlib
import dataclasses
import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import eegjax
from benchmarks.measure import process_usage
from eegjax.data.datasets import simulator
from eegjax.data.store import save_store
from eegjax.launch.devices import set_up_jax
from eegjax.reporting.table import Table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=int, default=100)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = [*_seeds(folder), _devices(folder), *_streaming(folder, arguments.hours)]
    print(Table("On SIMULATED data", ["what", "measured"], rows).markdown())


def _usage(command: str, config: str, workdir: Path, keys: dict[str, Any], *flags: str) -> tuple[float, float]:
    settings = [f"--config.{key}={value}" for key, value in keys.items()]
    return process_usage("-m", "eegjax", command, f"--config={config}", f"--workdir={workdir}", *settings, *flags)


def _store(path: Path, hours: int) -> Path:
    """Writes a store in another process, because a child's peak memory starts from that of its parent."""
    process_usage("-m", "benchmarks.scaling", "--write", path, hours)
    return path


def write_store(path: Path, hours: int) -> None:
    """Writes four simulated hours over and over. Each has its own gain, so that none is taken for a copy."""
    dataset = simulator.simulated_chbmit(subjects=1, seconds=3600)
    originals = [record.converted("bipolar18") for record in dataset.records]
    signals = [record.load().signal for record in originals]
    records = []
    for hour in range(hours):
        signal = signals[hour % len(signals)]
        record = originals[hour % len(signals)]

        def read(start: int, stop: int, signal: Any = signal, gain: float = 1 + hour / 1000) -> Any:
            return signal[start:stop] * gain

        records.append(dataclasses.replace(record, name=f"hour{hour}", read=read, stamp=str(hour)))
    save_store(path, dataclasses.replace(dataset, records=records))


def _seeds(folder: Path) -> list[list[str]]:
    """Times two seeds in a sweep against single runs. Each time is the faster of two, with a warm cache."""
    keys = {"data.simulated": True, "split.scheme": "holdout"}
    cores = os.sched_getaffinity(0)
    # A lone fold can be faster on one core than on all, so both are timed.
    ways = {"all": ("run", cores), "one": ("run", {min(cores)}), "both": ("sweep", cores)}
    seconds: dict[str, list[float]] = {name: [] for name in ways}
    for turn, steps in enumerate((200, 20_000, 20_000)):
        for name, (command, allowed_cores) in ways.items():
            os.sched_setaffinity(0, allowed_cores)
            flags = ["--seeds=0,1"] if command == "sweep" else []
            workdir = folder / f"{name}-{turn}"
            seconds[name].append(_usage(command, "ullah_p1dcnn", workdir, {**keys, "train.steps": steps}, *flags)[0])
    best = {name: min(each[1:]) for name, each in seconds.items()}
    return [
        ["Two hold-out seeds in a sweep, against one run after the other", f"{2 * best['all'] / best['both']:.2f}×"],
        ["The same, against runs held to one core", f"{2 * best['one'] / best['both']:.2f}× ({best['both']:.0f} s)"],
    ]


def _devices(folder: Path) -> list[str]:
    keys: dict[str, Any] = {"data.path": _store(folder / "8.h5", 8), "data.background_hours": None, "split.folds": 8}
    keys.update({"split.max_folds": 8, "train.steps": 2, "eval.events": False, "split.group": "window"})
    keys["scaling.method"] = "none"
    one, eight = (_usage("run", "baseline:eegnet", folder / str(n), keys, f"--cpu_devices={n}")[1] for n in (1, 8))
    return ["Peak memory of eight CPU devices against one, on 8 h", f"{eight / one:.2f}× ({eight:.2f} / {one:.2f} GB)"]


def _streaming(folder: Path, hours: int) -> list[list[str]]:
    keys = {"data.path": _store(folder / "long.h5", hours), "data.background_hours": None, "train.steps": 600}
    keys.update({"split.folds": 20, "split.max_folds": 2})
    _, gigabytes = _usage("run", "best", folder / "streamed", keys)
    set_up_jax()
    in_memory = {**keys, "data.path": folder / "8.h5", "split.folds": 4}
    ratio = _steps_per_second(keys, folder / "a") / _steps_per_second(in_memory, folder / "b")
    return [
        [f"Peak memory of a whole run of best on {hours} h, streamed", f"{gigabytes:.2f} GB"],
        ["Its step rate, against 8 h in memory", f"{ratio:.0%}"],
    ]


def _steps_per_second(keys: dict[str, Any], workdir: Path) -> float:
    """Times the first fold of `best`, from the end of its first call, so that compiling does not count."""
    seen = []

    def note(entry: dict[str, Any]) -> None:
        seen.append((entry["step"], time.perf_counter()))
        if entry["step"] == entry["total_steps"]:
            raise InterruptedError

    with contextlib.suppress(InterruptedError):
        eegjax.run(eegjax.load_config("best", keys), workdir, callback=note, progress=False)
    first_step, first_time = seen[0]
    last_step, last_time = seen[-1]
    return (last_step - first_step) / (last_time - first_time)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--write"]:
        write_store(Path(sys.argv[2]), int(sys.argv[3]))
    else:
        main()
