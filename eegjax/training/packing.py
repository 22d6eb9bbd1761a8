"""Packing several folds onto each device, with `vmap` inside `pmap`, and estimating how many of them fit."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from eegjax.learners.step import TrainSpec, TrainState
from eegjax.training.memory import device_bytes

_MAX_FOLDS = 32
# Only this fraction of the free memory is planned for, because the allocator fragments and testing needs room too.
_USABLE_FRACTION = 0.6


def steps_on_one_device(spec: TrainSpec, *, packed: bool, signal_per_fold: bool = False) -> Callable[..., Any]:
    """Returns `spec.run`. If `packed`, it is mapped over a leading axis of folds."""
    if not packed:
        return spec.run
    signal_axis = 0 if signal_per_fold else None
    return jax.vmap(functools.partial(spec.run, vmapped=True), in_axes=(0, signal_axis, 0))


@functools.lru_cache(maxsize=32)
def parallel_steps(
    spec: TrainSpec, devices: tuple[Any, ...], *, packed: bool, signal_per_fold: bool
) -> Callable[..., Any]:
    """Returns `steps_on_one_device` mapped over devices. The axes have no names, so no statistic can cross folds."""
    run = steps_on_one_device(spec, packed=packed, signal_per_fold=signal_per_fold)
    signal_axis = 0 if signal_per_fold else None
    return jax.pmap(run, in_axes=(0, signal_axis, 0), devices=devices)


def folds_that_fit(spec: TrainSpec, state: TrainState, steps: int, device: Any, signal_bytes: int) -> int:
    """Estimates how many folds fit on a device beside the signal, from the compiler's figures for one fold."""
    memory = device_bytes(device)
    if not memory:
        return 1
    lowered = jax.jit(spec.run).lower(state, np.zeros(spec.window_shape, np.float32), spec.example_inputs(steps))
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
