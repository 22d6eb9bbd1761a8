"""Fixed descriptions of the rhythm in each two seconds of a signal, for `RhythmDeepSet`."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from eegjax.errors import UserError

# What every amplifier passes, and muscle and mains do not fill.
LOWEST_HZ, HIGHEST_HZ = 1.0, 24.0
FREQUENCIES = np.arange(LOWEST_HZ, HIGHEST_HZ + 0.25, 0.5)
BANDS = 20
_KNEE_HZ = 4.0  # bands are evenly spaced well below this, and logarithmically above
_PERIODS = ((0.07, 0.14), (0.14, 0.3), (0.3, 0.7))  # seconds: alpha, theta, delta
_TINY = 1e-6


def seconds_of(x: Array, fs: float) -> Array:
    """The differences of (signal, time), which hold no offset or drift, as (signal, second, sample)."""
    rate = round(fs)
    if rate < 2.2 * HIGHEST_HZ or x.shape[-1] < 4 * rate:
        raise UserError(f"The model needs windows of 4 s or more, at {2.2 * HIGHEST_HZ:.0f} Hz or more.")
    slopes = jnp.diff(x, prepend=x[:, :1])
    seconds = x.shape[-1] // rate
    return slopes[:, -seconds * rate :].reshape(x.shape[0], seconds, rate)


def transform(seconds: Array, fs: float) -> tuple[Array, Array]:
    """Real and imaginary parts at `FREQUENCIES` in Hann frames of 2 s, one a second: (signal, frame, frequency)."""
    size = 2 * seconds.shape[-1]
    waves = np.exp(2j * np.pi * np.outer(np.arange(size), FREQUENCIES) / fs) * np.hanning(size + 1)[:-1, None]
    # Undoes the differencing, and gives µV.
    waves = waves / (2 * np.sin(np.pi * FREQUENCIES / fs)) * 4 / size
    # Each second is multiplied once, as a frame's first half and as its second.
    taps = np.concatenate(np.split(np.concatenate([waves.real, waves.imag], 1), 2), 1, dtype=np.float32)
    first, second = jnp.split(jnp.matmul(seconds, taps, precision="highest"), 2, -1)
    real, imaginary = jnp.split(first[:, :-1] + second[:, 1:], 2, -1)
    return real, imaginary


def unsteadiness(real: Array, imaginary: Array) -> Array:
    """The log share of the strong frequencies that keeps no exact beat, as (signal, 1, 2).

    A machine's tone turns by the same angle from any frame to the one two on. No rhythm of a brain does.
    """
    (a, b), (c, d) = ((part[:, 2:], part[:, :-2]) for part in (real, imaginary))
    steady = jnp.sum(a * b + c * d, 1) ** 2 + jnp.sum(c * b - a * d, 1) ** 2
    whole = jnp.sum(a * a + c * c, 1) * jnp.sum(b * b + d * d, 1)
    weights = np.stack([FREQUENCIES, FREQUENCIES**3], 1, dtype=np.float32)
    loose, total = (jnp.matmul(each, weights, precision="highest") for each in (jnp.maximum(whole - steady, 0), whole))
    return jnp.log(loose / (total + _TINY) + 0.01)[:, None]


def band_filters() -> np.ndarray:
    """Triangles, as (frequency, band)."""
    places = np.log(FREQUENCIES + _KNEE_HZ)
    centers, spacing = np.linspace(places[0], places[-1], BANDS, retstep=True)
    filters = np.maximum(1 - np.abs(places[:, None] - centers) / np.maximum(spacing, 0.5 / np.exp(centers)), 0)
    return (filters / filters.sum(0)).astype(np.float32)


def regularity(spectrum: Array) -> Array:
    """How peaked a spectrum is, how well the signal repeats at three ranges of period, and how like the next frame."""
    found = []
    for weighted in (
        spectrum * np.sqrt(FREQUENCIES, dtype=np.float32),
        spectrum * FREQUENCIES.astype(np.float32) ** 1.5,
    ):
        share = weighted / (weighted.sum(-1, keepdims=True) + _TINY)
        concentration = jnp.sum(share**2, -1)
        found.append(jnp.log(concentration + 0.01))
        for shortest, longest in _PERIODS:
            waves = np.cos(2 * np.pi * np.outer(FREQUENCIES, np.linspace(shortest, longest, 16)), dtype=np.float32)
            found.append(jnp.matmul(share, waves, precision="highest").max(-1))
        unit = share * lax.rsqrt(concentration + _TINY)[..., None]
        # Two frames on, since the next one overlaps.
        likeness = jnp.sum(unit[:, 2:] * unit[:, :-2], -1)
        found.append(jnp.pad(likeness, ((0, 0), (1, 1)), mode="edge"))
    return jnp.stack(found, -1)


def shape(seconds: Array) -> Array:
    """Asymmetry and spikiness of the slopes in each frame, and how its two halves differ in power."""
    squares = seconds * seconds
    by_second = jnp.stack(
        [squares.mean(-1), (squares * seconds).mean(-1), (squares * squares).mean(-1), jnp.abs(seconds).mean(-1)]
    )
    square, cube, fourth, absolute = (by_second[..., :-1] + by_second[..., 1:]) / 2
    inverse = lax.rsqrt(square + _TINY)
    uneven = jnp.abs(jnp.diff(by_second[0])) / (2 * square + _TINY)
    return jnp.stack([jnp.abs(cube) * inverse**3, jnp.log1p(fourth * inverse**4), absolute * inverse, uneven], -1)
