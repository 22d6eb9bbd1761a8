"""Times training and inference of the papers' models and the U-Net, beside the same models in PyTorch.

pip install -e '.[benchmark]' && python -m benchmarks.training [--models=LSTM,GRU] [--rounds=7]

Each contestant is a set of processes that stay alive and take turns, so a slow spell of the machine
falls on all of them. Times are for one step of one fold with the whole machine busy.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
from collections.abc import Sequence
from typing import Any

from benchmarks.cases import CASES, EDITS
from benchmarks.measure import median_and_range, timed
from eegjax.reporting.table import MISSING, Table

_TWIN_TOLERANCE = 1e-4


class Contestant:
    """One framework in one set-up, as worker processes that run a block of steps on request."""

    def __init__(self, kind: str, model: str, core_sets: Sequence[Sequence[int]]):
        self._steps = {"train": CASES[model].steps, "infer": CASES[model].inference_steps}
        self._processes = [_start(kind, model, cores) for cores in core_sets]
        self._last = self._replies()
        first_block = max(reply["since_start"] for reply in self._last)
        self.compile_seconds = max(0, first_block - timed(lambda: self._ask("train"))[0])
        self._ask("infer")
        self.seconds: dict[str, list[float]] = {"train": [], "infer": []}

    @property
    def gigabytes(self) -> float:
        return sum(reply["gigabytes"] for reply in self._last)

    def measure(self, request: str) -> None:
        (seconds,) = timed(lambda: self._ask(request))
        self.seconds[request].append(seconds / self._steps[request] / sum(reply["folds"] for reply in self._last))

    def median(self, request: str) -> float:
        return statistics.median(self.seconds[request])

    def speed_up(self, other: "Contestant", request: str) -> float:
        """Returns the median over rounds of the ratio of times. A slow spell of the machine cancels in a ratio."""
        return statistics.median(theirs / ours for ours, theirs in zip(self.seconds[request], other.seconds[request]))

    def close(self) -> None:
        for process in self._processes:
            process.communicate()

    def _ask(self, request: str) -> None:
        for process in self._processes:
            print(request, file=process.stdin, flush=True)
        replies = self._replies()
        self._last = replies if request == "train" else self._last

    def _replies(self) -> list[dict[str, Any]]:
        return [json.loads(process.stdout.readline()) for process in self._processes]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", default=",".join(CASES))
    parser.add_argument("--rounds", type=int, default=7)
    arguments = parser.parse_args()
    cores = sorted(os.sched_getaffinity(0))
    machine = json.loads(_start("check", arguments.models, cores).communicate()[0])
    if max(machine["differences"].values()) > _TWIN_TOLERANCE:
        raise RuntimeError(f"A twin is not the same model: {machine['differences']}")
    print(f"{machine['backend']}, {len(cores)} cores, {machine['rate'] / 1e9:.0f} GFLOP/s in a large product.")
    print(f"Twins agree to {max(machine['differences'].values()):.0e}.\n")
    rows = [_contest(model, cores, machine, arguments.rounds) for model in arguments.models.split(",")]
    versus = ["model", "eegjax, ms", "PyTorch, ms", "PyTorch's best set-up", "speed-up"]
    costs = ["model", "compile, s", "peak GB", "share of matmul rate", "all cores against one"]
    titles = ("Training step", "Inference on a batch", "eegjax / PyTorch's best")
    for title, header, table in zip(titles, (versus, versus, costs), zip(*rows)):
        print(Table(title, header, table).markdown())
    edits = [_edited(edit, cores, arguments.rounds) for edit in EDITS if EDITS[edit][0] in arguments.models.split(",")]
    if edits:
        print(Table("Training step of an edited model", ["edit", "ms", "times the unedited model's"], edits).markdown())


def _edited(edit: str, cores: list[int], rounds: int) -> list[str]:
    model, *_ = EDITS[edit]
    original, edited = Contestant("jax", model, [cores]), Contestant(edit, model, [cores])
    for contestant in (original, edited) * rounds:
        contestant.measure("train")
    for contestant in (original, edited):
        contestant.close()
    return [edit, median_and_range(edited.seconds["train"], 1e3), f"{original.speed_up(edited, 'train'):.2f}"]


def _contest(model: str, cores: list[int], machine: dict[str, Any], rounds: int) -> list[list[str]]:
    """Returns one model's row for each of the three tables."""
    case = CASES[model]
    on_cpu = machine["backend"] == "cpu"
    layouts = {"one process": [cores]}
    if on_cpu:
        layouts["a process a core"] = [[core] for core in cores]
    kinds = ("eager", "compiled") if case.compiles else ("eager",)
    theirs = {
        f"{kind}, {layout}": Contestant(kind, model, core_sets)
        for kind in kinds
        for layout, core_sets in layouts.items()
    }
    ours = Contestant("jax", model, [cores])
    one_core = [Contestant("jax", model, [cores[:1]])] if on_cpu else []
    everyone = [ours, *one_core, *theirs.values()]
    for request in ("train", "infer") * rounds:
        for contestant in everyone:
            contestant.measure(request)
    for contestant in everyone:
        contestant.close()
    rows = []
    best = {}
    for request in ("train", "infer"):
        name = min(theirs, key=lambda name: theirs[name].median(request))
        best[request] = theirs[name]
        times = [median_and_range(each.seconds[request], 1e3) for each in (ours, theirs[name])]
        rows.append([model, *times, name, f"{ours.speed_up(theirs[name], request):.1f}×"])
    pair = (ours, best["train"])
    # A multiply-add is two operations, and the backward pass has twice as many as the forward pass.
    operations = 6 * case.multiply_adds * case.shape[0]
    costs = [
        " / ".join(f"{each.compile_seconds:.0f}" for each in pair),
        " / ".join(f"{each.gigabytes:.1f}" for each in pair),
        " / ".join(f"{operations / each.median('train') / machine['rate']:.0%}" for each in pair),
        f"{ours.speed_up(one_core[0], 'train'):.2f}×" if one_core else MISSING,
    ]
    print(*rows, costs, file=sys.stderr)  # The tables come only after a quarter of an hour.
    return [*rows, [model, *costs]]


def _start(kind: str, model: str, cores: Sequence[int]) -> Any:
    words = [sys.executable, "-m", "benchmarks.workers", kind, model, json.dumps(cores)]
    # JAX would otherwise take most of a GPU's memory from PyTorch.
    environment = {**os.environ, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    return subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment)


if __name__ == "__main__":
    main()
