"""Random changes to a batch of training windows."""

import dataclasses
import math

import chex
import jax
import jax.numpy as jnp
from jax import Array

from eegjax.errors import UserError
from eegjax.preprocessing.noise import add_band_noise, noise_bands


def mixup(key: Array, x: Array, labels: Array, num_classes: int, alpha: float = 0.2) -> tuple[Array, Array]:
    """Blends each window, and its label, with another from the batch (Zhang et al. 2018).

    Args:
        key: A random key.
        x: Windows of shape `(batch, time, channel)`.
        labels: Class indices of shape `(batch,)` or `(batch, frame)`, or soft labels with a last axis of classes.
        num_classes: The number of classes. Static under `jit`.
        alpha: The weight of each window in its blend is drawn from Beta(`alpha`, `alpha`).

    Returns:
        The blended windows, and their soft labels.

    Raises:
        UserError: If `alpha` is not above 0.

    Example:
        >>> x, labels = mixup(jax.random.key(0), jnp.zeros((4, 16, 1)), jnp.array([0, 1, 0, 1]), num_classes=2)
        >>> labels.shape
        (4, 2)
    """
    if not isinstance(alpha, jax.core.Tracer) and not alpha > 0:
        raise UserError(f"Mixup's alpha is {alpha}, but must be above 0.")
    x = jnp.asarray(x)
    labels = jnp.asarray(labels)
    chex.assert_rank(x, 3, custom_message="x must be (batch, time, channel)")
    chex.assert_shape(labels, (len(x), ...), custom_message="There must be one label for each window")
    if labels.ndim == 1 or (jnp.issubdtype(labels.dtype, jnp.integer) and labels.shape[-1] != num_classes):
        labels = jax.nn.one_hot(labels, num_classes)
    weight_key, partner_key = jax.random.split(key)
    weight = jax.random.beta(weight_key, alpha, alpha, (len(x), 1))
    # A window keeps the larger weight, so that the blend still belongs to that window's subject.
    weight = jnp.maximum(weight, 1 - weight)
    partners = jax.random.permutation(partner_key, len(x))
    blended_x = weight[..., None] * x + (1 - weight[..., None]) * x[partners]
    weight = weight if labels.ndim == 2 else weight[..., None]
    return blended_x, weight * labels + (1 - weight) * labels[partners]


@dataclasses.dataclass(frozen=True)
class Augmentation:
    """The built-in augmentation: noise, gain, polarity and lost channels. Its fields are the `augment` keys."""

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
        """Augments windows `(batch, time, channel)`, with separate random draws for each."""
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
            # Each window has its own chance to lose a channel, with the mean `channel_drop`. Most lose few channels,
            # and some lose nearly all.
            chance = (loss ** (1 / self.channel_drop - 1))[:, None, None]
            # The channel with the highest draw always stays, so no window is left empty.
            x = x * ((draws >= chance) | (draws == draws.max(-1, keepdims=True)))
        return x

    def _with_noise(self, key: Array, x: Array, fs: float) -> Array:
        """Adds noise to some windows. Noise costs more than a small model does, so it is made for those only."""
        noise_key, row_key, draw_key = jax.random.split(key, 3)
        expected = self.noise_share * len(x)
        rows = jax.random.permutation(row_key, len(x))[: math.ceil(expected)]
        kind, snr, chosen = jax.random.uniform(draw_key, (3, len(rows)))
        bands = jnp.asarray(noise_bands(self.noise, x.shape[1], fs))[(kind * len(self.noise)).astype(int)]
        snr_db = self.min_snr_db + snr * (self.max_snr_db - self.min_snr_db)
        snr_db = jnp.where(chosen < expected / len(rows), snr_db, jnp.inf)
        noisy = add_band_noise(noise_key, x[rows], bands, snr_db)
        return jnp.asarray(x).at[rows].set(noisy.astype(x.dtype))
