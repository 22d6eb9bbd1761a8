"""Cutting signals into windows."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from eegjax.errors import UserError


def as_signal(x: ArrayLike) -> Array:
    """Checks that `x` has a time axis and a channel axis, and returns it as floating point."""
    signal = jnp.asarray(x)
    if signal.ndim < 2:
        raise UserError(f"Expected an array of shape (..., time, channel), got {signal.shape}. Use x[:, None].")
    return signal if jnp.issubdtype(signal.dtype, jnp.floating) else signal.astype(jnp.float32)


@functools.partial(jax.jit, static_argnames=("length", "stride"))
def segment(x: ArrayLike, length: int, stride: int) -> Array:
    """Cuts a signal into windows, which may overlap.

    Args:
        x: Signal of shape `(..., time, channel)`.
        length: The samples in each window. Static under `jit`.
        stride: The samples from the start of one window to the start of the next. Static under `jit`.

    Returns:
        Windows of shape `(..., window, length, channel)`. A remainder shorter than `length` is dropped.

    Raises:
        UserError: If a window is longer than the signal.

    Example:
        >>> segment(jnp.zeros((4097, 1)), length=512, stride=64).shape
        (57, 512, 1)
    """
    signal = as_signal(x)
    if length < 1 or stride < 1:
        raise UserError(f"The length and stride must be at least 1, not {length} and {stride}.")
    if length > signal.shape[-2]:
        raise UserError(f"A window of {length} samples does not fit in a signal of {signal.shape[-2]}.")
    starts = np.arange(0, signal.shape[-2] - length + 1, stride)
    return jax.vmap(lambda start: jax.lax.dynamic_slice_in_dim(signal, start, length, -2), out_axes=-3)(starts)
