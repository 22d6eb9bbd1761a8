"""The number of steps that a fold takes, and the learning rate of each. Rates are computed on the host."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from eegjax.components import Component
from eegjax.training.samplers import BatchSampler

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


@dataclasses.dataclass(frozen=True, kw_only=True)
class Schedule:
    """The length of training, its batches and its learning rates. `steps` takes precedence over `epochs`."""

    steps: int | None = None
    epochs: float | None = None
    batches: BatchSampler = dataclasses.field(default_factory=BatchSampler)
    learning_rate: float = 1e-3
    curve: Component = Component.of(constant)  # noqa: RUF009 (a Component is frozen)
    # True if `curve` maps a step to its rate. False if calling `curve` returns such a function.
    takes_step: bool = False
    warmup_fraction: float = 0.0

    def total_steps(self, windows: int) -> int:
        """Returns the number of steps for a fold with this many training windows."""
        if self.steps is not None:
            return self.steps
        num_batches = math.ceil((self.epochs or 0) * windows / self.batches.size)
        return max(1, num_batches) * self.batches.steps_per_batch

    def rates(self, steps: np.ndarray, total: int) -> np.ndarray:
        """Returns the learning rate at each of `steps`, in a training of `total` steps."""
        warmup = self.warmup_fraction * total
        values = {
            **dict.fromkeys(RATE_NAMES, self.learning_rate),
            **dict.fromkeys(STEP_NAMES, total),
            "warmup_steps": round(warmup),
        }
        if self.curve.takes("peak_value") and self.curve.takes("init_value"):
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
