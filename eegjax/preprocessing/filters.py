"""Zero-phase filters and resampling."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from eegjax.data.resampling import polyphase_filter, rate_ratio, resampled_length
from eegjax.errors import UserError
from eegjax.preprocessing.windows import as_signal


@functools.partial(jax.jit, static_argnames=("fs", "low", "high", "order"))
def band_pass(x: ArrayLike, fs: float, low: float | None, high: float | None, order: int = 4) -> Array:
    """Keeps `low` to `high` Hz; None leaves that side open.

    A Butterworth filter run forwards and backwards: away from the ends it equals SciPy's `sosfiltfilt`.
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
    """A Butterworth filter run forwards from rest, as SciPy's `sosfilt`."""
    from scipy import fft, signal

    _check_frequencies([high], fs)
    samples = as_signal(x).shape[-2]
    response = signal.sosfilt(signal.butter(order, high, fs=fs, output="sos"), signal.unit_impulse(samples))
    size = fft.next_fast_len(2 * samples, real=True)
    spectrum = jnp.fft.rfft(as_signal(x), size, axis=-2) * np.fft.rfft(response, size).astype(np.complex64)[:, None]
    return jnp.fft.irfft(spectrum, size, axis=-2)[..., :samples, :]


@functools.partial(jax.jit, static_argnames=("fs", "frequency", "quality"))
def notch(x: ArrayLike, fs: float, frequency: float, quality: float = 30.0) -> Array:
    """Removes a band of width `frequency / quality` around `frequency`, without shifting phase."""
    from scipy import signal

    _check_frequencies([frequency], fs)
    return _zero_phase(as_signal(x), np.concatenate(signal.iirnotch(frequency, quality, fs))[None])


@functools.partial(jax.jit, static_argnames=("fs", "new_fs"))
def resample(x: ArrayLike, fs: float, new_fs: float) -> Array:
    """Changes the rate as `scipy.signal.resample_poly(..., padtype="edge")` does, but an offset stays level."""
    signal = as_signal(x)
    up, down = rate_ratio(fs, new_fs)
    if up == down:
        return signal
    taps = polyphase_filter(up, down) * up
    samples, level = signal.shape[-2], signal[..., :1, :]
    signal = signal - level
    newest, phase = np.divmod(np.arange(resampled_length(samples, up, down)) * down + len(taps) // 2, up)
    by_age = np.pad(taps, (0, -len(taps) % up)).reshape(-1, up)

    def add_tap(total: Array, tap: tuple[Array, Array]) -> tuple[Array, None]:
        age, weights = tap
        return total + jnp.take(signal, newest - age, axis=-2, mode="clip") * weights[phase, None], None

    zeros = jnp.zeros((*signal.shape[:-2], len(newest), signal.shape[-1]), signal.dtype)
    return level + jax.lax.scan(add_tap, zeros, (jnp.arange(len(by_age)), jnp.asarray(by_age, signal.dtype)))[0]


def _check_frequencies(frequencies: list[float], fs: float) -> None:
    for frequency in frequencies:
        if not 0 < frequency < fs / 2:
            raise UserError(f"A filter edge of {frequency:g} Hz is not between 0 and Nyquist ({fs / 2:g} Hz).")


def _zero_phase(x: Array, sections: np.ndarray) -> Array:
    from scipy import signal

    samples = x.shape[-2]
    _, response = signal.sosfreqz(sections, worN=np.linspace(0, np.pi, samples + 1))
    # The mirror image joins the ends without a jump, which the circular transform would smear.
    spectrum = jnp.fft.rfft(jnp.concatenate([x, jnp.flip(x, -2)], -2), axis=-2)
    return jnp.fft.irfft(spectrum * (np.abs(response) ** 2)[:, None], axis=-2)[..., :samples, :]
