"""An augmentation that imitates other amplifiers, montages and circumstances.

The helper functions work on arrays of shape `(batch, channel, time)`. `present` marks the channels that are not flat.
"""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eegjax.preprocessing import artefacts
from eegjax.preprocessing.artefacts import log_uniform
from eegjax.preprocessing.fourier import irfft, rfft


class _Artefact(NamedTuple):
    make: Callable[[Array, int, np.ndarray], Array]
    microvolts: tuple[float, float]
    spread: float  # the usual fraction of channels that it reaches
    weight: float = 1.0  # how often it is drawn, relative to the others
    independent: float = 0.5  # the chance that each channel gets a waveform of its own


_ARTEFACTS = (
    _Artefact(artefacts.blinks, (40, 400), spread=0.45, weight=2.0, independent=0.0),
    _Artefact(artefacts.pops, (30, 600), spread=0.2),
    _Artefact(artefacts.heartbeat, (10, 80), spread=0.5, weight=0.3, independent=0.0),
    _Artefact(artefacts.chewing, (30, 400), spread=0.5, independent=0.2),
    _Artefact(artefacts.twitches, (50, 1000), spread=0.6),
    _Artefact(artefacts.bad_contact, (50, 1000), spread=0.2),
    _Artefact(artefacts.movement, (30, 1000), spread=0.6, weight=2.0),
    _Artefact(artefacts.rocking, (20, 400), spread=0.5, weight=0.7, independent=0.0),
    _Artefact(artefacts.hum, (15, 300), spread=0.9, weight=1.5, independent=0.0),
    _Artefact(artefacts.waking_rhythm, (15, 120), spread=0.5),
    _Artefact(artefacts.slow_waves, (30, 250), spread=0.9, independent=0.8),
)
_WAVEFORMS_PER_ARTEFACT = 6  # These are made once in each step, and the windows share them.
_ARTEFACTS_PER_WINDOW = 2


def vary_recording_conditions(
    key: Array,
    x: Array,
    labels: Array,
    fs: float,
    gain_db: float = 8.0,
    loud_background_db: float = 12.0,
    artefact_share: float = 0.4,
    fewer_channels: float = 0.5,
    spliced_share: float = 0.2,
    *,
    one_channel: float = 0.0,
    more_channels: float = 0.0,
    brief_seizures: float = 0.0,
) -> tuple[Array, Array]:
    """Changes the montage, passband and gain of training windows at random, and adds synthetic artefacts.

    Class 0 is taken to be the background. Artefacts may drown a background window, but leave a seizure visible.
    `other_settings` is another name for this function.

    Args:
        key: A random key.
        x: Windows in µV, of shape `(batch, time, channel)`. A flat channel counts as absent.
        labels: Class indices of shape `(batch,)`, or `(batch, frame)`. A frame keeps the label of its own signal.
        fs: The sampling rate in Hz. Static under `jit`.
        gain_db: Each window is scaled by up to plus or minus this gain.
        loud_background_db: Background windows are made up to this much louder still, so that amplitude alone does not
            mark a seizure.
        artefact_share: The chance of each of two artefacts in a window. Static under `jit`.
        fewer_channels: The fraction of windows that lose some of their channels.
        spliced_share: The fraction of windows whose last seconds come from another window. Unless both parts have the
            same label, the result is background. This teaches an alarm to fall when its seizure ends.
        one_channel: The fraction of windows that keep a single channel, most often one of their largest. Static under
            `jit`.
        more_channels: The fraction of single-channel background windows that are mixed into all channels. With
            `one_channel`, this keeps the number of channels from revealing the class. Static under `jit`.
        brief_seizures: The fraction of seizure windows whose first and last seconds are replaced by background, and
            that keep their label. This teaches a model to find seizures shorter than its window. Static under `jit`.

    Returns:
        The changed windows and labels, in the shapes that they had.

    Example:
        >>> x = 20 * jax.random.normal(jax.random.key(0), (4, 256, 3))
        >>> x, labels = vary_recording_conditions(jax.random.key(1), x, jnp.zeros(4, int), fs=64, artefact_share=0)
        >>> x.shape
        (4, 256, 3)
    """
    splice_key, montage_key, band_key, gain_key, artefact_key, drop_key = jax.random.split(key, 6)
    more_key, brief_key, one_key = jax.random.split(jax.random.fold_in(key, 1000), 3)
    labels = jnp.asarray(labels)
    x = jnp.asarray(x)
    chex.assert_rank(x, 3, custom_message="x must be (batch, time, channel)")
    shape = (len(x), None) if labels.ndim == 2 and jnp.issubdtype(labels.dtype, jnp.integer) else (len(x),)
    chex.assert_shape(labels, shape, custom_message="There must be one class index for each window or frame")
    x = x.swapaxes(1, 2)
    x = x - x[..., :1]
    present = jnp.abs(x).max(axis=-1, keepdims=True) > 0
    is_background = _is_background(labels)

    if more_channels:
        x, present = _mix_into_all_channels(more_key, x, present, is_background, more_channels)
    kept = _kept_channels(drop_key, present, fewer_channels)
    if one_channel:
        kept = _keep_one_channel(one_key, x, present, kept, one_channel)
    x, new_labels = _splice(splice_key, x, present, labels, spliced_share)
    if labels.ndim == 2:
        is_background = _is_background(new_labels)
    if brief_seizures:
        x, new_labels = _shorten_seizures(brief_key, x, present, new_labels, is_background, brief_seizures)
    x = _widen_pairs(montage_key, x)

    gain, loudness = jax.random.uniform(gain_key, (2, len(x), 1, 1))
    decibels = (2 * gain - 1) * gain_db + is_background * loudness**2 * loud_background_db
    x = x * 10 ** (decibels / 20)
    if artefact_share:
        x = x + _artefacts(artefact_key, x, present, is_background, fs, artefact_share)
    x = _change_passband(band_key, x, fs)
    return (x * kept).swapaxes(1, 2), new_labels


