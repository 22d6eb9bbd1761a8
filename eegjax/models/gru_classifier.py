"""The stateful GRU of Talathi (2017), Table 1."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from eegjax.models.cpu import with_cpu_kernel
from eegjax.models.output import Output

_GLOROT = nn.initializers.glorot_uniform()


class GRUWeights(NamedTuple):
    """The last axis holds the update gate, the reset gate and the candidate, in that order."""

    kernel: Array
    recurrent_kernel: Array
    bias: Array


class GRU(nn.Module):
    """The GRU layer of Cho et al. (2014), initialised as in Keras.

    Unlike in `nn.GRUCell`, the reset gate acts before the recurrent product, and each gate has one bias.

    Attributes:
        features: The number of units.
        projection: The width of a linear layer in front. It is merged into the input weights, so it costs nothing at
            each step.
        cpu_form: Whether to use the CPU kernel. By default it is used on a CPU.
        projection_init: The initialiser of that linear layer.

    Example:
        >>> (outputs, state), variables = GRU(4).init_with_output(jax.random.key(0), jnp.zeros((2, 10, 3)))
        >>> outputs.shape, state.shape
        ((2, 10, 4), (2, 4))
    """

    features: int
    projection: int | None = None
    cpu_form: bool | None = None
    projection_init: nn.initializers.Initializer = _GLOROT

    @nn.compact
    def __call__(self, x: Array, state: Array | None = None) -> tuple[Array, Array]:
        """Maps `(batch, time, feature)` to the outputs and the final state. The default state is zero."""
        batch, _, in_features = x.shape
        units = self.features
        kernel = self.param("kernel", _GLOROT, (self.projection or in_features, 3 * units))
        recurrent_kernel = self.param("recurrent_kernel", nn.initializers.orthogonal(), (units, 3 * units))
        bias = self.param("bias", nn.initializers.zeros, (3 * units,))
        if self.projection:
            bias = bias + self.param("projection_bias", nn.initializers.zeros, (self.projection,)) @ kernel
            kernel = self.param("projection_kernel", self.projection_init, (in_features, self.projection)) @ kernel
        # A scan's state must keep its type, so everything is cast to the widest one.
        dtype = jnp.result_type(x, kernel)
        state = jnp.zeros((batch, units), dtype) if state is None else jnp.asarray(state, dtype)
        outputs, state = self.scan(
            GRUWeights(kernel, recurrent_kernel, bias), jnp.asarray(x, dtype).swapaxes(0, 1), state
        )
        return outputs.swapaxes(0, 1), state

    @nn.nowrap
    @with_cpu_kernel  # Edit freely: the faster kernel is used only while this method is unchanged.
    def scan(self, weights: GRUWeights, x: Array, state: Array) -> tuple[Array, Array]:
        """Runs Equations 5 to 8 of Cho et al. over `x` of shape `(time, batch, feature)`."""
        to_update, to_reset, to_candidate = jnp.split(weights.recurrent_kernel, 3, axis=-1)

        def step(h: Array, projected: Array) -> tuple[Array, Array]:
            x_update, x_reset, x_candidate = jnp.split(projected, 3, axis=-1)
            update = nn.sigmoid(x_update + h @ to_update)
            reset = nn.sigmoid(x_reset + h @ to_reset)
            candidate = jnp.tanh(x_candidate + (reset * h) @ to_candidate)
            h = update * h + (1 - update) * candidate
            return h, h

        state, outputs = jax.lax.scan(step, state, x @ weights.kernel + weights.bias)
        return outputs, state


class GRUClassifier(nn.Module):
    """Two GRUs with a linear layer between them. It classifies the last output of each chunk, and returns its state.

    Attributes:
        num_classes: The number of classes.
        units: The width of each layer.
        cpu_form: Whether to use the CPU kernel. By default it is used on a CPU.
        normal_init: Whether the dense layers start from a normal Glorot draw, as in the author's code, and not from a
            uniform one.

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

    @nn.nowrap
    def initial_state(self, batch_size: int) -> tuple[Array, Array]:
        """Returns the state at the start of a window: zeros of shape `(batch_size, units)` for each GRU."""
        zeros = jnp.zeros((batch_size, self.units), jnp.float32)
        return zeros, zeros

    @nn.compact
    def __call__(self, x: Array, train: bool = False, state: tuple[Array, Array] | None = None) -> Output:
        """Maps a chunk `(batch, time, channel)` and the state before it to logits and the state after it."""
        first_state, second_state = self.initial_state(x.shape[0]) if state is None else state
        x, first_state = GRU(self.units, cpu_form=self.cpu_form)(x, first_state)
        dense_init = nn.initializers.glorot_normal() if self.normal_init else _GLOROT
        second = GRU(self.units, projection=self.units, projection_init=dense_init, cpu_form=self.cpu_form)
        _, second_state = second(x, second_state)
        logits = nn.Dense(self.num_classes, kernel_init=dense_init)(second_state)
        return Output(logits, state=(first_state, second_state))
