"""EEG Conformer (Song et al. 2023): convolutions that make tokens, and a small transformer."""

import functools

import flax.linen as nn
from jax import Array

from eegjax.errors import UserError
from eegjax.models.layers.filter_banks import TimeThenSpace, mean_pool, require_samples
from eegjax.models.layers.normalization import BatchNorm

_CLASSIFIER = ((256, 0.5), (32, 0.3))  # width and dropout


class EEGConformer(nn.Module):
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
        require_samples(x.shape[1], self.taps + self.pool - 1)
        if self.heads < 1 or self.width % self.heads:
            raise UserError(f"model.width is {self.width}, which {self.heads} model.heads do not divide.")
        drop = nn.Dropout(self.dropout, deterministic=not train)
        norm = functools.partial(nn.LayerNorm, epsilon=1e-5)
        attention = functools.partial(
            nn.MultiHeadAttention,
            self.heads,
            dropout_rate=self.dropout,
            broadcast_dropout=False,
            deterministic=not train,
        )
        x = nn.elu(
            BatchNorm(name="norm")(TimeThenSpace(self.width, self.taps, self.cpu_form, name="filters")(x), train)
        )
        x = nn.Dense(self.width, name="tokens")(drop(mean_pool(x, self.pool, self.stride)))
        for layer in range(self.layers):
            x = x + drop(attention(name=f"attention_{layer}")(norm(name=f"attention_norm_{layer}")(x)))
            wide = nn.Dense(4 * self.width, name=f"widen_{layer}")(norm(name=f"widen_norm_{layer}")(x))
            x = x + drop(nn.Dense(self.width, name=f"narrow_{layer}")(drop(nn.gelu(wide, approximate=False))))
        x = x.reshape(len(x), -1)
        for place, (width, dropout) in enumerate(_CLASSIFIER):
            x = nn.Dropout(dropout, deterministic=not train)(nn.elu(nn.Dense(width, name=f"hidden_{place}")(x)))
        return nn.Dense(self.num_classes, name="head")(x)
