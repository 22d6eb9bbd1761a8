"""Power spectra and the power in frequency bands."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from eegjax.errors import UserError
from eegjax.preprocessing.fourier import rfft
from eegjax.preprocessing.scaling import centered
from eegjax.preprocessing.windows import as_signal, segment

EEG_BANDS = ((0.1, 4.0), (4.0, 8.0), (8.0, 12.0), (12.0, 30.0), (30.0, 70.0))
_LOG_FLOOR = 1e-6  # This keeps the logarithm of a flat channel finite.


@functools.partial(jax.jit, static_argnames=("nperseg", "window", "detrend"))
def welch(x: ArrayLike, fs: float, nperseg: int, window: str = "hann", *, detrend: bool = True) -> tuple[Array, Array]:
    """Estimates the power spectral density, as `scipy.signal.welch` does.

    The segments overlap by half.

    Args:
        x: Signal of shape `(..., time, channel)`.
        fs: The sampling rate in Hz.
        nperseg: The samples in each segment. Static under `jit`.
        window: "hann" or "boxcar". Static under `jit`.
        detrend: Whether to remove the mean of each segment. Static under `jit`.

    Returns:
        The frequencies in Hz, and the one-sided density in µV²/Hz, of shape `(..., frequency, channel)`.

    Raises:
        UserError: If the window is unknown, or a segment does not fit in the signal.

    Example:
        >>> tone = jnp.sin(2 * jnp.pi * 10 * jnp.arange(512) / 128)[:, None]
        >>> frequencies, density = welch(tone, fs=128, nperseg=128)
        >>> float(frequencies[density.argmax()])
        10.0
    """
    if window not in ("hann", "boxcar"):
        raise UserError(f"The window is '{window}'. Choose hann or boxcar.")
    if nperseg < 2:
        raise UserError(f"nperseg is {nperseg}, but a spectrum needs at least 2 samples.")
    taper = np.hanning(nperseg + 1)[:-1] if window == "hann" else np.ones(nperseg)
    # With time last, each transform reads contiguous memory.
    by_channel = jnp.swapaxes(as_signal(x), -1, -2)[..., None]
    segments = segment(by_channel, nperseg, nperseg - nperseg // 2)[..., 0]
    if detrend:
        segments = centered(segments, -1)
    spectrum = rfft(segments * taper)
    bins = np.arange(nperseg // 2 + 1)
    density = (spectrum.real**2 + spectrum.imag**2).mean(-2) * (_sides(nperseg) / np.sum(taper**2)) / fs
    return jnp.asarray(bins / nperseg) * fs, jnp.swapaxes(density, -1, -2)


def band_power(
    x: ArrayLike,
    fs: float,
    bands: Sequence[Sequence[float]] = EEG_BANDS,
    relative: bool = True,
    *,
    segment_seconds: float | None = 2.0,
    window: str = "hann",
    log: bool = False,
    detrend: bool = True,
    one_sided: bool = True,
    include_high: bool = False,
) -> Array:
    """Computes the power of each channel in each frequency band. All arguments but `x` are static under `jit`.

    Args:
        x: Signal of shape `(..., time, channel)`.
        fs: The sampling rate in Hz.
        bands: The (low, high) edges of each band in Hz. The default is delta, theta, alpha, beta and gamma.
        relative: Whether to divide by the power from 0 Hz to Nyquist. A flat channel then gives zeros.
        segment_seconds: The length of Welch's segments. With None, the whole signal is one segment.
        window: "hann" or "boxcar". One boxcar segment gives the periodogram.
        log: Whether to return the natural logarithm.
        detrend: Whether to remove the mean of each segment, which leaves no power at 0 Hz.
        one_sided: Whether each frequency also counts the power at its negative.
        include_high: Whether a band includes its high edge, as well as its low one.

    Returns:
        The power in µV², or as a fraction, of shape `(..., band, channel)`.

    Raises:
        UserError: If a band is empty or lies past Nyquist.

    Example:
        >>> alpha = jnp.sin(2 * jnp.pi * 10 * jnp.arange(512) / 128)[:, None]
        >>> band_power(alpha, fs=128)[:, 0].round(2).tolist()
        [0.0, 0.0, 1.0, 0.0, 0.0]
    """
    signal = as_signal(x)
    samples = signal.shape[-2]
    nperseg = samples if segment_seconds is None else min(samples, round(segment_seconds * fs))
    for low, high in bands:
        if not 0 <= low < high or low >= fs / 2:
            raise UserError(f"The band {low:g}–{high:g} Hz is empty or lies past Nyquist ({fs / 2:g} Hz).")
    frequencies = np.arange(nperseg // 2 + 1) * fs / nperseg
    is_below = np.less_equal if include_high else np.less
    members = np.array([(low <= frequencies) & is_below(frequencies, high) for low, high in bands], np.float32)
    _, density = welch(signal, float(fs), nperseg, window, detrend=detrend)
    if not one_sided:
        density = density / _sides(nperseg)[:, None].astype(np.float32)
    # Accelerators would otherwise round the factors of this product to 16 bits.
    power = jnp.einsum("bf,...fc->...bc", members, density, precision="highest")
    if relative:
        total = density.sum(-2, keepdims=True)
        power = power / jnp.where(total > 0, total, 1)
    else:
        power = power * (fs / nperseg)
    return jnp.log(power + _LOG_FLOOR) if log else power


def _sides(nperseg: int) -> np.ndarray:
    """Returns how many frequencies of a two-sided spectrum each frequency of a one-sided spectrum stands for."""
    bins = np.arange(nperseg // 2 + 1)
    return np.where((bins == 0) | (2 * bins == nperseg), 1, 2)
