"""The deep ConvNet of Schirrmeister et al. (2017), Fig. 1."""

import flax.linen as nn
from jax import Array

from eegjax import ops
from eegjax.models.layers.checks import check_windows
from eegjax.models.layers.normalization import WarmUp
from eegjax.models.layers.pooling import max_pool
from eegjax.models.shallow_fbcsp_net import TimeThenSpace

_GLOROT = nn.initializers.glorot_uniform()
_NUM_BLOCKS = 4


class Deep4Net(nn.Module):
    """Four blocks of convolution, batch norm, ELU and max pooling, each with twice the filters of the one before.

    Attributes:
        num_classes: The number of classes.
        filters: The number of filters in the first block.
        taps: The length of each filter.
        pool: The size and stride of each pooling.
        dropout: The dropout rate between blocks.
        cpu_form: Whether the operations take their forms for a CPU. By default that follows the device.

    Example:
        >>> logits, variables = Deep4Net(2, filters=2).init_with_output(jax.random.key(0), jnp.zeros((4, 512, 1)))
        >>> logits.shape
        (4, 2)
    """

    num_classes: int
    filters: int = 25
    taps: int = 10
    pool: int = 3
    dropout: float = 0.5
    cpu_form: bool | None = None

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Array:
        """Maps windows `(batch, time, channel)` to logits `(batch, class)`."""
        lost_to_convolutions = (self.taps - 1) * sum(self.pool**block for block in range(_NUM_BLOCKS))
        check_windows(x, self.pool**_NUM_BLOCKS + lost_to_convolutions)
        for block in range(_NUM_BLOCKS):
            if block == 0:
                x = TimeThenSpace(self.filters, self.taps, cpu_form=self.cpu_form, name="filters")(x)
            else:
                features = x.shape[-1]
                x = nn.Dropout(self.dropout, deterministic=not train)(x)
                kernel = self.param(f"block_{block}_kernel", _GLOROT, (self.taps, features, 2 * features))
                x = ops.conv(x, kernel, cpu_form=self.cpu_form)
            x = WarmUp(nn.BatchNorm(use_running_average=not train), name=f"norm_{block}")(x)
            # The paper pools after the ELU. The ELU is monotonic, so pooling first is the same, and cheaper.
            x = nn.elu(max_pool(x, self.pool))
        return nn.Dense(self.num_classes, kernel_init=_GLOROT, name="head")(x.reshape(x.shape[0], -1))
