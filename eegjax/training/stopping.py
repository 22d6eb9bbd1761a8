"""When to validate, which validation was best, and whether the loss has run away."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

_DEFAULT_VALIDATIONS = 20
# The loss has exploded if it ends, or peaks, at this many times its first value. That value counts as at least 1.
_EXPLODED_AT_END = 1e2
_EXPLODED_AT_PEAK = 1e4


@dataclasses.dataclass(frozen=True, kw_only=True)
class Validation:
    """The arguments of `fit` about validation."""

    every: int | None = None
    monitor: str = "loss"
    mode: str = "min"
    patience: int | None = None
    keep_best: bool = False

    @property
    def chooses_step(self) -> bool:
        return self.patience is not None or self.keep_best

    def interval(self, total_steps: int) -> int:
        """Returns the number of steps between validations."""
        return min(self.every or math.ceil(total_steps / _DEFAULT_VALIDATIONS), total_steps)

    def best(self, scores: np.ndarray) -> int | None:
        """Returns the index of the first of the best scores, or None if none is a number."""
        if np.isnan(scores).all():
            return None
        return int(np.nanargmin(scores) if self.mode == "min" else np.nanargmax(scores))

    def is_out_of_patience(self, scores: np.ndarray) -> bool:
        best = self.best(scores)
        return best is not None and self.patience is not None and len(scores) - 1 - best >= self.patience


def explosion_note(history: Mapping[str, np.ndarray]) -> str | None:
    """Says so if the loss grew by orders of magnitude, though it stayed finite."""
    losses = history.get("loss", np.zeros(0))
    if not len(losses):
        return None
    usual = max(abs(float(losses[0])), 1)
    at_end = np.median(losses[-math.ceil(len(losses) / 10) :])
    if at_end < _EXPLODED_AT_END * usual and losses.max() < _EXPLODED_AT_PEAK * usual:
        return None
    return f"Training diverged: the loss rose from {losses[0]:.3g} to {losses.max():.3g}. Lower the learning rate"
