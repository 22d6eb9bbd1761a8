"""The recommended model.

It computes fixed descriptors of each channel, and reads them as a set (Zaheer et al. 2017).
"""

from typing import ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eegjax.errors import UserError
from eegjax.models.layers import descriptors
from eegjax.models.layers.checks import check_windows
from eegjax.models.layers.normalization import Standardize
from eegjax.models.output import Output
from eegjax.ops.cpu import materialize
from eegjax.preprocessing.scaling import centered

_FLAT_MICROVOLTS = 0.01
_TILT_TERMS = 4


class SpectralDeepSet(nn.Module):
    """An ensemble of small networks on windows in µV.

    All channels share their weights, so the model takes any number of them. It ignores a flat channel.

    Attributes:
        num_classes: The number of classes.
        fs: The sampling rate in Hz.
        bands: The number of bands in each channel's log spectrum.
        width: The width of each hidden layer.
        members: The number of networks in the ensemble.
        dropout: The dropout rate before the classifier.
        warp: In training, the sd of a random shift of the spectrum in log frequency. It imitates other people.
        tilt: In training, the sd of smooth random curves added to the log spectrum. It imitates other amplifiers.

    Example:
        >>> model = SpectralDeepSet(num_classes=2, fs=128)
        >>> output, variables = model.init_with_output(jax.random.key(0), jnp.zeros((2, 256, 3)))
        >>> output.logits.shape
        (2, 2)
    """

    num_classes: int
    fs: float
    bands: int = 64
    width: int = 96
    members: int = 4
    dropout: float = 0.1
    warp: float = 0.0
    tilt: float = 0.0
    any_channels: ClassVar[bool] = True

    @nn.compact
    def __call__(self, x: Array, train: bool = False) -> Output:
        """Maps windows `(batch, time, channel)` to the ensemble's logits, and each member's own."""
        check_windows(x)
        batch, samples, channels = x.shape
        self._check(samples)

        def by_window(rows: Array) -> Array:
            return rows.reshape(batch, channels, rows.shape[-1])

        x = centered(materialize(x.swapaxes(1, 2).reshape(batch * channels, samples)), -1)
        # The floor keeps the gradient of the root finite on a flat channel.
        sd = jnp.sqrt(jnp.maximum(jnp.mean(x * x, -1, keepdims=True), 1e-20))
        z = materialize(x * ((sd > _FLAT_MICROVOLTS) / jnp.maximum(sd, _FLAT_MICROVOLTS)))
        present = by_window(sd > _FLAT_MICROVOLTS).astype(x.dtype)
        level = by_window(jnp.log1p(sd))
        transform = descriptors.tapered_transform(z)
        frequencies = np.fft.rfftfreq(samples, 1 / self.fs)
        spectrum = by_window(descriptors.log_spectrum(transform, frequencies, self.fs, self.bands))
        if train and (self.warp or self.tilt):
            spectrum = self._perturbed(spectrum)
        described = [
            level,
            spectrum + 2 * level,
            spectrum - spectrum.mean(-1, keepdims=True),
            by_window(descriptors.waveform(z)),
            by_window(descriptors.bursts(z)),
            descriptors.coupling(by_window(transform), frequencies, present),
        ]
        features = Standardize()(jnp.concatenate(described, -1), present, train)
        ensemble = nn.vmap(
            _Member,
            variable_axes={"params": 0},
            split_rngs={"params": True, "dropout": True},
            in_axes=None,
            axis_size=self.members,
        )
        members = ensemble(self.num_classes, self.width, self.dropout * train, name="members")(features, present)
        return Output(jax.nn.logsumexp(jax.nn.log_softmax(members), 0), members=members)

    def _perturbed(self, spectrum: Array) -> Array:
        """Shifts and tilts each window's log spectrum at random."""
        draws = jax.random.normal(self.make_rng("dropout"), (spectrum.shape[0], 1, 1 + _TILT_TERMS))
        places = np.arange(self.bands)
        if self.warp:
            shift = draws[..., :1] * self.warp / descriptors.band_spacing(self.fs, self.bands)
            sources = jnp.clip(places + shift, 0, self.bands - 1)
            spectrum = spectrum @ nn.relu(1 - jnp.abs(sources - places[:, None]))
        curves = np.cos(np.outer(np.arange(_TILT_TERMS), np.linspace(0, np.pi, self.bands)), dtype=np.float32)
        return spectrum + self.tilt * draws[..., 1:] @ curves

    def _check(self, samples: int) -> None:
        if samples < descriptors.SHORTEST_WINDOW:
            raise UserError(
                f"The model needs windows of {descriptors.SHORTEST_WINDOW} samples, not {samples}. Raise window.length."
            )
        for name, least in {"bands": 2, "width": 1, "members": 1, "dropout": 0, "warp": 0, "tilt": 0}.items():
            if getattr(self, name) < least:
                raise UserError(f"model.{name} is {getattr(self, name)}, but must be at least {least}.")
        if self.dropout >= 1:
            raise UserError(f"model.dropout is {self.dropout}, but must be below 1.")


class _Member(nn.Module):
    """One network of the ensemble.

    It encodes each channel, lets it see the mean of all channels, and classifies their mean and maximum.
    """

    num_classes: int
    width: int
    dropout: float

    @nn.compact
    def __call__(self, features: Array, present: Array) -> Array:
        count = jnp.maximum(present.sum(1), 1)
        x = nn.relu(nn.Dense(self.width)(features)) * present
        context = nn.Dense(self.width, use_bias=False)(x.sum(1) / count)
        x = nn.relu(nn.Dense(self.width)(x) + context[:, None]) * present
        # Absent channels are zero and the ReLU keeps the others at or above zero, so the maximum ignores them.
        x = jnp.concatenate([x.sum(1) / count, x.max(1)], -1)
        x = nn.Dropout(self.dropout, deterministic=False)(x)
        return nn.Dense(self.num_classes)(nn.relu(nn.Dense(self.width)(x)))
