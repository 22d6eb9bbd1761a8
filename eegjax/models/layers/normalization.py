"""Batch normalisation (Ioffe and Szegedy 2015): of a model's input, or joined with the step that follows it."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array, lax

_EPSILON = 1e-5
_MOMENTUM = 0.99


class _Norm(nn.Module):
    def _parameters(self, features: int) -> tuple[Array, Array]:
        return (
            self.param("scale", nn.initializers.ones, (features,)),
            self.param("offset", nn.initializers.zeros, (features,)),
        )

    def _running(
        self, features: int, batch: tuple[Array, Array] | None = None, pooled: bool = False
    ) -> tuple[Array, Array]:
        """The running mean and variance, after taking in those of a `batch`.

        They are plain averages for the first 100 steps, so a short run does not end near their initial values.
        With `pooled`, the variance includes that between the batches.
        """
        mean = self.variable("batch_stats", "mean", jnp.zeros, features)
        variance = self.variable("batch_stats", "variance", jnp.ones, features)
        steps = self.variable("batch_stats", "steps", jnp.zeros, ())
        if batch is not None and not self.is_initializing():
            steps.value = steps.value + 1
            rate = jnp.maximum(1 - _MOMENTUM, 1 / steps.value)
            spread = batch[1] + (1 - rate) * (batch[0] - mean.value) ** 2 if pooled else batch[1]
            mean.value = mean.value + rate * (batch[0] - mean.value)
            variance.value = variance.value + rate * (spread - variance.value)
        return mean.value, variance.value


class Affine(_Norm):
    """The gain and offset that batch norm comes to: for a batch's (mean, variance), or else the running ones."""

    features: int
    epsilon: float = _EPSILON

    @nn.compact
    def __call__(self, moments: tuple[Array, Array] | None) -> tuple[Array, Array]:
        scale, offset = self._parameters(self.features)
        running = self._running(self.features, moments)
        mean, variance = moments or running
        gain = scale * lax.rsqrt(variance + self.epsilon)
        return gain, offset - mean * gain


class BatchNorm(_Norm):
    """Over all axes but the last."""

    @nn.compact
    def __call__(self, x: Array, train: bool) -> Array:
        scale, offset = self._parameters(x.shape[-1])
        rows = x.reshape(-1, x.shape[-1])
        moments = (rows.mean(0), rows.var(0)) if train else None
        running = self._running(x.shape[-1], moments)
        mean, variance = moments or running
        return (x - mean) * (scale * lax.rsqrt(variance + _EPSILON)) + offset


class Standardize(_Norm):
    """Batch norm with no scale or offset, of (batch, channel, feature), over the channels that are `present`."""

    @nn.compact
    def __call__(self, x: Array, present: Array, train: bool) -> Array:
        share = present / jnp.maximum(present.sum(), 1)
        mean = jnp.sum(x * share, (0, 1))
        variance = jnp.sum((x - mean) ** 2 * share, (0, 1))
        if not train:
            mean, variance = self._running(x.shape[-1])
        elif len(x) > 1:
            self._running(x.shape[-1], (mean, variance))
        else:
            # A lone window's own statistics would erase it, so those of the windows before it serve.
            mean, variance = lax.stop_gradient(self._running(x.shape[-1], (mean, variance), pooled=True))
        return (x - mean) * lax.rsqrt(variance + _EPSILON)


class NormRelu(_Norm):
    """Batch norm of `x + bias`, then ReLU, with the feature on the first axis.

    In training the mean cancels the bias, so it is added to the running mean alone.
    """

    cpu_form: bool

    @nn.compact
    def __call__(self, x: Array, bias: Array, train: bool) -> Array:
        features = len(x)
        scale, offset = self._parameters(features)
        if not train:
            mean, variance = self._running(features)
            return jax.nn.relu(_normalize(x, mean - bias, variance, scale, offset))
        if self.cpu_form:
            y, mean, variance = _fused(x.reshape(features, -1), scale, offset)
        else:
            others = tuple(range(1, x.ndim))
            mean, variance = x.mean(others), x.var(others)
            y = jax.nn.relu(_normalize(x, mean, variance, scale, offset))
        self._running(features, (mean + bias, variance))
        return y.reshape(x.shape)


class NormPool(_Norm):
    """Batch norm, then max pooling, of (batch, height, width, feature).

    The CPU form pools first and normalises the smaller array, taking minima where the scale is negative.
    """

    pool: tuple[int, int]
    cpu_form: bool

    @nn.compact
    def __call__(self, x: Array, train: bool) -> Array:
        batch, height, width, features = x.shape
        scale, offset = self._parameters(features)
        if train:
            mean = x.mean((0, 1, 2))
            variance = jnp.maximum((x * x).mean((0, 1, 2)) - mean**2, 0) if self.cpu_form else x.var((0, 1, 2))
            self._running(features, (mean, variance))
        else:
            mean, variance = self._running(features)
        gain = scale * lax.rsqrt(variance + _EPSILON)
        if not self.cpu_form:
            return nn.max_pool((x - mean) * gain + offset, self.pool, self.pool)
        rows, columns = self.pool
        blocks = x.reshape(batch, height // rows, rows, width // columns, columns, features)
        return (_extreme(blocks, jnp.where(gain < 0, -1.0, 1.0)) - mean) * gain + offset


def _cells(blocks: Array) -> list[Array]:
    return [blocks[:, :, row, :, column] for row in range(blocks.shape[2]) for column in range(blocks.shape[4])]


@jax.custom_vjp
def _extreme(blocks: Array, sign: Array) -> Array:
    """The maximum of each block, or its minimum where `sign` is −1."""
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


def _normalize(x: Array, mean: Array, variance: Array, scale: Array, offset: Array) -> Array:
    gain = scale * lax.rsqrt(variance + _EPSILON)
    others = tuple(range(1, x.ndim))
    return x * jnp.expand_dims(gain, others) + jnp.expand_dims(offset - mean * gain, others)


@jax.custom_vjp
def _fused(x: Array, scale: Array, offset: Array) -> tuple[Array, Array, Array]:
    """The normalised (feature, n) array and its statistics, which carry no gradient."""
    mean = x.mean(1)
    # Rounding can take this difference below zero.
    variance = jnp.maximum((x * x).mean(1) - mean**2, 0)
    return jax.nn.relu(_normalize(x, mean, variance, scale, offset)), mean, variance


def _fused_forward(x: Array, scale: Array, offset: Array) -> tuple[tuple, tuple]:
    y, mean, variance = _fused(x, scale, offset)
    return (y, mean, variance), (x, scale, offset, mean, variance)


def _fused_backward(saved: tuple, cotangents: tuple) -> tuple[Array, Array, Array]:
    """Two sums and one pass over the data, where automatic differentiation makes several."""
    x, scale, offset, mean, variance = saved
    dy, count = cotangents[0], x.shape[1]
    dy = jnp.where(_normalize(x, mean, variance, scale, offset) > 0, dy, 0)
    inverse_sd = lax.rsqrt(variance + _EPSILON)
    gain = scale * inverse_sd
    d_offset = dy.sum(1)
    d_scale = ((dy * x).sum(1) - mean * d_offset) * inverse_sd
    slope = gain * d_scale * inverse_sd / count
    dx = dy * gain[:, None] - x * slope[:, None] + (mean * slope - gain * d_offset / count)[:, None]
    return dx, d_scale, d_offset


_fused.defvjp(_fused_forward, _fused_backward)