other_settings = vary_recording_conditions


def _position_in_window(x: Array) -> np.ndarray:
    return np.linspace(0, 1, x.shape[-1], dtype=np.float32)


def _is_background(labels: Array) -> Array:
    return (labels.reshape(len(labels), -1) <= 0).all(axis=1)[:, None, None]


def _blended_labels(labels: Array, others: Array, weight: Array) -> Array:
    """Gives each frame the label that fills it, or -1 if two classes share it. `weight` is that of `others`."""
    weight = weight.reshape(*labels.shape, -1).mean(axis=-1)
    return jnp.where(weight > 0.75, others, jnp.where((weight < 0.25) | (labels == others), labels, -1))


def _splice(key: Array, x: Array, present: Array, labels: Array, fraction: float) -> tuple[Array, Array]:
    """Replaces the last quarter to half of some windows with that of another window."""
    partner_key, draw_key = jax.random.split(key)
    partners = jax.random.permutation(partner_key, len(x))
    chance, position = jax.random.uniform(draw_key, (2, len(x), 1, 1))
    partner_has_all_channels = (present[partners] | ~present).all(axis=1, keepdims=True)
    chosen = (chance < fraction) & partner_has_all_channels
    partner_weight = chosen * jax.nn.sigmoid(60 * (_position_in_window(x) - 0.45 - 0.3 * position))
    x = x - x.mean(axis=-1, keepdims=True)
    x = ((1 - partner_weight) * x + partner_weight * x[partners]) * present
    if labels.ndim == 2:
        return x, _blended_labels(labels, labels[partners], partner_weight)
    return x, jnp.where(chosen[:, 0, 0] & (labels[partners] != labels), 0, labels)


def _shorten_seizures(
    key: Array, x: Array, present: Array, labels: Array, is_background: Array, fraction: float
) -> tuple[Array, Array]:
    """Replaces up to 45% of some seizure windows with background, mostly at their start."""
    partner_key, draw_key = jax.random.split(key)
    has_all_channels = (present[None, :, :, 0] | ~present[:, None, :, 0]).all(axis=-1)
    is_suitable = has_all_channels & is_background[None, :, 0, 0]
    partners = jax.random.categorical(partner_key, jnp.where(is_suitable, 0.0, -1e9))
    chance, amount, at_end = jax.random.uniform(draw_key, (3, len(x), 1, 1))
    chosen = (chance < fraction) & ~is_background & is_suitable.any(axis=1)[:, None, None]
    replaced = 0.2 + 0.25 * amount
    tail = 0.15 * at_end**2
    position = _position_in_window(x)
    inside = jax.nn.sigmoid(60 * (position - replaced + tail)) * jax.nn.sigmoid(60 * (1.03 - tail - position))
    if labels.ndim == 2:
        labels = _blended_labels(labels, labels[partners], chosen * (1 - inside))
    return jnp.where(chosen, inside * x + (1 - inside) * x[partners], x) * present, labels


def _mix_into_all_channels(
    key: Array, x: Array, present: Array, is_background: Array, fraction: float
) -> tuple[Array, Array]:
    """Fills every channel of some single-channel background windows with a mix of its signal and that of others."""
    chosen_key, own_key, partner_key, other_key = jax.random.split(key, 4)
    batch, channels, _ = x.shape
    is_candidate = (present.sum(axis=1, keepdims=True) == 1) & is_background
    chosen = is_candidate & (jax.random.uniform(chosen_key, (batch, 1, 1)) < fraction)
    signals = x.sum(axis=1)
    signals = signals - signals.mean(axis=-1, keepdims=True)
    sizes = signals.std(axis=-1, keepdims=True) + 1e-6
    partners = jax.random.categorical(partner_key, jnp.where(is_candidate[:, 0, 0], 0.0, -1e9), shape=(batch, channels))
    own = jax.random.normal(own_key, (batch, channels, 1)) * signals[:, None]
    others = jax.random.normal(other_key, (batch, channels, 1)) * (signals / sizes)[partners] * sizes[:, None]
    return jnp.where(chosen, 0.7 * own + 0.35 * others, x), present | chosen


