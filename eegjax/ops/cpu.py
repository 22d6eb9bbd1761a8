"""Small helpers that steer XLA's CPU compiler towards its faster code."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax


def on_cpu(cpu_form: bool | None = None) -> bool:
    """Returns `cpu_form` if it is set, and otherwise whether programs are compiled for a CPU."""
    return jax.default_backend() == "cpu" if cpu_form is None else cpu_form


def is_sharded() -> bool:
    """Returns whether a mesh shares the batch. A form that merges the batch into a later axis would undo that."""
    mesh = jax.sharding.get_abstract_mesh()
    return any(mesh.shape[axis] > 1 for axis in mesh.auto_axes)


def as_floats(*arrays: Array) -> list[Array]:
    """Converts arrays to their common floating type, as Flax's layers do."""
    dtype = jnp.result_type(float, *arrays)
    return [jnp.asarray(array, dtype) for array in arrays]


def transposed(matrix: Array) -> Array:
    """Returns a transposed copy. XLA's product with a transposed operand is several times slower than copying it."""
    return lax.optimization_barrier(matrix.T)


def materialize(x: Array) -> Array:
    """Returns `x`, and makes XLA compute it only once. On a CPU, XLA would recompute it inside each of its users."""
    if not on_cpu():
        return x
    # XLA drops a barrier before it fuses operations, but the operand of a branch has to be in memory.
    return lax.cond(lax.optimization_barrier(True), lambda x: x, jnp.zeros_like, x)


def map_in_cache(function: Callable[[Array], Array], windows: Array, group_size: int | None) -> Array:
    """Returns `function(windows)`. On a CPU it takes `group_size` at a time, so that their work stays in the cache."""
    count = windows.shape[0]
    # In an export, the number of windows is a symbol and not an integer.
    if not (on_cpu() and group_size and isinstance(count, int) and count > group_size and count % group_size == 0):
        return function(windows)
    groups = windows.reshape(-1, group_size, *windows.shape[1:])
    results = lax.map(lambda group: function(materialize(group)), groups)
    return results.reshape(count, *results.shape[2:])
