"""Running a function over batches of windows, in few compiled shapes."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax import Array

from eegjax.training.pipeline import Pipeline, Weights

_MOST_DEVICES = 4  # reading cannot keep more busy


def map_batches(function: Callable[[np.ndarray], Array], batches: Iterable[np.ndarray]) -> np.ndarray:
    """Joins `function` of each batch, padded to a power of four that is no less than the batch before it."""
    # One buffer: small arrays kept among the large batches would stop the allocator from reusing their space.
    joined, padded_size = bytearray(), 1
    for batch in batches:
        padded_size = max(padded_size, 4 ** (((len(batch) - 1).bit_length() + 1) // 2))
        result = np.asarray(function(_padded(batch, padded_size)))[: len(batch)]
        joined += result.tobytes()
    return np.frombuffer(joined, result.dtype).reshape(-1, *result.shape[1:])


def windows_in_round(pipeline: Pipeline, channels: int) -> int:
    return len(_devices()) * pipeline.batch_size(channels)


def probabilities_in_rounds(pipeline: Pipeline, weights: Weights, windows: np.ndarray) -> np.ndarray:
    """`Pipeline.probabilities`, with a whole batch on each device however few the windows are."""
    devices, size = _devices(), windows_in_round(pipeline, windows.shape[2])
    results: list[Array] = []
    for first in range(0, len(windows), size):
        batches = _padded(windows[first : first + size], size).reshape(len(devices), -1, *windows.shape[1:])
        results.append(_on_each(pipeline, devices)(weights, batches))
        # The next round is laid out while this one runs, and no more than that.
        jax.block_until_ready(results[-2:-1])
    return np.concatenate([np.asarray(each).reshape(size, *each.shape[2:]) for each in results])[: len(windows)]


def _devices() -> tuple[Any, ...]:
    return tuple(jax.local_devices()[:_MOST_DEVICES])


@functools.lru_cache(maxsize=32)
def _on_each(pipeline: Pipeline, devices: tuple[Any, ...]) -> Callable[..., Array]:
    return jax.pmap(pipeline.probabilities, in_axes=(None, 0), devices=devices)


def _padded(batch: np.ndarray, size: int) -> np.ndarray:
    return np.concatenate([batch, np.repeat(batch[-1:], size - len(batch), 0)]) if len(batch) < size else batch
