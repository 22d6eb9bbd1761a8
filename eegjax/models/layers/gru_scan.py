"""The GRU recurrence over (time, batch, feature): the plain form, and one with a hand-written gradient."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from eegjax.models.layers.forms import sigmoid


class Weights(NamedTuple):
    kernel: Array
    recurrent_kernel: Array
    bias: Array


def plain(weights: Weights, x: Array, state: Array) -> tuple[Array, Array]:
    """Equations 5–8 of Cho et al. (2014)."""
    u_update, u_reset, u_candidate = jnp.split(weights.recurrent_kernel, 3, -1)

    def step(h: Array, projected: Array) -> tuple[Array, Array]:
        x_update, x_reset, x_candidate = jnp.split(projected, 3, -1)
        update = jax.nn.sigmoid(x_update + h @ u_update)
        reset = jax.nn.sigmoid(x_reset + h @ u_reset)
        h = update * h + (1 - update) * jnp.tanh(x_candidate + (reset * h) @ u_candidate)
        return h, h

    state, outputs = lax.scan(step, state, x @ weights.kernel + weights.bias)
    return outputs, state


# The fast form holds (feature, batch), so each gate is one contiguous block, and does all of a step's
# work while its arrays are in the cache. A row of ones under the input carries the bias.


@jax.custom_vjp
def fast(weights: Weights, x: Array, state: Array) -> tuple[Array, Array]:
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
    return (outputs.swapaxes(1, 2), state.T), (matrix, x, *saved)


def _stack(h: Array, x_t: Array) -> Array:
    return jnp.concatenate([h, x_t, jnp.ones_like(h[:1])])


def _backward(saved: tuple, cotangents: tuple[Array, Array]) -> tuple[Weights, Array, Array]:
    matrix, *by_step = saved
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
    return Weights(d_matrix[units:-1], d_matrix[:units], d_matrix[-1]), dx.swapaxes(1, 2), dh.T


fast.defvjp(_forward, _backward)
