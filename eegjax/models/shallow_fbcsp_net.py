"""The shallow ConvNet of Schirrmeister et al. (2017), Fig. 2."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from eegjax import ops
from eegjax.models.layers.checks import check_windows
from eegjax.models.layers.normalization import WarmUp
from eegjax.models.layers.pooling import mean_pool

_GLOROT = nn.initializers.glorot_uniform()


class TimeThenSpace(nn.Module):
    """A convolution over time, and then one over all channels and filters. It has no bias, since batch norm follows."""

    filters: int
    taps: int
    cpu_form: bool | None = None

    @nn.compact
    def __call__(self, x: Array) -> Array:
        temporal = self.param("temporal_kernel", _GLOROT, (self.taps, 1, self.filters))
        spatial = self.param("spatial_kernel", _GLOROT, (x.shape[-1], self.filters, self.filters))
        # Both convolutions are linear, so they combine into one.
        kernel = jnp.einsum("tf,cfg->tcg", temporal[:, 0], spatial)
        return ops.conv(x, kernel, cpu_form=self.cpu_form)


class ShallowFBCSPNet(nn.Module):
    """The log power of learnt filters over time and space, and a linear classifier.

    Attributes:
        num_classes: The number of classes.
        filters: The number of filters.
        taps: The length of each filter, in samples.
        pool: The samples over which power is averaged.
        stride: The samples from one such average to the next.
        dropout: The dropout rate before the classifier.
        cpu_form: Whether the operations take their forms for a CPU. By default that follows the device.

    Example:
        >>> logits, variables = ShallowFBCSPNet(2).init_with_output(jax.random.key(0), jnp.zeros((4, 128, 3)))
        >>> logits.shape
        (4, 2)
    """

    num_classes: int
    filters: int = 40
    taps: int = 25
    pool: int = 75
    stride: int = 15
    dropout: float = 0.5
    cpu_form: bool | None = None

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Array:
        """Maps windows `(batch, time, channel)` to logits `(batch, class)`."""
        check_windows(x, self.taps + self.pool - 1)
        x = TimeThenSpace(self.filters, self.taps, cpu_form=self.cpu_form, name="filters")(x)
        x = WarmUp(nn.BatchNorm(use_running_average=not train), name="norm")(x)
        power = mean_pool(x**2, self.pool, self.stride)
        x = jnp.log(jnp.maximum(power, 1e-6))
        x = nn.Dropout(self.dropout, deterministic=not train)(x)
        return nn.Dense(self.num_classes, kernel_init=_GLOROT, name="head")(x.reshape(x.shape[0], -1))
