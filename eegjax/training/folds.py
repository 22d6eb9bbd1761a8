"""A fold as the trainer sees it: a `FoldJob` says what to train, and a `FoldProgress` says how far that has come."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from eegjax.learners.objective import FIXED_TERMS
from eegjax.learners.pipeline import Weights
from eegjax.learners.schedules import Schedule
from eegjax.learners.step import StepInputs, TrainSpec, TrainState
from eegjax.training.checkpoints import Checkpoints

_POINTS_IN_LOSS_CURVE = 200
_DEFAULT_VALIDATIONS = 20

# A callback gets each entry of the log. It may return "stop" to end the training of that entry's fold.
Callback = Callable[[dict[str, Any]], object]


class FoldData(NamedTuple):
    """A fold's training windows, and the scaling that was fitted on them."""

    starts: np.ndarray  # the row of the signal at which each window begins
    labels: np.ndarray
    shift: np.ndarray
    scale: np.ndarray
    subjects: np.ndarray | None = None
    draw_weights: np.ndarray | None = None  # each window's relative chance to be drawn; None for shuffled passes
    load_pretrained: Callable[[Any], Any] | None = None  # maps fresh variables to those that fine-tuning starts from
    validate: Callable[[Weights], Mapping[str, float]] | None = None  # scores weights on the validation data


@dataclasses.dataclass(frozen=True, kw_only=True)
class Validation:
    """When to validate, and how validation scores stop training or choose its best step."""

    scores: tuple[str, ...]  # the names of the scores that `FoldData.validate` returns
    every: int | None = None
    monitor: str = "loss"  # The loss is best when lowest. Any other score is best when highest.
    patience: int | None = None
    keep_best: bool = False

    def interval(self, total_steps: int) -> int:
        """Returns the number of steps between validations."""
        return min(self.every or math.ceil(total_steps / _DEFAULT_VALIDATIONS), total_steps)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class FoldJob:
    """One fold to train. Its random draws depend only on `seed` and `number`."""

    name: str
    number: int
    num_windows: int
    load: Callable[[], FoldData]  # called when the fold's round begins, so that waiting folds take no memory
    schedule: Schedule
    seed: int = 0
    validation: Validation | None = None
    checkpoints: Checkpoints | None = None
    callbacks: Sequence[Callback] = ()

    @property
    def total_steps(self) -> int:
        return self.schedule.total_steps(self.num_windows)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class History:
    """What happened while a fold trained. Model files of version 1 hold only the losses."""

    losses: np.ndarray  # Each row has a step, and then the mean losses since the row before.
    loss_names: tuple[str, ...] = FIXED_TERMS
    # Each row has a step, and then the scores at that step.
    validations: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 1)))
    validation_names: tuple[str, ...] = ()
    steps: int | None = None  # the number of steps taken
    kept_step: int | None = None  # the step whose weights were kept
    stopped_by: str | None = None  # "patience" or "callback", if training ended early
    notes: tuple[str, ...] = ()


