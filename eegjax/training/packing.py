"""Several folds on each device: `vmap` inside `pmap`, and how many of them fit."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from eegjax.training.memory import device_bytes
from eegjax.training.step import Plan, Program, State

_MOST_FOLDS = 32
_USABLE_SHARE = 0.6  # of what the signal leaves, since the allocator fragments and testing needs room too


def on_one_device(program: Program, *, packed: bool, own_arrays: bool = False) -> Callable[..., Any]:
    """`Program.run`, or if `packed` that of several folds at once."""
    return jax.vmap(program.run, in_axes=(0, 0 if own_arrays else None, 0)) if packed else program.run


@functools.lru_cache(maxsize=32)
def parallel(program: Program, devices: tuple[Any, ...], *, packed: bool, own_arrays: bool) -> Callable[..., Any]:
    """The maps have no axis name, so no statistic can cross folds."""
    run = on_one_device(program, packed=packed, own_arrays=own_arrays)
    return jax.pmap(run, in_axes=(0, 0 if own_arrays else None, 0), devices=devices)


def fitting_folds(program: Program, state: State, plan: Plan, device: Any, taken: int) -> int:
    """How many folds to put on a device of which the signal has `taken` bytes. A CPU gains nothing from more."""
    memory = device_bytes(device)
    if not memory:
        return 1
    pipeline = program.pipeline
    window = np.zeros(pipeline.feature_shape if program.precomputed else (pipeline.length, pipeline.channels), "f")
    lowered = jax.jit(program.run).lower(state, window, plan._replace(starts=np.zeros(plan.starts.shape, np.int32)))
    # Under vmap a convolution becomes a grouped one, whose gradient is slow on CUDA.
    if "stablehlo.convolution" in lowered.as_text() or not (usage := lowered.compile().memory_analysis()):
        return 1
    each = usage.temp_size_in_bytes + usage.argument_size_in_bytes + usage.output_size_in_bytes
    return int(np.clip(_USABLE_SHARE * (memory - taken) // each, 1, _MOST_FOLDS))
