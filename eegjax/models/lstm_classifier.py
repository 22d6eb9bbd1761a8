"""The peephole LSTM of Hussein, Palangi, Ward and Wang (2019), Algorithm 1 and Equations B.1 to B.10."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from eegjax.errors import UserError
from eegjax.models.cpu import with_cpu_kernel

_GLOROT = nn.initializers.glorot_uniform()

LSTMState = tuple[Array, Array]  # the cell and the output


class LSTMWeights(NamedTuple):
    """The last axis holds the block input, the input gate, the forget gate and the output gate, in that order."""

    kernel: Array
    recurrent_kernel: Array
    bias: Array
    peepholes: Array | None  # (3, units): from the cell to the input, forget and output gates


class LSTM(nn.Module):
    """An LSTM layer with optional peepholes (Greff et al. 2017), initialised as in Keras.

    Attributes:
        features: The number of units.
        peepholes: Whether the gates see the cell.
        average: Whether to return the mean of the outputs over time, and not each of them.
        cpu_form: Whether to use the CPU kernel. By default it is used on a CPU.

    Example:
        >>> (outputs, (cell, last)), variables = LSTM(4).init_with_output(jax.random.key(0), jnp.zeros((2, 10, 3)))
        >>> outputs.shape, cell.shape
        ((2, 10, 4), (2, 4))
    """

    features: int
    peepholes: bool = True
    average: bool = False
    cpu_form: bool | None = None

    @nn.compact
    def __call__(self, x: Array, state: LSTMState | None = None) -> tuple[Array, LSTMState]:
        """Maps `(batch, time, feature)` to the outputs and the final (cell, output). The default state is zero."""
        batch, _, in_features = x.shape
        units = self.features
        forget_bias_of_one = jnp.repeat(jnp.array([0, 0, 1, 0], jnp.float32), units)
        weights = LSTMWeights(
            kernel=self.param("kernel", _GLOROT, (in_features, 4 * units)),
            recurrent_kernel=self.param("recurrent_kernel", nn.initializers.orthogonal(), (units, 4 * units)),
            bias=self.param("bias", lambda _: forget_bias_of_one),
            peepholes=self.param("peepholes", nn.initializers.zeros, (3, units)) if self.peepholes else None,
        )
        # A scan's state must keep its type, so everything is cast to the widest one.
        dtype = jnp.result_type(x, weights.kernel)
        cell, output = (jnp.zeros((batch, units)),) * 2 if state is None else state
        state = (jnp.asarray(cell, dtype), jnp.asarray(output, dtype))
        outputs, state = self.scan(weights, jnp.asarray(x, dtype).swapaxes(0, 1), state)
        return (outputs if self.average else outputs.swapaxes(0, 1)), state

    @nn.nowrap
    @with_cpu_kernel  # Edit freely: the faster kernel is used only while this method is unchanged.
    def scan(self, weights: LSTMWeights, x: Array, state: LSTMState) -> tuple[Array, LSTMState]:
        """Runs the recurrence over `x` of shape `(time, batch, feature)`."""
        peep_input, peep_forget, peep_output = (0.0, 0.0, 0.0) if weights.peepholes is None else weights.peepholes

        def step(state: LSTMState, x_t: Array) -> tuple[LSTMState, Array]:
            cell, output = state
            sums = x_t @ weights.kernel + output @ weights.recurrent_kernel + weights.bias
            block_sum, input_sum, forget_sum, output_sum = jnp.split(sums, 4, axis=-1)
            input_gate = nn.sigmoid(input_sum + peep_input * cell)
            forget_gate = nn.sigmoid(forget_sum + peep_forget * cell)
            cell = jnp.tanh(block_sum) * input_gate + cell * forget_gate
            output_gate = nn.sigmoid(output_sum + peep_output * cell)
            output = jnp.tanh(cell) * output_gate
            return (cell, output), output

        state, outputs = jax.lax.scan(step, state, x)
        return (outputs.mean(axis=0) if self.average else outputs), state


class LSTMClassifier(nn.Module):
    """An LSTM, a linear layer, the mean over time, and a softmax classifier.

    Attributes:
        num_classes: The number of classes.
        segment: The samples that the LSTM reads in one step, which the paper calls L.
        units: The width of the LSTM.
        dense: The width of the linear layer.
        peepholes: Whether the LSTM has peepholes.
        cpu_form: Whether to use the CPU kernel. By default it is used on a CPU.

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

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Array:
        """Maps windows `(batch, time, channel)` to logits `(batch, class)`."""
        batch, samples, channels = x.shape
        if not 1 <= self.segment <= samples:
            raise UserError(f"model.segment is {self.segment}, but must be from 1 to the window's {samples}.")
        steps = samples // self.segment
        x = x[:, : steps * self.segment].reshape(batch, steps, self.segment * channels)
        # The paper applies the dense layer at every step. It is linear, so applying it once to the mean is the same.
        x, _ = LSTM(self.units, peepholes=self.peepholes, average=True, cpu_form=self.cpu_form)(x)
        x = nn.Dense(self.dense, kernel_init=_GLOROT)(x)
        return nn.Dense(self.num_classes, kernel_init=_GLOROT)(x)
