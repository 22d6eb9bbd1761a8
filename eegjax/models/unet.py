"""A 1-D U-Net that classifies each frame of a long window.

It follows U-Time (Perslev, Jensen, Darkner, Jennum and Igel, NeurIPS 2019) in its blocks, its max pooling, its
nearest-neighbour upsampling and its mean over each frame. It is smaller, and its convolutions are not dilated. U-Time
reads fixed channels at the full rate. Here, strided convolutions first read each channel alone, and the U-Net gets the
mean and the maximum over channels, so any number of channels will do.
"""

import math
from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from eegjax import ops
from eegjax.errors import UserError
from eegjax.models.layers.checks import check_windows
from eegjax.models.layers.normalization import BatchNorm

_FLAT_MICROVOLTS = 0.01
_TYPICAL_MICROVOLTS = 30.0
# The taps and the stride of each convolution on single channels. Together they turn 16 samples into one step.
_CHANNEL_LAYERS = ((12, 4), (6, 2), (4, 2))
_SAMPLES_PER_STEP = math.prod(stride for _, stride in _CHANNEL_LAYERS)


class ConvBlock(nn.Module):
    """A convolution with "SAME" padding, batch norm and ReLU."""

    features: int
    taps: int = 5
    stride: int = 1
    cpu_form: bool | None = None

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Array:
        kernel = self.param("kernel", nn.initializers.he_uniform(), (self.taps, x.shape[-1], self.features))
        x = _strided_conv(x, kernel, self.stride, self.cpu_form)
        # Batch norm's form for a CPU puts the features first, which would cost two transposes here.
        return BatchNorm(activation=nn.relu, cpu_form=False, name="norm")(x, train)


class ChannelEncoder(nn.Module):
    """Reads each channel with the same weights, and then pools over the channels that are not flat."""

    width: int = 16
    cpu_form: bool | None = None

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Array:
        """Maps windows `(batch, time, channel)` in µV to features `(batch, time // 16, 4 * width)`."""
        batch, samples, channels = x.shape
        x = x - x.mean(axis=1, keepdims=True)
        present = (jnp.abs(x).max(axis=1) > _FLAT_MICROVOLTS)[..., None, None]
        # This keeps the amplitude, which marks a seizure, but does not let an artefact of millivolts drown all else.
        x = _arcsinh(x / _TYPICAL_MICROVOLTS)
        x = x.swapaxes(1, 2).reshape(batch * channels, samples, 1)
        for features, (taps, stride) in zip((self.width, self.width, 2 * self.width), _CHANNEL_LAYERS):
            x = ConvBlock(features, taps, stride, cpu_form=self.cpu_form)(x, train)
        x = x.reshape(batch, channels, *x.shape[1:]) * present
        # Absent channels are zero and the ReLU keeps the others at or above zero, so the maximum ignores them.
        return jnp.concatenate([x.sum(axis=1) / jnp.maximum(present.sum(axis=1), 1), x.max(axis=1)], axis=-1)


class UNet(nn.Module):
    """A U-Net on windows in µV, of any length and with any number of channels.

    Attributes:
        num_classes: The number of classes.
        num_frames: The number of frames to classify. With None, the whole window is classified.
        width: The filters of the first convolution. The top level has twice as many, and each lower one twice again.
        pools: How much each level shortens time. There is one level below the top for each.
        cpu_form: Whether the operations take their forms for a CPU. By default that follows the device.

    Example:
        >>> model = UNet(num_classes=2, num_frames=8, width=4, pools=(4,))
        >>> logits, variables = model.init_with_output(jax.random.key(0), jnp.zeros((2, 512, 3)))
        >>> logits.shape
        (2, 8, 2)
    """

    num_classes: int
    num_frames: int | None = None
    width: int = 16
    pools: tuple[int, ...] = (4, 4)
    cpu_form: bool | None = None
    any_channels: ClassVar[bool] = True
    windows_in_cache: ClassVar[int] = 4

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Array:
        """Maps windows `(batch, time, channel)` to logits `(batch, frame, class)`."""
        check_windows(x, least_samples=_SAMPLES_PER_STEP)
        if self.width < 1 or min(self.pools, default=1) < 1:
            raise UserError("model.width and each of model.pools must be at least 1.")

        def block(x: Array, level: int, name: str) -> Array:
            return ConvBlock(self.width * 2 ** (level + 1), cpu_form=self.cpu_form, name=name)(x, train)

        samples = x.shape[1]
        x = ChannelEncoder(self.width, cpu_form=self.cpu_form, name="encoder")(x, train)
        steps = x.shape[1]
        x = jnp.pad(x, ((0, 0), (0, -steps % math.prod(self.pools)), (0, 0)))
        skipped = []
        for level, pool in enumerate(self.pools):
            x = block(block(x, level, f"down_{level}a"), level, f"down_{level}b")
            skipped.append(x)
            x = x.reshape(x.shape[0], -1, pool, x.shape[-1]).max(axis=2)
        x = block(block(x, len(self.pools), "bottom_a"), len(self.pools), "bottom_b")
        for level, pool in reversed(list(enumerate(self.pools))):
            x = block(jnp.repeat(x, pool, axis=1), level, f"upsample_{level}")
            x = jnp.concatenate([skipped[level], x], axis=-1)
            x = block(block(x, level, f"up_{level}a"), level, f"up_{level}b")
        logits = _frame_means(samples, self.num_frames or 1) @ nn.Dense(self.num_classes, name="head")(x[:, :steps])
        return logits if self.num_frames else logits[:, 0]


def _strided_conv(x: Array, kernel: Array, stride: int, cpu_form: bool | None) -> Array:
    """Convolves over time, and gives `time // stride` steps. `taps - stride` must be even, to centre the kernel.

    Each group of `stride` samples becomes one pixel of an image with a single row. A convolution without a stride then
    does the same work, and XLA runs that twice as fast on a CPU.
    """
    batch, samples, features = x.shape
    taps, _, new_features = kernel.shape
    x = jnp.pad(x, ((0, 0), (0, -samples % stride), (0, 0)))
    image = x.reshape(batch, 1, -1, stride * features)
    overhang = (taps - stride) // 2
    zeros = -overhang % stride
    kernel = jnp.pad(kernel, ((zeros, zeros), (0, 0), (0, 0))).reshape(1, -1, stride * features, new_features)
    y = ops.conv2d(image, kernel, bias=jnp.zeros(new_features, kernel.dtype), cpu_form=cpu_form)
    return y[:, 0, : samples // stride]


def _arcsinh(x: Array) -> Array:
    """Computes `jnp.arcsinh`, which takes twenty times as long on a CPU."""
    return jnp.sign(x) * jnp.log(jnp.abs(x) + jnp.sqrt(x * x + 1))


def _frame_means(samples: int, frames: int) -> np.ndarray:
    """Returns the matrix `(frame, step)` that averages steps by how much of each frame they cover."""
    steps = samples // _SAMPLES_PER_STEP
    step_of_sample = np.minimum(np.arange(samples) // _SAMPLES_PER_STEP, steps - 1)
    counts = np.zeros((frames, steps), np.float32)
    np.add.at(counts, (np.arange(samples) * frames // samples, step_of_sample), 1)
    return counts / counts.sum(axis=1, keepdims=True)
