"""Getting hold of the program that `fit` would run, and the shapes of its arguments, without compiling it."""

from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import eegjax
from eegjax.runs.plan import RunPlan
from eegjax.training.program import Program


class Call(NamedTuple):
    """One fold's call of the compiled steps."""

    program: Program
    state: Any
    fold: Any
    signal: Any
    inputs: Any

    def arguments(self, folds: int | None = None) -> tuple[Any, ...]:
        """Returns the arguments of the steps. With `folds`, all but the signal get a leading axis of that size."""
        state, fold, inputs = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((folds, *leaf.shape) if folds else leaf.shape, leaf.dtype),
            (self.state, self.fold, self.inputs),
        )
        return state, fold, self.signal, inputs


class _Caught(Exception):
    pass


def first_call(learner: eegjax.Learner, fold: Any, steps: int, **arguments: Any) -> Call:
    """Starts `fit` on one fold, and stops it where it would take the first steps."""

    def zero_state(program: Program) -> Callable[..., Any]:
        def start(*inputs: Any) -> Any:
            return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), jax.eval_shape(program.start, *inputs))

        return start

    def catch(program: Program, mesh: Any, packed: bool) -> Callable[..., Any]:
        def run(state: Any, fold: Any, signal: Any, inputs: Any) -> None:
            state, fold, inputs = jax.tree.map(lambda leaf: leaf[0], (state, fold, inputs))
            signal_shape = None if signal is None else jax.ShapeDtypeStruct(signal.shape, signal.dtype)
            raise _Caught(Call(program, state, fold, signal_shape, inputs))

        return run

    with (
        mock.patch("eegjax.training.state.compiled_start", zero_state),
        mock.patch("eegjax.training.rounds.parallel_steps", catch),
    ):
        try:
            eegjax.fit(learner, [fold], steps, progress=False, **arguments)
        except _Caught as caught:
            return caught.args[0]
    raise RuntimeError("fit took no step.")


def first_call_of(plan: RunPlan) -> Call:
    """Returns the first call of a run's first fold."""
    fold = plan.folds[0]
    return first_call(plan.learner, fold, plan.steps(fold), **plan.fit_arguments)
