"""Checks that run each component on shapes alone, so that a mistake is named before training starts."""

import contextlib
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.interpreters import partial_eval

from eegjax.errors import UserError, short_list, warn
from eegjax.learners.adapters import NnxAdapter
from eegjax.learners.objective import Examples
from eegjax.learners.optimizers import Optimizer, find_states, matches, parameter_paths, schedule_free_states
from eegjax.learners.pipeline import ModelResult, Pipeline
from eegjax.learners.schedules import Schedule
from eegjax.learners.step import TrainSpec, changes_labels
from eegjax.training.return_checks import description, expect_array

_RATES_CHECKED = 50


class Shapes(NamedTuple):
    """The shapes of a model's variables and output, and the warnings that checking it gave."""

    variables: Any
    output: Any
    warnings: tuple[str, ...]


@functools.lru_cache(maxsize=32)
def check_spec(spec: TrainSpec, batch_size: int, rate_varies: bool) -> Shapes:
    """Checks the feature function, the augmentations, the model, the loss and the optimiser, once for each spec."""
    check_features(spec.pipeline)
    warnings: list[str] = []
    variables, output = jax.eval_shape(
        lambda key: _trace_model_and_loss(spec, batch_size, key, warnings), jax.random.PRNGKey(0)
    )
    if isinstance(spec.pipeline.network, NnxAdapter):
        spec.pipeline.network.check_plain_arrays()
    check_optimizer(spec.optimizer, variables["params"], rate_varies=rate_varies)
    for warning in warnings:
        warn(warning)
    return Shapes(variables, output, tuple(warnings))


def check_features(pipeline: Pipeline) -> tuple[int, ...]:
    """Checks the feature function, and returns the shape of one window's features."""
    contract = "be a JAX function from windows (batch, time, channel) to features (batch, n, m)"
    with pipeline.function.expected_to(contract) if pipeline.function else contextlib.nullcontext():
        return pipeline.feature_shape


def check_schedule(schedule: Schedule, total_steps: int) -> np.ndarray:
    """Checks the learning rates at steps spread over the training, and returns them."""
    steps = np.unique(np.linspace(0, total_steps - 1, _RATES_CHECKED).astype(int))
    with schedule.curve.expected_to("be, or make, a function from a step to one learning rate"):
        rates = schedule.rates(steps, total_steps)
    wrong = np.flatnonzero(~np.isfinite(rates) | (rates < 0))
    if len(wrong):
        found = f"{rates[wrong[0]]:g} at step {steps[wrong[0]]}"
        raise UserError(f"{schedule.curve.label} must give finite rates from 0 up, but it gives {found}.")
    # A curve may well start or end at 0, so only a training of several steps is refused.
    if not rates.any() and total_steps > 2:
        raise UserError(f"{schedule.curve.label} gives a rate of 0 at every step, so nothing would be trained.")
    return rates


def check_optimizer(optimizer: Optimizer, params: Any, *, rate_varies: bool) -> None:
    """Refuses an optimiser that fails, or that would train differently from a plain optax loop."""
    _check_frozen_patterns(optimizer.freeze, parameter_paths(params))
    label = optimizer.make.label
    one: Any = np.float32(1)

    def initial_state(params: Any, rate: Array) -> Any:
        made = optimizer.transformation(rate)
        if not (hasattr(made, "init") and hasattr(made, "update")):
            raise UserError(f"{label} must make an optax optimiser, but it made {description(made)}.")
        return optimizer.init(params, rate)

    def step(rate: Array, params: Any, state: Any) -> Any:
        return optimizer.step(params, state, params, rate=rate, peak_rate=one, loss=one, loss_fn=optax.tree.sum)

    with optimizer.make.expected_to("be an optax optimiser, or make one from `learning_rate`"):
        state = jax.eval_shape(initial_state, params, one)
        _check_optimizer_state(optimizer, state, rate_varies=rate_varies)
        jaxpr = jax.make_jaxpr(step)(one, params, state).jaxpr

    _, inputs_used = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))
    if rate_varies and not inputs_used[0]:
        raise UserError(
            f"{label} does not read learning_rate when it updates, so train.schedule and the warm-up would have no "
            "effect. Use the rate in `update`, or set train.schedule=constant and train.warmup_share=0."
        )


