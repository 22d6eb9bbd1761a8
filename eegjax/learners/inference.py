"""Running a pipeline on several devices at once, for long recordings."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from eegjax.learners.pipeline import Pipeline, Weights
from eegjax.training.compilation import compile_effort
from eegjax.training.inference import pad

_MAX_DEVICES = 4  # Reading a file cannot keep more devices busy.


def windows_on_all_devices(pipeline: Pipeline, channels: int) -> int:
    """Returns how many windows `parallel_probabilities` runs at once."""
    return len(_devices()) * pipeline.batch_size(channels)


def replicate(weights: Weights) -> Weights:
    """Puts a copy of the weights on each device that `parallel_probabilities` uses."""
    mesh = Mesh(np.array(_devices()), "devices")
    return jax.device_put(weights, NamedSharding(mesh, PartitionSpec()))


def parallel_probabilities(pipeline: Pipeline, weights: Weights, windows: np.ndarray) -> np.ndarray:
    """Computes `Pipeline.probabilities` with one full batch on each device, however few the windows are.

    Weights that come from `replicate` are not copied to the devices again in each call.
    """
    devices = _devices()
    size = windows_on_all_devices(pipeline, windows.shape[2])
    results: list[Array] = []
    for first in range(0, len(windows), size):
        batches = pad(windows[first : first + size], size).reshape(len(devices), -1, *windows.shape[1:])
        with compile_effort(jax.default_backend()):
            results.append(_pmapped_probabilities(pipeline, devices)(weights, batches))
        # Waiting for the previous call lets the host prepare one call ahead, and no more.
        jax.block_until_ready(results[-2:-1])
    merged = [np.asarray(result).reshape(size, *result.shape[2:]) for result in results]
    return np.concatenate(merged)[: len(windows)]


def _devices() -> tuple[Any, ...]:
    return tuple(jax.local_devices()[:_MAX_DEVICES])


@functools.lru_cache(maxsize=32)
def _pmapped_probabilities(pipeline: Pipeline, devices: tuple[Any, ...]) -> Callable[..., Array]:
    return jax.pmap(pipeline.probabilities, in_axes=(None, 0), devices=devices)
