"""The model of the `detector` config.

It follows each channel's rhythms over seconds, and reads the channels as a set.
"""

from typing import ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eegjax.errors import UserError
from eegjax.models.layers import rhythms
from eegjax.models.layers.checks import check_windows
from eegjax.models.layers.normalization import Standardize
from eegjax.models.output import Output
from eegjax.ops.cpu import materialize

_FLAT_MICROVOLTS = 0.01


class RhythmDeepSet(nn.Module):
    """An ensemble of small networks on windows in µV, of at least 4 s.

    All channels share their weights, so the model takes any number of them. It ignores a flat channel.

    Attributes:
        num_classes: The number of classes.
        fs: The sampling rate in Hz.
        width: The width of the layer that encodes each frame.
        members: The number of networks in the ensemble.
        dropout: The dropout rate before the classifier.
        warp: In training, the sd of a random shift of the spectrum, in bands. It imitates other people.

    Example:
        >>> model = RhythmDeepSet(num_classes=2, fs=64, members=1)
        >>> output, variables = model.init_with_output(jax.random.key(0), jnp.zeros((2, 512, 3)))
        >>> output.logits.shape
        (2, 2)
    """

    num_classes: int
    fs: float
    width: int = 32
    members: int = 4
    dropout: float = 0.1
    warp: float = 0.0
    any_channels: ClassVar[bool] = True
    windows_in_cache: ClassVar[int] = 8

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Output:
        """Maps windows `(batch, time, channel)` to the mean logits of the members, and each member's own."""
        check_windows(x)
        if min(self.width, self.members) < 1 or self.warp < 0 or not 0 <= self.dropout < 1:
            raise UserError("model.width and model.members must be at least 1, warp at least 0, and dropout below 1.")
        batch, samples, channels = x.shape
        signals = materialize(x.swapaxes(1, 2).reshape(batch * channels, samples))
        seconds = materialize(rhythms.seconds_of(signals, self.fs))
        present = (jnp.abs(seconds).max((1, 2)) > _FLAT_MICROVOLTS).astype(x.dtype)
        real, imaginary = rhythms.transform(seconds, self.fs)
        spectrum = real**2 + imaginary**2
        frames = spectrum.shape[1]
        bands = jnp.log(jnp.matmul(spectrum, rhythms.band_filters(), precision="highest") + 1e-3)
        level = jnp.log(spectrum.mean(-1, keepdims=True) + 1e-3)
        if train and self.warp:
            bands = self._warped(bands.reshape(batch, channels * frames, -1)).reshape(bands.shape)
        descriptors = [
            level,
            level - level.mean(1, keepdims=True),
            bands - level,
            rhythms.regularity(spectrum),
            rhythms.shape(seconds),
            rhythms.unsteadiness(real, imaginary).repeat(frames, 1),
        ]
        features = jnp.concatenate(descriptors, -1).reshape(batch, channels * frames, -1)
        features = Standardize()(features, present.repeat(frames).reshape(batch, channels * frames, 1), train)
        features = features.reshape(batch, channels, frames, -1)
        present = present.reshape(batch, channels, 1)
        members = jnp.stack(
            [
                _Member(self.num_classes, self.width, self.dropout * train, name=f"member_{number}")(features, present)
                for number in range(self.members)
            ]
        )
        return Output(members.mean(0), members=members)

    def _warped(self, bands: Array) -> Array:
        """Shifts each window's spectrum by a random, fractional number of bands."""
        places = np.arange(rhythms.BANDS)
        shift = self.warp * jax.random.normal(self.make_rng("dropout"), (bands.shape[0], 1, 1))
        return bands @ nn.relu(1 - jnp.abs(jnp.clip(places + shift, 0, places[-1]) - places[:, None]))


class _Member(nn.Module):
    """One network of the ensemble.

    It encodes each frame, summarises each channel over time, lets each channel see the mean of all, and classifies the
    set.
    """

    num_classes: int
    width: int
    dropout: float

    @nn.compact
    def __call__(self, features: Array, present: Array) -> Array:
        x = nn.relu(nn.Dense(self.width, name="frames")(features))
        # The two halves and the last frame show how a rhythm evolves. The minimum shows whether it lasts.
        half = x.shape[2] // 2
        x = jnp.concatenate([x[:, :, :half].mean(2), x[:, :, half:].mean(2), x[:, :, -1], x.min(2)], -1)
        count = jnp.maximum(present.sum(1), 1)
        x = nn.relu(nn.Dense(2 * self.width, name="course")(x)) * present
        context = nn.Dense(2 * self.width, use_bias=False, name="context")(x.sum(1) / count)
        x = nn.relu(nn.Dense(2 * self.width, name="channels")(x) + context[:, None]) * present
        # Absent channels are zero and the ReLU keeps the others at or above zero, so the maximum ignores them.
        x = jnp.concatenate([x.sum(1) / count, x.max(1)], -1)
        x = nn.Dropout(self.dropout, deterministic=False)(x)
        return nn.Dense(self.num_classes, name="head")(nn.relu(nn.Dense(2 * self.width, name="set")(x)))
