"""The pyramidal 1-D CNN of Ullah, Hussain, Qazi and Aboalsamh (2018), Table 3."""

from typing import ClassVar

import flax.linen as nn
from jax import Array

from eegjax import ops
from eegjax.errors import UserError
from eegjax.models.layers.checks import check_windows
from eegjax.models.layers.normalization import BatchNorm

_GLOROT = nn.initializers.glorot_uniform()
_WIDENING = (8, 16, 24)
_PYRAMID = (24, 16, 8)
_KERNEL_WIDTHS = (5, 3, 3)
_STRIDES = (3, 2, 2)
# The filters of each convolution, the width of the hidden dense layer, and the dropout rate.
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


class ConvBlock(nn.Module):
    """A strided convolution, batch norm and ReLU. To add dropout, use `ops.dropout`, which is faster than Flax's."""

    features: int
    width: int
    stride: int
    cpu_form: bool | None = None

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Array:
        kernel = self.param("kernel", _GLOROT, (self.width, x.shape[-1], self.features))
        bias = self.param("bias", nn.initializers.zeros, (self.features,))
        x = ops.conv(x, kernel, stride=self.stride, cpu_form=self.cpu_form)
        norm = BatchNorm(activation=nn.relu, cpu_form=self.cpu_form, name="norm")
        return norm(x, train, bias=bias)


class P1DCNN(nn.Module):
    """Three strided convolutions and two dense layers.

    Attributes:
        num_classes: The number of classes.
        variant: The column of the paper's Table 3, from "M1" to "M8".
        dropout: A dropout rate that replaces the variant's.
        cpu_form: Whether the operations take their forms for a CPU. By default that follows the device.

    Example:
        >>> logits, variables = P1DCNN(num_classes=3).init_with_output(jax.random.key(0), jnp.zeros((4, 512, 1)))
        >>> logits.shape
        (4, 3)
    """

    num_classes: int
    variant: str = "M5"
    dropout: float | None = None
    cpu_form: bool | None = None
    windows_in_cache: ClassVar[int] = 32

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Array:
        """Maps windows `(batch, time, channel)` to logits `(batch, class)`."""
        check_windows(x)
        if self.variant not in _VARIANTS:
            raise UserError(f"model.variant is '{self.variant}'. Choose from {', '.join(_VARIANTS)}.")
        filters, hidden, dropout = _VARIANTS[self.variant]
        if self.dropout is not None:
            dropout = self.dropout
        if not 0 <= dropout < 1:
            raise UserError(f"model.dropout is {dropout}, but must be at least 0 and below 1.")

        for features, width, stride in zip(filters, _KERNEL_WIDTHS, _STRIDES, strict=True):
            if x.shape[1] < width:
                raise UserError("The window is too short for the model's convolutions. Raise window.length.")
            x = ConvBlock(features, width, stride, cpu_form=self.cpu_form)(x, train)
        x = x.swapaxes(1, 2).reshape(x.shape[0], -1)
        x = nn.Dense(hidden, kernel_init=_GLOROT)(x)
        x = nn.relu(x)
        x = nn.Dropout(dropout, deterministic=not train)(x)
        return nn.Dense(self.num_classes, kernel_init=_GLOROT)(x)
