"""The training loop, which runs folds side by side on the devices.

Folds are trained in rounds. In a round each device holds one fold, or several under `vmap`. The host calls the
compiled steps a few hundred at a time, and between calls it logs, validates and writes checkpoints.
"""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from eegjax.errors import UserError, count_of, warn
from eegjax.learners.step import StepInputs, TrainSpec, TrainState
from eegjax.progress import SILENT, Progress
from eegjax.training.compilation import compile_effort, quickest_compilation
from eegjax.training.feeds import DeviceFeed, DiskFeed
from eegjax.training.folds import FoldJob, FoldProgress
from eegjax.training.packing import folds_that_fit, is_out_of_memory, parallel_steps
from eegjax.training.signal import StreamedSignal

LogEntry = dict[str, Any]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Trainer:
    """Trains folds that share one `TrainSpec` and one signal. They may belong to different runs."""

    spec: TrainSpec
    steps_per_call: int = 200
    folds_per_device: int | None = 1  # None for as many as fit in a device's memory
    progress: Progress = SILENT

    def train(
        self, signal: np.ndarray | StreamedSignal, jobs: Sequence[FoldJob], devices: Sequence[Any] = ()
    ) -> Iterator[FoldProgress]:
        """Trains the folds, and yields each one when its round has ended.

        Raises:
            KeyboardInterrupt: If `progress` requests a stop. Checkpoints are written first.
        """
        devices = tuple(devices or jax.local_devices())[: len(jobs)]
        # Folds of similar length share a round, so that few steps are padding.
        jobs = sorted(jobs, key=lambda job: -job.total_steps)
        total_steps = sum(job.total_steps for job in jobs)
        steps_done = 0
        effort = compile_effort(devices[0].platform, steps=total_steps // len(devices))
        with effort, contextlib.closing(self._feed(signal, jobs[0], devices)) as feed:
            per_device = self._folds_per_device(jobs, devices, feed)
            for round_jobs in _group_into_rounds(jobs, len(devices) * per_device):
                self.progress.stop_if_requested()
                folds = [self._start_fold(job) for job in round_jobs]
                current = _Round(self.spec, folds, feed, devices, per_device)
                try:
                    self._train_round(current, steps_done, total_steps)
                    yield from folds
                finally:
                    # The caller has saved each fold that was yielded by the time it asks for the next one.
                    self.progress.has_unsaved_work = False
                steps_done += sum(job.total_steps for job in round_jobs)
                per_device = current.per_device

    def _train_round(self, current: "_Round", steps_before: int, total_steps: int) -> None:
        def show_progress() -> None:
            steps = sum(fold.step if fold.running else fold.total_steps for fold in current.folds)
            self.progress.update("Training", steps_before + steps, total_steps)

        intervals = [fold.job.checkpoints.seconds for fold in current.folds if fold.job.checkpoints]
        checkpoint_seconds = min(intervals, default=math.inf)
        last_saved = time.monotonic()
        show_progress()
        while any(fold.running for fold in current.folds):
            entries = current.take_steps()
            self.progress.has_unsaved_work = True
            show_progress()
            try:
                _run_callbacks(entries)
                self.progress.stop_if_requested()
            except BaseException:
                current.save_checkpoints()
                raise
            if time.monotonic() - last_saved >= checkpoint_seconds:
                current.save_checkpoints()
                last_saved = time.monotonic()
        current.fetch_states()

    def _start_fold(self, job: FoldJob) -> FoldProgress:
        """Loads a fold's data and initialises its state, or restores that from a checkpoint."""
        data = job.load()
        init = functools.partial(
            _compiled_initial_state(),
            self.spec,
            seed=job.seed,
            fold=job.number,
            shift=data.shift,
            scale=data.scale,
            peak_rate=np.float32(job.schedule.learning_rate),
        )
        state = init(variables=None)
        if data.load_pretrained:
            state = init(variables=data.load_pretrained(state.weights["variables"]))
        fold = FoldProgress(job, data, self.spec, jax.device_get(state))
        fold.restore_checkpoint()
        return fold

    def _feed(
        self, signal: np.ndarray | StreamedSignal, longest: FoldJob, devices: Sequence[Any]
    ) -> DeviceFeed | DiskFeed:
        # Training pauses at each validation, so a longer call would only add padding.
        between_pauses = longest.validation.interval(longest.total_steps) if longest.validation else longest.total_steps
        steps = min(self.steps_per_call, between_pauses)
        if isinstance(signal, StreamedSignal):
            return DiskFeed(signal, self.spec.batch_size, steps)
        return DeviceFeed(signal, devices, steps)

    def _folds_per_device(self, jobs: Sequence[FoldJob], devices: Sequence[Any], feed: DeviceFeed | DiskFeed) -> int:
        needed = math.ceil(len(jobs) / len(devices))
        if self.folds_per_device or needed == 1 or devices[0].platform == "cpu":
            return min(self.folds_per_device or 1, needed)
        fold = self._start_fold(jobs[0])
        most = folds_that_fit(self.spec, fold.state, feed.steps, devices[0], feed.device_bytes)
        # The folds are spread evenly over the fewest rounds that can hold them.
        num_rounds = math.ceil(needed / most)
        return math.ceil(needed / num_rounds)


class _Round:
    """The folds that train together. If there are more folds than slots on the devices, the folds take turns."""

    def __init__(
        self,
        spec: TrainSpec,
        folds: list[FoldProgress],
        feed: DeviceFeed | DiskFeed,
        devices: tuple[Any, ...],
        per_device: int,
    ):
        self.folds = folds
        self.per_device = per_device
        self._spec = spec
        self._feed = feed
        self._devices = devices
        self._placed: list[FoldProgress] = []  # the folds whose states are on the devices
        self._device_states: Any = None

    def take_steps(self) -> dict[FoldProgress, LogEntry]:
        """Makes one call of the compiled steps, and returns a log entry for each fold that advanced."""
        while True:
            try:
                all_inputs, all_losses = self._call_devices()
                break
            except jax.errors.JaxRuntimeError as error:
                if not is_out_of_memory(error):
                    raise
                self._pack_fewer_folds(error)

        entries = {}
        for fold, inputs, losses in zip(self._placed, all_inputs, all_losses):
            fold.advance(losses[inputs.active])
            if fold.failure is None and inputs.active.any():
                entries[fold] = self._log_entry(fold, inputs.rate[inputs.active], losses[inputs.active])
        return entries

    def fetch_states(self) -> None:
        """Copies the states on the devices to their folds on the host."""
        states = jax.tree.map(self._merge_slot_axes, jax.device_get(self._device_states))
        for slot, fold in enumerate(self._placed):
            fold.state = jax.tree.map(lambda leaf, slot=slot: np.array(leaf[slot]), states)

    def save_checkpoints(self) -> None:
        self.fetch_states()
        for fold in self.folds:
            fold.save_checkpoint()

    @property
    def _slot_shape(self) -> tuple[int, ...]:
        """The leading axes of the stacked arrays: one for `pmap`, and one more for `vmap` if folds are packed."""
        if self.per_device > 1:
            return len(self._devices), self.per_device
        return (len(self._devices),)

    def _call_devices(self) -> tuple[list[StepInputs], np.ndarray]:
        """Advances the folds that have most steps left. Returns their inputs and losses. A failure changes no state."""
        num_slots = math.prod(self._slot_shape)
        running = [fold for fold in self.folds if fold.running]
        due = sorted(running, key=lambda fold: fold.step - fold.total_steps)[:num_slots]
        if not set(due) <= set(self._placed):
            self.fetch_states()
            self._placed = due
            self._device_states = self._stack([fold.state for fold in due])

        signal, all_inputs = self._feed.next(self._placed, num_slots)
        if self._feed.signal_per_fold:
            signal = signal.reshape(*self._slot_shape, *signal.shape[1:])
        all_inputs = [inputs._replace(starts=inputs.starts.astype(np.int32)) for inputs in all_inputs]
        idle_inputs = all_inputs[0]._replace(active=np.zeros_like(all_inputs[0].active))
        stacked_inputs = self._stack(all_inputs + [idle_inputs] * (num_slots - len(all_inputs)))

        run = parallel_steps(
            self._spec, self._devices, packed=self.per_device > 1, signal_per_fold=self._feed.signal_per_fold
        )
        states, losses = run(self._device_states, signal, stacked_inputs)
        # JAX reports a device's error only when a result is read, so the old states are kept until then.
        losses = np.asarray(losses)
        self._device_states = states
        return all_inputs, self._merge_slot_axes(losses)

    def _pack_fewer_folds(self, error: Exception) -> None:
        if self.per_device == 1:
            self.save_checkpoints()
            raise UserError(
                "One fold does not fit in the device's memory. Lower train.batch_size or train.memory_gb."
            ) from error
        fewer = self.per_device // 2
        warn(
            f"{self.per_device} folds on each device ran out of memory, "
            f"so training goes on with {count_of(fewer, 'fold')} on each."
        )
        self.fetch_states()
        self._placed = []
        self._device_states = None
        self.per_device = fewer

    def _log_entry(self, fold: FoldProgress, rates: np.ndarray, losses: np.ndarray) -> LogEntry:
        entry = {
            "fold": fold.job.name,
            "step": fold.step,
            "total_steps": fold.total_steps,
            "learning_rate": float(rates[-1]),
        }
        entry.update(zip(self._spec.loss_names, losses.mean(axis=0).tolist()))
        if fold.validation_due:
            self.fetch_states()
            entry.update({f"validation_{name}": float(score) for name, score in fold.validate().items()})
        return entry

    def _stack(self, trees: Sequence[Any]) -> Any:
        """Stacks one pytree for each slot. Slots that are left over get copies of the first."""
        spare_slots = math.prod(self._slot_shape) - len(trees)

        def stack_leaves(*leaves: Any) -> np.ndarray:
            return np.stack(leaves).reshape(*self._slot_shape, *np.shape(leaves[0]))

        return jax.tree.map(stack_leaves, *trees, *[trees[0]] * spare_slots)

    def _merge_slot_axes(self, array: np.ndarray) -> np.ndarray:
        return array.reshape(math.prod(self._slot_shape), *array.shape[len(self._slot_shape) :])


def _group_into_rounds(jobs: Sequence[FoldJob], num_slots: int) -> list[list[FoldJob]]:
    """Groups folds into rounds. A last round too small to fill the devices is merged into the previous one."""
    rounds = [list(jobs[first : first + num_slots]) for first in range(0, len(jobs), num_slots)]
    if len(rounds) > 1 and len(rounds[-1]) < num_slots:
        remainder = rounds.pop()
        rounds[-1] += remainder
    return rounds


def _run_callbacks(entries: dict[FoldProgress, LogEntry]) -> None:
    # Every fold's first callback runs before any fold's second. So the logs are complete if a user's callback raises.
    most_callbacks = max((len(fold.job.callbacks) for fold in entries), default=0)
    for index in range(most_callbacks):
        for fold, entry in entries.items():
            if index < len(fold.job.callbacks):
                answer = fold.job.callbacks[index](dict(entry))
                if isinstance(answer, str) and answer == "stop":
                    fold.stopped_by_callback = True


@functools.cache
def _compiled_initial_state() -> Callable[..., TrainState]:
    return jax.jit(_initial_state, static_argnums=0, compiler_options=quickest_compilation(jax.default_backend()))


def _initial_state(
    spec: TrainSpec, *, seed: int, fold: int, shift: jax.Array, scale: jax.Array, peak_rate: jax.Array, variables: Any
) -> TrainState:
    key = jax.random.fold_in(jax.random.PRNGKey(seed), fold)
    return spec.init(key, shift, scale, peak_rate, variables)
