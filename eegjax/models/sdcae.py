"""The supervised convolutional autoencoder of Abdelhameed and Bayoumi (2021), and its variants without a decoder."""

import math

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from eegjax import ops
from eegjax.errors import UserError
from eegjax.models.layers.bidirectional import Bidirectional
from eegjax.models.layers.checks import check_windows
from eegjax.models.layers.normalization import RunningStatistics, Standardize
from eegjax.models.lstm_classifier import LSTM
from eegjax.models.output import Output

_GLOROT = nn.initializers.glorot_uniform()
_ENCODER_FEATURES = (32, 32, 64, 64)
_DECODER_FEATURES = (64, 32, 32, 1)


class Conv2D(nn.Module):
    """Repeats each row and column `upsample` times, and then applies a 3 × 2 convolution."""

    features: int
    upsample: tuple[int, int] = (1, 1)
    cpu_form: bool | None = None

    @nn.compact
    def __call__(self, x: Array) -> Array:
        kernel = self.param("kernel", _GLOROT, (3, 2, x.shape[-1], self.features))
        bias = self.param("bias", nn.initializers.zeros, (self.features,))
        return ops.conv2d(x, kernel, bias, upsample=self.upsample, cpu_form=self.cpu_form)


class NormPool(RunningStatistics):
    """Batch norm, and then max pooling."""

    pool: tuple[int, int]
    cpu_form: bool | None = None

    @nn.compact
    def __call__(self, x: Array, train: bool) -> Array:
        features = x.shape[-1]
        scale, offset = self.scale_and_offset(features)
        running = None if train else self.running_moments(features)
        y, moments = ops.batch_norm_max_pool(x, scale, offset, self.pool, running, cpu_form=self.cpu_form)
        if train:
            self.running_moments(features, moments)
        return y


class SDCAE(nn.Module):
    """A convolutional autoencoder with a classifier on its latent code. It treats a window as a time × channel image.

    Attributes:
        num_classes: The number of classes.
        head: The classifier: "bilstm" or "mlp".
        decoder: Whether to reconstruct the input too. The input should then be scaled to the range from 0 to 1.
        cpu_form: Whether the operations take their forms for a CPU. By default that follows the device.
        standardize: Whether to give the encoder's input a mean of 0 and a variance of 1. The paper does not.

    Example:
        >>> output, variables = SDCAE(num_classes=2).init_with_output(jax.random.key(0), jnp.zeros((1, 32, 4)))
        >>> output.logits.shape, output.reconstruction.shape
        ((1, 2), (1, 32, 4))
    """

    num_classes: int
    head: str = "bilstm"
    decoder: bool = True
    cpu_form: bool | None = None
    standardize: bool = False

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Output:
        """Maps windows `(batch, time, channel)` to logits `(batch, class)` and a reconstruction."""
        check_windows(x)
        if self.head not in ("bilstm", "mlp"):
            raise UserError(f"model.head is '{self.head}'. Choose bilstm or mlp.")
        _, samples, channels = x.shape
        if self.standardize:
            # After min-max scaling, EEG varies little around 0.5. The jump to the padding's zeros is far larger.
            values = x.reshape(len(x), -1, 1)
            x = Standardize()(values, present=jnp.ones_like(values), train=train).reshape(x.shape)
        pools = _pool_sizes(channels)
        # The image is padded to a size that all the pools divide.
        time_multiple, channel_multiple = (math.prod(sizes) for sizes in zip(*pools))
        image = jnp.pad(x, ((0, 0), (0, -samples % time_multiple), (0, -channels % channel_multiple)))[..., None]

        for features, pool in zip(_ENCODER_FEATURES, pools):
            image = nn.relu(Conv2D(features, cpu_form=self.cpu_form)(image))
            image = NormPool(pool, cpu_form=self.cpu_form)(image, train)
        logits = self._classify(image, train)
        if not self.decoder:
            return Output(logits)

        for features, pool in zip(_DECODER_FEATURES, reversed(pools)):
            image = Conv2D(features, upsample=pool, cpu_form=self.cpu_form)(image)
            is_last = features == 1
            image = nn.sigmoid(image) if is_last else nn.relu(image)
        return Output(logits, reconstruction=image[:, :samples, :channels, 0])

    def _classify(self, latent: Array, train: bool) -> Array:
        batch, steps, _, _ = latent.shape
        if self.head == "mlp":
            x = latent.reshape(batch, -1)
            for width in (50, 32):
                x = nn.relu(nn.Dense(width, kernel_init=_GLOROT)(x))
        else:
            x = nn.Dropout(0.1, deterministic=not train)(latent.reshape(batch, steps, -1))
            forward = LSTM(50, peepholes=False, average=True, cpu_form=self.cpu_form)
            backward = LSTM(50, peepholes=False, average=True, cpu_form=self.cpu_form)
            x, _ = Bidirectional(forward, backward)(x)
        if self.num_classes > 2:
            return nn.Dense(self.num_classes, kernel_init=_GLOROT)(x)
        # The paper has a single sigmoid unit z. A softmax over (0, z) is the same.
        z = nn.Dense(1, kernel_init=_GLOROT)(x)
        return jnp.concatenate([jnp.zeros_like(z), z], axis=-1)


def _pool_sizes(channels: int) -> list[tuple[int, int]]:
    """Returns the paper's pool sizes, which reduce 24 channels to one.

    Fewer channels are pooled only until one is left.
    """
    pools = []
    for size in (2, 2, 2, 3):
        pools.append((2, min(size, channels)))
        channels = math.ceil(channels / size)
    return pools
