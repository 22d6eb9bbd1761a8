"""Batch normalisation, fused with the step after it."""

import functools
from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from eegjax.ops.cpu import as_floats, is_sharded, on_cpu

EPSILON = 1e-5
Moments = tuple[Array, Array]  # the mean and the variance of each feature


def batch_norm(
    x: Array,
    scale: Array,
    offset: Array,
    moments: Moments | None = None,
    *,
    bias: Array | float = 0.0,
    activation: Callable[[Array], Array] = lambda x: x,
    epsilon: float = EPSILON,
    cpu_form: bool | None = None,
) -> tuple[Array, Moments]:
    """Computes `activation(batch_norm(x + bias))` over all axes but the last. It is fastest after a strided `conv`.

    Args:
        x: The input, of shape `(batch, ..., feature)`.
        scale: The scale of each feature.
        offset: The offset of each feature.
        moments: The running mean and variance, for testing. By default those of the batch are used.
        bias: The bias of the layer before. The batch's mean cancels it, so in training it costs nothing here.
        activation: An elementwise function without parameters, such as `nn.relu`.
        epsilon: This is added to the variance.
        cpu_form: Whether to use the form for a CPU, whose gradient passes over the data fewer times.

    Returns:
        The result, and the mean and variance that were used. Those have no gradient.

    Example:
        >>> x = jnp.array([[1.0], [3.0]])
        >>> y, (mean, variance) = batch_norm(x, jnp.ones(1), jnp.zeros(1), activation=jax.nn.relu)
        >>> y.round(2).tolist(), mean.tolist()
        ([[0.0], [1.0]], [2.0])
    """
    chex.assert_shape([scale, offset], x.shape[-1:])
    x, scale, offset = as_floats(x, scale, offset)
    is_fast = on_cpu(cpu_form) and not is_sharded()
    if moments is None and is_fast:
        y, (mean, variance) = _fused(x.T.reshape(len(scale), -1), scale, offset, activation, epsilon)
        return y.reshape(x.T.shape).T, lax.stop_gradient((mean.astype(x.dtype) + bias, variance.astype(x.dtype)))
    mean, variance = _moments(x.reshape(-1, len(scale)), axis=0) if moments is None else (moments[0] - bias, moments[1])
    gain, shift = _gain_and_shift(scale, offset, (mean, variance), epsilon)
    if is_fast:
        y = activation(x.T.reshape(len(scale), -1) * gain[:, None] + shift[:, None]).reshape(x.T.shape).T
    else:
        y = activation(x * gain + shift)
    return y.astype(x.dtype), lax.stop_gradient((mean + bias, variance))


def batch_norm_max_pool(
    x: Array,
    scale: Array,
    offset: Array,
    pool: tuple[int, int],
    moments: Moments | None = None,
    *,
    epsilon: float = EPSILON,
    cpu_form: bool | None = None,
) -> tuple[Array, Moments]:
    """Computes batch norm and then `nn.max_pool`, which drops the rows and columns that do not fill a pool.

    Args:
        x: The input, of shape `(batch, row, column, feature)`.
        scale: The scale of each feature.
        offset: The offset of each feature.
        pool: The rows and columns in a pool, which are also its strides.
        moments: The running mean and variance, for testing. By default those of the batch are used.
        epsilon: This is added to the variance.
        cpu_form: Whether to use the form for a CPU, which pools first. It shares a gradient evenly among equal maxima.

    Returns:
        The result, and the mean and variance that were used. Those have no gradient.

    Example:
        >>> batch_norm_max_pool(jnp.ones((2, 8, 5, 3)), jnp.ones(3), jnp.zeros(3), pool=(2, 2))[0].shape
        (2, 4, 2, 3)
    """
    chex.assert_rank(x, 4, custom_message="x must be (batch, row, column, feature)")
    chex.assert_shape([scale, offset], x.shape[-1:])
    x, scale, offset = as_floats(x, scale, offset)
    moments = _moments(x, axis=(0, 1, 2)) if moments is None else moments
    gain, shift = _gain_and_shift(scale, offset, moments, epsilon)
    if on_cpu(cpu_form):
        batch, height, width, features = x.shape
        rows, columns = height // pool[0], width // pool[1]
        blocks = x[:, : rows * pool[0], : columns * pool[1]].reshape(batch, rows, pool[0], columns, pool[1], features)
        # A negative gain turns the minimum into the maximum.
        y = _extreme(blocks, jnp.where(gain < 0, -1, 1).astype(x.dtype)) * gain + shift
    else:
        window = (1, *pool, 1)
        y = lax.reduce_window(x * gain + shift, -jnp.inf, lax.max, window, window, "VALID")
    return y.astype(x.dtype), lax.stop_gradient(moments)


