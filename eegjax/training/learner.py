"""A learner says what is learnt, as a few plain functions."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from eegjax.errors import UserError
from eegjax.training.return_checks import description

Batch = dict[str, Any]


class Learner(NamedTuple):
    """The functions that `fit` calls. Only `init` and `step` are required.

    A batch is a dict. `x` is `(batch, time, channel)` in µV, and `y` is there if the windows have labels. With labels
    for each frame it is `(batch, frame)`, and -1 marks a frame that is left out. `record` and `subject` are indices,
    `start` is in seconds, and `step` counts from 0. A batch from a dict of arrays has that dict's keys, and `step`.

    The first four functions are pure, and are compiled. The others run on the host, and each gets a `FittedFold`.

    Attributes:
        init: `init(key, batch)` returns the state, which is any pytree of arrays.
        step: `step(state, batch, key)` returns the new state and a dict of scalars to log. A fold fails if the one
            called "loss" stops being finite.
        predict: `predict(state, batch)` returns arrays with the batch first. `evaluate` takes logits.
        transform: `transform(x, fs)` returns features of each window, which batches hold as `features` in place of
            `x`. If they are smaller than the signal, they are computed only once.
        prepare: `prepare(fold)` returns any pytree, which that fold's batches hold as `constants`. Its arrays are
            traced, so folds with different values share one program. It may hold `fold.info`, which stays concrete.
        sampler: `sampler(fold)` returns a function from an array of steps to rows of `fold.train`, of shape
            `(step, batch)`. The rows must depend on nothing but the step. The default makes shuffled passes.
        schedule: `schedule(fold)` returns a function from an array of steps to a dict with one number for each, such
            as a learning rate. The numbers join the batches of `init` and `step`, and are logged.
        validate: `validate(fold)` returns a dict of scores for the current `fold.state`, such as those of
            `eegjax.validation_scores`.
        finish: `finish(fold)` returns the state that `fit` gives back in place of `fold.state`.

    Example:
        >>> def init(key, batch):
        ...     return 0.0
        >>> def step(mean, batch, key):
        ...     error = batch["x"].mean() - mean
        ...     return mean + error / (batch["step"] + 1), {"loss": error**2}
        >>> Learner(init=init, step=step).predict is None
        True
    """

    init: Callable[[Array, Batch], Any]
    step: Callable[[Any, Batch, Array], tuple[Any, Mapping[str, Any]]]
    predict: Callable[[Any, Batch], Any] | None = None
    transform: Callable[[Array, Any], Any] | None = None
    prepare: Callable[[Any], Any] | None = None
    sampler: Callable[[Any], Callable[[np.ndarray], Any]] | None = None
    schedule: Callable[[Any], Callable[[np.ndarray], Mapping[str, Any]]] | None = None
    validate: Callable[[Any], Mapping[str, Any]] | None = None
    finish: Callable[[Any], Any] | None = None


COMPILED_FIELDS = ("init", "step", "predict", "transform")


def check_learner(learner: Any, name: str = "The learner") -> None:
    if not isinstance(learner, Learner):
        raise UserError(f"{name} must be an eegjax.Learner, but it is {description(learner)}.")
    for field, function in learner._asdict().items():
        if not callable(function) and (function is not None or field in ("init", "step")):
            raise UserError(f"Learner.{field} must be a function, but it is {description(function)}.")


def jitted(learner: Learner, known: dict[int, Any]) -> Learner:
    """Returns the learner with its pure functions under `jit`. `known` has those that are jitted already, by ID.

    A function that comes jitted keeps its compiled programs. Any other is traced anew, since a global that it reads may
    have changed.
    """
    functions = {}
    for field in COMPILED_FIELDS:
        function = getattr(learner, field)
        if function is None or isinstance(function, jax.stages.Wrapped):
            continue
        if id(function) not in known:
            known[id(function)] = jax.jit(functools.partial(function), static_argnums=1 if field == "transform" else ())
        functions[field] = known[id(function)]
    return learner._replace(**functions)