def _check_optimizer_state(optimizer: Optimizer, state: Any, *, rate_varies: bool) -> None:
    label = optimizer.make.label
    if find_states(state, optax.contrib.DifferentiallyPrivateAggregateState):
        raise UserError(
            f"{label} needs one gradient for each example, and training gives it their mean. "
            "Write the step yourself, as an eegjax.Learner."
        )
    if len(schedule_free_states(state)) < len(find_states(state, optax.contrib.ScheduleFreeState)):
        warn(
            f"{label} wraps a schedule-free optimiser in code that is not optax's, so the parameters are tested as "
            "that code leaves them. Use optax.chain to have them converted with schedule_free_eval_params."
        )
    changes_updates = optimizer.adds_weight_decay or (optimizer.has_own_rate and rate_varies)
    if changes_updates and find_states(
        state, (optax.contrib.ScheduleFreeState, optax.contrib.SAMState, optax.LookaheadState)
    ):
        raise UserError(
            f"{label} keeps its own copy of the parameters, so a schedule or weight decay cannot be applied from "
            "outside. Give a function that takes learning_rate and weight_decay, and passes them to the optimiser."
        )


def _check_frozen_patterns(patterns: tuple[str, ...], paths: list[str]) -> None:
    for pattern in patterns:
        if not any(matches(pattern, path) for path in paths):
            raise UserError(
                f"train.freeze names {pattern}, which is no parameter. The paths are {short_list(paths, 30)}."
            )
    if all(any(matches(pattern, path) for pattern in patterns) for path in paths):
        raise UserError("train.freeze names every parameter, so nothing would be trained.")


def _trace_model_and_loss(spec: TrainSpec, size: int, key: Array, warnings: list[str]) -> tuple[Any, Any]:
    pipeline = spec.pipeline
    labels = jnp.zeros((size, *pipeline.label_shape), jnp.int32)
    if spec.augmentations:
        last = spec.augmentations[-1]
        signature = "(key, x, labels) to (x, labels)" if changes_labels(last) else "(key, x) to x"
        with last.expected_to(f"be a JAX function from {signature}"):
            windows = jnp.zeros((size, pipeline.length, pipeline.channels), jnp.float32)
            _, labels = spec.augment(key, windows, labels)

    x = jnp.zeros((size, *pipeline.input_shape), jnp.float32)
    logits_shape = (size, *pipeline.label_shape, pipeline.num_classes)
    with pipeline.module.expected_to(f"map x of shape {x.shape} to logits of shape {logits_shape}"):
        variables = pipeline.init(key)
        result = pipeline.apply(variables, x, pipeline.initial_state(size), key)
        pipeline.apply(variables, x, pipeline.initial_state(size))
    warnings += pipeline.network.mode_warnings(variables, result.updated)

    batch = Examples(
        x=x,
        labels=labels,
        subjects=jnp.zeros(size, jnp.int32),
        class_fractions=jnp.ones(pipeline.num_classes, jnp.float32),
        step=jnp.zeros((), jnp.int32),
    )
    _check_loss(spec, result, batch, variables["params"], key)
    return variables, result.output._replace(state=None)


def _check_loss(spec: TrainSpec, result: ModelResult, batch: Examples, params: Any, key: Array) -> None:
    function = spec.objective.function
    logits = result.output.logits
    kind = "whole numbers" if batch.labels.ndim < logits.ndim else "the soft labels that the augmentation makes"
    contract = f"be a JAX function of logits {logits.shape} and labels {batch.labels.shape}, which are {kind}"
    with function.expected_to(contract):
        value = spec.objective.call(logits, result, batch, params, key)
    expected = f"a scalar, or one loss a {'frame' if logits.ndim == 3 else 'window'} of shape {logits.shape[:-1]}"
    expect_array(function, expected, value, [(), logits.shape[:-1], logits.shape[:1], (len(logits), 1)])
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise UserError(f"{function.label} must return floats that have a gradient, but it returned {value.dtype}.")
