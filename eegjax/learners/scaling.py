"""Fitting the shift and scale of a model's input on training windows."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eegjax.learners.pipeline import Pipeline, compiled_features
from eegjax.training.inference import map_batches
from eegjax.training.signal import TrainingSignal

_MAX_WINDOWS = 2**17
_PRECOMPUTED_BATCH_SIZE = 1024
# These methods scale each feature by itself. The others treat all time steps of a channel alike.
_FEATURE_METHODS = ("feature", "range")


class Moments(NamedTuple):
    """Statistics of each window, with the windows along the first axis."""

    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


class ScalingFitter:
    """Fits one method of scaling for many folds. Folds share most windows, so each is summarised only once."""

    def __init__(self, method: str, signal: TrainingSignal, pipeline: Pipeline):
        self._method = method
        self._signal = signal
        self._pipeline = pipeline
        self._batch_size = _PRECOMPUTED_BATCH_SIZE if signal.precomputed else pipeline.batch_size()
        self._is_known = np.zeros(len(signal.starts), bool)
        self._moments = np.empty((len(signal.starts), len(Moments._fields), pipeline.feature_shape[1]), np.float32)

    def fit(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the shift and scale for the windows at `starts`. Of very many, it takes an evenly spread sample."""
        if len(starts) > _MAX_WINDOWS:
            starts = starts[np.linspace(0, len(starts) - 1, _MAX_WINDOWS).astype(int)]
        summarise = self._each_feature if self._method in _FEATURE_METHODS else self._each_channel
        return fit_scaling(self._method, summarise(starts))

    def _each_feature(self, starts: np.ndarray) -> Iterator[Moments]:
        for x in self._batches(starts):
            if not self._signal.precomputed:
                x = map_batches(functools.partial(compiled_features, self._pipeline), [x])
            yield Moments(low=x, high=x, mean=x, variance=np.zeros_like(x))

    def _each_channel(self, starts: np.ndarray) -> Iterator[Moments]:
        rows = np.searchsorted(self._signal.starts, starts)
        unknown = np.unique(rows[~self._is_known[rows]])
        if len(unknown):
            pipeline = None if self._signal.precomputed else self._pipeline
            batches = self._batches(self._signal.starts[unknown])
            summarise = functools.partial(_moments_over_time, pipeline)
            self._moments[unknown] = map_batches(summarise, batches, min_size=self._batch_size)
            self._is_known[unknown] = True
        yield Moments(*self._moments[rows].swapaxes(0, 1))

    def _batches(self, starts: np.ndarray) -> Iterator[np.ndarray]:
        for first in range(0, len(starts), self._batch_size):
            yield self._signal.windows(starts[first : first + self._batch_size])


def scaling_shape(method: str, pipeline: Pipeline) -> tuple[int, ...]:
    """Returns the shape of the shift and of the scale."""
    if method in _FEATURE_METHODS:
        return pipeline.feature_shape
    return pipeline.feature_shape[1:] if method == "channel" else ()


def fit_scaling(method: str, batches: Iterator[Moments]) -> tuple[np.ndarray, np.ndarray]:
    """Fits `shift` and `scale` for `(features - shift) / scale`. A feature that never varies gets a scale of 1."""
    if method == "none":
        return np.zeros((), np.float32), np.ones((), np.float32)
    axis = None if method in ("rms", "minmax") else 0
    count = 0
    total = np.array(0.0)
    total_of_squares = np.array(0.0)
    low = np.array(np.inf)
    high = np.array(-np.inf)
    for batch in batches:
        low = np.minimum(low, batch.low.min(axis))
        high = np.maximum(high, batch.high.max(axis))
        total = total + batch.mean.sum(axis, dtype=float)
        total_of_squares = total_of_squares + (np.square(batch.mean, dtype=float) + batch.variance).sum(axis)
        count += batch.mean.size // low.size
    mean = total / count
    power = total_of_squares / count
    span = high - low

    if method == "rms":
        shift, scale = np.zeros_like(mean), np.sqrt(power)
    elif method == "minmax":
        shift, scale = low, span
    elif method == "range":
        shift, scale = low + span / 2, span / 2
    else:
        # Rounding can give a constant feature a tiny variance, so its span decides whether it varies.
        sd = np.sqrt(np.maximum(power - mean**2, 0))
        shift, scale = mean, np.where(span > 0, sd, 0)
    return np.asarray(shift, np.float32), np.where(scale > 0, scale, 1).astype(np.float32)


@functools.partial(jax.jit, static_argnums=0)
def _moments_over_time(pipeline: Pipeline | None, windows: jax.Array) -> jax.Array:
    """Returns the `Moments` of each window's features, stacked as `(window, moment, channel)`."""
    x = pipeline.features(windows) if pipeline else windows
    return jnp.stack([x.min(axis=1), x.max(axis=1), x.mean(axis=1), x.var(axis=1)], axis=1)