def _moments(x: Array, axis: int | tuple[int, ...]) -> Moments:
    x = x.astype(jnp.promote_types(x.dtype, jnp.float32))
    mean = x.mean(axis)
    # Rounding can take this difference below zero.
    return mean, jnp.maximum((x * x).mean(axis) - mean**2, 0)


def _gain_and_shift(scale: Array, offset: Array, moments: Moments, epsilon: float) -> tuple[Array, Array]:
    mean, variance = moments
    gain = scale * lax.rsqrt(variance + epsilon)
    return gain, offset - mean * gain


def _fused_forward(x: Array, scale: Array, offset: Array, activation: Callable, epsilon: float) -> tuple[tuple, tuple]:
    """Normalises and activates an array of shape `(feature, n)`."""
    moments = _moments(x, axis=1)
    gain, shift = _gain_and_shift(scale, offset, moments, epsilon)
    return (activation(x * gain[:, None] + shift[:, None]).astype(x.dtype), moments), (x, gain, shift, *moments)


@functools.partial(jax.custom_vjp, nondiff_argnums=(3, 4))
def _fused(x: Array, scale: Array, offset: Array, activation: Callable, epsilon: float) -> tuple:
    return _fused_forward(x, scale, offset, activation, epsilon)[0]


def _fused_backward(activation: Callable, epsilon: float, saved: tuple, cotangents: tuple) -> tuple[Array, ...]:
    """Computes the gradient with two sums and one pass over the data, where autodiff makes several passes."""
    x, gain, shift, mean, variance = saved
    count = x.shape[1]
    _, pull_back = jax.vjp(activation, x * gain[:, None] + shift[:, None])
    (dy,) = pull_back(cotangents[0].astype(gain.dtype))
    inverse_sd = lax.rsqrt(variance + epsilon)
    d_offset = dy.sum(1)
    d_scale = ((dy * x).sum(1) - mean * d_offset) * inverse_sd
    slope = gain * d_scale * inverse_sd / count
    dx = dy * gain[:, None] - x * slope[:, None] + (mean * slope - gain * d_offset / count)[:, None]
    return tuple(each.astype(x.dtype) for each in (dx, d_scale, d_offset))


_fused.defvjp(_fused_forward, _fused_backward)


def _cells(blocks: Array) -> list[Array]:
    """Returns one array for each position within a pool."""
    return [blocks[:, :, row, :, column] for row in range(blocks.shape[2]) for column in range(blocks.shape[4])]


@jax.custom_vjp
def _extreme(blocks: Array, sign: Array) -> Array:
    """Returns the maximum of each pool, or its minimum where `sign` is -1."""
    return sign * functools.reduce(jnp.maximum, [sign * cell for cell in _cells(blocks)])


def _extreme_forward(blocks: Array, sign: Array) -> tuple[Array, tuple]:
    extreme = _extreme(blocks, sign)
    return extreme, (blocks, extreme)


def _extreme_backward(saved: tuple, cotangent: Array) -> tuple[Array, None]:
    blocks, extreme = saved
    ties = sum(jnp.where(cell == extreme, 1.0, 0.0) for cell in _cells(blocks))
    share = cotangent / jnp.maximum(ties, 1)
    return jnp.where(blocks == extreme[:, :, None, :, None], share[:, :, None, :, None], 0), None


_extreme.defvjp(_extreme_forward, _extreme_backward)
