"""Running a model that has a context network over consecutive windows, for a recording or a stream."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eegjax.data.montages import neighbour_weights
from eegjax.detection.trained_model import Network
from eegjax.errors import UserError
from eegjax.learners.pipeline import Pipeline, Weights
from eegjax.learners.precision import true_float32
from eegjax.models.context_net import REACH_SECONDS, ContextNet
from eegjax.models.rhythm_deep_set import Readings

# The windows that one call reads, and that one call judges. A stream gets few at a time.
_IN_RECORDING = (64, 360)
_IN_STREAM = (4, 8)


@functools.partial(jax.jit, static_argnums=0)
def read_windows(pipeline: Pipeline, weights: Weights, signals: Array, usable: Array) -> Readings:
    """Runs the window network on each window that starts on a whole second of `signals`."""
    x = pipeline.inputs(weights, signals)
    with true_float32():
        return pipeline.model.apply(
            weights["variables"], x, usable, round(pipeline.length / pipeline.fs), method="read"
        )


@functools.partial(jax.jit, static_argnums=0)
def _judge(hop: float, params: Any, readings: Readings, neighbours: Array, look_ahead: bool) -> Array:
    with true_float32():
        logits = ContextNet(hop).apply({"params": params}, readings, neighbours, look_ahead)
    return jax.nn.sigmoid(jnp.asarray(logits))


class InContext:
    """Gives the probabilities of one signal's windows, which must come in order, `hop` samples apart."""

    def __init__(self, network: Network, channels: Sequence[str], *, hop: int, look_ahead: bool, is_stream: bool):
        self._network = network
        self._neighbours = neighbour_weights(channels)
        self._hop = hop
        self._hop_seconds = hop / network.pipeline.fs
        self._look_ahead = look_ahead
        self._read_size, self._judge_size = _IN_STREAM if is_stream else _IN_RECORDING
        self._past = math.ceil(REACH_SECONDS / self._hop_seconds)
        self._future = self._past if look_ahead else 0
        self._readings: Readings | None = None  # the past that is still needed, and then the windows that wait

    def push(self, windows: np.ndarray, usable: np.ndarray, *, is_last: bool) -> tuple[np.ndarray, np.ndarray]:
        """Takes the next windows, and which of their channels to use.

        Returns:
            The probabilities that are now complete, and whether any channel was used, both as `(decision, 1)`.
        """
        self._add(
            [self._read(windows[rows], usable[rows]) for rows in _blocks(len(windows), self._read_size)], len(windows)
        )
        readings = self._readings
        count = max(0, len(readings.logit) - self._past - (0 if is_last else self._future)) if readings else 0
        if readings is None or not count:
            return np.zeros((0, 1)), np.zeros((0, 1), bool)
        blocks = [self._judge_from(readings, rows.start) for rows in _blocks(count, self._judge_size)]
        probabilities = np.concatenate([np.asarray(block)[self._past :][: self._judge_size] for block in blocks])
        if not np.isfinite(probabilities[:count]).all():
            raise UserError("The model's output is not finite. Look for NaN or huge values in the signal.")
        self._readings = jax.tree.map(lambda array: array[count:].copy(), readings)
        has_signal = np.asarray(readings.present[self._past :][:count].any(axis=1, keepdims=True))
        return probabilities[:count, None] * has_signal, has_signal

    def _add(self, blocks: list[Readings], count: int) -> None:
        """Appends the first `count` windows of `blocks` to the readings."""
        if not count:
            return
        new = jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *blocks)
        earlier = self._readings or jax.tree.map(lambda array: _padded(array[:0], self._past), new)
        self._readings = jax.tree.map(lambda *arrays: np.concatenate(arrays), earlier, new)

    def _read(self, windows: np.ndarray, usable: np.ndarray) -> Readings:
        network = self._network
        if self._hop_seconds == 1:
            # These windows share their frames, which are described only once if they are given as one signal.
            signal = np.concatenate([windows[0], *windows[1:, -self._hop :]])
            signals = _padded(signal, windows.shape[1] + (self._read_size - 1) * self._hop)[None]
        else:
            signals = _padded(windows, self._read_size)
        return read_windows(network.pipeline, network.device_weights, signals, _padded(usable, self._read_size))

    def _judge_from(self, readings: Readings, first: int) -> Array:
        size = self._past + self._judge_size + self._future
        block = jax.tree.map(lambda array: _padded(array[first : first + size], size), readings)
        return _judge(self._hop_seconds, self._network.context, block, self._neighbours, self._look_ahead)


def _blocks(count: int, size: int) -> list[slice]:
    return [slice(first, first + size) for first in range(0, count, size)]


def _padded(array: np.ndarray, length: int) -> np.ndarray:
    """Appends zeros, so that every call has the same shape and compiles once."""
    return np.concatenate([array, np.zeros((length - len(array), *array.shape[1:]), array.dtype)])
