"""Synthetic artefacts and normal rhythms.

Each function takes a key, a batch size and the times `t` in seconds. It returns waveforms `(batch, time)` with peaks
near 1.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eegjax.preprocessing.fourier import irfft


def log_uniform(key: Array, shape: tuple[int, ...], low: float, high: float) -> Array:
    return jnp.exp(jax.random.uniform(key, shape, minval=math.log(low), maxval=math.log(high)))


def blinks(key: Array, batch: int, t: np.ndarray) -> Array:
    """Makes anything from a single blink to fluttering eyelids. Each blink rises quickly and falls more slowly."""
    train_key, width_key, swing_key = jax.random.split(key, 3)
    since, heights = _pulses(train_key, batch, t, rates=(0.3, 4.0), jitter=0.35)
    width = log_uniform(width_key, (batch, 1, 1), 0.03, 0.12)
    # An amplifier's high-pass adds a swing to the other side, before or after.
    swing = jax.random.uniform(swing_key, (batch, 1, 1)) * 0.35 * jnp.exp(-0.5 * (since / (3.5 * width)) ** 2)
    return jnp.sum(heights * (jnp.exp(-0.5 * (since / jnp.where(since > 0, 1.6 * width, width)) ** 2) - swing), 1)


def pops(key: Array, batch: int, t: np.ndarray) -> Array:
    """Makes steps that decay, as from a loose electrode or from reading."""
    train_key, decay_key, sign_key = jax.random.split(key, 3)
    since, heights = _pulses(train_key, batch, t, rates=(0.15, 4.0), jitter=0.7)
    signs = jnp.where(jax.random.uniform(sign_key, heights.shape) < 0.35, -1, 1)
    decay = log_uniform(decay_key, (batch, 1, 1), 0.03, 1.0)
    return jnp.sum(heights * signs * jax.nn.sigmoid(since / 0.008) * jnp.exp(-jnp.abs(since) / decay), 1)


def heartbeat(key: Array, batch: int, t: np.ndarray) -> Array:
    """Makes a regular train of QRS complexes and T waves."""
    since, heights = _pulses(key, batch, t, rates=(0.9, 2.5), jitter=0.03)
    beat = (1 - (since / 0.02) ** 2) * jnp.exp(-0.5 * (since / 0.02) ** 2) + 0.25 * jnp.exp(
        -(((since - 0.25) / 0.07) ** 2)
    )
    return jnp.sum((heights > 0) * beat, 1)


def chewing(key: Array, batch: int, t: np.ndarray) -> Array:
    """Makes bursts of muscle once or twice a second, on top of the slow swing of the jaw and tongue."""
    train_key, noise_key, mix_key = jax.random.split(key, 3)
    since, heights = _pulses(train_key, batch, t, rates=(0.8, 2.2), jitter=0.12)
    bursts = jnp.sum(heights * jnp.exp(-0.5 * (since / 0.09) ** 2), 1)
    muscle = _band_noise(noise_key, batch, t, center=jnp.full((batch, 1), 30.0), width=jnp.full((batch, 1), 11.0))
    return bursts * (0.5 * muscle + jax.random.uniform(mix_key, (batch, 1)))


def twitches(key: Array, batch: int, t: np.ndarray) -> Array:
    """Makes brief bursts, as from a muscle or a knock on a cable."""
    train_key, noise_key, shape_key = jax.random.split(key, 3)
    since, heights = _pulses(train_key, batch, t, rates=(0.12, 0.8), jitter=0.6)
    width, center = jnp.moveaxis(log_uniform(shape_key, (batch, 1, 2), 1.0, 8.0), -1, 0)
    bursts = jnp.sum(heights * jnp.exp(-0.5 * (since / (0.05 * width[..., None])) ** 2), 1)
    return 0.5 * bursts * _band_noise(noise_key, batch, t, 4 * center, 2 * center)


def bad_contact(key: Array, batch: int, t: np.ndarray) -> Array:
    """Makes the large, sharp-edged and irregular swings of an electrode that keeps losing contact."""
    noise_key, band_key, wax_key = jax.random.split(key, 3)
    width, steepness = log_uniform(band_key, (2, batch, 1), 1.0, 6.0)
    return jnp.tanh(0.7 * steepness * _band_noise(noise_key, batch, t, width, width)) * _waxing(wax_key, batch, t, 0.4)


def movement(key: Array, batch: int, t: np.ndarray) -> Array:
    """Makes slow, irregular swings that come in bursts."""
    noise_key, band_key, fit_key = jax.random.split(key, 3)
    center, spread = log_uniform(band_key, (2, batch, 1), 0.3, 2.5)
    return 0.5 * _band_noise(noise_key, batch, t, center, center * spread) * _waxing(fit_key, batch, t, 1.0)


def rocking(key: Array, batch: int, t: np.ndarray) -> Array:
    """Makes a steady, slow beat with a few harmonics, as from walking, nodding or patting."""
    rate_key, phase_key, harmonic_key, wax_key = jax.random.split(key, 4)
    phase = log_uniform(rate_key, (batch, 1), 0.5, 2.2) * t + 0.1 * _waxing(phase_key, batch, t, 0.5)
    orders = np.arange(1, 4)[:, None]
    sizes, shifts = jax.random.uniform(harmonic_key, (2, batch, 3, 1))
    waves = sizes ** (orders - 1) / orders * jnp.sin(2 * np.pi * (orders * phase[:, None] + shifts))
    return waves.sum(1) * _waxing(wax_key, batch, t, 0.3)


def hum(key: Array, batch: int, t: np.ndarray) -> Array:
    """Makes a machine's tone with its harmonics, or mains hum that an amplifier has aliased."""
    rate_key, harmonic_key = jax.random.split(key)
    orders = np.arange(1, 4)[:, None]
    rates = log_uniform(rate_key, (batch, 1, 1), 2.0, 31.0) * orders
    sizes, shifts = jax.random.uniform(harmonic_key, (2, batch, 3, 1))
    sizes = (0.6 * sizes) ** (orders - 1) * (rates < 0.5 / t[1])
    return jnp.sum(sizes * jnp.sin(2 * np.pi * (rates * t + shifts)), 1)


