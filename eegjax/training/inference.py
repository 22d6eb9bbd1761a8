"""Running a compiled function over many examples. Batches are padded to a few sizes, so that little is compiled."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from eegjax.errors import UserError
from eegjax.training.compilation import compile_effort

_VALUES_IN_BATCH = 2**20


def batch_size_for(values: int) -> int:
    """Returns how many examples of this many values to run at once outside training. It is a power of four."""
    return next((size for size in (256, 64, 16, 4) if size * values <= _VALUES_IN_BATCH), 1)


def map_batches(
    function: Callable[[Any], Any], batches: Iterable[Any], min_size: int = 1, name: str = "The function"
) -> Any:
    """Applies a jitted function to each batch, and concatenates the results. Both may be pytrees.

    Each batch is padded to a power of four, and to no less than `min_size` or the batch before it.
    """
    # Each leaf of the results goes into one buffer. Small arrays kept among the large batches would fragment the heap.
    buffers: list[bytearray] = []
    padded_size = min_size
    total = 0
    for batch in batches:
        size = len(jax.tree.leaves(batch)[0])
        padded_size = max(padded_size, next_power_of_four(size))
        with compile_effort(jax.default_backend()):
            leaves, structure = jax.tree.flatten(function(pad(batch, padded_size)))
        buffers = buffers or [bytearray() for _ in leaves]
        for buffer, leaf in zip(buffers, leaves):
            if leaf.shape[:1] != (padded_size,):
                raise UserError(
                    f"{name} must return arrays with the batch first, but for a batch of {padded_size} it returned "
                    f"the shape {leaf.shape}."
                )
            buffer += np.asarray(leaf)[:size].tobytes()
        total += size
    arrays = [
        np.frombuffer(buffer, leaf.dtype).reshape(total, *leaf.shape[1:]) for buffer, leaf in zip(buffers, leaves)
    ]
    return jax.tree.unflatten(structure, arrays)


def next_power_of_four(count: int) -> int:
    """Returns the least power of four that is at least `count`."""
    power = 1
    while power < count:
        power *= 4
    return power


def pad(batch: Any, size: int) -> Any:
    """Pads each array of a batch to `size` rows by repeating its last row."""

    def pad_array(array: np.ndarray) -> np.ndarray:
        if len(array) >= size:
            return array
        return np.concatenate([array, np.repeat(array[-1:], size - len(array), axis=0)])

    return jax.tree.map(pad_array, batch)
