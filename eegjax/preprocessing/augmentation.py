"""Random changes to a batch of training windows."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array

from eegjax.errors import UserError
from eegjax.preprocessing.noise import add_band_noise, noise_bands


def mixup(key: Array, x: Array, labels: Array, num_classes: int, alpha: float = 0.2) -> tuple[Array, Array]:
    """Blends each window, and its label, with another of the batch (Zhang et al. 2018).

    A window's own share is drawn from Beta(`alpha`, `alpha`). Labels come back as shares, (batch, class).
    """
    if not alpha > 0:
        raise UserError(f"Mixup's alpha is {alpha}, but must be above 0.")
    share_key, partner_key = jax.random.split(key)
    share = jax.random.beta(share_key, alpha, alpha, (len(x), 1))
    # The larger share, so that a blend still belongs to its window's subject.
    share = jnp.maximum(share, 1 - share)
    partners = jax.random.permutation(partner_key, len(x))
    x, targets = jnp.asarray(x), jax.nn.one_hot(labels, num_classes) if labels.ndim == 1 else jnp.asarray(labels)
    return share[..., None] * x + (1 - share[..., None]) * x[partners], share * targets + (1 - share) * targets[
        partners
    ]


@dataclasses.dataclass(frozen=True)
class Augmentation:
    """Noise, gain, polarity and lost channels."""

    noise: tuple[str, ...] = ()
    min_snr_db: float = -20.0
    max_snr_db: float = 20.0
    noise_share: float = 0.5
    gain_db: float = 0.0
    flip: bool = False
    channel_drop: float = 0.0

    @property
    def active(self) -> bool:
        return bool(self.noise or self.gain_db or self.flip or self.channel_drop)

    def __call__(self, key: Array, x: Array, fs: float) -> Array:
        """Augments (batch, time, channel), each window in its own way."""
        batch, _, channels = x.shape
        noise_key, draw_key, drop_key = jax.random.split(key, 3)
        gain, sign, loss = jax.random.uniform(draw_key, (3, batch))
        if self.noise and self.noise_share:
            x = self._with_noise(noise_key, x, fs)
        if self.gain_db:
            x = x * 10 ** ((2 * gain - 1) * self.gain_db / 20)[:, None, None]
        if self.flip:
            x = x * jnp.where(sign < 0.5, -1, 1)[:, None, None]
        if self.channel_drop:
            draws = jax.random.uniform(drop_key, (batch, 1, channels))
            # Each window has its own chance, with the mean `channel_drop`: most lose few channels, some nearly all.
            chance = (loss ** (1 / self.channel_drop - 1))[:, None, None]
            # The highest draw always stays, so no window is left empty.
            x = x * ((draws >= chance) | (draws == draws.max(-1, keepdims=True)))
        return x

    def _with_noise(self, key: Array, x: Array, fs: float) -> Array:
        """Noise costs more than a small model does, so it is made for the chosen windows alone."""
        noise_key, row_key, draw_key = jax.random.split(key, 3)
        expected = self.noise_share * len(x)
        rows = jax.random.permutation(row_key, len(x))[: math.ceil(expected)]
        kind, snr, chosen = jax.random.uniform(draw_key, (3, len(rows)))
        bands = jnp.asarray(noise_bands(self.noise, x.shape[1], fs))[(kind * len(self.noise)).astype(int)]
        snr_db = self.min_snr_db + snr * (self.max_snr_db - self.min_snr_db)
        snr_db = jnp.where(chosen < expected / len(rows), snr_db, jnp.inf)
        return jnp.asarray(x).at[rows].set(add_band_noise(noise_key, x[rows], bands, snr_db))
