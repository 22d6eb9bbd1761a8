"""The deep ConvNet of Schirrmeister et al. (2017), Fig. 1."""

import flax.linen as nn
from jax import Array

from eegjax.models.layers.convolution import convolve
from eegjax.models.layers.filter_banks import GLOROT, TimeThenSpace, max_pool, require_samples
from eegjax.models.layers.normalization import BatchNorm

_BLOCKS = 4


class Deep4Net(nn.Module):
    """Four blocks of convolution, batch norm, ELU and max pooling, each with twice the filters of the last."""

    num_classes: int
    filters: int = 25
    taps: int = 10
    pool: int = 3
    dropout: float = 0.5
    cpu_form: bool | None = None

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Array:
        require_samples(x.shape[1], self.pool**_BLOCKS + (self.taps - 1) * sum(self.pool**n for n in range(_BLOCKS)))
        x = TimeThenSpace(self.filters, self.taps, self.cpu_form, name="filters")(x)
        for block in range(_BLOCKS):
            if block:
                x = nn.Dropout(self.dropout, deterministic=not train)(x)
                x = convolve(x, self.param(f"block_{block}_kernel", GLOROT, (self.taps, x.shape[2], 2 * x.shape[2])))
            # ELU rises throughout, so it can follow the pooling.
            x = nn.elu(max_pool(BatchNorm(name=f"norm_{block}")(x, train), self.pool))
        return nn.Dense(self.num_classes, kernel_init=GLOROT, name="head")(x.reshape(len(x), -1))
