"""Batch normalisation, fused with the step before or after it."""

import functools
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array, lax

from eegjax.models.layers.normalization import EPSILON, RunningStatistics


class Affine(RunningStatistics):
    """Returns the gain and offset that batch norm amounts to, for a batch's moments or else the running ones."""

    features: int
    epsilon: float = EPSILON

    @nn.compact
    def __call__(self, moments: tuple[Array, Array] | None) -> tuple[Array, Array]:
        scale, offset = self.scale_and_offset(self.features)
        running = self.running_moments(self.features, moments)
        mean, variance = moments or running
        gain = scale * lax.rsqrt(variance + self.epsilon)
        return gain, offset - mean * gain


class NormRelu(RunningStatistics):
    """Computes `relu(batch_norm(x + bias))` for `x` of shape `(feature, n)`.

    In training, subtracting the mean cancels the bias. So the bias is added only to the running mean.
    """

    @nn.compact
    def __call__(self, x: Array, bias: Array, train: bool) -> Array:
        features = len(x)
        scale, offset = self.scale_and_offset(features)
        if not train:
            mean, variance = self.running_moments(features)
            return jax.nn.relu(_normalize(x, mean - bias, variance, scale, offset))
        y, mean, variance = _fused(x, scale, offset)
        self.running_moments(features, (mean + bias, variance))
        return y


def norm_pool(module: Any, x: Array, train: bool) -> Array:
    """The kernel of `sdcae.NormPool`. It pools first, and then normalises the smaller array.

    That gives the same result if it takes the minimum, not the maximum, wherever the scale is negative.
    """
    batch, height, width, features = x.shape
    scale, offset = module.scale_and_offset(features)
    if train:
        mean = x.mean((0, 1, 2))
        variance = jnp.maximum((x * x).mean((0, 1, 2)) - mean**2, 0)
        module.running_moments(features, (mean, variance))
    else:
        mean, variance = module.running_moments(features)
    gain = scale * lax.rsqrt(variance + EPSILON)
    rows, columns = module.pool
    blocks = x.reshape(batch, height // rows, rows, width // columns, columns, features)
    pooled = _extreme(blocks, jnp.where(gain < 0, -1.0, 1.0))
    return (pooled - mean) * gain + offset


def _cells(blocks: Array) -> list[Array]:
    """Returns one array for each position within a pooling block."""
    return [blocks[:, :, row, :, column] for row in range(blocks.shape[2]) for column in range(blocks.shape[4])]


@jax.custom_vjp
def _extreme(blocks: Array, sign: Array) -> Array:
    """Returns the maximum of each block, or its minimum where `sign` is -1."""
    return sign * functools.reduce(jnp.maximum, [sign * cell for cell in _cells(blocks)])


def _extreme_forward(blocks: Array, sign: Array) -> tuple[Array, tuple]:
    extreme = _extreme(blocks, sign)
    return extreme, (blocks, extreme)


def _extreme_backward(saved: tuple, cotangent: Array) -> tuple[Array, None]:
    """Gives each block's gradient to the cells that hold its extreme, in equal parts."""
    blocks, extreme = saved
    ties = sum(jnp.where(cell == extreme, 1.0, 0.0) for cell in _cells(blocks))
    share = cotangent / jnp.maximum(ties, 1)
    return jnp.where(blocks == extreme[:, :, None, :, None], share[:, :, None, :, None], 0), None


_extreme.defvjp(_extreme_forward, _extreme_backward)


def _normalize(x: Array, mean: Array, variance: Array, scale: Array, offset: Array) -> Array:
    gain = scale * lax.rsqrt(variance + EPSILON)
    others = tuple(range(1, x.ndim))
    return x * jnp.expand_dims(gain, others) + jnp.expand_dims(offset - mean * gain, others)


@jax.custom_vjp
def _fused(x: Array, scale: Array, offset: Array) -> tuple[Array, Array, Array]:
    """Returns batch norm and ReLU of a `(feature, n)` array, and its mean and variance, which carry no gradient."""
    mean = x.mean(1)
    # Rounding can take this difference below zero.
    variance = jnp.maximum((x * x).mean(1) - mean**2, 0)
    return jax.nn.relu(_normalize(x, mean, variance, scale, offset)), mean, variance


def _fused_forward(x: Array, scale: Array, offset: Array) -> tuple[tuple, tuple]:
    y, mean, variance = _fused(x, scale, offset)
    return (y, mean, variance), (x, scale, offset, mean, variance)


def _fused_backward(saved: tuple, cotangents: tuple) -> tuple[Array, Array, Array]:
    """Computes the gradient with two sums and one pass over the data, where autodiff makes several passes."""
    x, scale, offset, mean, variance = saved
    dy, count = cotangents[0], x.shape[1]
    dy = jnp.where(_normalize(x, mean, variance, scale, offset) > 0, dy, 0)
    inverse_sd = lax.rsqrt(variance + EPSILON)
    gain = scale * inverse_sd
    d_offset = dy.sum(1)
    d_scale = ((dy * x).sum(1) - mean * d_offset) * inverse_sd
    slope = gain * d_scale * inverse_sd / count
    dx = dy * gain[:, None] - x * slope[:, None] + (mean * slope - gain * d_offset / count)[:, None]
    return dx, d_scale, d_offset


_fused.defvjp(_fused_forward, _fused_backward)
