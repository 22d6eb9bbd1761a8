"""A fold's course on the host: its next steps, its losses and validations, and when it ends."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from eegjax.training.checkpoints import Checkpoints
from eegjax.training.pipeline import Weights
from eegjax.training.schedules import Schedule
from eegjax.training.step import Plan, State

_CURVE_POINTS = 200
_VALIDATIONS = 20  # where their spacing is not given
# Gets an entry of the log, and may return "stop" to end that fold.
Observer = Callable[[dict[str, Any]], object]


class FoldData(NamedTuple):
    """A fold's training windows, and the scaling fitted on them."""

    starts: np.ndarray
    labels: np.ndarray
    shift: np.ndarray
    scale: np.ndarray
    subjects: np.ndarray | None = None
    weights: np.ndarray | None = None  # how often each is drawn; None for passes over all
    start_from: Callable[[Any], Any] | None = None  # from fresh variables to those to fine-tune
    validate: Callable[[Weights], Mapping[str, float]] | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Validation:
    scores: tuple[str, ...]  # what `FoldData.validate` gives
    every: int | None = None
    monitor: str = "loss"  # best when lowest; any other score when highest
    patience: int | None = None
    keep_best: bool = False

    def spacing(self, total: int) -> int:
        return min(self.every or math.ceil(total / _VALIDATIONS), total)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Course:
    """What the folds of one run have in common, and is not compiled in."""

    schedule: Schedule
    seed: int = 0
    validation: Validation | None = None
    checkpoints: Checkpoints | None = None
    observers: Sequence[Observer] = ()


class Job(NamedTuple):
    """A fold as the trainer sees it. Its data is made when its round comes, so folds do not add up in memory."""

    name: str
    number: int
    windows: int
    load: Callable[[], FoldData]
    course: Course

    @property
    def total_steps(self) -> int:
        return self.course.schedule.total_steps(self.windows)


class Trained(NamedTuple):
    job: Job
    weights: Weights
    losses: np.ndarray  # (point, 1 + loss): the last step of a stretch, and its mean losses
    validations: np.ndarray  # (validation, 1 + score): its step, and its scores
    steps: int  # that were taken
    kept_step: int  # whose weights these are
    stopped_by: str | None  # "patience" or "callback"
    failure: str | None


class Lane:
    """A job on a device."""

    def __init__(self, job: Job, data: FoldData, *, losses: int, classes: int):
        total, batches = job.total_steps, job.course.schedule.batches
        self.job, self.data, self.total = job, data, total
        self._rows_at = batches.sampler(data.labels, job.course.seed, job.number, data.weights)
        self._class_shares = batches.class_shares(data.labels, classes, data.weights)
        self.step = 0
        self.failure: str | None = None
        self.called_off = False
        self._validation = job.course.validation if data.validate else None
        self._every = self._validation.spacing(total) if self._validation else total
        self._loss_sums = np.zeros((min(total, _CURVE_POINTS), losses))
        scores = len(self._validation.scores) if self._validation else 0
        self._history = np.full((math.ceil(total / self._every), 1 + scores), np.nan)
        self._best: Weights | None = None

    @property
    def running(self) -> bool:
        return self.step < self.total and self.failure is None and not self.called_off and not self._out_of_patience

    @property
    def validation_due(self) -> bool:
        at_mark = self.step % self._every == 0 or self.step == self.total
        return self._validation is not None and self.failure is None and at_mark

    def plan(self, count: int, first: int | None = None) -> Plan:
        """The next `count` steps. Those past the next validation are idle, so that calls do not move it."""
        first = self.step if first is None else first
        data, schedule, steps = self.data, self.job.course.schedule, np.arange(first, first + count)
        rows = self._rows_at(steps)
        pause = min(self.total, (first // self._every + 1) * self._every)
        return Plan(
            step=steps.astype(np.int32),
            starts=data.starts[rows],
            labels=data.labels[rows].astype(np.int32),
            rate=schedule.rates(np.minimum(steps, self.total - 1), self.total),
            active=(steps < pause) & self.running,
            peak_rate=np.full(count, schedule.learning_rate, np.float32),
            class_shares=np.tile(self._class_shares, (count, 1)),
            subjects=None if data.subjects is None else data.subjects[rows].astype(np.int32),
        )

    def advance(self, losses: np.ndarray) -> None:
        steps = self.step + np.arange(len(losses))
        broken = steps[~np.isfinite(losses[:, 0])]
        if len(broken):
            self.failure = f"the loss was not finite at step {broken[0] + 1}"
            return
        np.add.at(self._loss_sums, steps * len(self._loss_sums) // self.total, losses)
        self.step += len(losses)

    def validate(self, weights: Weights) -> Mapping[str, float]:
        assert self._validation and self.data.validate
        scores = self.data.validate(weights)
        self._history[(self.step - 1) // self._every] = [self.step, *(scores[name] for name in self._validation.scores)]
        if self._validation.keep_best and self._best_place() == len(self._validations) - 1:
            self._best = weights
        return scores

    def saved(self, state: State) -> tuple[tuple, tuple]:
        """What a checkpoint holds: the part that every release wrote, and the rest."""
        keeps_best = self._validation is not None and self._validation.keep_best
        best = (self._best or state.weights) if keeps_best else None
        return (state, self._loss_sums), (np.array(self.called_off), self._history, best)

    def resume(self, step: int, saved: tuple[tuple, tuple]) -> State:
        (state, loss_sums), (called_off, history, best) = saved
        self.step, self.called_off, self._best = step, bool(called_off), best
        self._loss_sums, self._history = np.array(loss_sums), np.array(history)
        return state

    def result(self, state: State) -> Trained:
        weights, kept_step, best = state.weights, self.step, self._best_place()
        if self._best is not None and best is not None:
            weights, kept_step = self._best, int(self._validations[best, 0])
        failure = self.failure
        if failure is None and not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(weights)):
            failure = f"the weights were not finite after step {kept_step}"
        stopped_by = None
        if self.step < self.total and failure is None:
            stopped_by = "callback" if self.called_off else "patience"
        return Trained(
            job=self.job,
            weights=weights,
            losses=self._loss_curve(),
            validations=self._validations,
            steps=self.step,
            kept_step=kept_step,
            stopped_by=stopped_by,
            failure=failure,
        )

    @property
    def _validations(self) -> np.ndarray:
        return self._history[~np.isnan(self._history[:, 0])]

    @property
    def _out_of_patience(self) -> bool:
        best = self._best_place()
        if best is None or self._validation is None or self._validation.patience is None:
            return False
        return len(self._validations) - 1 - best >= self._validation.patience

    def _best_place(self) -> int | None:
        """The first of the best validations, if any has a score."""
        if self._validation is None:
            return None
        monitor = self._validation.monitor
        scores = self._validations[:, 1 + self._validation.scores.index(monitor)]
        if np.isnan(scores).all():
            return None
        return int(np.nanargmin(scores if monitor == "loss" else -scores))

    def _loss_curve(self) -> np.ndarray:
        points = len(self._loss_sums)
        ends = np.minimum((np.arange(1, points + 1) * self.total + points - 1) // points, self.step)
        lengths = np.diff(ends, prepend=0)
        return np.column_stack([ends, self._loss_sums / np.maximum(lengths, 1)[:, None]])[lengths > 0]
