"""Fitting the shift and scale of a model's input on training windows."""

import functools
import weakref
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eegjax.learners.pipeline import Pipeline, compiled_features
from eegjax.tasks.folds import Windows
from eegjax.tasks.windows import Task
from eegjax.training.arrays import Data
from eegjax.training.fitted import FittedFold
from eegjax.training.inference import map_batches

METHODS = ("none", "rms", "minmax", "channel", "feature", "range")
_MAX_WINDOWS = 2**17
# These methods scale each feature by itself. The others treat all time steps of a channel alike.
_FEATURE_METHODS = ("feature", "range")


class Moments(NamedTuple):
    """Statistics of each window, with the windows along the first axis."""

    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


class Scaler:
    """Fits one method of scaling for many folds. Folds share most windows, so each is summarised only once."""

    def __init__(self, method: str):
        self.method = method
        # For each task: which of its training windows have been summarised, and their moments.
        self._known: weakref.WeakKeyDictionary[Task, tuple[np.ndarray, np.ndarray]] = weakref.WeakKeyDictionary()

    def fit(self, fold: FittedFold, data: Data, pipeline: Pipeline) -> tuple[np.ndarray, np.ndarray]:
        """Returns the shift and scale for the examples in `data`. Of very many, it takes an evenly spread sample."""
        if len(data) > _MAX_WINDOWS:
            data = data.take(np.linspace(0, len(data) - 1, _MAX_WINDOWS).astype(int))
        summarise = _each_feature if self.method in _FEATURE_METHODS else self._each_channel
        return fit_scaling(self.method, summarise(fold, data, pipeline))

    def _each_channel(self, fold: FittedFold, data: Data, pipeline: Pipeline) -> Iterator[Moments]:
        if not isinstance(data, Windows) or data.for_testing:
            yield Moments(*_moments_of(fold, data, pipeline).swapaxes(0, 1))
            return
        if data.task not in self._known:
            shape = (len(data.task.windows.start), len(Moments._fields), pipeline.feature_shape[1])
            self._known[data.task] = np.zeros(shape[0], bool), np.empty(shape, np.float32)
        is_known, moments = self._known[data.task]
        unknown = data.take(~is_known[data.rows])
        if len(unknown):
            moments[unknown.rows] = _moments_of(fold, unknown, pipeline)
            is_known[unknown.rows] = True
        yield Moments(*moments[data.rows].swapaxes(0, 1))


def _each_feature(fold: FittedFold, data: Data, pipeline: Pipeline) -> Iterator[Moments]:
    for batch in fold.batches(data):
        x = batch["x"] if "x" in batch else batch["features"]
        if "x" in batch and pipeline.has_features:
            x = map_batches(functools.partial(compiled_features, pipeline), [x])
        yield Moments(low=x, high=x, mean=x, variance=np.zeros_like(x))


def _moments_of(fold: FittedFold, data: Data, pipeline: Pipeline) -> np.ndarray:
    name = "features" if fold.learner.transform else "x"
    summarise = functools.partial(_moments_over_time, pipeline if name == "x" else None)
    return map_batches(summarise, (batch[name] for batch in fold.batches(data)), min_size=pipeline.batch_size())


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
