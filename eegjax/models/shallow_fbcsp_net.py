"""The shallow ConvNet of Schirrmeister et al. (2017), Fig. 2."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from eegjax.models.layers.filter_banks import GLOROT, TimeThenSpace, mean_pool, require_samples
from eegjax.models.layers.normalization import BatchNorm


class ShallowFBCSPNet(nn.Module):
    """The log power of learnt filters over time and space, and a linear layer."""

    num_classes: int
    filters: int = 40
    taps: int = 25
    pool: int = 75
    stride: int = 15
    dropout: float = 0.5
    cpu_form: bool | None = None

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Array:
        require_samples(x.shape[1], self.taps + self.pool - 1)
        x = BatchNorm(name="norm")(TimeThenSpace(self.filters, self.taps, self.cpu_form, name="filters")(x), train)
        x = jnp.log(jnp.maximum(mean_pool(x**2, self.pool, self.stride), 1e-6))
        x = nn.Dropout(self.dropout, deterministic=not train)(x)
        return nn.Dense(self.num_classes, kernel_init=GLOROT, name="head")(x.reshape(len(x), -1))
