"""Synthetic artefacts at an exact signal-to-noise ratio (Hussein et al. 2019, section 2.2)."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from eegjax.errors import UserError
from eegjax.preprocessing.fourier import irfft, rfft
from eegjax.preprocessing.windows import as_signal

_BANDS = {"muscle": (20.0, 60.0), "eye": (1.0, 3.0), "white": None}


@functools.partial(jax.jit, static_argnames=("fs", "kind"))
def add_noise(key: Array, x: ArrayLike, fs: float, kind: str, snr_db: ArrayLike) -> Array:
    """Adds Gaussian noise at an exact signal-to-noise ratio, to each channel of each signal.

    Args:
        key: A random key.
        x: Signal of shape `(..., time, channel)`. A channel of zeros stays zeros.
        fs: The sampling rate in Hz. Static under `jit`.
        kind: "muscle" for 20 to 60 Hz, "eye" for 1 to 3 Hz, or "white". A band ends at Nyquist. Static under `jit`.
        snr_db: The ratio of mean squares in dB, as one number or as one for each signal. It may be traced.

    Returns:
        The noisy signal, in the shape of `x`.

    Raises:
        UserError: If the kind is unknown, or the signal's rate or length cannot hold its band.

    Example:
        >>> x = jnp.ones((256, 1))
        >>> noise = add_noise(jax.random.key(0), x, fs=128, kind="white", snr_db=20) - x
        >>> round(float(jnp.mean(noise**2)), 4)
        0.01
    """
    signal = as_signal(x)
    return add_band_noise(key, signal, noise_bands([kind], signal.shape[-2], fs)[0], snr_db)


def noise_bands(kinds: Sequence[str], samples: int, fs: float) -> np.ndarray:
    """Returns a mask for each kind of noise, with 1 at the Fourier bins that it fills."""
    frequencies = np.fft.rfftfreq(samples, 1 / fs)
    masks = []
    for kind in kinds:
        if kind not in _BANDS:
            raise UserError(f"There is no noise '{kind}'. Choose from {', '.join(_BANDS)}.")
        low, high = _BANDS[kind] or (0.0, np.inf)
        if fs / 2 <= low:
            raise UserError(
                f"{kind} noise fills {low:g}–{high:g} Hz, which is past Nyquist ({fs / 2:g} Hz). "
                f"It needs a rate of more than {2 * low:g} Hz."
            )
        masks.append((low <= frequencies) & (frequencies <= high))
        if not masks[-1].any():
            raise UserError(f"{samples} samples are too few to hold {kind} noise ({low:g}–{high:g} Hz).")
    return np.array(masks, np.float32)


def kinds_that_fit(kinds: Sequence[str], samples: int, fs: float) -> tuple[str, ...]:
    """Returns those kinds of noise of whose frequencies such a window holds any."""
    frequencies = np.fft.rfftfreq(samples, 1 / fs)
    bands = {kind: _BANDS[kind] or (0.0, np.inf) for kind in kinds}
    return tuple(
        kind
        for kind, (low, high) in bands.items()
        if low < fs / 2 and np.any((low <= frequencies) & (frequencies <= high))
    )


def add_band_noise(key: Array, x: Array, band: ArrayLike, snr_db: ArrayLike) -> Array:
    """Does what `add_noise` does, with the kind given as a mask from `noise_bands`, which may be traced."""
    white = jax.random.normal(key, x.shape, x.dtype)
    spectrum = rfft(white, axis=-2) * jnp.asarray(band)[..., None]
    noise = irfft(spectrum, x.shape[-2], axis=-2)
    noise = noise * jax.lax.rsqrt(jnp.mean(noise**2, -2, keepdims=True))
    power = jnp.mean(x**2, -2, keepdims=True)
    # The inner `where` keeps the gradient of the root finite on a channel of zeros.
    level = jnp.where(power > 0, jnp.sqrt(jnp.where(power > 0, power, 1)), 0)
    return x + noise * level * 10.0 ** (-jnp.asarray(snr_db)[..., None, None] / 20)
