"""The scan of a recurrent layer, for any cell."""

from collections.abc import Callable, Sequence
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from eegjax.ops.cpu import on_cpu, transposed

_WIDE_INPUT = 16  # A narrower input costs less to copy beside the state than to give a product of its own.


def recurrent(
    cells: Sequence[Callable[[Array, Any], Any]],
    weights: Sequence[Sequence[Array]],
    x: Array,
    state: Any,
    *,
    average: bool = False,
    cpu_form: bool | None = None,
) -> tuple[Array, Any]:
    """Runs a recurrence over time. This does the matrix products and the loop, and a cell does all the rest.

    In each step, each cell in turn gets `sums = x_t @ kernel + h @ recurrent_kernel + bias`, where `h` is the last
    array of the state. An LSTM has one cell. A GRU has two, because its second product depends on its first.

    Args:
        cells: Functions `cell(sums, state)`, which return the new state. They may close over other parameters.
        weights: The `(kernel, recurrent_kernel, bias)` of each cell.
        x: The input, of shape `(batch, time, feature)`.
        state: An array or a tuple of arrays, with the batch first. After a step, its last array is the step's output.
        average: Whether to return the mean of the outputs over time, and not each of them.
        cpu_form: Whether to use the form for a CPU, which saves only the sums and recomputes the cells.

    Returns:
        The outputs, of shape `(batch, time, unit)`, and the last state.

    Example:
        >>> weights = (jnp.ones((3, 4)), jnp.eye(4), jnp.zeros(4))
        >>> cell = lambda sums, h: jnp.tanh(sums)
        >>> outputs, state = recurrent([cell], [weights], jnp.ones((2, 9, 3)), state=jnp.ones((2, 4)))
        >>> outputs.shape
        (2, 9, 4)
    """
    chex.assert_rank(x, 3, custom_message="x must be (batch, time, feature)")
    # A scan's state must keep its type, so everything is cast to the widest one.
    dtype = jnp.result_type(float, x, *jax.tree.leaves(weights))
    weights, x, state = jax.tree.map(lambda array: jnp.asarray(array, dtype), (weights, x, state))
    is_fast = on_cpu(cpu_form)
    matrices = [jnp.concatenate([recurrent_kernel, kernel, bias[None]]) for kernel, recurrent_kernel, bias in weights]
    transposes = [(transposed(recurrent_kernel), transposed(kernel)) for kernel, recurrent_kernel, _ in weights]

    def step(carry: tuple[Any, Any], x_t: Array) -> tuple[tuple[Any, Any], Any]:
        state, total = carry
        for cell, matrix, transpose in zip(cells, matrices, transposes, strict=True):
            h = jax.tree.leaves(state)[-1]
            sums = _product(h, x_t, matrix, transpose) if is_fast else _sums(h, x_t, matrix)
            state = cell(checkpoint_name(sums, "sums"), state)
        output = jax.tree.leaves(state)[-1]
        return ((state, total + output), None) if average else ((state, None), output)

    policy = jax.checkpoint_policies.save_only_these_names("sums")
    total = jnp.zeros_like(jax.tree.leaves(state)[-1]) if average else None
    body = jax.checkpoint(step, prevent_cse=False, policy=policy) if is_fast else step
    (state, total), outputs = lax.scan(body, (state, total), x.swapaxes(0, 1))
    return (total / x.shape[1] if average else outputs.swapaxes(0, 1)), state


def _sums(h: Array, x_t: Array, matrix: Array) -> Array:
    """Multiplies the state, the input and a one with the rows of `matrix`."""
    units = h.shape[1]
    if x_t.shape[1] < _WIDE_INPUT:
        return jnp.concatenate([h, x_t, jnp.ones_like(h[:, :1])], axis=1) @ matrix
    return h @ matrix[:units] + x_t @ matrix[units:-1] + matrix[-1]


@jax.custom_vjp
def _product(h: Array, x_t: Array, matrix: Array, transposes: tuple[Array, Array]) -> Array:
    """Computes the sums. Their gradient uses `transposes` of the two kernels, which are made outside the loop."""
    return _sums(h, x_t, matrix)


def _product_backward(saved: tuple, d_sums: Array) -> tuple[Array, Array, Array, None]:
    h, x_t, (to_state, to_input) = saved
    inputs = lax.optimization_barrier(jnp.concatenate([transposed(h), transposed(x_t), jnp.ones_like(h.T[:1])]))
    return d_sums @ to_state, d_sums @ to_input, inputs @ d_sums, None


_product.defvjp(lambda h, x_t, matrix, others: (_sums(h, x_t, matrix), (h, x_t, others)), _product_backward)
