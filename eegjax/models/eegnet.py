"""EEGNet (Lawhern et al. 2018), Table 2."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from eegjax.models.layers.filter_banks import GLOROT, filter_each, filtered_moments, require_samples
from eegjax.models.layers.normalization import Affine

_EPSILON = 1e-3
_POOLS = (4, 8)
_SEPARABLE_TAPS = 16


class EEGNet(nn.Module):
    """`filters` over time with `depth` spatial filters each, and then a separable convolution."""

    num_classes: int
    filters: int = 8
    depth: int = 2
    taps: int = 64
    dropout: float = 0.25

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Array:
        require_samples(x.shape[1], _POOLS[0] * _POOLS[1])
        maps = self.filters * self.depth
        x = self._pooled(self._time_and_space(x, train), _POOLS[0], "spatial_norm", train)
        x = filter_each(x, self.param("depthwise_kernel", GLOROT, (_SEPARABLE_TAPS, 1, maps))[:, 0].T)
        x = jnp.einsum("fg,fbt->gbt", self.param("pointwise_kernel", GLOROT, (maps, maps)), x)
        x = self._pooled(x, _POOLS[1], "separable_norm", train)
        return nn.Dense(self.num_classes, kernel_init=GLOROT, name="head")(x.transpose(1, 2, 0).reshape(x.shape[1], -1))

    def _time_and_space(self, x: Array, train: bool) -> Array:
        """The filters over time, their batch norm and the spatial filters, as (map, batch, time).

        All three are linear, so the channels are mixed first, which leaves far fewer signals to filter.
        """
        _, samples, channels = x.shape
        temporal = self.param("temporal_kernel", GLOROT, (self.taps, 1, self.filters))[:, 0].T
        spatial = self.param("spatial_kernel", GLOROT, (channels, 1, self.filters * self.depth))[:, 0]
        spatial = spatial / jnp.maximum(jnp.linalg.norm(spatial, axis=0), 1)  # the paper's largest norm
        moments = filtered_moments(x.swapaxes(1, 2).reshape(-1, samples), temporal) if train else None
        gain, offset = Affine(self.filters, _EPSILON, name="temporal_norm")(moments)
        kernels, offset = (each.repeat(self.depth, 0) for each in (temporal * gain[:, None], offset))
        mixed = jnp.einsum("cf,btc->fbt", spatial, x)
        return filter_each(mixed, kernels) + (offset * spatial.sum(0))[:, None, None]

    def _pooled(self, x: Array, size: int, name: str, train: bool) -> Array:
        gain, offset = Affine(len(x), _EPSILON, name=name)((x.mean((1, 2)), x.var((1, 2))) if train else None)
        x = nn.elu(x[..., : x.shape[2] // size * size] * gain[:, None, None] + offset[:, None, None])
        return nn.Dropout(self.dropout, deterministic=not train)(x.reshape(*x.shape[:2], -1, size).mean(-1))
