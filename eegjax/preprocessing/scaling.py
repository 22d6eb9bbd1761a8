"""Scaling a signal by its own statistics."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def centered(x: Array, axis: int | tuple[int, ...]) -> Array:
    """Subtracts the mean. The first sample is subtracted beforehand, so that a constant signal becomes exactly zero."""
    first = x
    for one_axis in (axis,) if isinstance(axis, int) else axis:
        first = jax.lax.slice_in_dim(first, 0, 1, axis=one_axis)
    shifted = x - first
    return shifted - shifted.mean(axis, keepdims=True)


@functools.partial(jax.jit, static_argnames="axis")
def zscore(x: ArrayLike, axis: int | tuple[int, ...] = -2) -> Array:
    """Scales a signal to zero mean and unit variance.

    Args:
        x: Signal of shape `(..., time, channel)`.
        axis: The axis or axes to take the statistics over. The default is time. Static under `jit`.

    Returns:
        The scaled signal, in the shape of `x`. A flat channel becomes zeros, not NaN.

    Example:
        >>> zscore(jnp.array([[1.0, 5.0], [3.0, 5.0]])).tolist()
        [[-1.0, 0.0], [1.0, 0.0]]
    """
    deviation = centered(jnp.asarray(x) * 1.0, axis)
    variance = jnp.mean(deviation**2, axis, keepdims=True)
    return deviation * jax.lax.rsqrt(jnp.where(variance > 0, variance, 1))


@functools.partial(jax.jit, static_argnames="axis")
def minmax(x: ArrayLike, axis: int | tuple[int, ...] = -2) -> Array:
    """Scales a signal to the range from 0 to 1.

    Args:
        x: Signal of shape `(..., time, channel)`.
        axis: The axis or axes to take the range over. The default is time. Static under `jit`.

    Returns:
        The scaled signal, in the shape of `x`. A flat channel becomes zeros, not NaN.

    Example:
        >>> minmax(jnp.array([[1.0], [2.0], [3.0]])).tolist()
        [[0.0], [0.5], [1.0]]
    """
    values = jnp.asarray(x) * 1.0
    low = values.min(axis, keepdims=True)
    span = values.max(axis, keepdims=True) - low
    return (values - low) / jnp.where(span > 0, span, 1)
