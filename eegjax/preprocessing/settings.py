"""An augmentation that stands in for other amplifiers, montages and circumstances."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eegjax.preprocessing import artefacts
from eegjax.preprocessing.artefacts import log_uniform


class _Source(NamedTuple):
    make: Callable[[Array, int, np.ndarray], Array]
    microvolts: tuple[float, float]
    spread: float  # the usual share of channels that it reaches
    weight: float = 1.0  # how often it is drawn
    apart: float = 0.5  # the chance that each channel has a course of its own


_SOURCES = (
    _Source(artefacts.blinks, (40, 400), spread=0.45, weight=2.0, apart=0.0),
    _Source(artefacts.pops, (30, 600), spread=0.2),
    _Source(artefacts.heartbeat, (10, 80), spread=0.5, weight=0.3, apart=0.0),
    _Source(artefacts.chewing, (30, 400), spread=0.5, apart=0.2),
    _Source(artefacts.twitches, (50, 1000), spread=0.6),
    _Source(artefacts.bad_contact, (50, 1000), spread=0.2),
    _Source(artefacts.movement, (30, 1000), spread=0.6, weight=2.0),
    _Source(artefacts.rocking, (20, 400), spread=0.5, weight=0.7, apart=0.0),
    _Source(artefacts.hum, (15, 300), spread=0.9, weight=1.5, apart=0.0),
    _Source(artefacts.waking_rhythm, (15, 120), spread=0.5),
    _Source(artefacts.slow_waves, (30, 250), spread=0.9, apart=0.8),
)
_MADE_OF_EACH = 6  # time courses in a step, which the windows share
_MIXED = 2  # at most, in one window


def other_settings(
    key: Array,
    x: Array,
    labels: Array,
    fs: float,
    gain_db: float = 8.0,
    loud_background_db: float = 12.0,
    artefact_share: float = 0.4,
    fewer_channels: float = 0.5,
    spliced_share: float = 0.2,
) -> tuple[Array, Array]:
    """Changes the montage, passband and gain of windows (batch, time, channel) in µV, and adds artefacts.

    Class 0 is the background. It is made up to `loud_background_db` louder still, so that size alone does not
    mark a seizure, and artefacts may drown it, whereas a seizure stays visible. Flat channels stay flat.
    In `spliced_share` of the windows the last seconds come from another, and both parts must be a seizure for
    the whole to be one. That teaches an alarm to fall when its seizure ends.
    """
    splice_key, montage_key, band_key, gain_key, artefact_key, drop_key = jax.random.split(key, 6)
    x = jnp.asarray(x).swapaxes(1, 2)
    x = x - x[..., :1]
    present, background = jnp.abs(x).max(-1, keepdims=True) > 0, (labels == 0)[:, None, None]
    x, present, labels = _spliced(splice_key, x, present, labels, spliced_share)
    x = _other_montage(montage_key, x)
    gain, extra = jax.random.uniform(gain_key, (2, len(x), 1, 1))
    x = x * 10 ** (((2 * gain - 1) * gain_db + background * extra**2 * loud_background_db) / 20)
    if artefact_share:
        x = x + _artefacts(artefact_key, x, present, background, fs, artefact_share)
    x = _other_passband(band_key, x, fs)
    return (x * _kept_channels(drop_key, present, fewer_channels)).swapaxes(1, 2), labels


def _spliced(key: Array, x: Array, present: Array, labels: Array, share: float) -> tuple[Array, Array, Array]:
    partner_key, draw_key = jax.random.split(key)
    partners = jax.random.permutation(partner_key, len(x))
    chance, place = jax.random.uniform(draw_key, (2, len(x), 1, 1))
    # Only from a window that has all its channels.
    chosen = (chance < share) & (present[partners] | ~present).all(1, keepdims=True)
    later = chosen * jax.nn.sigmoid(60 * (np.linspace(0, 1, x.shape[-1], dtype=np.float32) - 0.45 - 0.3 * place))
    x = x - x.mean(-1, keepdims=True)
    x = ((1 - later) * x + later * x[partners]) * present
    return x, present, jnp.where(chosen[:, 0, 0] & (labels[partners] != labels), 0, labels)


def _other_montage(key: Array, x: Array) -> Array:
    """A pair and its neighbour in the chain add up to a wider pair, which is nearer to a common reference."""
    chosen, share = jax.random.uniform(key, (2, len(x), 1, 1))
    return x + (chosen < 0.3) * share * jnp.roll(x, 1, axis=1)


def _artefacts(key: Array, x: Array, present: Array, background: Array, fs: float, share: float) -> Array:
    batch, channels, samples = x.shape
    make_key, pick_key, size_key, field_key, use_key = jax.random.split(key, 5)
    t = np.arange(samples, dtype=np.float32) / np.float32(fs)
    keys = jax.random.split(make_key, len(_SOURCES))
    courses = jnp.concatenate([source.make(own, _MADE_OF_EACH, t) for source, own in zip(_SOURCES, keys)])
    table = np.array([(*np.log(each.microvolts), each.spread, each.weight, each.apart) for each in _SOURCES])
    kind = jax.random.categorical(pick_key, np.log(table[:, 3]), shape=(batch, 1, _MIXED))
    low, high, spread, _, apart = jnp.moveaxis(jnp.asarray(table)[kind], -1, 0)
    size = jnp.exp(low + (high - low) * jax.random.uniform(size_key, low.shape))
    typical = jnp.sum(jnp.abs(jnp.diff(x)).mean(-1, keepdims=True), 1, keepdims=True) / jnp.maximum(
        present.sum(1, keepdims=True), 1
    )
    size = jnp.where(background, size, jnp.minimum(size, 4 * typical))
    reach, strength, which = jax.random.uniform(field_key, (3, batch, channels, _MIXED))
    field = jnp.where(reach < spread, 1, 0.15) * (0.3 + 0.7 * jnp.abs(2 * strength - 1)) * jnp.sign(strength - 0.5)
    use, own = jax.random.uniform(use_key, (2, batch, 1, _MIXED))
    course = kind * _MADE_OF_EACH + (jnp.where(own < apart, which, which[:, :1]) * _MADE_OF_EACH).astype(int)
    return jnp.sum((field * size * (use < share))[..., None] * jax.nn.one_hot(course, len(courses)), 2) @ courses


def _other_passband(key: Array, x: Array, fs: float) -> Array:
    """A causal high-pass, as in an amplifier; a low-pass; and a tilt."""
    low_key, high_key, tilt_key = jax.random.split(key, 3)
    shape, samples = (len(x), 1, 1), x.shape[-1]
    frequencies = np.fft.rfftfreq(samples, 1 / fs).astype(np.float32)
    rising = 1j * frequencies / log_uniform(low_key, shape, 0.1, 2.0)
    falling = jax.lax.rsqrt(1 + (frequencies / log_uniform(high_key, shape, 18.0, 100.0)) ** 6)
    tilt = (np.maximum(frequencies, 1) / 5) ** (0.15 * jax.random.normal(tilt_key, shape))
    # Less the line between its ends, since the transform would take their difference for a step.
    level = x - x[..., :1] - (x[..., -1:] - x[..., :1]) * np.linspace(0, 1, samples, dtype=np.float32)
    return jnp.fft.irfft(jnp.fft.rfft(level) * (rising / (1 + rising) * falling * tilt), samples)


def _kept_channels(key: Array, present: Array, share: float) -> Array:
    """In `share` of the windows, from two channels to nearly all."""
    order_key, count_key, chosen_key = jax.random.split(key, 3)
    batch, channels, _ = present.shape
    draws = jnp.where(present, jax.random.uniform(order_key, present.shape), 2)
    rank = jnp.sum(draws > draws.swapaxes(1, 2), -1, keepdims=True)
    count = jnp.where(
        jax.random.uniform(chosen_key, (batch, 1, 1)) < share,
        log_uniform(count_key, (batch, 1, 1), 1.5, max(channels, 2)),
        channels,
    )
    return present & (rank < count)
