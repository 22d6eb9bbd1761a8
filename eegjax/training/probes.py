"""A probe records what code computes on fixed input, so that an edit shows wherever it was made.

Another CPU or device rounds differently. So each value is also computed from slightly disturbed input, and two probes
differ only by what such disturbances cannot explain.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from eegjax.training.compilation import quickest_compilation
from eegjax.training.fitted import FittedFold
from eegjax.training.program import FoldInputs, Program, StepInputs, with_features
from eegjax.training.trees import typed_keys

# Each entry has a row for each array of a pytree: the array's norm, two projections, and how far rounding moves those.
Probe = dict[str, np.ndarray]

_STEPS = 3
_BATCH_SIZE = 4
_WINDOWS_OF_A_CLASS = 8
_DISTURBANCE = 1e-4
_MARGIN = 10
_LATER_STATE = "state after a few steps"


def probe_learner(fold: FittedFold) -> Probe:
    """Trains a fold's learner for a few steps on a few of its windows. The probe is empty if the learner fails."""
    train = fold.train
    classes = np.unique(train.labels)
    rows = np.concatenate([_spread(np.flatnonzero(train.labels == label), _WINDOWS_OF_A_CLASS) for label in classes])
    small = dataclasses.replace(fold, train=train.take(np.unique(rows)), batch_size=min(_BATCH_SIZE, fold.batch_size))
    # The user's code may count on the real sizes. If it fails on those too, training reports that.
    for attempt in (small, fold):
        with contextlib.suppress(Exception):
            return _probe(attempt)
    return {}


def measure(function: Callable[[Any], Mapping[str, Any]], x: np.ndarray) -> Probe:
    """Summarises each pytree in the dict `function(x)`, and how it moves when `x` is disturbed."""
    factors = [1 + _DISTURBANCE * _pattern(x.size, number).reshape(x.shape) for number in (1, 2)]
    inputs = [x, *((x * factor).astype(x.dtype) for factor in factors)]
    exact, *disturbed = [{name: _summary(tree) for name, tree in function(each).items()} for each in inputs]
    return {
        name: np.column_stack([rows, np.max([np.linalg.norm(each[name] - rows, axis=1) for each in disturbed], axis=0)])
        for name, rows in exact.items()
    }


def differences(stored: Probe, current: Probe, *, tolerance: float = 1e-4) -> list[str]:
    """Returns the names of the entries that differ by more than rounding, and more than a relative `tolerance`."""

    def differs(name: str) -> bool:
        before, now = stored[name], current[name]
        if before.shape != now.shape:
            return True
        # An array that is zero but for rounding is measured against the others.
        norms = before[:, 0]
        sizes = np.maximum(norms, np.median(norms[norms > 0]) if norms.any() else 0)
        rounding = _MARGIN * np.maximum(before[:, -1], now[:, -1]) + tolerance * sizes
        is_off = np.linalg.norm(before[:, :-1] - now[:, :-1], axis=1) > rounding
        # Adam turns the rounding of a gradient near zero into a whole step, so a few arrays may go another way.
        return is_off.sum() > (len(is_off) // 4 if name == _LATER_STATE else 0)

    return [name for name in stored if name in current and differs(name)]


def fixed_windows(count: int, length: int, channels: int) -> np.ndarray:
    """Returns windows with roughly the size and the spectrum of EEG. They depend on no random number generator."""
    white = _pattern(count * length * channels, 0).reshape(count, length, channels)
    spectrum = np.fft.rfft(white, axis=1) / np.sqrt(0.02 + np.fft.rfftfreq(length))[:, None]
    return (15 * np.fft.irfft(spectrum, length, axis=1)).astype(np.float32)


def compiled_quickly(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(function, compiler_options=quickest_compilation(jax.default_backend()))


def _probe(fold: FittedFold) -> Probe:
    learner = fold.learner
    entries = {"constants": jax.tree.map(np.asarray, learner.prepare(fold))} if learner.prepare else {}
    schedule = learner.schedule(fold) if learner.schedule else lambda steps: {}
    steps = np.arange(_STEPS, dtype=np.int32)
    rows = np.resize(_spread(np.arange(len(fold.train)), _STEPS * fold.batch_size), (fold.batch_size, _STEPS)).T
    examples = jax.tree.map(lambda *arrays: np.stack(arrays), *map(fold.train.batch, rows))
    train = _few_steps(learner.init, learner.step, learner.predict, learner.transform, fs=fold.fs)

    def results(x: np.ndarray) -> dict[str, Any]:
        inputs = StepInputs(active=None, scalars={"step": steps, **schedule(steps)}, examples={**examples, "x": x})
        with jax.default_matmul_precision("highest"):
            first, last, logs, predictions = jax.device_get(train(inputs, entries))
        return {
            "initial state": first,
            _LATER_STATE: jax.tree.map(lambda new, old: _as_floats(new) - _as_floats(old), last, first),
            "losses": logs,
            "predictions": predictions,
            "schedule": schedule(_spread(np.arange(fold.steps), 64)),
        }

    return measure(results, examples["x"])


@functools.lru_cache(maxsize=32)
def _few_steps(init: Any, step: Any, predict: Any, transform: Any, *, fs: float) -> Callable[..., Any]:
    program = Program(init=init, step=step, transform=transform, fs=fs)

    def train(inputs: StepInputs, entries: Any) -> tuple[Any, ...]:
        first_inputs = jax.tree.map(lambda array: array[0], inputs)
        zero = jnp.zeros((), jnp.uint32)
        first, key = program.start(zero, zero, first_inputs.examples | first_inputs.scalars | entries)

        def take_step(state: Any, inputs: StepInputs) -> tuple[Any, Any]:
            state, logs = program.take_step(state, FoldInputs(key, entries), None, inputs)
            batch = with_features(inputs.examples, transform, fs) | {"step": inputs.scalars["step"]} | entries
            return state, (logs, predict and predict(typed_keys(state), batch))

        last, (logs, predictions) = lax.scan(take_step, first, inputs)
        return first, last, logs, predictions

    return compiled_quickly(train)


def _summary(tree: Any) -> np.ndarray:
    rows = []
    for leaf in jax.tree.leaves(tree):
        values = _as_floats(leaf).ravel()
        rows.append([np.linalg.norm(values), values @ _pattern(len(values), 1), values @ _pattern(len(values), 2)])
    return np.reshape(rows, (-1, 3))


def _as_floats(array: Any) -> np.ndarray:
    return np.nan_to_num(np.asarray(array).real.astype(float), nan=-1, posinf=1, neginf=-1)


def _pattern(size: int, number: int) -> np.ndarray:
    """Returns one of several fixed sequences that look like white noise."""
    index = np.arange(1, size + 1) + 1000 * number
    return np.sin(index * index % 1_000_003)


def _spread(values: Sequence[int] | np.ndarray, count: int) -> np.ndarray:
    return np.asarray(values)[np.linspace(0, len(values) - 1, min(count, len(values))).round().astype(int)]
