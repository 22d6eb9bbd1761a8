"""EEGNet (Lawhern et al. 2018), Table 2."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array, lax

from eegjax import ops
from eegjax.models.layers.checks import check_windows
from eegjax.models.layers.normalization import RunningStatistics, WarmUp
from eegjax.models.layers.pooling import mean_pool
from eegjax.ops.depthwise import filtered_moments

_GLOROT = nn.initializers.glorot_uniform()
_EPSILON = 1e-3


class Affine(RunningStatistics):
    """Returns the gain and shift that batch norm amounts to, for a batch's moments or else the running ones."""

    features: int

    @nn.compact
    def __call__(self, moments: tuple[Array, Array] | None) -> tuple[Array, Array]:
        scale, offset = self.scale_and_offset(self.features)
        running = self.running_moments(self.features, moments)
        mean, variance = moments or running
        gain = scale * lax.rsqrt(variance + _EPSILON)
        return gain, offset - mean * gain


class EEGNet(nn.Module):
    """Filters over time, spatial filters for each of those, and a separable convolution.

    Attributes:
        num_classes: The number of classes.
        filters: The number of filters over time, which the paper calls F1.
        depth: The number of spatial filters for each of them, which the paper calls D.
        taps: The length of each filter over time, in samples.
        dropout: The dropout rate after each block.
        cpu_form: Whether the operations take their forms for a CPU. By default that follows the device.

    Example:
        >>> logits, variables = EEGNet(num_classes=2).init_with_output(jax.random.key(0), jnp.zeros((4, 128, 3)))
        >>> logits.shape
        (4, 2)
    """

    num_classes: int
    filters: int = 8
    depth: int = 2
    taps: int = 64
    dropout: float = 0.25
    cpu_form: bool | None = None

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Array:
        """Maps windows `(batch, time, channel)` to logits `(batch, class)`."""
        check_windows(x, 32)
        maps = self.filters * self.depth

        def norm_pool_dropout(x: Array, size: int, name: str) -> Array:
            x = WarmUp(nn.BatchNorm(use_running_average=not train, epsilon=_EPSILON), name=name)(x)
            x = mean_pool(nn.elu(x), size, stride=size)
            # The mask is drawn with the maps first, so that a seed gives the run that it has always given.
            return nn.Dropout(self.dropout, deterministic=not train)(x.transpose(2, 0, 1)).transpose(1, 2, 0)

        x = norm_pool_dropout(self._first_filters(x, train), 4, "spatial_norm")

        # Block 2 is the separable convolution.
        depthwise = self.param("depthwise_kernel", _GLOROT, (16, 1, maps))
        x = ops.depthwise_conv(x, depthwise[:, 0], cpu_form=self.cpu_form)
        x = x @ self.param("pointwise_kernel", _GLOROT, (maps, maps))
        x = norm_pool_dropout(x, 8, "separable_norm")
        return nn.Dense(self.num_classes, kernel_init=_GLOROT, name="head")(x.reshape(x.shape[0], -1))

    @nn.nowrap
    def _first_filters(self, x: Array, train: bool) -> Array:
        """Filters each channel over time, applies batch norm, and then mixes the channels of each filter.

        All three steps are linear. So the channels are mixed first, which leaves far fewer signals to filter.
        """
        _, samples, channels = x.shape
        temporal = self.param("temporal_kernel", _GLOROT, (self.taps, 1, self.filters))[:, 0]
        spatial = self.param("spatial_kernel", _GLOROT, (channels, 1, self.filters * self.depth))[:, 0]
        spatial = spatial / jnp.maximum(jnp.linalg.norm(spatial, axis=0), 1)  # The paper limits the norm to 1.
        moments = filtered_moments(x.swapaxes(1, 2).reshape(-1, samples), temporal) if train else None
        gain, shift = Affine(self.filters, name="temporal_norm")(moments)
        kernel = (temporal * gain).repeat(self.depth, axis=1)
        filtered = ops.depthwise_conv(x @ spatial, kernel, cpu_form=self.cpu_form)
        return filtered + shift.repeat(self.depth) * spatial.sum(axis=0)
