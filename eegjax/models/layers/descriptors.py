"""The fixed descriptors of `SpectralDeepSet`. Each takes z-scored signals of shape `(signal, time)`."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from eegjax.preprocessing.fourier import rfft

SHORTEST_WINDOW = 64
_KNEE_HZ = 4.0  # Bands are evenly spaced well below this frequency, and logarithmically above it.
_FRAME = 32
_FRAME_BINS = (1, 2, 3, 5, 7, 10, 14)
_LAGS = (1, 3, 9)
_COUPLING_BANDS = ((0.5, 4), (4, 8), (8, 14), (14, 30), (30, 55))
_TINY = 1e-9  # This keeps roots and quotients finite on a flat channel.


def tapered_transform(z: Array) -> Array:
    """Returns the Fourier transform under a Tukey window whose flat top covers half of the signal."""
    from_edge = 0.5 - np.abs(np.linspace(-0.5, 0.5, z.shape[-1]))
    return rfft(z * np.sin(np.pi / 2 * np.minimum(4 * from_edge, 1), dtype=np.float32) ** 2)


def band_spacing(fs: float, bands: int) -> float:
    """Returns the distance between bands in log(frequency + knee). The bands run from 0 Hz to Nyquist."""
    return float(np.log1p(fs / 2 / _KNEE_HZ) / (bands - 1))


def log_spectrum(transform: Array, frequencies: np.ndarray, fs: float, bands: int) -> Array:
    """Returns the log of the mean power under triangular filters, none of which is narrower than one bin."""
    spacing = band_spacing(fs, bands)
    centers = _KNEE_HZ * np.expm1(spacing * np.arange(bands))
    widths = np.maximum(spacing * (centers + _KNEE_HZ), frequencies[1])
    filters = np.maximum(1 - np.abs(frequencies[:, None] - centers) / widths, 0)
    power = transform.real**2 + transform.imag**2
    return jnp.log(jnp.matmul(power, (filters / filters.sum(0)).astype(np.float32), precision="highest") + 1e-4)


def waveform(z: Array) -> Array:
    """Describes the size, asymmetry and spikiness of a signal, and of its first two differences at three lags."""
    series = [z]
    for lag in _LAGS:
        slope = z[..., lag:] - z[..., :-lag]
        series += [slope, slope[..., lag:] - slope[..., :-lag]]
    square, cube, fourth, absolute = jnp.stack([_moments(each) for each in series], -1)
    inverse = lax.rsqrt(square + _TINY)
    skewness, kurtosis = cube * inverse**3, fourth * inverse**4
    shapes = [jnp.log(inverse[..., 1:]), jnp.arcsinh(2 * skewness), jnp.log1p(kurtosis), absolute * inverse]
    return jnp.concatenate(shapes, -1)


def _moments(v: Array) -> Array:
    """Returns the means of the second, third and fourth powers, and of the absolute value."""
    # XLA's CPU code multiplies and sums in one pass only where nothing else needs the product.
    squares = v * v
    return (
        jnp.stack([squares.sum(-1), (squares * v).sum(-1), (squares * squares).sum(-1), jnp.abs(v).sum(-1)])
        / v.shape[-1]
    )


def bursts(z: Array) -> Array:
    """Describes how unevenly the power at seven frequencies is spread over short frames, and how long it lasts."""
    half = _FRAME // 2
    halves = z[:, : z.shape[-1] // half * half].reshape(-1, half)
    waves = np.exp(2j * np.pi * np.outer(_FRAME_BINS, np.arange(_FRAME)) / _FRAME) * np.hanning(_FRAME + 1)[:-1]
    waves -= waves.mean(-1, keepdims=True)
    # Frames overlap by half. Each half is multiplied once, as a first and as a second half.
    taps = np.concatenate(np.split(np.concatenate([waves.real, waves.imag]), 2, -1), dtype=np.float32)
    sums = jnp.matmul(taps, halves.T, precision="highest").reshape(2, 2, len(waves), z.shape[0], z.shape[-1] // half)
    real, imaginary = sums[0, ..., :-1] + sums[1, ..., 1:]
    power = real**2 + imaginary**2
    share = power / (power.mean(-1, keepdims=True) + _TINY)
    lasting = share[..., 1:] * share[..., :-1]
    found = [jnp.log(share + 0.01).mean(-1), jnp.log1p((share**2).mean(-1)), jnp.log1p(lasting.mean(-1))]
    return jnp.concatenate(found).T


def coupling(transform: Array, frequencies: np.ndarray, present: Array) -> Array:
    """Returns each channel's mean and highest absolute correlation with the other channels, in five bands.

    Here `transform` has the shape `(batch, channel, frequency)`. Channels that are not `present` do not count.
    """
    others = jnp.maximum(present.sum(-2) - 1, 1)
    apart = 1 - jnp.eye(transform.shape[-2])
    found = []
    for edges in _COUPLING_BANDS:
        band = transform[..., slice(*np.searchsorted(frequencies, edges))]
        unit = jnp.concatenate([band.real, band.imag], -1)
        unit = unit * lax.rsqrt(jnp.sum(unit**2, -1, keepdims=True) + 1e-6)
        correlations = jnp.abs(jnp.einsum("bcf,bdf->bcd", unit, unit, precision="highest")) * apart
        found += [correlations.sum(-1) / others, correlations.max(-1)]
    return jnp.stack(found, -1)
