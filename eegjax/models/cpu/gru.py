"""The kernel of the GRU's scan, with a hand-written gradient.

It holds arrays as `(feature, batch)`, so that each gate is one contiguous block, and does all of a step's work while
those arrays are in the cache. A row of ones under the input carries the bias.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from eegjax.models.cpu.xla import sigmoid

Weights = Any  # `gru_classifier.GRUWeights`, which cannot be imported here because that file imports this one


def scan(module: Any, weights: Weights, x: Array, state: Array) -> tuple[Array, Array]:
    """The kernel of `GRU.scan`."""
    return _fast(weights, x, state)


@jax.custom_vjp
def _fast(weights: Weights, x: Array, state: Array) -> tuple[Array, Array]:
    return _forward(weights, x, state)[0]


def _forward(weights: Weights, x: Array, state: Array) -> tuple[tuple[Array, Array], tuple]:
    units = state.shape[-1]
    matrix = jnp.concatenate([weights.recurrent_kernel, weights.kernel, weights.bias[None]]).T
    for_gates, for_candidate = matrix[: 2 * units], matrix[2 * units :]

    def step(h: Array, x_t: Array) -> tuple[Array, tuple]:
        gates = sigmoid(for_gates @ _stack(h, x_t))
        update, reset = gates[:units], gates[units:]
        candidate = jnp.tanh(for_candidate @ _stack(reset * h, x_t))
        new_h = candidate + update * (h - candidate)
        return new_h, (new_h, h, gates, candidate)

    x = x.swapaxes(1, 2)
    state, (outputs, *saved) = lax.scan(step, state.T, x)
    return (outputs.swapaxes(1, 2), state.T), (weights, matrix, x, *saved)


def _stack(h: Array, x_t: Array) -> Array:
    return jnp.concatenate([h, x_t, jnp.ones_like(h[:1])])


def _backward(saved: tuple, cotangents: tuple[Array, Array]) -> tuple[Weights, Array, Array]:
    weights, matrix, *by_step = saved
    d_outputs, d_state = cotangents
    units = d_state.shape[-1]
    from_gates, from_candidate = matrix[: 2 * units, :-1].T, matrix[2 * units :, :-1].T

    def step(carry: tuple, saved_t: tuple) -> tuple[tuple, Array]:
        dh, d_for_gates, d_for_candidate = carry
        d_output, x_t, h, gates, candidate = saved_t
        update, reset = gates[:units], gates[units:]
        dh = dh + d_output
        d_candidate = dh * (1 - update) * (1 - candidate**2)
        via_candidate = from_candidate @ d_candidate
        d_update, d_reset = dh * (h - candidate), via_candidate[:units] * h
        d_gates = jnp.concatenate([d_update * update * (1 - update), d_reset * reset * (1 - reset)])
        via_gates = from_gates @ d_gates
        carry = (
            dh * update + via_candidate[:units] * reset + via_gates[:units],
            d_for_gates + d_gates @ _stack(h, x_t).T,
            d_for_candidate + d_candidate @ _stack(reset * h, x_t).T,
        )
        return carry, via_candidate[units:] + via_gates[units:]

    carry = (d_state.T, jnp.zeros_like(matrix[: 2 * units]), jnp.zeros_like(matrix[2 * units :]))
    (dh, *d_parts), dx = lax.scan(step, carry, (d_outputs.swapaxes(1, 2), *by_step), reverse=True)
    d_matrix = jnp.concatenate(d_parts).T
    d_weights = weights._replace(kernel=d_matrix[units:-1], recurrent_kernel=d_matrix[:units], bias=d_matrix[-1])
    return d_weights, dx.swapaxes(1, 2), dh.T


_fast.defvjp(_forward, _backward)
