"""The one array that training batches are gathered from, and the scaling that is fitted on it."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from eegjax.errors import UserError
from eegjax.tasks.windows import Table, Task
from eegjax.training.pipeline import Pipeline, compiled_features, map_batches

_MAX_BYTES = 32 * 2**30
_FITTED_OVER = {"rms": (0, 1, 2), "minmax": (0, 1, 2), "channel": (0, 1), "feature": (0,)}


class Inputs(NamedTuple):
    """Training window `row` is `array[starts[row]:][:length]`: raw signal, or features if `precomputed`."""

    array: np.ndarray
    starts: np.ndarray
    length: int
    precomputed: bool


def load_inputs(task: Task, pipeline: Pipeline, rows: np.ndarray, augmented: bool) -> Inputs:
    """Reads only what the training windows `rows` cover, and overlapping ones only once."""
    table, channels = task.windows.take(rows), len(task.dataset.channels)
    starts = np.zeros(len(task.windows.start), np.int32)
    steps, width = pipeline.feature_shape
    if not augmented and steps * width < task.geometry.train_stride * channels:
        starts[rows] = np.arange(len(rows)) * steps
        return Inputs(window_features(task, pipeline, table).reshape(-1, width), starts, steps, True)
    length = task.geometry.length
    opens = np.r_[True, (np.diff(table.record) != 0) | (np.diff(table.start) >= length)]
    span_of = np.cumsum(opens) - 1
    firsts, stops = table.start[opens], table.start[np.r_[opens[1:], True]] + length
    places = np.cumsum(np.r_[0, stops - firsts])
    if 4 * places[-1] * channels > _MAX_BYTES or places[-1] >= 2**31:
        raise UserError(
            f"The training windows would take {4 * places[-1] * channels / 2**30:.0f} GiB on each device, past "
            "the limit. Set data.background_hours, data.balance or data.subjects."
        )
    array = np.empty((places[-1], channels), np.float32)
    for record, first, stop, place in zip(table.record[opens], firsts, stops, places):
        array[place : place + stop - first] = task.dataset.records[record].read(first, stop)
    starts[rows] = places[span_of] + table.start - firsts[span_of]
    return Inputs(array, starts, length, False)


def window_features(task: Task, pipeline: Pipeline, table: Table) -> np.ndarray:
    batches = task.batches(table, pipeline.batch_size())
    return map_batches(functools.partial(compiled_features, pipeline), batches)


def feature_batches(inputs: Inputs, pipeline: Pipeline, rows: np.ndarray) -> Iterator[np.ndarray]:
    size = 4096 if inputs.precomputed else pipeline.batch_size()
    for first in range(0, len(rows), size):
        batch = inputs.array[inputs.starts[rows[first : first + size], None] + np.arange(inputs.length)]
        yield (batch if inputs.precomputed else map_batches(functools.partial(compiled_features, pipeline), [batch]))


def fit_scaling(method: str, batches: Iterator[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """`shift` and `scale` for (features − shift) / scale. What never varies gets a scale of 1."""
    if method == "none":
        return np.zeros((), np.float32), np.ones((), np.float32)
    axes = _FITTED_OVER[method]
    count, total, squares, low, high = 0, np.array(0.0), np.array(0.0), np.array(np.inf), np.array(-np.inf)
    for x in batches:
        low, high = np.minimum(low, x.min(axes)), np.maximum(high, x.max(axes))
        total, squares = total + x.sum(axes, float), squares + np.square(x, dtype=float).sum(axes)
        count += x.size // low.size
    mean, power, span = total / count, squares / count, high - low
    if method == "rms":
        shift, scale = 0 * mean, np.sqrt(power)
    elif method == "minmax":
        shift, scale = low, span
    else:
        shift, scale = mean, np.sqrt(np.maximum(power - mean**2, 0)) * (span > 0)
    return np.asarray(shift, np.float32), np.where(scale > 0, scale, 1).astype(np.float32)
