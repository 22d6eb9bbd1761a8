"""The training loop, which runs folds side by side on the devices.

Folds are trained in rounds. In a round each device, or group of devices, holds one fold, or several under `vmap`. The
host calls the compiled steps a few hundred at a time, and between calls it logs, validates and writes checkpoints.
"""

import concurrent.futures
import dataclasses
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from eegjax.errors import UserError, count_of, warn
from eegjax.progress import Progress
from eegjax.training.compilation import compile_effort
from eegjax.training.feeds import Feed
from eegjax.training.memory import empty_aligned
from eegjax.training.packing import folds_that_fit, is_out_of_memory
from eegjax.training.program import Program, StepInputs, parallel_steps, place_states
from eegjax.training.state import FoldState, LogEntry

_STREAMED_BYTES_PER_FOLD = 2**24  # in one call of the compiled steps
_READER_THREADS = 4


@dataclasses.dataclass(frozen=True, kw_only=True)
class Loop:
    """The arguments of `fit` that say where and in what portions the steps are taken."""

    all_folds: Sequence[FoldState]  # The progress bar counts the steps of all these.
    devices: Sequence[Any]
    devices_per_fold: int
    folds_per_device: int | None
    steps_per_call: int
    checkpoint_seconds: float
    progress: Progress

    def train(self, program: Program, feed: Feed, folds: Sequence[FoldState], end: Callable[[FoldState], None]) -> None:
        """Trains folds that share a program and a feed, and calls `end` with each when its round is over.

        Raises:
            KeyboardInterrupt: If `progress` requests a stop. Checkpoints are written first.
        """
        # Folds of similar length share a round, so that few steps are padding.
        folds = sorted(folds, key=lambda each: -each.fold.steps)
        groups = min(len(self.devices) // self.devices_per_fold, len(folds))
        devices = np.array(self.devices[: groups * self.devices_per_fold]).reshape(groups, -1)
        mesh = jax.sharding.Mesh(devices, ("fold", "batch"))
        effort = compile_effort(self.devices[0].platform, steps=sum(each.fold.steps for each in folds) // groups)
        with effort, concurrent.futures.ThreadPoolExecutor(_READER_THREADS) as threads:
            folds[0].start(program)
            steps = self._steps_in_call(folds[0], feed)
            per_device = self._folds_per_device(program, folds[0], feed, steps, needed=math.ceil(len(folds) / groups))
            slots = _Slots(program, mesh, feed, steps=steps, per_device=per_device, threads=threads)
            for round_folds in _group_into_rounds(folds, groups * per_device):
                self.progress.stop_if_requested()
                try:
                    for fold in round_folds:
                        fold.start(program)
                    self._train_round(round_folds, slots)
                    for fold in round_folds:
                        end(fold)
                finally:
                    self.progress.has_unsaved_work = False
                    for fold in round_folds:
                        fold.release()

    def _train_round(self, folds: Sequence[FoldState], slots: "_Slots") -> None:
        def save_checkpoints() -> None:
            slots.fetch_states()
            for fold in folds:
                fold.save_checkpoint()

        last_saved = time.monotonic()
        has_checkpoints = any(each.fold.workdir for each in folds)
        self._show_progress()
        while any(fold.running for fold in folds):
            entries = slots.take_steps(folds, on_failure=save_checkpoints)
            self.progress.has_unsaved_work = True
            try:
                self._show_progress()
                _report(entries)
                self.progress.stop_if_requested()
            except BaseException:
                save_checkpoints()
                raise
            is_due = time.monotonic() - last_saved >= self.checkpoint_seconds
            if has_checkpoints and (is_due or not any(fold.running for fold in folds)):
                save_checkpoints()
                last_saved = time.monotonic()
        slots.empty()

    def _show_progress(self) -> None:
        done = sum(each.step if each.running else each.fold.steps for each in self.all_folds)
        self.progress.update("Training", done, sum(each.fold.steps for each in self.all_folds))

    def _steps_in_call(self, longest: FoldState, feed: Feed) -> int:
        # Training pauses at each validation, so a longer call would only add padding.
        steps = min(self.steps_per_call, longest.interval)
        if feed.signal is not None:
            return steps
        bytes_per_step = sum(array.nbytes for array in jax.tree.leaves(longest.next_inputs(1).examples))
        return max(1, min(steps, _STREAMED_BYTES_PER_FOLD // bytes_per_step))

    def _folds_per_device(self, program: Program, fold: FoldState, feed: Feed, steps: int, *, needed: int) -> int:
        if self.folds_per_device or needed == 1 or self.devices[0].platform == "cpu" or program.sharded:
            return min(self.folds_per_device or 1, needed)
        signal_bytes = 0 if feed.signal is None else feed.signal.nbytes
        inputs = fold.next_inputs(steps)
        most = folds_that_fit(
            program, fold.state, fold.inputs, inputs, device=self.devices[0], signal_bytes=signal_bytes
        )
        # The folds are spread evenly over the fewest rounds that can hold them.
        num_rounds = math.ceil(needed / most)
        return math.ceil(needed / num_rounds)


class _Slots:
    """The places for folds on the devices. If a round has more folds than there are slots, the folds take turns."""

    def __init__(
        self,
        program: Program,
        mesh: jax.sharding.Mesh,
        feed: Feed,
        *,
        steps: int,
        per_device: int,
        threads: concurrent.futures.Executor,
    ):
        self._program = program
        self._mesh = mesh
        self._steps = steps
        self._per_device = per_device
        self._threads = threads if feed.signal is None else None
        self._signal = None if feed.signal is None else place_signal(feed.signal, mesh)
        self._placed: list[FoldState] = []  # the folds whose states are on the devices
        self._device_states: Any = None
        self._fold_inputs: Any = None

    def take_steps(self, folds: Sequence[FoldState], on_failure: Callable[[], None]) -> dict[FoldState, LogEntry]:
        """Makes one call of the compiled steps, and returns a log entry for each fold that advanced."""
        while True:
            try:
                all_inputs, all_logs = self._call_devices(folds)
                break
            except jax.errors.JaxRuntimeError as error:
                if not is_out_of_memory(error):
                    raise
                if self._per_device == 1:
                    on_failure()
                    raise UserError(
                        "One fold does not fit in the device's memory. Lower batch_size or memory_gb, or raise "
                        "devices_per_fold. In a config these are keys of `train`."
                    ) from error
                self._pack_fewer_folds()

        entries = {}
        for slot, (fold, inputs) in enumerate(zip(self._placed, all_inputs)):
            if entry := fold.advance(inputs, {name: values[slot] for name, values in all_logs.items()}):
                entries[fold] = entry
        if due := [fold for fold in entries if fold.validation_due]:
            self.fetch_states()
        for fold in due:
            entries[fold].update(fold.validate())
        return entries

    def fetch_states(self) -> None:
        """Copies the states on the devices to their folds on the host."""
        states = jax.tree.map(self._merge_slot_axes, jax.device_get(self._device_states))
        for slot, fold in enumerate(self._placed):
            fold.state = jax.tree.map(lambda leaf, slot=slot: np.array(leaf[slot]), states)

    def empty(self) -> None:
        """Moves all states from the devices to the host."""
        self.fetch_states()
        self._placed = []
        self._device_states = None

    @property
    def _shape(self) -> tuple[int, ...]:
        """The leading axes of the stacked arrays: one for the devices, and one more for `vmap` if folds are packed."""
        groups = self._mesh.shape["fold"]
        return (groups, self._per_device) if self._per_device > 1 else (groups,)

    def _call_devices(self, folds: Sequence[FoldState]) -> tuple[list[StepInputs], dict[str, np.ndarray]]:
        """Advances the folds that have most steps left. Returns their inputs and logs. A failure changes no state."""
        num_slots = math.prod(self._shape)
        running = [fold for fold in folds if fold.running]
        due = sorted(running, key=lambda each: each.step - each.fold.steps)[:num_slots]
        if not set(due) <= set(self._placed):
            self.empty()
            self._placed = due
            self._device_states = place_states(self._stack([fold.state for fold in due]), self._program, self._mesh)
            self._fold_inputs = self._stack([fold.inputs for fold in due])

        all_inputs = [fold.next_inputs(self._steps, self._threads) for fold in self._placed]
        idle_inputs = all_inputs[0]._replace(active=np.zeros_like(all_inputs[0].active))
        stacked_inputs = self._stack(all_inputs + [idle_inputs] * (num_slots - len(all_inputs)))

        run = parallel_steps(self._program, self._mesh, packed=self._per_device > 1)
        states, logs = run(self._device_states, self._fold_inputs, self._signal, stacked_inputs)
        # JAX reports a device's error only when a result is awaited, so the old states are kept until then.
        self._device_states = jax.block_until_ready(states)
        return all_inputs, {name: self._merge_slot_axes(np.asarray(values)) for name, values in logs.items()}

    def _pack_fewer_folds(self) -> None:
        fewer = self._per_device // 2
        warn(
            f"{self._per_device} folds on each device ran out of memory, "
            f"so training goes on with {count_of(fewer, 'fold')} on each."
        )
        self.empty()
        self._per_device = fewer

    def _stack(self, trees: Sequence[Any]) -> Any:
        """Stacks one pytree for each slot. Slots that are left over get copies of the first."""
        spare_slots = math.prod(self._shape) - len(trees)

        def stack_leaves(*leaves: np.ndarray) -> np.ndarray:
            stacked = np.stack(leaves, out=empty_aligned((len(leaves), *leaves[0].shape), leaves[0].dtype))
            return stacked.reshape(*self._shape, *leaves[0].shape)

        return jax.tree.map(stack_leaves, *trees, *[trees[0]] * spare_slots)

    def _merge_slot_axes(self, array: np.ndarray) -> np.ndarray:
        return array.reshape(math.prod(self._shape), *array.shape[len(self._shape) :])


def place_signal(signal: np.ndarray, mesh: jax.sharding.Mesh) -> jax.Array:
    """Puts the whole training signal on every device. CPU devices share one copy."""
    # A TPU may pad the channels of a 2-D array to 128. A flat array avoids that, if 32 bits can index it.
    flat = signal.reshape(-1) if signal.size < 2**31 else signal
    return jax.device_put(flat, jax.NamedSharding(mesh, jax.P()))


def _group_into_rounds(folds: Sequence[FoldState], num_slots: int) -> list[list[FoldState]]:
    """Groups folds into rounds. A last round too small to fill the devices is merged into the previous one."""
    rounds = [list(folds[first : first + num_slots]) for first in range(0, len(folds), num_slots)]
    if len(rounds) > 1 and len(rounds[-1]) < num_slots:
        remainder = rounds.pop()
        rounds[-1] += remainder
    return rounds


def _report(entries: dict[FoldState, LogEntry]) -> None:
    # All logs are written before any callback runs, so they are complete if a callback raises.
    for fold, entry in entries.items():
        if fold.log:
            fold.log.write(entry)
    for fold, entry in entries.items():
        answer = fold.callback(dict(entry)) if fold.callback else None
        if isinstance(answer, str) and answer == "stop":
            fold.stopped_by_callback = True
