"""Trying each part of a program on shapes alone, so that a mistake is named before training starts."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from eegjax.errors import UserError, some
from eegjax.training.expectations import description, expect_array
from eegjax.training.objective import Batch
from eegjax.training.optimizers import Optimizer, matches, parameter_paths
from eegjax.training.pipeline import Applied, Pipeline
from eegjax.training.schedules import Schedule
from eegjax.training.step import Program, changes_labels

_RATES_TRIED = 50


def rehearse(program: Program) -> Any:
    """Returns the shapes of the model's variables."""
    return jax.eval_shape(lambda key: _rehearse(program, key), jax.random.PRNGKey(0))


def rehearse_features(pipeline: Pipeline) -> tuple[int, ...]:
    contract = "be a JAX function from windows (batch, time, channel) to features (batch, n, m)"
    with pipeline.function.expected_to(contract) if pipeline.function else contextlib.nullcontext():
        return pipeline.feature_shape


def rehearse_schedule(schedule: Schedule, total: int) -> None:
    steps = np.unique(np.linspace(0, total - 1, _RATES_TRIED).astype(int))
    with schedule.curve.expected_to("be, or make, a function from a step to one learning rate"):
        rates = schedule.rates(steps, total)
    wrong = np.flatnonzero(~np.isfinite(rates) | (rates < 0))
    if len(wrong):
        found = f"{rates[wrong[0]]:g} at step {steps[wrong[0]]}"
        raise UserError(f"{schedule.curve.label} must give finite rates from 0 up, but it gives {found}.")


def _rehearse(program: Program, key: Array) -> Any:
    pipeline, size = program.pipeline, program.batch_size
    windows, labels = jnp.zeros((size, pipeline.length, pipeline.channels)), jnp.zeros(size, int)
    if program.augmentations:
        last = program.augmentations[-1]
        form = "(key, x, labels) to (x, labels)" if changes_labels(last) else "(key, x) to x"
        with last.expected_to(f"be a JAX function from {form}"):
            _, labels = program.augment(key, windows, labels)
    x = jnp.zeros((size, pipeline.carry or pipeline.feature_shape[0], pipeline.feature_shape[1]))
    with pipeline.module.expected_to(f"map x of shape {x.shape} to logits of shape {(size, pipeline.num_classes)}"):
        variables = pipeline.init(key)
        applied = pipeline.apply(variables, x, pipeline.initial_state(size), key)
        pipeline.apply(variables, x, pipeline.initial_state(size))
    batch = Batch(x, labels, jnp.zeros(size, int), jnp.ones(pipeline.num_classes), jnp.zeros((), int))
    _rehearse_loss(program, applied, batch, variables["params"], key)
    _rehearse_optimizer(program.optimizer, variables["params"])
    return variables


def _rehearse_loss(program: Program, applied: Applied, batch: Batch, params: Any, key: Array) -> None:
    function, logits = program.objective.function, applied.output.logits
    kind = "whole numbers" if batch.labels.ndim == 1 else "the shares that the augmentation makes"
    contract = f"be a JAX function of logits {logits.shape} and labels {batch.labels.shape}, which are {kind}"
    with function.expected_to(contract):
        value = program.objective.call(logits, applied, batch, params, key)
    wanted = f"a scalar, or one loss a window of shape {logits.shape[:1]}"
    expect_array(function, wanted, value, [(), logits.shape[:1], (len(logits), 1)])
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise UserError(f"{function.label} must return floats that have a gradient, but it returned {value.dtype}.")


def _rehearse_optimizer(optimizer: Optimizer, params: Any) -> None:
    paths = parameter_paths(params)
    for pattern in optimizer.freeze:
        if not any(matches(pattern, path) for path in paths):
            raise UserError(f"train.freeze names {pattern}, which is no parameter. The paths are {some(paths, 30)}.")
    if all(any(matches(pattern, path) for pattern in optimizer.freeze) for path in paths):
        raise UserError("train.freeze names every parameter, so nothing would be trained.")
    rate = jnp.ones(())
    with optimizer.make.expected_to("be an optax optimiser, or make one from `learning_rate`"):
        made = optimizer.transformation(rate)
        if not (hasattr(made, "init") and hasattr(made, "update")):
            raise UserError(f"{optimizer.make.label} must make an optax optimiser, but it made {description(made)}.")
        optimizer.step(
            params,
            optimizer.init(params, rate),
            params,
            rate=rate,
            peak_rate=rate,
            loss=rate,
            loss_of=optax.tree.sum,
        )