def waking_rhythm(key: Array, batch: int, t: np.ndarray) -> Array:
    """Makes alpha and mu rhythms, and the spindles of light sleep, which all wax and wane."""
    center_key, noise_key, wax_key = jax.random.split(key, 3)
    center = log_uniform(center_key, (batch, 1), 7.5, 14.5)
    wave = _band_noise(noise_key, batch, t, center, 0.05 * center) * _waxing(wax_key, batch, t, 0.4)
    return 0.5 * wave


def slow_waves(key: Array, batch: int, t: np.ndarray) -> Array:
    """Makes drowsy theta and the delta of deep sleep, which are large but have no steady beat."""
    center_key, noise_key, wax_key = jax.random.split(key, 3)
    center = log_uniform(center_key, (batch, 1), 0.6, 5.0)
    return 0.5 * _band_noise(noise_key, batch, t, center, 0.5 + 0.3 * center) * _waxing(wax_key, batch, t, 0.3)


def _pulses(key: Array, batch: int, t: np.ndarray, rates: tuple[float, float], jitter: float) -> tuple[Array, Array]:
    """Draws trains of pulses. Returns the time since each pulse `(batch, pulse, time)`, and its height."""
    rate_key, step_key, height_key, span_key = jax.random.split(key, 4)
    count, period = math.ceil(rates[1] * t[-1]) + 2, 1 / log_uniform(rate_key, (batch, 1), *rates)
    steps = period * jnp.exp(jitter * jax.random.normal(step_key, (batch, count)))
    start, length = jax.random.uniform(span_key, (2, batch, 1))
    times = jnp.cumsum(steps, 1) - period * (1 + start)
    # Half of the trains stop within the window.
    heights = jax.random.uniform(height_key, (batch, count), minval=0.6) * (times < 2 * t[-1] * (length + 0.1))
    return t - times[..., None], heights[..., None]


def _band_noise(key: Array, batch: int, t: np.ndarray, center: Array, width: Array) -> Array:
    """Makes Gaussian noise of unit variance in a band around `center` Hz."""
    frequencies = np.fft.rfftfreq(len(t), t[1])
    real, imaginary = jax.random.normal(key, (2, batch, len(frequencies)))
    noise = irfft((real + 1j * imaginary) * jnp.exp(-0.25 * ((frequencies - center) / width) ** 2), len(t))
    return noise * jax.lax.rsqrt(noise.var(-1, keepdims=True) + 1e-20)


def _waxing(key: Array, batch: int, t: np.ndarray, depth: float) -> Array:
    """Makes a positive envelope near 1 that changes over a second or two."""
    knots = np.arange(0, t[-1] + 1.5, 1.0)
    blend = np.maximum(1 - np.abs(t - knots[:, None]), 0).astype(np.float32)
    return jnp.exp(depth * jax.random.normal(key, (batch, len(knots))) @ blend - depth**2)
