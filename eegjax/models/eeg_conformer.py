"""EEG Conformer (Song et al. 2023): convolutions that make tokens, and a small transformer."""

import flax.linen as nn
from jax import Array

from eegjax.errors import UserError
from eegjax.models.layers.checks import check_windows
from eegjax.models.layers.normalization import WarmUp
from eegjax.models.layers.pooling import mean_pool
from eegjax.models.shallow_fbcsp_net import TimeThenSpace

# The width and dropout rate of each hidden layer of the classifier.
_CLASSIFIER_LAYERS = ((256, 0.5), (32, 0.3))


class EEGConformer(nn.Module):
    """A shallow ConvNet whose pooled outputs are the tokens of a transformer.

    Attributes:
        num_classes: The number of classes.
        width: The number of filters, and the width of each token.
        taps: The length of each filter, in samples.
        pool: The samples that one token averages.
        stride: The samples from one token to the next.
        layers: The number of transformer layers.
        heads: The number of attention heads, which must divide `width`.
        dropout: The dropout rate in the transformer.
        cpu_form: Whether the operations take their forms for a CPU. By default that follows the device.

    Example:
        >>> logits, variables = EEGConformer(2, layers=1).init_with_output(jax.random.key(0), jnp.zeros((4, 128, 1)))
        >>> logits.shape
        (4, 2)
    """

    num_classes: int
    width: int = 40
    taps: int = 25
    pool: int = 75
    stride: int = 15
    layers: int = 6
    heads: int = 10
    dropout: float = 0.5
    cpu_form: bool | None = None

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Array:
        """Maps windows `(batch, time, channel)` to logits `(batch, class)`."""
        check_windows(x, self.taps + self.pool - 1)
        if self.heads < 1 or self.width % self.heads:
            raise UserError(f"model.width is {self.width}, which {self.heads} model.heads do not divide.")
        dropout = nn.Dropout(self.dropout, deterministic=not train)

        x = TimeThenSpace(self.width, self.taps, cpu_form=self.cpu_form, name="filters")(x)
        x = nn.elu(WarmUp(nn.BatchNorm(use_running_average=not train), name="norm")(x))
        x = dropout(mean_pool(x, self.pool, self.stride))
        x = nn.Dense(self.width, name="tokens")(x)

        for layer in range(self.layers):
            attention = nn.MultiHeadAttention(
                self.heads,
                dropout_rate=self.dropout,
                broadcast_dropout=False,
                deterministic=not train,
                name=f"attention_{layer}",
            )
            y = nn.LayerNorm(epsilon=1e-5, name=f"attention_norm_{layer}")(x)
            x = x + dropout(attention(y))

            y = nn.LayerNorm(epsilon=1e-5, name=f"widen_norm_{layer}")(x)
            y = nn.Dense(4 * self.width, name=f"widen_{layer}")(y)
            y = dropout(nn.gelu(y, approximate=False))
            x = x + dropout(nn.Dense(self.width, name=f"narrow_{layer}")(y))

        x = x.reshape(x.shape[0], -1)
        for layer, (width, rate) in enumerate(_CLASSIFIER_LAYERS):
            x = nn.elu(nn.Dense(width, name=f"hidden_{layer}")(x))
            x = nn.Dropout(rate, deterministic=not train)(x)
        return nn.Dense(self.num_classes, name="head")(x)
