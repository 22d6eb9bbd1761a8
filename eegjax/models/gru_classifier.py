"""The stateful GRU of Talathi (2017), Table 1."""

import functools
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from eegjax import ops
from eegjax.models.layers.checks import check_windows
from eegjax.models.output import Output

_GLOROT = nn.initializers.glorot_uniform()


def gru_gates(sums: Array, h: Array) -> tuple[Array, Array, Array]:
    """Takes the first half of a GRU's step: Equations 5 and 6 of Cho et al. (2014).

    Args:
        sums: The weighted sums for the update and reset gates, of shape `(batch, 2 × unit)`.
        h: The state, of shape `(batch, unit)`.

    Returns:
        What `gru_cell` gets. The last array is the one that the candidate's recurrent kernel multiplies.

    Example:
        >>> gru_gates(jnp.zeros((1, 2)), jnp.ones((1, 1)))[-1].tolist()
        [[0.5]]
    """
    update, reset = jnp.split(nn.sigmoid(sums), 2, axis=-1)
    return h, update, reset * h


def gru_cell(sums: Array, gated: tuple[Array, Array, Array]) -> Array:
    """Takes the second half of a GRU's step: Equations 7 and 8 of Cho et al. (2014).

    Args:
        sums: The weighted sums for the candidate, of shape `(batch, unit)`.
        gated: What `gru_gates` returned.

    Returns:
        The new state.

    Example:
        >>> gru_cell(jnp.zeros((1, 1)), gru_gates(jnp.zeros((1, 2)), jnp.ones((1, 1)))).tolist()
        [[0.5]]
    """
    h, update, _ = gated
    return update * h + (1 - update) * jnp.tanh(sums)


class GRU(nn.Module):
    """The GRU layer of Cho et al. (2014), initialised as in Keras.

    Unlike in `nn.GRUCell`, the reset gate acts before the recurrent product, and each gate has one bias.

    Attributes:
        features: The number of units.
        projection: The width of a linear layer in front. It is merged into the input weights, so it costs nothing at
            each step.
        cpu_form: Whether the operations take their forms for a CPU. By default that follows the device.
        projection_init: The initialiser of that linear layer.
        gates: A function like `gru_gates`.
        cell: A function like `gru_cell`.

    Example:
        >>> (outputs, state), variables = GRU(4).init_with_output(jax.random.key(0), jnp.zeros((2, 10, 3)))
        >>> outputs.shape, state.shape
        ((2, 10, 4), (2, 4))
    """

    features: int
    projection: int | None = None
    cpu_form: bool | None = None
    projection_init: nn.initializers.Initializer = _GLOROT
    gates: Callable[..., Any] = gru_gates
    cell: Callable[..., Array] = gru_cell

    @nn.compact
    def __call__(self, x: Array, state: Array | None = None) -> tuple[Array, Array]:
        """Maps `(batch, time, feature)` to the outputs and the final state. The default state is zero."""
        check_windows(x)
        batch, _, in_features = x.shape
        units = self.features
        kernel = self.param("kernel", _GLOROT, (self.projection or in_features, 3 * units))
        recurrent_kernel = self.param("recurrent_kernel", nn.initializers.orthogonal(), (units, 3 * units))
        bias = self.param("bias", nn.initializers.zeros, (3 * units,))
        if self.projection:
            bias = bias + self.param("projection_bias", nn.initializers.zeros, (self.projection,)) @ kernel
            kernel = self.param("projection_kernel", self.projection_init, (in_features, self.projection)) @ kernel
        # The last axis of each holds the update gate, the reset gate and the candidate.
        weights = (kernel, recurrent_kernel, bias)
        for_gates = [each[..., : 2 * units] for each in weights]
        for_candidate = [each[..., 2 * units :] for each in weights]
        return ops.recurrent(
            cells=[self.gates, self.cell],
            weights=[for_gates, for_candidate],
            x=x,
            state=jnp.zeros((batch, units)) if state is None else state,
            cpu_form=self.cpu_form,
        )


class GRUClassifier(nn.Module):
    """Two GRUs with a linear layer between them. It classifies the last output of each chunk, and returns its state.

    Attributes:
        num_classes: The number of classes.
        units: The width of each layer.
        cpu_form: Whether the operations take their forms for a CPU. By default that follows the device.
        normal_init: Whether the dense layers start from a normal Glorot draw, as in the author's code, and not from a
            uniform one.
        gates: A function like `gru_gates`.
        cell: A function like `gru_cell`.

    Example:
        >>> model = GRUClassifier(num_classes=3, units=8)
        >>> output, variables = model.init_with_output(jax.random.key(0), jnp.zeros((4, 80, 1)))
        >>> model.apply(variables, jnp.zeros((4, 80, 1)), state=output.state).logits.shape
        (4, 3)
    """

    num_classes: int
    units: int = 100
    cpu_form: bool | None = None
    normal_init: bool = False
    gates: Callable[..., Any] = gru_gates
    cell: Callable[..., Array] = gru_cell

    @nn.nowrap
    def initial_state(self, batch_size: int) -> tuple[Array, Array]:
        """Returns the state at the start of a window: zeros of shape `(batch_size, units)` for each GRU."""
        zeros = jnp.zeros((batch_size, self.units), jnp.float32)
        return zeros, zeros

    @nn.compact
    def __call__(self, x: Array, train: bool = False, state: tuple[Array, Array] | None = None) -> Output:
        """Maps a chunk `(batch, time, channel)` and the state before it to logits and the state after it."""
        check_windows(x)
        first_state, second_state = self.initial_state(x.shape[0]) if state is None else state
        layer = functools.partial(GRU, self.units, cpu_form=self.cpu_form, gates=self.gates, cell=self.cell)
        x, first_state = layer()(x, first_state)
        dense_init = nn.initializers.glorot_normal() if self.normal_init else _GLOROT
        _, second_state = layer(projection=self.units, projection_init=dense_init)(x, second_state)
        logits = nn.Dense(self.num_classes, kernel_init=dense_init)(second_state)
        return Output(logits, state=(first_state, second_state))