class FoldProgress:
    """A fold in training: its state on the host, its step, its losses and its validation scores so far."""

    def __init__(self, job: FoldJob, data: FoldData, spec: TrainSpec, state: TrainState):
        self.job = job
        self.state = state
        self.step = 0
        self.total_steps = job.total_steps
        self.failure: str | None = None
        self.stopped_by_callback = False

        self._data = data
        self._spec = spec
        batches = job.schedule.batches
        self._rows_at = batches.sampler(data.labels, job.seed, job.number, data.draw_weights)
        self._class_fractions = batches.class_fractions(data.labels, spec.pipeline.num_classes, data.draw_weights)
        self._loss_sums = np.zeros((min(self.total_steps, _POINTS_IN_LOSS_CURVE), len(spec.loss_names)))

        self._validation = job.validation if data.validate else None
        self._interval = self._validation.interval(self.total_steps) if self._validation else self.total_steps
        self._score_names = self._validation.scores if self._validation else ()
        # The table has its final size from the start, because a checkpoint is restored into fixed shapes.
        num_validations = math.ceil(self.total_steps / self._interval)
        self._score_table = np.full((num_validations, 1 + len(self._score_names)), np.nan)
        self._best_weights: Weights | None = None

    @property
    def running(self) -> bool:
        stopped = self.failure is not None or self.stopped_by_callback or self._out_of_patience
        return self.step < self.total_steps and not stopped

    @property
    def validation_due(self) -> bool:
        at_interval = self.step % self._interval == 0 or self.step == self.total_steps
        return self._validation is not None and self.failure is None and at_interval

    def next_inputs(self, count: int, first: int | None = None) -> StepInputs:
        """Returns the inputs of `count` steps from step `first` on, which is by default the current step.

        Steps past the next validation are inactive, so that the steps per call do not decide when it happens.
        """
        first = self.step if first is None else first
        steps = np.arange(first, first + count)
        rows = self._rows_at(steps)
        next_pause = min(self.total_steps, (first // self._interval + 1) * self._interval)
        data = self._data
        schedule = self.job.schedule
        return StepInputs(
            step=steps.astype(np.int32),
            starts=data.starts[rows],
            labels=data.labels[rows].astype(np.int32),
            rate=schedule.rates(np.minimum(steps, self.total_steps - 1), self.total_steps),
            active=(steps < next_pause) & self.running,
            peak_rate=np.full(count, schedule.learning_rate, np.float32),
            class_fractions=np.tile(self._class_fractions, (count, 1)),
            subjects=None if data.subjects is None else data.subjects[rows].astype(np.int32),
        )

    def advance(self, losses: np.ndarray) -> None:
        """Records the losses `(step, loss)` of the steps just taken. A loss that is not finite fails the fold."""
        steps = self.step + np.arange(len(losses))
        diverged = steps[~np.isfinite(losses[:, 0])]
        if len(diverged):
            self.failure = f"the loss was not finite at step {diverged[0] + 1}"
            return
        curve_points = steps * len(self._loss_sums) // self.total_steps
        np.add.at(self._loss_sums, curve_points, losses)
        self.step += len(losses)

    def validate(self) -> Mapping[str, float]:
        """Scores the current weights on the validation data, and keeps them if they are the best so far."""
        assert self._validation is not None
        assert self._data.validate is not None
        weights = self._spec.test_weights(self.state)
        scores = self._data.validate(weights)
        row = (self.step - 1) // self._interval
        self._score_table[row] = [self.step, *(scores[name] for name in self._score_names)]
        if self._validation.keep_best and self._best_validation() == len(self._validations) - 1:
            self._best_weights = weights
        return scores

    def save_checkpoint(self) -> None:
        if self.job.checkpoints and self.failure is None:
            self.job.checkpoints.save(self.job.name, self.step, self._checkpoint_tree())

    def restore_checkpoint(self) -> None:
        """Continues from the fold's newest checkpoint, if it has one."""
        found = self.job.checkpoints and self.job.checkpoints.restore(self.job.name, like=self._checkpoint_tree())
        if not found:
            return
        self.step, (training, validation) = found
        self.state, loss_sums = training
        stopped_by_callback, score_table, self._best_weights = validation
        self.stopped_by_callback = bool(stopped_by_callback)
        self._loss_sums = np.array(loss_sums)
        self._score_table = np.array(score_table)

    def finish(self) -> tuple[Weights, History]:
        """Returns the weights to keep and the fold's history. Weights that are not finite set `failure`."""
        best = self._best_validation()
        if self._best_weights is not None and best is not None:
            weights = self._best_weights
            kept_step = int(self._validations[best, 0])
        else:
            weights = self._spec.test_weights(self.state)
            kept_step = self.step
        are_finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(weights))
        if self.failure is None and not are_finite:
            self.failure = f"the weights were not finite after step {kept_step}"

        stopped_by = None
        if self.step < self.total_steps and self.failure is None:
            stopped_by = "callback" if self.stopped_by_callback else "patience"
        history = History(
            losses=self._loss_curve(),
            loss_names=self._spec.loss_names,
            validations=self._validations,
            validation_names=self._score_names,
            steps=self.step,
            kept_step=kept_step,
            stopped_by=stopped_by,
        )
        return weights, history

    def _checkpoint_tree(self) -> tuple[tuple, tuple]:
        """Returns what a checkpoint holds. Checkpoints of version 1 have only the first of the two halves."""
        best_weights = None
        if self._validation is not None and self._validation.keep_best:
            best_weights = self._best_weights or self.state.weights
        return (self.state, self._loss_sums), (np.array(self.stopped_by_callback), self._score_table, best_weights)

    @property
    def _validations(self) -> np.ndarray:
        """The rows of the score table that have been filled."""
        return self._score_table[~np.isnan(self._score_table[:, 0])]

    @property
    def _out_of_patience(self) -> bool:
        best = self._best_validation()
        if best is None or self._validation is None or self._validation.patience is None:
            return False
        validations_since_best = len(self._validations) - 1 - best
        return validations_since_best >= self._validation.patience

    def _best_validation(self) -> int | None:
        """Returns the index of the first validation with the best score, or None if none has a score."""
        if self._validation is None:
            return None
        monitor = self._validation.monitor
        scores = self._validations[:, 1 + self._score_names.index(monitor)]
        if np.isnan(scores).all():
            return None
        return int(np.nanargmin(scores) if monitor == "loss" else np.nanargmax(scores))

    def _loss_curve(self) -> np.ndarray:
        num_points = len(self._loss_sums)
        last_steps = np.ceil(np.arange(1, num_points + 1) * self.total_steps / num_points)
        last_steps = np.minimum(last_steps, self.step)
        lengths = np.diff(last_steps, prepend=0)
        means = self._loss_sums / np.maximum(lengths, 1)[:, None]
        return np.column_stack([last_steps, means])[lengths > 0]
