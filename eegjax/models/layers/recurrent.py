"""Recurrent layers on (batch, time, feature), with Keras's default initialisers."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from eegjax.models.layers import gru_scan, lstm_scan
from eegjax.models.layers.forms import use_cpu_form


class LSTM(nn.Module):
    """An LSTM with optional peepholes (Greff et al. 2017). Gates are ordered z, i, f, o.

    Returns the outputs, or their mean over time if `average`, and the state (cell, output).
    """

    features: int
    peepholes: bool = True
    average: bool = False
    cpu_form: bool | None = None

    @nn.compact
    def __call__(self, x: Array, state: tuple[Array, Array] | None = None) -> tuple[Array, tuple[Array, Array]]:
        units = self.features
        weights = lstm_scan.Weights(
            self.param("kernel", nn.initializers.glorot_uniform(), (x.shape[-1], 4 * units)),
            self.param("recurrent_kernel", nn.initializers.orthogonal(), (units, 4 * units)),
            self.param("bias", lambda _: jnp.repeat(jnp.array([0.0, 0.0, 1.0, 0.0]), units)),
            self.param("peepholes", nn.initializers.zeros, (3, units)) if self.peepholes else None,
        )
        if state is None:
            state = (jnp.zeros((x.shape[0], units), x.dtype), jnp.zeros((x.shape[0], units), x.dtype))
        x, state = _promoted(weights, x, state)
        scan = lstm_scan.fast if use_cpu_form(self.cpu_form) else lstm_scan.plain
        outputs, state = scan(weights, x.swapaxes(0, 1), (state[0], state[1]), self.average)
        return (outputs if self.average else outputs.swapaxes(0, 1)), state


class GRU(nn.Module):
    """The GRU of Cho et al. (2014): the reset gate acts before the recurrent product, one bias a gate.

    Gates are ordered update, reset, candidate, and the update gate is the share of the old state that
    is kept. Returns the outputs and the last of them, which is the state. `projection` puts a linear
    layer of that width in front, merged into the input weights so that it costs nothing at each step.
    """

    features: int
    projection: int | None = None
    cpu_form: bool | None = None

    @nn.compact
    def __call__(self, x: Array, state: Array | None = None) -> tuple[Array, Array]:
        units = self.features
        glorot, zeros = nn.initializers.glorot_uniform(), nn.initializers.zeros
        kernel = self.param("kernel", glorot, (self.projection or x.shape[-1], 3 * units))
        recurrent_kernel = self.param("recurrent_kernel", nn.initializers.orthogonal(), (units, 3 * units))
        bias = self.param("bias", zeros, (3 * units,))
        if self.projection:
            bias = bias + self.param("projection_bias", zeros, (self.projection,)) @ kernel
            kernel = self.param("projection_kernel", glorot, (x.shape[-1], self.projection)) @ kernel
        weights = gru_scan.Weights(kernel, recurrent_kernel, bias)
        if state is None:
            state = jnp.zeros((x.shape[0], units), x.dtype)
        x, state = _promoted(weights, x, state)
        scan = gru_scan.fast if use_cpu_form(self.cpu_form) else gru_scan.plain
        outputs, state = scan(weights, x.swapaxes(0, 1), state)
        return outputs.swapaxes(0, 1), state


class Bidirectional(nn.Module):
    """Runs one layer forwards in time and one backwards, and concatenates their outputs."""

    forward: nn.Module
    backward: nn.Module

    def __call__(self, x: Array, state: tuple[Any, Any] = (None, None)) -> tuple[Array, tuple[Any, Any]]:
        ahead, forward_state = self.forward(x, state[0])
        behind, backward_state = self.backward(jnp.flip(x, 1), state[1])
        if behind.ndim == 3:
            behind = jnp.flip(behind, 1)
        return jnp.concatenate([ahead, behind], -1), (forward_state, backward_state)


def _promoted(weights: Any, x: Array, state: Any) -> tuple[Array, Any]:
    """A scan's state must keep its type, so all take the widest, as with bfloat16 input and float32 weights."""
    dtype = jnp.result_type(*jax.tree.leaves(weights), x)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), (x, state))
