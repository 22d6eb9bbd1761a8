"""Training folds side by side under `jax.pmap`: one a device, in as many rounds as it takes."""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from eegjax.progress import SILENT, Progress
from eegjax.training.checkpoints import Checkpoints
from eegjax.training.lanes import Job, Lane, Trained, Validation
from eegjax.training.schedules import Schedule
from eegjax.training.step import Plan, Program, State

STOP = "stop"
# Gets an entry of the log, and may return `STOP` to end that fold.
Observer = Callable[[dict[str, Any]], object]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Trainer:
    program: Program
    schedule: Schedule
    seed: int = 0
    steps_per_call: int = 200
    validation: Validation | None = None
    checkpoints: Checkpoints | None = None
    observers: Sequence[Observer] = ()
    progress: Progress = SILENT

    def train(self, array: np.ndarray, jobs: Sequence[Job], devices: Sequence[Any] = ()) -> Iterator[Trained]:
        """Yields each job as its round ends. Raises KeyboardInterrupt, after a checkpoint, if asked to stop."""
        devices = tuple(devices or jax.local_devices())[: len(jobs)]
        totals = {job.name: self.schedule.total_steps(job.windows) for job in jobs}
        # Jobs of like length share a round, so that little of it is padding.
        jobs = sorted(jobs, key=lambda job: -totals[job.name])
        mesh = jax.sharding.Mesh(np.array(devices), "fold")
        on_each = jax.device_put(array, jax.NamedSharding(mesh, jax.P()))
        longest = max(totals.values())
        call_steps = min(self.steps_per_call, self.validation.spacing(longest) if self.validation else longest)
        done = 0
        for first in range(0, len(jobs), len(devices)):
            lanes, states = zip(*(self._begin(job, totals[job.name]) for job in jobs[first : first + len(devices)]))
            idle = len(devices) - len(lanes)
            state = jax.tree.map(lambda *leaves: np.stack(leaves), *states, *[states[0]] * idle)
            saved_at = time.monotonic()
            self._show(done, lanes, sum(totals.values()))
            while any(lane.running for lane in lanes):
                state, entries = self._call(lanes, state, on_each, devices, call_steps)
                self._show(done, lanes, sum(totals.values()))
                self._tell(entries, lanes, state)
                if self.checkpoints and time.monotonic() - saved_at >= self.checkpoints.seconds:
                    self._save(lanes, state)
                    saved_at = time.monotonic()
                if self.progress.stop_requested:
                    self._save(lanes, state)
                    raise KeyboardInterrupt
            done += sum(lane.total for lane in lanes)
            yield from (lane.result(lane_state) for lane, lane_state in zip(lanes, _unstacked(state)))

    def _begin(self, job: Job, total: int) -> tuple[Lane, State]:
        data = job.load()
        first_state = functools.partial(
            _first_state, self.program, self.seed, job.number, data.shift, data.scale, self.schedule.learning_rate
        )
        state = jax.device_get(first_state(None))
        if data.start_from:
            state = jax.device_get(first_state(data.start_from(state.weights["variables"])))
        lane = Lane(job, data, total=total, losses=len(self.program.loss_names), validation=self.validation)
        if self.checkpoints and (found := self.checkpoints.restore(job.name, lane.saved(state))):
            state = lane.resume(*found)
        return lane, state

    def _call(
        self, lanes: Sequence[Lane], state: State, array: jax.Array, devices: tuple[Any, ...], steps: int
    ) -> tuple[State, dict[Lane, dict[str, Any]]]:
        """Takes up to `steps` steps in each lane. Returns an entry of the log for each lane that moved."""
        plans = [lane.plan(steps, self.schedule, self.seed, self.program.pipeline.num_classes) for lane in lanes]
        plans += [plans[0]._replace(active=np.zeros(steps, bool))] * (len(devices) - len(lanes))
        stacked: Plan = jax.tree.map(lambda *leaves: np.stack(leaves), *plans)
        state, losses = parallel(self.program, devices)(state, array, stacked)
        entries = {}
        for place, (lane, plan, lane_losses) in enumerate(zip(lanes, plans, np.asarray(losses))):
            lane.advance(lane_losses[plan.active])
            if lane.failure or not plan.active.any():
                continue
            entry = {"fold": lane.job.name, "step": lane.step, "total_steps": lane.total}
            entry["learning_rate"] = float(plan.rate[plan.active][-1])
            entry.update(zip(self.program.loss_names, lane_losses[plan.active].mean(0).tolist()))
            if lane.validation_due:
                scores = lane.validate(_unstacked(state)[place].weights)
                entry.update({f"validation_{name}": float(score) for name, score in scores.items()})
            entries[lane] = entry
        return state, entries

    def _tell(self, entries: dict[Lane, dict[str, Any]], lanes: Sequence[Lane], state: State) -> None:
        # Observer by observer, so that the log is whole before a user's callback can fail.
        try:
            for observer in self.observers:
                for lane, entry in entries.items():
                    answer = observer(dict(entry))
                    lane.called_off |= isinstance(answer, str) and answer == STOP
        except BaseException:
            self._save(lanes, state)
            raise

    def _show(self, done: int, lanes: Sequence[Lane], total: int) -> None:
        self.progress.update("Training", done + sum(lane.step if lane.running else lane.total for lane in lanes), total)

    def _save(self, lanes: Sequence[Lane], state: State) -> None:
        for lane, lane_state in zip(lanes, _unstacked(state)):
            if self.checkpoints and lane.failure is None:
                self.checkpoints.save(lane.job.name, lane.step, lane.saved(lane_state))


@functools.lru_cache(maxsize=32)
def parallel(program: Program, devices: tuple[Any, ...]) -> Callable[..., tuple[State, jax.Array]]:
    """`Program.run` with a fold on each device. The map has no axis name, so no statistic can cross folds."""
    return jax.pmap(program.run, in_axes=(0, None, 0), devices=devices)


@functools.partial(jax.jit, static_argnums=0)
def _first_state(
    program: Program, seed: int, fold: int, shift: jax.Array, scale: jax.Array, peak_rate: jax.Array, variables: Any
) -> State:
    return program.first_state(jax.random.fold_in(jax.random.PRNGKey(seed), fold), shift, scale, peak_rate, variables)


def _unstacked(state: State) -> list[State]:
    state = jax.device_get(state)
    return [jax.tree.map(lambda leaf, lane=lane: leaf[lane], state) for lane in range(len(state.key))]
