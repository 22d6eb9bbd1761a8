"""Compiles every built-in config for a TPU v5e or an A100, without such a device. Nothing is run.

python -m benchmarks.compile tpu|cuda [--configs=ullah_p1dcnn,best] [--signal_gb=4]

The figures are the compiler's estimates. docs/speed.md says how to install the compilers. The command fails if a
config does not fit the device, alone or with as many folds as a run would pack onto it.
"""

import argparse
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import eegjax
from benchmarks.programs import Call, first_call_of
from eegjax.reporting.table import MISSING, Table
from eegjax.runs.plan import RunPlan, make_plan
from eegjax.training.compilation import compile_effort
from eegjax.training.packing import folds_in_memory, is_out_of_memory
from eegjax.training.program import steps_on_one_device

CONFIGS = (
    *("ullah_p1dcnn", "hussein_lstm", "talathi_gru", "birjandtalab_mlp", "abdelhameed_sdcae", "best", "detector"),
    *("unet", "baseline:eegnet", "baseline:shallow", "baseline:deep4", "baseline:conformer"),
)
# These configs also take continuous recordings, on which they do more work than on Bonn.
_ON_SCALP_EEG = ("best", "baseline")
# The memory that JAX can use: nearly all of a TPU v5e's, and 75% of an A100's 40 GiB.
_DEVICE_BYTES = {"tpu": int(15.75 * 2**30), "cuda": int(0.75 * 40 * 2**30)}
_TITLES = {"tpu": "TPU v5e", "cuda": "A100"}


class Estimate(NamedTuple):
    """What the compiler says about one program."""

    seconds: float  # the time that compiling took
    memory: int  # the bytes of arguments, results and temporary arrays
    flops: float | None
    bytes_moved: float | None

    def cells(self, num_folds: int = 1) -> list[str]:
        flops = MISSING if self.flops is None else f"{self.flops / num_folds / 1e9:.3g}"
        moved = MISSING if self.bytes_moved is None else f"{self.bytes_moved / num_folds / 1e6:,.0f}"
        return [f"{self.seconds:.0f}", f"{self.memory / 1e9:.2f}", flops, moved]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=list(_TITLES))
    parser.add_argument("--configs", default=",".join(CONFIGS))
    parser.add_argument("--signal_gb", type=float, default=4, help="the training signal that the device holds")
    arguments = parser.parse_args()
    device = find_device(arguments.target)
    memory = _DEVICE_BYTES[arguments.target]

    rows = []
    too_large = []
    # The models choose their CPU kernels by the default backend, which here is a CPU.
    with mock.patch("jax.default_backend", return_value=device.platform):
        for name in arguments.configs.split(","):
            own_rows, fits = measure(name, device, memory, signal_bytes=int(arguments.signal_gb * 1e9))
            print(*own_rows, sep="\n", file=sys.stderr)
            rows += own_rows
            if not fits:
                too_large.append(name)
    title = f"Compiler's estimates for one {_TITLES[arguments.target]}, with {arguments.signal_gb:g} GB of signal"
    header = ["config", "program", "compile, s", "memory, GB", "GFLOP a fold and step", "MB a fold and step"]
    print(Table(title, header, rows).markdown())
    if too_large:
        raise SystemExit(f"These do not fit the device: {', '.join(too_large)}.")


def find_device(target: str) -> Any:
    """Returns a description of the device, for which JAX can compile."""
    if target == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
    if "A100_TARGET" not in os.environ:
        raise SystemExit("Set A100_TARGET to XLA's description of the GPU. See docs/speed.md.")
    description = Path(os.environ["A100_TARGET"]).read_text()
    return topologies.get_topology_desc("gpu", "cuda", target_config=description, topology="1x1x1").devices[0]


def measure(name: str, device: Any, memory: int, *, signal_bytes: int) -> tuple[list[list[str]], bool]:
    """Returns a row for each of a config's programs, and whether all of them fit in `memory` bytes."""
    data = {"data.dataset": "chbmit"} if name.startswith(_ON_SCALP_EEG) else {}
    # The simulator has too few subjects to split by, and the split does not change the programs.
    plan = make_plan(eegjax.load_config(name, {**data, "data.simulated": True, "split.group": "record"}))
    call = first_call_of(plan)
    try:
        single = training_estimate(call, device, signal_bytes, num_folds=1)
        num_folds = min(len(plan.folds), folds_in_memory(memory - signal_bytes, single.memory - signal_bytes))
        packed = training_estimate(call, device, signal_bytes, num_folds=num_folds) if num_folds > 1 else single
        testing = testing_estimate(plan, call.state.weights, device)
    except jax.errors.JaxRuntimeError as error:
        if not is_out_of_memory(error):
            raise
        return [[name, "does not fit", *[MISSING] * 4]], False
    rows = [
        [name, "1 fold", *single.cells()],
        ["", f"{num_folds} folds", *packed.cells(num_folds)],
        ["", "test", *testing.cells()],
    ]
    return rows, max(single.memory, packed.memory, testing.memory) <= memory


def training_estimate(call: Call, device: Any, signal_bytes: int, *, num_folds: int) -> Estimate:
    """Compiles the steps of one call. The compiler counts the work of a loop's body once, which is one step."""
    call = call._replace(signal=jax.ShapeDtypeStruct((signal_bytes // 4,), np.float32))
    packed = num_folds > 1
    steps = steps_on_one_device(call.program, packed=packed)
    return estimate(steps, device, *call.arguments(num_folds if packed else None))


def testing_estimate(plan: RunPlan, weights: Any, device: Any) -> Estimate:
    assert plan.spec is not None
    pipeline = plan.spec.pipeline
    windows = jax.ShapeDtypeStruct((pipeline.batch_size(), pipeline.length, pipeline.channels), np.float32)
    return estimate(pipeline.probabilities, device, weights, windows)


def estimate(function: Callable[..., Any], device: Any, *arguments: Any) -> Estimate:
    """Compiles a function for arguments of the given shapes."""
    sharding = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), arguments)
    lowered = jax.jit(function).lower(*shapes)
    started = time.perf_counter()
    try:
        with compile_effort(device.platform):
            compiled = lowered.compile()
    except jax.errors.JaxRuntimeError as error:
        if "tile sizes" not in str(error):
            raise
        # Without a GPU to tune on, XLA takes Triton for a product even where that cannot be compiled.
        print("Triton failed, so this program is compiled with cuBLAS alone.", file=sys.stderr)
        started = time.perf_counter()
        compiled = lowered.compile({"xla_gpu_enable_triton_gemm": False})
    seconds = time.perf_counter() - started
    usage: Any = compiled.memory_analysis()
    costs = (compiled.cost_analysis() if device.platform == "tpu" else None) or {}
    return Estimate(
        seconds=seconds,
        memory=usage.argument_size_in_bytes + usage.output_size_in_bytes + usage.temp_size_in_bytes,
        flops=costs.get("flops"),
        bytes_moved=costs.get("bytes accessed"),
    )


if __name__ == "__main__":
    main()
