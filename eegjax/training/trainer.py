"""Training folds side by side on the devices, in as many rounds as it takes. They may be of several runs."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from eegjax.progress import SILENT, Progress
from eegjax.training.feeding import Prefetching, Resident
from eegjax.training.inputs import Streamed
from eegjax.training.lanes import Job, Lane, Trained
from eegjax.training.packing import fitting_folds, parallel
from eegjax.training.step import Program, State

STOP = "stop"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Trainer:
    program: Program
    steps_per_call: int = 200
    folds_per_device: int | None = 1  # None for as many as a device's memory holds
    progress: Progress = SILENT

    def train(
        self, signal: np.ndarray | Streamed, jobs: Sequence[Job], devices: Sequence[Any] = ()
    ) -> Iterator[Trained]:
        """Yields each job as its round ends. Raises KeyboardInterrupt, after a checkpoint, if asked to stop."""
        devices = tuple(devices or jax.local_devices())[: len(jobs)]
        # Jobs of like length share a round, so that little of it is padding.
        jobs = sorted(jobs, key=lambda job: -job.total_steps)
        validation, longest = jobs[0].course.validation, jobs[0].total_steps
        steps = min(self.steps_per_call, validation.spacing(longest) if validation else longest)
        feed: Prefetching | Resident
        if isinstance(signal, Streamed):
            feed = Prefetching(signal, self.program.batch_size, steps)
        else:
            feed = Resident(signal, devices, steps)
        with contextlib.closing(feed):
            per_device = self._per_device(jobs, devices, feed)
            done, total = 0, sum(job.total_steps for job in jobs)
            for some in _rounds(jobs, len(devices) * per_device):
                round_ = _Round(self.program, dict(map(self._begin, some)), feed, devices, per_device)
                self._run(round_, done, total)
                done += sum(job.total_steps for job in some)
                yield from (lane.result(state) for lane, state in round_.states().items())

    def _per_device(self, jobs: Sequence[Job], devices: Sequence[Any], feed: Prefetching | Resident) -> int:
        needed = math.ceil(len(jobs) / len(devices))
        if self.folds_per_device or needed == 1 or devices[0].platform == "cpu":
            return min(self.folds_per_device or 1, needed)
        lane, state = self._begin(jobs[0])
        most = fitting_folds(self.program, state, lane.plan(feed.steps), devices[0], feed.device_bytes)
        return math.ceil(needed / math.ceil(needed / most))

    def _begin(self, job: Job) -> tuple[Lane, State]:
        data, course = job.load(), job.course
        first_state = functools.partial(
            _first_state, self.program, course.seed, job.number, data.shift, data.scale, course.schedule.learning_rate
        )
        state = jax.device_get(first_state(None))
        if data.start_from:
            state = jax.device_get(first_state(data.start_from(state.weights["variables"])))
        lane = Lane(job, data, losses=len(self.program.loss_names), classes=self.program.pipeline.num_classes)
        if course.checkpoints and (found := course.checkpoints.restore(job.name, lane.saved(state))):
            state = lane.resume(*found)
        return lane, state

    def _run(self, round_: "_Round", done: int, total: int) -> None:
        def show() -> None:
            steps = sum(lane.step if lane.running else lane.total for lane in round_.lanes)
            self.progress.update("Training", done + steps, total)

        kept = [lane.job.course.checkpoints for lane in round_.lanes]
        seconds, saved_at = min((each.seconds for each in kept if each), default=math.inf), time.monotonic()
        show()
        while any(lane.running for lane in round_.lanes):
            entries = round_.call()
            show()
            try:
                _tell(entries)
            except BaseException:
                round_.save()
                raise
            if self.progress.stop_requested or time.monotonic() - saved_at >= seconds:
                round_.save()
                saved_at = time.monotonic()
            if self.progress.stop_requested:
                raise KeyboardInterrupt


class _Round:
    """Lanes and their states. If there are more of them than places on the devices, they take turns."""

    def __init__(
        self,
        program: Program,
        states: dict[Lane, State],
        feed: Prefetching | Resident,
        devices: tuple[Any, ...],
        per_device: int,
    ):
        self.lanes = list(states)
        self._program, self._states, self._feed = program, states, feed
        self._shape = (len(devices), per_device) if per_device > 1 else (len(devices),)
        self._run = parallel(program, devices, packed=per_device > 1, own_arrays=feed.own_arrays)
        self._placed: list[Lane] = []
        self._stacked: Any = None

    def call(self) -> dict[Lane, dict[str, Any]]:
        """Takes the next steps of the lanes that have most left. Returns an entry of the log for each that moved."""
        width = math.prod(self._shape)
        due = sorted((lane for lane in self.lanes if lane.running), key=lambda lane: lane.step - lane.total)[:width]
        if not set(due) <= set(self._placed):
            states = self.states()
            self._placed, self._stacked = due, self._stack([states[lane] for lane in due])
        signal, plans = self._feed.next(self._placed, width)
        if self._feed.own_arrays:
            signal = signal.reshape(*self._shape, *signal.shape[1:])
        plans = [plan._replace(starts=plan.starts.astype(np.int32)) for plan in plans]
        idle = [plans[0]._replace(active=np.zeros_like(plans[0].active))] * (width - len(plans))
        self._stacked, losses = self._run(self._stacked, signal, self._stack([*plans, *idle]))
        entries = {}
        for lane, plan, own in zip(self._placed, plans, self._flat(np.asarray(losses))):
            lane.advance(own[plan.active])
            if lane.failure or not plan.active.any():
                continue
            entry = {"fold": lane.job.name, "step": lane.step, "total_steps": lane.total}
            entry["learning_rate"] = float(plan.rate[plan.active][-1])
            entry.update(zip(self._program.loss_names, own[plan.active].mean(0).tolist()))
            if lane.validation_due:
                scores = lane.validate(self.states()[lane].weights)
                entry.update({f"validation_{name}": float(score) for name, score in scores.items()})
            entries[lane] = entry
        return entries

    def states(self) -> dict[Lane, State]:
        flat = jax.tree.map(self._flat, jax.device_get(self._stacked))
        for place, lane in enumerate(self._placed):
            self._states[lane] = jax.tree.map(lambda leaf, place=place: np.array(leaf[place]), flat)
        return self._states

    def save(self) -> None:
        for lane, state in self.states().items():
            if lane.job.course.checkpoints and lane.failure is None:
                lane.job.course.checkpoints.save(lane.job.name, lane.step, lane.saved(state))

    def _stack(self, trees: Sequence[Any]) -> Any:
        trees = [*trees, *[trees[0]] * (math.prod(self._shape) - len(trees))]
        return jax.tree.map(lambda *leaves: np.stack(leaves).reshape(*self._shape, *np.shape(leaves[0])), *trees)

    def _flat(self, array: np.ndarray) -> np.ndarray:
        return array.reshape(math.prod(self._shape), *array.shape[len(self._shape) :])


def _rounds(jobs: Sequence[Job], width: int) -> list[Sequence[Job]]:
    """What would leave devices idle in a last round joins the one before it."""
    firsts = range(0, max(len(jobs) - width, 0) + 1, width)
    return [jobs[first : first + width if first != firsts[-1] else None] for first in firsts]


def _tell(entries: dict[Lane, dict[str, Any]]) -> None:
    # Observer by observer, so that the log is whole before a user's callback can fail.
    for place in range(max((len(lane.job.course.observers) for lane in entries), default=0)):
        for lane, entry in entries.items():
            for observer in lane.job.course.observers[place : place + 1]:
                answer = observer(dict(entry))
                lane.called_off |= isinstance(answer, str) and answer == STOP


@functools.partial(jax.jit, static_argnums=0)
def _first_state(
    program: Program, seed: int, fold: int, shift: jax.Array, scale: jax.Array, peak_rate: jax.Array, variables: Any
) -> State:
    return program.first_state(jax.random.fold_in(jax.random.PRNGKey(seed), fold), shift, scale, peak_rate, variables)
