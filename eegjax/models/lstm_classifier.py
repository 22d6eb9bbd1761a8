"""The peephole LSTM of Hussein, Palangi, Ward and Wang (2019), Algorithm 1 and Equations B.1 to B.10."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from eegjax import ops
from eegjax.errors import UserError
from eegjax.models.layers.checks import check_windows

_GLOROT = nn.initializers.glorot_uniform()

LSTMState = tuple[Array, Array]  # the cell and the output


def lstm_cell(sums: Array, state: LSTMState, peepholes: tuple[Any, Any, Any]) -> LSTMState:
    """Takes one step of Equations B.1 to B.10, given the weighted sums of the input and the last output.

    Args:
        sums: The sums for the block input and the input, forget and output gates, of shape `(batch, 4 × unit)`.
        state: The cell and the output, each of shape `(batch, unit)`.
        peepholes: The weights from the cell to the three gates. They are zeros in a layer without peepholes.

    Returns:
        The new cell and output.

    Example:
        >>> cell, output = lstm_cell(jnp.zeros((1, 4)), (jnp.ones((1, 1)), jnp.zeros((1, 1))), (0, 0, 0))
        >>> cell.tolist()
        [[0.5]]
    """
    cell, _ = state
    block_sum, input_sum, forget_sum, output_sum = jnp.split(sums, 4, axis=-1)
    peep_input, peep_forget, peep_output = peepholes
    input_gate = nn.sigmoid(input_sum + peep_input * cell)
    forget_gate = nn.sigmoid(forget_sum + peep_forget * cell)
    cell = jnp.tanh(block_sum) * input_gate + cell * forget_gate
    output_gate = nn.sigmoid(output_sum + peep_output * cell)
    return cell, jnp.tanh(cell) * output_gate


class LSTM(nn.Module):
    """An LSTM layer with optional peepholes (Greff et al. 2017), initialised as in Keras.

    Attributes:
        features: The number of units.
        peepholes: Whether the gates see the cell.
        average: Whether to return the mean of the outputs over time, and not each of them.
        cpu_form: Whether the operations take their forms for a CPU. By default that follows the device.
        cell: A function like `lstm_cell`.

    Example:
        >>> (outputs, (cell, last)), variables = LSTM(4).init_with_output(jax.random.key(0), jnp.zeros((2, 10, 3)))
        >>> outputs.shape, cell.shape
        ((2, 10, 4), (2, 4))
    """

    features: int
    peepholes: bool = True
    average: bool = False
    cpu_form: bool | None = None
    cell: Callable[..., LSTMState] = lstm_cell

    @nn.compact
    def __call__(self, x: Array, state: LSTMState | None = None) -> tuple[Array, LSTMState]:
        """Maps `(batch, time, feature)` to the outputs and the final (cell, output). The default state is zero."""
        check_windows(x)
        batch, _, in_features = x.shape
        units = self.features
        forget_bias_of_one = jnp.repeat(jnp.array([0, 0, 1, 0], jnp.float32), units)
        kernel = self.param("kernel", _GLOROT, (in_features, 4 * units))
        recurrent_kernel = self.param("recurrent_kernel", nn.initializers.orthogonal(), (units, 4 * units))
        bias = self.param("bias", lambda _: forget_bias_of_one)
        peepholes: tuple[Any, ...] = (0.0, 0.0, 0.0)
        if self.peepholes:
            # With a copy for each window, their gradient is summed over the batch once, and not in every step.
            rows = self.param("peepholes", nn.initializers.zeros, (3, units))
            peepholes = tuple(jnp.broadcast_to(row, (batch, units)) for row in rows)
        zeros = jnp.zeros((batch, units))
        return ops.recurrent(
            cells=[lambda sums, state: self.cell(sums, state, peepholes)],
            weights=[(kernel, recurrent_kernel, bias)],
            x=x,
            state=(zeros, zeros) if state is None else tuple(state),
            average=self.average,
            cpu_form=self.cpu_form,
        )


class LSTMClassifier(nn.Module):
    """An LSTM, a linear layer, the mean over time, and a softmax classifier.

    Attributes:
        num_classes: The number of classes.
        segment: The samples that the LSTM reads in one step, which the paper calls L.
        units: The width of the LSTM.
        dense: The width of the linear layer.
        peepholes: Whether the LSTM has peepholes.
        cpu_form: Whether the operations take their forms for a CPU. By default that follows the device.
        cell: A function like `lstm_cell`.

    Example:
        >>> model = LSTMClassifier(num_classes=3, segment=16)
        >>> logits, variables = model.init_with_output(jax.random.key(0), jnp.zeros((4, 512, 1)))
        >>> logits.shape
        (4, 3)
    """

    num_classes: int
    segment: int = 2
    units: int = 80
    dense: int = 50
    peepholes: bool = True
    cpu_form: bool | None = None
    cell: Callable[..., LSTMState] = lstm_cell

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Array:
        """Maps windows `(batch, time, channel)` to logits `(batch, class)`."""
        check_windows(x)
        batch, samples, channels = x.shape
        if not 1 <= self.segment <= samples:
            raise UserError(f"model.segment is {self.segment}, but must be from 1 to the window's {samples}.")
        steps = samples // self.segment
        x = x[:, : steps * self.segment].reshape(batch, steps, self.segment * channels)
        # The paper applies the dense layer at every step. It is linear, so applying it once to the mean is the same.
        x, _ = LSTM(self.units, peepholes=self.peepholes, average=True, cpu_form=self.cpu_form, cell=self.cell)(x)
        x = nn.Dense(self.dense, kernel_init=_GLOROT)(x)
        return nn.Dense(self.num_classes, kernel_init=_GLOROT)(x)
