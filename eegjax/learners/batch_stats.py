"""Bringing batch norm's running statistics up to date after training.

They are averages over the last hundred steps or so. If the weights still move at the end, the averages describe earlier
weights, and the model can fail even on its training data. Ioffe and Szegedy (2015) measure them with the weights fixed.
"""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eegjax.learners.pipeline import Weights
from eegjax.learners.precision import true_float32
from eegjax.learners.step import TrainSpec


def update_batch_stats(
    spec: TrainSpec, weights: Weights, batches: Iterable[tuple[np.ndarray, np.ndarray]], key: Array
) -> Weights:
    """Runs the model in training mode without changing its parameters, and returns the weights with new statistics.

    Args:
        spec: The model and its augmentations.
        weights: The trained weights. Their variables must have a `batch_stats` collection.
        batches: Pairs of training windows in µV and their labels.
        key: The key for augmentation and dropout.
    """
    weights = jax.device_put(weights)
    for number, (windows, labels) in enumerate(batches):
        batch_stats = _batch_stats_after(spec, weights, windows, labels, jax.random.fold_in(key, number))
        # Waiting here keeps the host from reading batches far ahead of the device.
        batch_stats = jax.block_until_ready(batch_stats)
        weights = {**weights, "variables": {**weights["variables"], "batch_stats": batch_stats}}
    return jax.device_get(weights)


@functools.partial(jax.jit, static_argnums=0)
def _batch_stats_after(spec: TrainSpec, weights: Weights, windows: Array, labels: Array, key: Array) -> Any:
    pipeline = spec.pipeline
    variables = weights["variables"]
    data_key, dropout_key = jax.random.split(key)

    def step(carried: tuple[Any, Any], chunk: Array) -> tuple[tuple[Any, Any], None]:
        batch_stats, state = carried
        result = pipeline.apply({**variables, "batch_stats": batch_stats}, chunk, state, dropout_key)
        updated = (result.updated["batch_stats"], result.output.state if pipeline.carry else None)
        # A scan's state must keep its types, which 64-bit mode would otherwise widen.
        return jax.tree.map(lambda new, old: new.astype(jnp.result_type(old)), updated, carried), None

    with true_float32():
        windows, _ = spec.augment(data_key, windows, labels)
        chunks = pipeline.chunks(pipeline.inputs(weights, windows))
        (batch_stats, _), _ = jax.lax.scan(
            step, (variables["batch_stats"], pipeline.initial_state(len(windows))), chunks
        )
    return batch_stats
