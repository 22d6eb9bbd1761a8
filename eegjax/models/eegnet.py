"""EEGNet (Lawhern et al. 2018), Table 2."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array, lax

from eegjax.models.cpu import with_cpu_kernel
from eegjax.models.layers.convolution import require_samples
from eegjax.models.layers.normalization import WarmUp

_GLOROT = nn.initializers.glorot_uniform()


class EEGNet(nn.Module):
    """Filters over time, spatial filters for each of those, and a separable convolution.

    Attributes:
        num_classes: The number of classes.
        filters: The number of filters over time, which the paper calls F1.
        depth: The number of spatial filters for each of them, which the paper calls D.
        taps: The length of each filter over time, in samples.
        dropout: The dropout rate after each block.
        cpu_form: Whether to use the CPU kernel. By default it is used on a CPU.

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
    @with_cpu_kernel  # Edit freely: the faster kernel is used only while this method is unchanged.
    def __call__(self, x: Array, train: bool = False) -> Array:
        """Maps windows `(batch, time, channel)` to logits `(batch, class)`."""
        batch, samples, channels = x.shape
        require_samples(samples, 32)
        maps = self.filters * self.depth

        def batch_norm(x: Array, name: str) -> Array:
            return WarmUp(nn.BatchNorm(use_running_average=not train, epsilon=1e-3), name=name)(x)

        def convolve(x: Array, kernel: Array, groups: int = 1) -> Array:
            padding = [(len(kernel) // 2,) * 2]
            layout = ("NWC", "WIO", "NWC")
            return lax.conv_general_dilated(
                x.astype(kernel.dtype), kernel, (1,), padding, dimension_numbers=layout, feature_group_count=groups
            )

        def pool_and_drop(x: Array, size: int) -> Array:
            x = nn.avg_pool(nn.elu(x), (size,), strides=(size,))
            # The mask is drawn with the maps first, as in the CPU kernel, so that a seed gives the same run everywhere.
            return nn.Dropout(self.dropout, deterministic=not train)(x.transpose(2, 0, 1)).transpose(1, 2, 0)

        # Block 1 filters each channel over time, and then mixes the channels of each filter.
        x = x.swapaxes(1, 2).reshape(batch * channels, samples, 1)
        x = convolve(x, self.param("temporal_kernel", _GLOROT, (self.taps, 1, self.filters)))
        x = batch_norm(x, "temporal_norm").reshape(batch, channels, -1, self.filters)
        spatial = self.param("spatial_kernel", _GLOROT, (channels, 1, maps))
        spatial = spatial / jnp.maximum(jnp.linalg.norm(spatial, axis=0), 1)  # The paper limits the norm to 1.
        x = jnp.einsum("bctf,cfd->btfd", x, spatial.reshape(channels, self.filters, self.depth))
        x = pool_and_drop(batch_norm(x.reshape(batch, -1, maps), "spatial_norm"), 4)

        # Block 2 is the separable convolution.
        x = convolve(x, self.param("depthwise_kernel", _GLOROT, (16, 1, maps)), groups=maps)
        x = convolve(x, self.param("pointwise_kernel", _GLOROT, (maps, maps))[None])
        x = pool_and_drop(batch_norm(x, "separable_norm"), 8)
        return nn.Dense(self.num_classes, kernel_init=_GLOROT, name="head")(x.reshape(batch, -1))
