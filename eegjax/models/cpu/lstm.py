"""The kernel of the LSTM's scan, with a hand-written gradient.

It concatenates the previous output, the input and a column of ones, so that a step is one matrix product. It saves that
product and recomputes the gates in the backward pass, which is faster than reading them from memory.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from eegjax.models.cpu.xla import sigmoid

State = tuple[Array, Array]
Weights = Any  # `lstm_classifier.LSTMWeights`, which cannot be imported here because that file imports this one


def scan(module: Any, weights: Weights, x: Array, state: State) -> tuple[Array, State]:
    """The kernel of `LSTM.scan`."""
    return _fast(weights, x, state, module.average)


@functools.partial(jax.custom_vjp, nondiff_argnums=(3,))
def _fast(weights: Weights, x: Array, state: State, average: bool) -> tuple[Array, State]:
    return _forward(weights, x, state, average)[0]


def _gates(sums: Array, c: Array, peepholes: Array | None) -> tuple[Array, Array, Array, Array, Array]:
    peep_i, peep_f, peep_o = (0.0, 0.0, 0.0) if peepholes is None else peepholes
    z, i, f, o = jnp.split(sums, 4, -1)
    z, i, f = jnp.tanh(z), sigmoid(i + peep_i * c), sigmoid(f + peep_f * c)
    new_c = z * i + c * f
    return z, i, f, sigmoid(o + peep_o * new_c), new_c


def _forward(weights: Weights, x: Array, state: State, average: bool) -> tuple[tuple[Array, State], tuple]:
    matrix = jnp.concatenate([weights.recurrent_kernel, weights.kernel, weights.bias[None]])

    def step(carry: tuple, x_t: Array) -> tuple[tuple, tuple]:
        c, y, total = carry
        inputs = jnp.concatenate([y, x_t, jnp.ones_like(y[:, :1])], -1)
        sums = inputs @ matrix
        *_, o, new_c = _gates(sums, c, weights.peepholes)
        y = jnp.tanh(new_c) * o
        return (new_c, y, total + y), (y, inputs, sums, c)

    (c, y, total), (outputs, *by_step) = lax.scan(step, (*state, 0 * state[1]), x)
    return (total / len(x) if average else outputs, (c, y)), (weights, *by_step)


def _backward(average: bool, saved: tuple, cotangents: tuple) -> tuple[Weights, Array, State]:
    weights, *by_step = saved
    d_outputs, (dc, dy) = cotangents
    (steps, _, width), units = by_step[0].shape, dc.shape[1]
    peep_i, peep_f, peep_o = (0.0, 0.0, 0.0) if weights.peepholes is None else weights.peepholes
    d_mean = d_outputs / steps if average else None
    # The barriers make XLA copy the small operand of each product, and so use its faster CPU kernel.
    to_outputs = lax.optimization_barrier(weights.recurrent_kernel.T)

    def step(carry: tuple, saved_t: tuple) -> tuple[tuple, Array]:
        dc, dy, d_matrix, d_peepholes = carry
        inputs, sums, c, d_output = saved_t
        z, i, f, o, new_c = _gates(sums, c, weights.peepholes)
        dy = dy + (d_mean if average else d_output)
        squashed = jnp.tanh(new_c)
        do = dy * squashed * o * (1 - o)
        dc = dc + dy * o * (1 - squashed**2) + do * peep_o
        di, df = dc * z * i * (1 - i), dc * c * f * (1 - f)
        d_sums = jnp.concatenate([dc * i * (1 - z**2), di, df, do], -1)
        d_peepholes = (d_peepholes[0] + di * c, d_peepholes[1] + df * c, d_peepholes[2] + do * new_c)
        dc = dc * f + di * peep_i + df * peep_f
        d_matrix = d_matrix + lax.optimization_barrier(inputs.T) @ d_sums
        return (dc, d_sums @ to_outputs, d_matrix, d_peepholes), d_sums @ weights.kernel.T

    carry = (dc, dy, jnp.zeros((width, 4 * units), dc.dtype), (jnp.zeros_like(dc),) * 3)
    (dc, dy, d_matrix, d_peepholes), dx = lax.scan(
        step, carry, (*by_step, None if average else d_outputs), reverse=True
    )
    peepholes = None if weights.peepholes is None else jnp.stack(d_peepholes).sum(1)
    d_weights = weights._replace(
        kernel=d_matrix[units:-1], recurrent_kernel=d_matrix[:units], bias=d_matrix[-1], peepholes=peepholes
    )
    return d_weights, dx, (dc, dy)


_fast.defvjp(_forward, _backward)
