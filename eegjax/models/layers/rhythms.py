"""The fixed descriptors of `RhythmDeepSet`. They describe the rhythm in overlapping frames of two seconds.

A signal may hold several windows of `length` seconds, which start a second apart. A frame's costly parts are then
computed once, and each window gets the values that it would get on its own.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from eegjax.errors import UserError

# Every amplifier passes this range, and neither muscle nor mains hum dominates it.
LOWEST_HZ, HIGHEST_HZ = 1.0, 24.0
FREQUENCIES = np.arange(LOWEST_HZ, HIGHEST_HZ + 0.25, 0.5)
BANDS = 20
_KNEE_HZ = 4.0  # Bands are evenly spaced well below this frequency, and logarithmically above it.
_PERIODS = ((0.07, 0.14), (0.14, 0.3), (0.3, 0.7))  # the periods of alpha, theta and delta rhythms, in seconds
_TINY = 1e-6


def seconds_of(x: Array, fs: float) -> Array:
    """Differences `(signal, time)` to remove offset and drift, and reshapes it to `(signal, second, sample)`."""
    rate = round(fs)
    if rate < 2.2 * HIGHEST_HZ or x.shape[-1] < 4 * rate:
        raise UserError(f"The model needs windows of 4 s or more, at {2.2 * HIGHEST_HZ:.0f} Hz or more.")
    slopes = jnp.diff(x, prepend=x[:, :1])
    seconds = x.shape[-1] // rate
    return slopes[:, -seconds * rate :].reshape(x.shape[0], seconds, rate)


def sliding(x: Array, size: int) -> Array:
    """Turns `(signal, step, ...)` into all runs of `size` steps, as `(signal, window, size, ...)`."""
    windows = x.shape[1] - size + 1
    return x[:, None] if windows == 1 else jnp.stack([x[:, first : first + windows] for first in range(size)], axis=2)


def transform(seconds: Array, fs: float) -> tuple[Array, Array]:
    """Returns the real and imaginary parts at `FREQUENCIES` of 2 s Hann frames, as `(signal, frame, frequency)`."""
    size = 2 * seconds.shape[-1]
    waves = np.exp(2j * np.pi * np.outer(np.arange(size), FREQUENCIES) / fs) * np.hanning(size + 1)[:-1, None]
    # This undoes the differencing, and scales the result to µV.
    waves = waves / (2 * np.sin(np.pi * FREQUENCIES / fs)) * 4 / size
    # Each second is multiplied once, as a frame's first half and as its second.
    taps = np.concatenate(np.split(np.concatenate([waves.real, waves.imag], 1), 2), 1, dtype=np.float32)
    first, second = jnp.split(jnp.matmul(seconds, taps, precision="highest"), 2, -1)
    real, imaginary = jnp.split(first[:, :-1] + second[:, 1:], 2, -1)
    return real, imaginary


def unsteadiness(real: Array, imaginary: Array, length: int) -> Array:
    """Returns the log of the fraction of power that keeps no exact beat, as an array `(signal, window, 1, 2)`.

    The phase of a machine's tone advances by the same angle between any two frames. The phase of a brain's rhythm does
    not.
    """

    def window_sum(x: Array) -> Array:
        return sliding(x, length - 3).sum(axis=2)

    (a, b), (c, d) = ((part[:, 2:], part[:, :-2]) for part in (real, imaginary))
    steady = window_sum(a * b + c * d) ** 2 + window_sum(c * b - a * d) ** 2
    whole = window_sum(a * a + c * c) * window_sum(b * b + d * d)
    weights = np.stack([FREQUENCIES, FREQUENCIES**3], 1, dtype=np.float32)
    loose, total = (jnp.matmul(each, weights, precision="highest") for each in (jnp.maximum(whole - steady, 0), whole))
    return jnp.log(loose / (total + _TINY) + 0.01)[:, :, None]


def band_filters() -> np.ndarray:
    """Returns triangular filters, as an array `(frequency, band)`."""
    places = np.log(FREQUENCIES + _KNEE_HZ)
    centers, spacing = np.linspace(places[0], places[-1], BANDS, retstep=True)
    filters = np.maximum(1 - np.abs(places[:, None] - centers) / np.maximum(spacing, 0.5 / np.exp(centers)), 0)
    return (filters / filters.sum(0)).astype(np.float32)


def regularity(spectrum: Array, length: int) -> Array:
    """Describes how peaked each frame's spectrum is, how periodic the frame is, and how like a later frame."""
    found = []
    for weighted in (
        spectrum * np.sqrt(FREQUENCIES, dtype=np.float32),
        spectrum * FREQUENCIES.astype(np.float32) ** 1.5,
    ):
        share = weighted / (weighted.sum(-1, keepdims=True) + _TINY)
        concentration = jnp.sum(share**2, -1)
        of_frame = [jnp.log(concentration + 0.01)]
        for shortest, longest in _PERIODS:
            waves = np.cos(2 * np.pi * np.outer(FREQUENCIES, np.linspace(shortest, longest, 16)), dtype=np.float32)
            of_frame.append(jnp.matmul(share, waves, precision="highest").max(-1))
        found.append(sliding(jnp.stack(of_frame, -1), length - 1))
        unit = share * lax.rsqrt(concentration + _TINY)[..., None]
        # Each frame is compared with the one two further on, since the next one overlaps it.
        likeness = sliding(jnp.sum(unit[:, 2:] * unit[:, :-2], -1), length - 3)
        found.append(jnp.pad(likeness, ((0, 0), (0, 0), (1, 1)), mode="edge")[..., None])
    return jnp.concatenate(found, -1)


def shape(seconds: Array, length: int) -> Array:
    """Describes the asymmetry and spikiness of the slopes in each frame, and how its two halves differ in power."""

    def moments(slopes: Array) -> Array:
        squares = slopes * slopes
        sums = [power.sum(-1) for power in (squares, squares * slopes, squares * squares, jnp.abs(slopes))]
        return sliding(jnp.stack(sums, -1) / seconds.shape[-1], length)

    # A window's first sample has no slope, since the sample before it lies outside.
    has_first_slope = np.arange(length)[:, None] > 0
    by_second = moments(seconds[..., 1:]) + moments(seconds[..., :1]) * has_first_slope
    square, cube, fourth, absolute = jnp.unstack((by_second[:, :, :-1] + by_second[:, :, 1:]) / 2, axis=-1)
    inverse = lax.rsqrt(square + _TINY)
    uneven = jnp.abs(jnp.diff(by_second[..., 0])) / (2 * square + _TINY)
    return jnp.stack([jnp.abs(cube) * inverse**3, jnp.log1p(fourth * inverse**4), absolute * inverse, uneven], -1)


def steepest(seconds: Array, length: int) -> Array:
    """Returns the largest slope in each window, as `(signal, window)`."""
    first_slopes = sliding(jnp.abs(seconds[..., 0]), length)[..., 1:]
    return jnp.maximum(first_slopes.max(-1), sliding(jnp.abs(seconds[..., 1:]).max(-1), length).max(-1))
