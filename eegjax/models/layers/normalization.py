"""Batch normalisation (Ioffe and Szegedy 2015) whose running statistics are right from the first step."""

from collections.abc import Callable

import flax.linen as nn
import jax.numpy as jnp
from jax import Array, lax

from eegjax import ops
from eegjax.ops.normalization import EPSILON

MOMENTUM = 0.99


class RunningStatistics(nn.Module):
    """A base class that holds the variables of a batch norm, under the names that model files use."""

    def scale_and_offset(self, features: int) -> tuple[Array, Array]:
        scale = self.param("scale", nn.initializers.ones, (features,))
        offset = self.param("offset", nn.initializers.zeros, (features,))
        return scale, offset

    def running_moments(
        self,
        features: int,
        batch: tuple[Array, Array] | None = None,
        *,
        momentum: float = MOMENTUM,
        pooled: bool = False,
    ) -> tuple[Array, Array]:
        """Returns the running mean and variance, after updating them with the mean and variance of a `batch`.

        They are plain averages for the first 1 / (1 - momentum) steps, so a short run does not end near their initial
        values. With `pooled`, the variance also includes the variance between the batches' means.
        """
        mean = self.variable("batch_stats", "mean", jnp.zeros, features, jnp.float32)
        variance = self.variable("batch_stats", "variance", jnp.ones, features, jnp.float32)
        steps = self.variable("batch_stats", "steps", jnp.zeros, (), jnp.float32)
        if batch is not None and not self.is_initializing():
            batch_mean, batch_variance = batch
            steps.value = steps.value + 1
            rate = jnp.maximum(1 - momentum, 1 / steps.value)
            if pooled:
                batch_variance = batch_variance + (1 - rate) * (batch_mean - mean.value) ** 2
            mean.value = mean.value + rate * (batch_mean - mean.value)
            variance.value = variance.value + rate * (batch_variance - variance.value)
        return mean.value, variance.value

    def apply_batch_norm(self, layer: nn.BatchNorm, x: Array) -> Array:
        """Applies Flax's batch norm to the last axis of `x`, with this module's variables."""
        features = x.shape[-1]
        scale, offset = self.scale_and_offset(features)
        params = {"scale": scale, "bias": offset}
        # With a momentum of zero, the statistics that the layer returns are those of this batch alone.
        unbound = layer.clone(momentum=0.0, parent=None, name=None)
        if layer.use_running_average:
            mean, variance = self.running_moments(features)
            return unbound.apply({"params": params, "batch_stats": {"mean": mean, "var": variance}}, x)  # type: ignore[return-value]
        zeros = jnp.zeros(features, x.dtype)
        y, updated = unbound.apply(
            {"params": params, "batch_stats": {"mean": zeros, "var": zeros}}, x, mutable=["batch_stats"]
        )
        moments = updated["batch_stats"]
        self.running_moments(features, (moments["mean"], moments["var"]), momentum=layer.momentum)
        return y


class BatchNorm(RunningStatistics):
    """Holds the variables of `ops.batch_norm`. It is followed by an elementwise activation, if one is given."""

    activation: Callable[[Array], Array] = lambda x: x
    epsilon: float = EPSILON
    cpu_form: bool | None = None

    @nn.compact
    def __call__(self, x: Array, train: bool, bias: Array | float = 0.0) -> Array:
        """Normalises `x + bias` over all axes but the last."""
        features = x.shape[-1]
        scale, offset = self.scale_and_offset(features)
        running = None if train else self.running_moments(features)
        y, moments = ops.batch_norm(
            x,
            scale,
            offset,
            running,
            bias=bias,
            activation=self.activation,
            epsilon=self.epsilon,
            cpu_form=self.cpu_form,
        )
        if train:
            self.running_moments(features, moments)
        return y


class WarmUp(RunningStatistics):
    """Wraps an `nn.BatchNorm`, so that its running statistics start as the plain average of the batches so far.

    Flax's own statistics start at 0 and 1, and need several hundred steps to forget those values.
    """

    layer: nn.BatchNorm

    @nn.compact
    def __call__(self, x: Array) -> Array:
        return self.apply_batch_norm(self.layer, x)


class Standardize(RunningStatistics):
    """Batch norm without a scale or offset for `(batch, channel, feature)`, over the channels that are `present`."""

    @nn.compact
    def __call__(self, x: Array, present: Array, train: bool) -> Array:
        features = x.shape[-1]
        weights = present / jnp.maximum(present.sum(), 1)
        mean = jnp.sum(x * weights, axis=(0, 1))
        variance = jnp.sum((x - mean) ** 2 * weights, axis=(0, 1))
        if not train:
            mean, variance = self.running_moments(features)
        elif len(x) > 1:
            self.running_moments(features, (mean, variance))
        else:
            # Normalising a single window by its own statistics would erase it, so the running ones are used.
            mean, variance = lax.stop_gradient(self.running_moments(features, (mean, variance), pooled=True))
        return (x - mean) * lax.rsqrt(variance + EPSILON)
