"""A model's probabilities on test windows with added noise."""

import functools
from collections.abc import Iterable

import jax
import numpy as np
from jax import Array

from eegjax.preprocessing.noise import add_band_noise, noise_bands
from eegjax.training.inference import map_batches
from eegjax.training.pipeline import Pipeline, Weights

SNRS_DB = tuple(range(-20, 21, 5))


def noisy_probabilities(
    pipeline: Pipeline, weights: Weights, batches: Iterable[np.ndarray], kind: str, snr_db: float, seed: int
) -> np.ndarray:
    """Computes `Pipeline.probabilities` under noise. The kind and SNR are traced, so a curve compiles once."""
    band = noise_bands([kind], pipeline.length, pipeline.fs)[0]
    results = [
        map_batches(functools.partial(_noisy, pipeline, weights, band, float(snr_db), seed, number), [batch])
        for number, batch in enumerate(batches)
    ]
    return np.concatenate(results)


@functools.partial(jax.jit, static_argnums=0)
def _noisy(pipeline: Pipeline, weights: Weights, band: Array, snr_db: Array, seed: int, batch: int, x: Array) -> Array:
    key = jax.random.fold_in(jax.random.key(seed), 2**31 - 1 - batch)
    return pipeline.probabilities(weights, add_band_noise(key, x, band, snr_db))
