"""The pyramidal 1-D CNN of Ullah, Hussain, Qazi and Aboalsamh (2018), Table 3."""

from typing import ClassVar

import flax.linen as nn
from jax import Array

from eegjax.errors import UserError
from eegjax.models.layers.convolution import ConvBlock

_WIDENING, _PYRAMID = (8, 16, 24), (24, 16, 8)
# Filters, dense width, dropout.
_VARIANTS = {
    "M1": (_WIDENING, 20, 0.0),
    "M2": (_WIDENING, 20, 0.5),
    "M3": (_WIDENING, 40, 0.0),
    "M4": (_WIDENING, 40, 0.5),
    "M5": (_PYRAMID, 20, 0.0),
    "M6": (_PYRAMID, 20, 0.5),
    "M7": (_PYRAMID, 40, 0.0),
    "M8": (_PYRAMID, 40, 0.5),
}


class P1DCNN(nn.Module):
    """Three strided convolutions and two dense layers. `dropout`, if set, replaces the variant's."""

    num_classes: int
    variant: str = "M5"
    dropout: float | None = None
    cpu_form: bool | None = None
    windows_in_cache: ClassVar[int] = 32

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Array:
        if self.variant not in _VARIANTS:
            raise UserError(f"model.variant is '{self.variant}'. Choose from {', '.join(_VARIANTS)}.")
        filters, hidden, dropout = _VARIANTS[self.variant]
        dropout = dropout if self.dropout is None else self.dropout
        if not 0 <= dropout < 1:
            raise UserError(f"model.dropout is {dropout}, but must be at least 0 and below 1.")
        for features, width, stride in zip(filters, (5, 3, 3), (3, 2, 2)):
            x = ConvBlock(features, width, stride, self.cpu_form)(x, train)
        # Flattened filter by filter, which is how the CPU form holds it.
        x = x.T.reshape(-1, x.shape[0]).T
        x = nn.relu(nn.Dense(hidden, kernel_init=nn.initializers.glorot_uniform())(x))
        x = nn.Dropout(dropout, deterministic=not train)(x)
        return nn.Dense(self.num_classes, kernel_init=nn.initializers.glorot_uniform())(x)
