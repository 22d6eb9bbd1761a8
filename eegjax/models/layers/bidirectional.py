"""A wrapper that runs two recurrent layers in opposite directions."""

from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jax import Array


class Bidirectional(nn.Module):
    """Runs one recurrent layer forwards in time and one backwards, and concatenates their outputs.

    Attributes:
        forward: An `LSTM` or `GRU` for the sequence as it is.
        backward: Another one, for the reversed sequence.

    Example:
        >>> from eegjax.models import GRU
        >>> layer = Bidirectional(GRU(4), GRU(4))
        >>> (outputs, state), variables = layer.init_with_output(jax.random.key(0), jnp.zeros((2, 10, 3)))
        >>> outputs.shape
        (2, 10, 8)
    """

    forward: nn.Module
    backward: nn.Module

    def __call__(self, x: Array, state: tuple[Any, Any] = (None, None)) -> tuple[Array, tuple[Any, Any]]:
        """Maps `(batch, time, feature)` to the joined outputs, and the final state of each layer."""
        forward_outputs, forward_state = self.forward(x, state[0])
        backward_outputs, backward_state = self.backward(jnp.flip(x, axis=1), state[1])
        has_time_axis = backward_outputs.ndim == 3
        if has_time_axis:
            backward_outputs = jnp.flip(backward_outputs, axis=1)
        return jnp.concatenate([forward_outputs, backward_outputs], axis=-1), (forward_state, backward_state)
