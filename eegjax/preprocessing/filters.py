"""Zero-phase filters and resampling."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from eegjax.data.resampling import polyphase_filter, rate_ratio, resampled_length
from eegjax.errors import UserError
from eegjax.preprocessing.fourier import irfft, rfft
from eegjax.preprocessing.windows import as_signal

# Within `with mirrored_notch(True)`, the notch leaves its transients in, as model files before version 4 expect.
mirrored_notch = jax.make_user_context(default_value=False)


@functools.partial(jax.jit, static_argnames=("fs", "low", "high", "order"))
def band_pass(x: ArrayLike, fs: float, low: float | None, high: float | None, order: int = 4) -> Array:
    """Keeps the frequencies between two edges, without shifting their phase.

    This is a Butterworth filter run forwards and backwards. Away from the ends it equals SciPy's `sosfiltfilt`. All
    arguments but `x` are static under `jit`.

    Args:
        x: Signal of shape `(..., time, channel)`.
        fs: The sampling rate in Hz.
        low: The lower edge in Hz, or None for a low-pass filter.
        high: The upper edge in Hz, or None for a high-pass filter.
        order: The order of the filter.

    Returns:
        The filtered signal, in the shape of `x`.

    Raises:
        UserError: If an edge is not between 0 and Nyquist, or `low` is not below `high`.

    Example:
        >>> offset = jnp.ones((256, 1))
        >>> bool(jnp.abs(band_pass(offset, fs=128, low=1, high=40)).max() < 1e-4)
        True
    """
    edges = [edge for edge in (low, high) if edge is not None]
    if not edges:
        return as_signal(x)
    from scipy import signal

    _check_frequencies(edges, fs)
    if len(edges) == 2 and edges[0] >= edges[1]:
        raise UserError(f"The pass band {low:g}–{high:g} Hz is empty: its low edge must come first.")
    kind = "lowpass" if low is None else "highpass" if high is None else "bandpass"
    return _zero_phase(as_signal(x), signal.butter(order, np.squeeze(edges), kind, fs=fs, output="sos"))


@functools.partial(jax.jit, static_argnames=("fs", "high", "order"))
def causal_low_pass(x: ArrayLike, fs: float, high: float, order: int = 4) -> Array:
    """Applies a Butterworth low-pass filter forwards from rest, as SciPy's `sosfilt` does.

    Args:
        x: Signal of shape `(..., time, channel)`.
        fs: The sampling rate in Hz. Static under `jit`.
        high: The edge in Hz. Static under `jit`.
        order: The order of the filter. Static under `jit`.

    Returns:
        The filtered signal, in the shape of `x`.

    Raises:
        UserError: If the edge is not between 0 and Nyquist.

    Example:
        >>> causal_low_pass(jnp.ones((256, 1)), fs=128, high=40)[-1].round(2)
        Array([1.], dtype=float32)
    """
    from scipy import fft, signal

    _check_frequencies([high], fs)
    samples = as_signal(x).shape[-2]
    response = signal.sosfilt(signal.butter(order, high, fs=fs, output="sos"), signal.unit_impulse(samples))
    size = fft.next_fast_len(2 * samples, real=True)
    spectrum = rfft(as_signal(x), size, axis=-2) * np.fft.rfft(response, size).astype(np.complex64)[:, None]
    return irfft(spectrum, size, axis=-2)[..., :samples, :]


@functools.partial(jax.jit, static_argnames=("fs", "frequency", "quality"))
def notch(x: ArrayLike, fs: float, frequency: float, quality: float = 30.0) -> Array:
    """Removes one narrow band, such as mains hum, without shifting the phase of the others.

    The hum is removed up to both ends of the signal. Away from the ends, this equals SciPy's `filtfilt` of `iirnotch`.

    Args:
        x: Signal of shape `(..., time, channel)`.
        fs: The sampling rate in Hz. Static under `jit`.
        frequency: The centre of the band in Hz. Static under `jit`.
        quality: The ratio of the centre to the width of the band. Static under `jit`.

    Returns:
        The filtered signal, in the shape of `x`.

    Raises:
        UserError: If the frequency is not between 0 and Nyquist.

    Example:
        >>> hum = jnp.sin(2 * jnp.pi * 50 * jnp.arange(2560) / 256)[:, None]
        >>> bool(jnp.abs(notch(hum, fs=256, frequency=50)).max() < 0.01)
        True
    """
    from scipy import signal

    _check_frequencies([frequency], fs)
    x = as_signal(x)
    if not mirrored_notch.value:
        x = x - _hum_at_ends(x, cycles_per_sample=frequency / fs, quality=quality)
    return _zero_phase(x, np.concatenate(signal.iirnotch(frequency, quality, fs))[None])


@functools.partial(jax.jit, static_argnames=("fs", "new_fs"))
def resample(x: ArrayLike, fs: float, new_fs: float) -> Array:
    """Changes the sampling rate, as `scipy.signal.resample_poly(..., padtype="edge")` does.

    Unlike in SciPy, a constant offset stays exactly constant.

    Args:
        x: Signal of shape `(..., time, channel)`.
        fs: The rate of `x` in Hz. Static under `jit`.
        new_fs: The new rate in Hz. Static under `jit`.

    Returns:
        Signal of shape `(..., new_time, channel)`.

    Example:
        >>> resample(jnp.zeros((256, 2)), fs=256, new_fs=64).shape
        (64, 2)
    """
    signal = as_signal(x)
    up, down = rate_ratio(fs, new_fs)
    if up == down:
        return signal
    taps = polyphase_filter(up, down) * up
    samples = signal.shape[-2]
    level = signal[..., :1, :]
    signal = signal - level
    # Each output sample is a weighted sum of the inputs up to `newest`. Its `phase` picks the weights.
    newest, phase = np.divmod(np.arange(resampled_length(samples, up, down)) * down + len(taps) // 2, up)
    by_age = np.pad(taps, (0, -len(taps) % up)).reshape(-1, up)

    def add_tap(total: Array, tap: tuple[Array, Array]) -> tuple[Array, None]:
        age, weights = tap
        return total + jnp.take(signal, newest - age, axis=-2, mode="clip") * weights[phase, None], None

    zeros = jnp.zeros((*signal.shape[:-2], len(newest), signal.shape[-1]), signal.dtype)
    total, _ = jax.lax.scan(add_tap, zeros, (jnp.arange(len(by_age)), jnp.asarray(by_age, signal.dtype)))
    return level + total


def _check_frequencies(frequencies: list[float], fs: float) -> None:
    for frequency in frequencies:
        if not 0 < frequency < fs / 2:
            raise UserError(f"A filter edge of {frequency:g} Hz is not between 0 and Nyquist ({fs / 2:g} Hz).")


def _hum_at_ends(x: Array, *, cycles_per_sample: float, quality: float) -> Array:
    """Returns a sinusoid that matches the hum at each end of a signal, with an amplitude that changes linearly between.

    A notch that runs both ways removes such a sinusoid entirely. So subtracting it first changes nothing in the middle,
    and leaves no hum at the ends for the filter to ring with.
    """
    samples = x.shape[-2]
    time = np.arange(samples)
    waves = np.stack([np.sin(2 * np.pi * cycles_per_sample * time), np.cos(2 * np.pi * cycles_per_sample * time)], -1)
    # An offset and a drift are fitted too, so that they do not pass for hum.
    regressors = np.column_stack([waves, np.ones(samples), time / samples])
    # The fit remembers for as long as the filter does.
    decay = np.pi * cycles_per_sample / quality
    fits, shapes = [], []
    for distance in (time, time[::-1]):
        root_weights = np.exp(-decay * distance / 2)
        fits.append(np.linalg.pinv(regressors * root_weights[:, None], rcond=1e-4)[:2] * root_weights)
        shapes.append(waves * (1 - distance / max(samples - 1, 1))[:, None])
    centered = x - x.mean(axis=-2, keepdims=True)
    amplitudes = jnp.matmul(np.concatenate(fits).astype(x.dtype), centered, precision="highest")
    return jnp.matmul(np.concatenate(shapes, axis=1).astype(x.dtype), amplitudes, precision="highest")


def _zero_phase(x: Array, sections: np.ndarray) -> Array:
    """Applies a filter forwards and backwards, by multiplying the spectrum with its squared gain."""
    from scipy import signal

    samples = x.shape[-2]
    _, response = signal.sosfreqz(sections, worN=np.linspace(0, np.pi, samples + 1))
    # The mirror image joins the ends without a jump, which the circular transform would smear.
    spectrum = rfft(jnp.concatenate([x, jnp.flip(x, -2)], -2), axis=-2)
    gain = (np.abs(response) ** 2).astype(spectrum.real.dtype)
    return irfft(spectrum * gain[:, None], axis=-2)[..., :samples, :]