def _widen_pairs(key: Array, x: Array) -> Array:
    """Adds a part of its neighbour to each pair. The sum is a wider pair, which is more like a common reference."""
    chance, amount = jax.random.uniform(key, (2, len(x), 1, 1))
    return x + (chance < 0.3) * amount * jnp.roll(x, 1, axis=1)


def _artefacts(key: Array, x: Array, present: Array, is_background: Array, fs: float, chance: float) -> Array:
    """Returns artefacts to add to `x`."""
    batch, channels, samples = x.shape
    make_key, kind_key, size_key, field_key, use_key = jax.random.split(key, 5)
    t = np.arange(samples, dtype=np.float32) / np.float32(fs)
    keys = jax.random.split(make_key, len(_ARTEFACTS))
    waveforms = jnp.concatenate(
        [kind.make(own_key, _WAVEFORMS_PER_ARTEFACT, t) for kind, own_key in zip(_ARTEFACTS, keys)]
    )

    kinds = jax.random.categorical(
        kind_key, np.log([kind.weight for kind in _ARTEFACTS]), shape=(batch, 1, _ARTEFACTS_PER_WINDOW)
    )
    table = jnp.array([(*np.log(kind.microvolts), kind.spread, kind.independent) for kind in _ARTEFACTS])
    log_low, log_high, spread, independent = jnp.moveaxis(table[kinds], -1, 0)

    size = jnp.exp(log_low + (log_high - log_low) * jax.random.uniform(size_key, kinds.shape))
    slopes = jnp.abs(jnp.diff(x)).mean(axis=-1, keepdims=True)
    typical_slope = slopes.sum(axis=1, keepdims=True) / jnp.maximum(present.sum(axis=1, keepdims=True), 1)
    size = jnp.where(is_background, size, jnp.minimum(size, 4 * typical_slope))

    reach, strength, choice = jax.random.uniform(field_key, (3, batch, channels, _ARTEFACTS_PER_WINDOW))
    field = jnp.where(reach < spread, 1, 0.15) * (0.3 + 0.7 * jnp.abs(2 * strength - 1)) * jnp.sign(strength - 0.5)
    use, own = jax.random.uniform(use_key, (2, batch, 1, _ARTEFACTS_PER_WINDOW))
    choice = jnp.where(own < independent, choice, choice[:, :1])
    rows = kinds * _WAVEFORMS_PER_ARTEFACT + (choice * _WAVEFORMS_PER_ARTEFACT).astype(int)
    amplitudes = field * size * (use < chance)
    mixing = jnp.sum(amplitudes[..., None] * jax.nn.one_hot(rows, len(waveforms)), axis=2)
    return mixing @ waveforms


def _change_passband(key: Array, x: Array, fs: float) -> Array:
    """Applies a random causal high-pass, as an amplifier has, a random low-pass, and a random tilt of the spectrum."""
    low_key, high_key, tilt_key = jax.random.split(key, 3)
    shape = (len(x), 1, 1)
    samples = x.shape[-1]
    frequencies = np.fft.rfftfreq(samples, 1 / fs).astype(np.float32)
    relative = 1j * frequencies / log_uniform(low_key, shape, 0.1, 2.0)
    high_pass = relative / (1 + relative)
    low_pass = jax.lax.rsqrt(1 + (frequencies / log_uniform(high_key, shape, 18.0, 100.0)) ** 6)
    tilt = (np.maximum(frequencies, 1) / 5) ** (0.15 * jax.random.normal(tilt_key, shape))
    # The trend between the window's ends is removed, because a circular transform would see a step there.
    detrended = x - x[..., :1] - (x[..., -1:] - x[..., :1]) * _position_in_window(x)
    return irfft(rfft(detrended) * (high_pass * low_pass * tilt), samples)


def _kept_channels(key: Array, present: Array, fraction: float) -> Array:
    """Returns a mask that, in a fraction of the windows, keeps between two and nearly all channels."""
    order_key, count_key, chosen_key = jax.random.split(key, 3)
    batch, channels, _ = present.shape
    draws = jnp.where(present, jax.random.uniform(order_key, present.shape), 2)
    rank = jnp.sum(draws > draws.swapaxes(1, 2), axis=-1, keepdims=True)
    chosen = jax.random.uniform(chosen_key, (batch, 1, 1)) < fraction
    count = jnp.where(chosen, log_uniform(count_key, (batch, 1, 1), 1.5, max(channels, 2)), channels)
    return present & (rank < count)


def _keep_one_channel(key: Array, x: Array, present: Array, kept: Array, fraction: float) -> Array:
    """Narrows the mask `kept` to one channel in a fraction of the windows.

    Channels with steep slopes are preferred, because a focal seizure does not show in the others.
    """
    channel_key, chosen_key = jax.random.split(key)
    log_power = jnp.log(jnp.mean(jnp.diff(x) ** 2, axis=-1) + 1e-6)
    channel = jax.random.categorical(channel_key, jnp.where(present[..., 0], log_power, -1e9))
    single = jax.nn.one_hot(channel, x.shape[1], dtype=bool)[..., None] & present
    return jnp.where(jax.random.uniform(chosen_key, (len(x), 1, 1)) < fraction, single, kept)
