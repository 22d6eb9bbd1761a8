"""What happened while a fold trained, in the short form that its files keep."""

import dataclasses

import numpy as np

from eegjax.training.fitted import FittedFold

_POINTS_IN_LOSS_CURVE = 200


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class History:
    """What happened while a fold trained, with curves of few points. Model files of version 1 hold only the losses."""

    losses: np.ndarray  # Each row has a step, and then the mean losses since the row before.
    loss_names: tuple[str, ...] = ("loss", "classification", "reconstruction")
    # Each row has a step, and then the scores at that step.
    validations: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 1)))
    validation_names: tuple[str, ...] = ()
    steps: int | None = None  # the number of steps taken
    kept_step: int | None = None  # the step whose weights were kept
    stopped_by: str | None = None  # "patience" or "callback", if training ended early
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, fold: FittedFold) -> "History":
        history = fold.history
        scores = [name for name in history if name.startswith("validation_") and name != "validation_step"]
        losses = [name for name in history if not name.startswith("validation_") and name != "learning_rate"]
        points = np.arange(fold.steps_taken) * min(fold.steps, _POINTS_IN_LOSS_CURVE) // fold.steps
        sizes = np.bincount(points)
        means = [np.bincount(points, history[name]) / sizes for name in losses]
        return cls(
            losses=np.column_stack([np.cumsum(sizes, dtype=float), *means]),
            loss_names=tuple(losses),
            validations=np.column_stack([history.get("validation_step", []), *(history[name] for name in scores)]),
            validation_names=tuple(name.removeprefix("validation_") for name in scores),
            steps=fold.steps_taken,
            kept_step=fold.kept_step,
            stopped_by=fold.stopped_by,
            notes=fold.notes,
        )
