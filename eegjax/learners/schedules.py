"""The learning rate of each step. Rates are computed on the host."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from eegjax.components import Component, parameters_of

Curve = Callable[[Any], Any]
# A schedule gets the peak rate and the number of steps under any of these names, which are those that optax uses.
RATE_NAMES = ("learning_rate", "init_value", "peak_value", "value")
STEP_NAMES = ("total_steps", "decay_steps", "transition_steps")
OFFERED = (*RATE_NAMES, *STEP_NAMES, "warmup_steps")


def constant(learning_rate: float) -> Curve:
    return lambda step: np.full(np.shape(step), learning_rate)


def cosine(learning_rate: float, total_steps: int) -> Curve:
    return lambda step: learning_rate * 0.5 * (1 + np.cos(np.pi * step / total_steps))


def thirds(learning_rate: float, total_steps: int) -> Curve:
    """Returns a curve that divides the rate by ten after each third of the steps."""
    return lambda step: learning_rate * 0.1 ** (3 * step // total_steps)


BUILT_IN = {"constant": constant, "cosine": cosine, "thirds": thirds}


def takes_step(schedule: Any, arguments: Iterable[str] = ()) -> bool:
    """Returns whether a schedule maps a step to its rate. If not, calling it returns such a function."""
    if isinstance(schedule, functools.partial) and not schedule.args:
        return takes_step(schedule.func, [*arguments, *schedule.keywords])
    first = next(iter(parameters_of(schedule)), None) if callable(schedule) else None
    is_top_level = getattr(schedule, "__qualname__", "").isidentifier()
    is_optax_factory = is_top_level and "optax" in getattr(schedule, "__module__", "")
    return first not in (None, *OFFERED, *arguments) and not is_optax_factory


@dataclasses.dataclass(frozen=True, kw_only=True)
class Schedule:
    """A peak learning rate, the curve that the rate follows, and a warm-up."""

    learning_rate: float = 1e-3
    curve: Component = Component.of(constant)  # noqa: RUF009 (a Component is frozen)
    warmup_fraction: float = 0.0

    @functools.cached_property
    def takes_step(self) -> bool:
        return takes_step(self.curve.target, self.curve.arguments)

    def rates(self, steps: np.ndarray, total: int) -> np.ndarray:
        """Returns the learning rate at each of `steps`, in a training of `total` steps."""
        warmup = self.warmup_fraction * total
        values = {
            **dict.fromkeys(RATE_NAMES, self.learning_rate),
            **dict.fromkeys(STEP_NAMES, total),
            "warmup_steps": round(warmup),
        }
        # A warm-up starts from 0. Without any steps of warm-up, some of optax's schedules would stay there.
        is_without_warmup = self.curve.needs("warmup_steps") and not round(warmup)
        if self.curve.takes("peak_value") and self.curve.takes("init_value") and not is_without_warmup:
            values["init_value"] = 0.0
        offered = {name: value for name, value in values.items() if self.curve.needs(name)}
        curve = (lambda step: self.curve(step, **offered)) if self.takes_step else self.curve(**offered)
        rates = _evaluate(curve, steps)
        if not self.curve.takes("warmup_steps"):
            rates = rates * np.minimum(1, (steps + 1) / max(1, warmup))
        return rates.astype(np.float32)


def _evaluate(curve: Curve, steps: np.ndarray) -> np.ndarray:
    """Evaluates a curve at all steps in one call if it accepts arrays, and otherwise step by step."""
    ends = [float(curve(int(step))) for step in steps[[0, -1]]]
    with contextlib.suppress(Exception):
        rates = np.asarray(curve(steps), float)
        if rates.shape == steps.shape and np.allclose(rates[[0, -1]], ends, rtol=1e-5, atol=0):
            return rates
    return np.array([float(curve(int(step))) for step in steps])
