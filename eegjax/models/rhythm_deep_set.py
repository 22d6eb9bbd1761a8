"""The model of the `detector` config.

It follows each channel's rhythms over seconds, and reads the channels as a set.
"""

from typing import ClassVar, NamedTuple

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


class Readings(NamedTuple):
    """What the model finds in each window of a long signal. The arrays begin with the axes `(window, channel)`."""

    logit: Array  # the log odds against the first class, from all channels together, with a channel axis of 1
    logit_alone: Array  # the same, from each channel alone
    descriptors: Array  # the standardised descriptors of the window's middle
    present: Array  # 1 for a channel that was used, and otherwise 0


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

    def __call__(self, x: Array, train: bool = False) -> Output:
        """Maps windows `(batch, time, channel)` to the mean logits of the members, and each member's own."""
        check_windows(x)
        if min(self.width, self.members) < 1 or self.warp < 0 or not 0 <= self.dropout < 1:
            raise UserError("model.width and model.members must be at least 1, warp at least 0, and dropout below 1.")
        members, *_ = self._classify(x, length=x.shape[1] // round(self.fs), train=train)
        return Output(members.mean(0), members=members)

    def read(self, x: Array, usable: Array, length: int) -> Readings:
        """Classifies every window of `length` seconds that starts on a whole second of `x`.

        Args:
            x: Signals in µV, of shape `(batch, time, channel)`.
            usable: Whether to use each channel in each window, as `(window, channel)`. The windows of the first
                signal come first.
            length: The seconds in a window.
        """
        members, alone, features, present = self._classify(x, length=length, usable=usable)
        assert alone is not None
        middle = features.shape[2] // 2
        return Readings(
            logit=_log_odds(members.mean(0))[:, None],
            logit_alone=_log_odds(alone),
            descriptors=features[:, :, middle - 1 : middle + 2].mean(axis=2),
            present=present[..., 0],
        )

    @nn.compact
    def _classify(
        self, x: Array, *, length: int, usable: Array | None = None, train: bool = False
    ) -> tuple[Array, Array | None, Array, Array]:
        """Returns each member's logits, each channel's own if `usable` is given, the descriptors, and the presence."""
        features, present = self._describe(x, length, train)
        if usable is not None:
            present *= usable[..., None]
        windows, channels, frames, _ = features.shape
        by_frame = features.reshape(windows, channels * frames, -1)
        features = Standardize()(by_frame, present.repeat(frames, axis=1), train).reshape(features.shape)
        members = [
            _Member(self.num_classes, self.width, self.dropout * train, name=f"member_{number}")
            for number in range(self.members)
        ]
        logits = jnp.stack([member(features, present) for member in members])
        if usable is None:
            return logits, None, features, present
        alone = jnp.stack([member(features, present, alone=True) for member in members])
        return logits, alone.mean(axis=0), features, present

    def _describe(self, x: Array, length: int, train: bool) -> tuple[Array, Array]:
        """Returns descriptors `(window, channel, frame, descriptor)`, and 1 for each channel that is not flat."""
        batch, samples, channels = x.shape
        frames = length - 1
        signals = materialize(x.swapaxes(1, 2).reshape(batch * channels, samples))
        seconds = materialize(rhythms.seconds_of(signals, self.fs))
        real, imaginary = rhythms.transform(seconds, self.fs)
        spectrum = real**2 + imaginary**2
        bands = jnp.log(jnp.matmul(spectrum, rhythms.band_filters(), precision="highest") + 1e-3)
        if train and self.warp:
            bands = self._warped(bands.reshape(batch, -1, rhythms.BANDS)).reshape(bands.shape)
        level = rhythms.sliding(jnp.log(spectrum.mean(-1, keepdims=True) + 1e-3), frames)
        descriptors = [
            level,
            level - level.mean(2, keepdims=True),
            rhythms.sliding(bands, frames) - level,
            rhythms.regularity(spectrum, length),
            rhythms.shape(seconds, length),
            rhythms.unsteadiness(real, imaginary, length).repeat(frames, 2),
        ]
        present = (rhythms.steepest(seconds, length) > _FLAT_MICROVOLTS).astype(x.dtype)

        def by_window(array: Array) -> Array:
            return (
                array.reshape(batch, channels, *array.shape[1:]).swapaxes(1, 2).reshape(-1, channels, *array.shape[2:])
            )

        return by_window(jnp.concatenate(descriptors, -1)), by_window(present[..., None])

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
    def __call__(self, features: Array, present: Array, alone: bool = False) -> Array:
        x = nn.relu(nn.Dense(self.width, name="frames")(features))
        # The two halves and the last frame show how a rhythm evolves. The minimum shows whether it lasts.
        half = x.shape[2] // 2
        x = jnp.concatenate([x[:, :, :half].mean(2), x[:, :, half:].mean(2), x[:, :, -1], x.min(2)], -1)
        x = nn.relu(nn.Dense(2 * self.width, name="course")(x)) * present
        own = nn.Dense(2 * self.width, name="channels")(x)
        if alone:
            # Each channel becomes a set of its own.
            x, own, present = x[:, :, None], own[:, :, None], present[:, :, None]
        count = jnp.maximum(present.sum(-2), 1)
        context = nn.Dense(2 * self.width, use_bias=False, name="context")(x.sum(-2) / count)
        x = nn.relu(own + context[..., None, :]) * present
        # Absent channels are zero and the ReLU keeps the others at or above zero, so the maximum ignores them.
        x = jnp.concatenate([x.sum(-2) / count, x.max(-2)], -1)
        x = nn.Dropout(self.dropout, deterministic=False)(x)
        return nn.Dense(self.num_classes, name="head")(nn.relu(nn.Dense(2 * self.width, name="set")(x)))


def _log_odds(logits: Array) -> Array:
    return jax.nn.logsumexp(logits[..., 1:], axis=-1) - logits[..., 0]
