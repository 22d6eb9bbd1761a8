"""How many steps a fold takes, and the learning rate of each. Rates are worked out on the host."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from eegjax.parts import Part
from eegjax.tasks.batches import Batches

Curve = Callable[[Any], Any]
# What a schedule is given, under optax's names, where it has no value of its own.
RATE_NAMES = ("learning_rate", "init_value", "peak_value", "value")
STEP_NAMES = ("total_steps", "decay_steps", "transition_steps")
OFFERED = (*RATE_NAMES, *STEP_NAMES, "warmup_steps")


def constant(learning_rate: float) -> Curve:
    return lambda step: np.full(np.shape(step), learning_rate)


def cosine(learning_rate: float, total_steps: int) -> Curve:
    return lambda step: learning_rate * 0.5 * (1 + np.cos(np.pi * step / total_steps))


def thirds(learning_rate: float, total_steps: int) -> Curve:
    return lambda step: learning_rate * 0.1 ** (3 * step // total_steps)


BUILT_IN = {"constant": constant, "cosine": cosine, "thirds": thirds}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Schedule:
    steps: int | None = None
    epochs: float | None = None
    batches: Batches = dataclasses.field(default_factory=Batches)
    learning_rate: float = 1e-3
    curve: Part = Part.of(constant)  # noqa: RUF009 (a Part is frozen)
    takes_step: bool = False  # whether `curve` is itself the function from a step to its rate, or makes one
    warmup_share: float = 0.0

    def total_steps(self, windows: int) -> int:
        if self.steps is not None:
            return self.steps
        return max(1, math.ceil((self.epochs or 0) * windows / self.batches.size)) * self.batches.steps_per_batch

    def rates(self, steps: np.ndarray, total: int) -> np.ndarray:
        warmup = self.warmup_share * total
        values = {
            **dict.fromkeys(RATE_NAMES, self.learning_rate),
            **dict.fromkeys(STEP_NAMES, total),
            "warmup_steps": round(warmup),
        }
        if self.curve.takes("peak_value") and self.curve.takes("init_value"):
            values["init_value"] = 0.0
        offered = {name: value for name, value in values.items() if self.curve.needs(name)}
        curve = (lambda step: self.curve(step, **offered)) if self.takes_step else self.curve(**offered)
        rates = _at(curve, steps)
        if not self.curve.takes("warmup_steps"):
            rates = rates * np.minimum(1, (steps + 1) / max(1, warmup))
        return rates.astype(np.float32)


def _at(curve: Curve, steps: np.ndarray) -> np.ndarray:
    """All steps in one call where the curve can do that, or else one by one."""
    ends = [float(curve(int(step))) for step in steps[[0, -1]]]
    with contextlib.suppress(Exception):
        rates = np.asarray(curve(steps), float)
        if rates.shape == steps.shape and np.allclose(rates[[0, -1]], ends, rtol=1e-5, atol=0):
            return rates
    return np.array([float(curve(int(step))) for step in steps])
