"""Adding noise to test windows."""

import functools
from collections.abc import Iterable, Iterator

import jax
import numpy as np
from jax import Array

from eegjax.preprocessing.noise import add_band_noise, noise_bands
from eegjax.training.inference import map_batches

SNRS_DB = tuple(range(-20, 21, 5))


def noisy_batches(
    batches: Iterable[np.ndarray], fs: float, *, kind: str, snr_db: float, seed: int
) -> Iterator[np.ndarray]:
    """Yields each batch of windows `(window, time, channel)` with noise added. The same seed gives the same noise."""
    for number, batch in enumerate(batches):
        (band,) = noise_bands([kind], batch.shape[1], fs)
        yield map_batches(functools.partial(_add_noise, band, float(snr_db), seed, number), [batch])


# The band and the SNR are traced, so that a whole curve compiles once.
@jax.jit
def _add_noise(band: Array, snr_db: Array, seed: int, batch_number: int, x: Array) -> Array:
    key = jax.random.fold_in(jax.random.key(seed), 2**31 - 1 - batch_number)
    return add_band_noise(key, x, band, snr_db)
