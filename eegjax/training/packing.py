"""Estimating how many folds can be packed onto one device, with `vmap` inside `pmap`."""

from typing import Any

import jax
import numpy as np

from eegjax.training.memory import device_bytes
from eegjax.training.program import FoldInputs, Program, StepInputs

_MAX_FOLDS = 32
# Only this fraction of the free memory is planned for, because the allocator fragments and testing needs room too.
_USABLE_FRACTION = 0.6


def folds_that_fit(
    program: Program, state: Any, fold: FoldInputs, inputs: StepInputs, *, device: Any, signal_bytes: int
) -> int:
    """Estimates how many folds fit on a device beside the signal, from the compiler's figures for one fold."""
    memory = device_bytes(device)
    if not memory:
        return 1
    one_example = np.zeros(program.slices.shape, np.float32).ravel() if program.slices else None
    lowered = jax.jit(program.run).lower(state, fold, one_example, inputs)
    # Under vmap, the GPU's compiler turns a convolution's gradients into grouped forward convolutions, and so gives up
    # cuDNN's kernels for gradients. The TPU's compiler has no such trouble.
    if device.platform == "gpu" and "stablehlo.convolution" in lowered.as_text():
        return 1
    usage = lowered.compile().memory_analysis()
    if not usage:
        return 1
    bytes_per_fold = usage.temp_size_in_bytes + usage.argument_size_in_bytes + usage.output_size_in_bytes
    return folds_in_memory(memory - signal_bytes, bytes_per_fold)


def folds_in_memory(free_bytes: int, bytes_per_fold: int) -> int:
    """Returns how many folds to pack into a device's free memory."""
    return int(np.clip(_USABLE_FRACTION * free_bytes // bytes_per_fold, 1, _MAX_FOLDS))


def is_out_of_memory(error: Exception) -> bool:
    """Returns whether XLA raised `error` because a program did not fit, while compiling or while running it."""
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()
