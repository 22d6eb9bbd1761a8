"""A fold in training, as the host sees it between two calls of the compiled steps."""

import collections
import concurrent.futures
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from eegjax.errors import UserError, warn
from eegjax.tasks.folds import Windows
from eegjax.training import origins
from eegjax.training.checkpoints import Checkpoint, Checkpoints
from eegjax.training.fitted import FittedFold
from eegjax.training.learner import Batch
from eegjax.training.logs import Log
from eegjax.training.program import FoldInputs, Program, StepInputs, compiled_start
from eegjax.training.return_checks import description
from eegjax.training.samplers import BatchSampler
from eegjax.training.stopping import Validation, explosion_note
from eegjax.training.trees import leaves_by_path, typed_keys

LogEntry = dict[str, Any]
# A callback gets each entry of the log. It may return "stop" to end the training of that entry's fold.
Callback = Callable[[LogEntry], object]


class FoldState:
    """The learner's state for one fold, with its step, its history and its checkpoints.

    Until `start` and after `release`, it holds no array, so that waiting folds take no memory.
    """

    def __init__(
        self,
        fold: FittedFold,
        *,
        validation: Validation | None = None,
        callback: Callback | None = None,
        tensorboard: bool = False,
        check_resume: bool = True,
    ):
        self.fold = fold
        self.callback = callback
        self.step = 0
        self.state: Any = None  # Its random keys are plain arrays.
        self.failure: str | None = None
        self.stopped_by_callback = False
        self.interval = validation.interval(fold.steps) if validation else fold.steps  # the steps between pauses
        self.log = Log(fold.workdir, fold.name, tensorboard=tensorboard) if fold.workdir else None
        self._validation = validation
        self._check_resume = check_resume
        self._checkpoints = Checkpoints(fold.workdir, fold.name) if fold.workdir else None
        self._origin: dict[str, Any] | None = None
        self._best_state: Any = None
        self._history: dict[str, list[np.ndarray]] = collections.defaultdict(list)
        self._out_of_patience = False
        self._prefetched: tuple[int, concurrent.futures.Future[Batch]] | None = None

    @property
    def running(self) -> bool:
        stopped = self.failure is not None or self.stopped_by_callback or self._out_of_patience
        return self.step < self.fold.steps and not stopped

    @property
    def validation_due(self) -> bool:
        at_interval = self.step % self.interval == 0 or self.step == self.fold.steps
        return self._validation is not None and self.failure is None and at_interval

    def start(self, program: Program) -> None:
        """Initialises the learner's state, or restores it from the fold's checkpoint."""
        fold = self.fold
        learner = fold.learner
        assert fold.feed is not None
        if self.state is not None:
            return
        self._read = fold.feed.reader(fold.train)
        self._rows_at = learner.sampler(fold) if learner.sampler else BatchSampler(size=fold.batch_size).of(fold)
        self._scheduled_at = learner.schedule(fold) if learner.schedule else lambda steps: {}

        first_step = np.zeros(1, int)
        rows = self._rows(first_step)
        examples = fold.feed.host_reader(fold.train)(rows[0])
        scalars = {name: values[0] for name, values in self._scalars(first_step).items()}
        entries = {"constants": fold.constants} if learner.prepare else {}
        if repeated := [
            name for name, count in collections.Counter([*examples, *scalars, *entries]).items() if count > 1
        ]:
            raise UserError(f"A batch would hold two entries called '{repeated[0]}'. Rename one.")
        batch = {**examples, **scalars, **entries}
        self.state, key = jax.device_get(compiled_start(program)(np.uint32(fold.seed), np.uint32(fold.number), batch))
        self.inputs = FoldInputs(key=key, entries=entries)
        self._not_finite_at_start = _not_finite(self.state)
        if self._checkpoints and self._check_resume:
            self._origin = self._describe_origin(program, batch, rows, StepInputs(True, scalars, examples))
        if self._checkpoints and (checkpoint := self._checkpoints.restore(like=self.state)):
            self._resume(checkpoint)

    def next_inputs(self, count: int, threads: concurrent.futures.Executor | None = None) -> StepInputs:
        """Returns the inputs of the next `count` steps. With `threads`, it starts to read those of the call after.

        Steps past the next validation are inactive, so that the steps per call do not decide when it happens.
        """
        steps = np.arange(self.step, self.step + count)
        next_pause = min(self.fold.steps, (self.step // self.interval + 1) * self.interval)
        active = (steps < next_pause) & self.running
        if self._prefetched and self._prefetched[0] == self.step:
            examples = self._prefetched[1].result()
        else:
            examples = self._read(self._rows(steps).ravel())
        if threads and active.any():
            later = steps + active.sum()
            self._prefetched = None
            if later[0] < self.fold.steps:
                self._prefetched = (later[0], threads.submit(self._read, self._rows(later).ravel()))
        examples = jax.tree.map(lambda array: array.reshape(count, self.fold.batch_size, *array.shape[1:]), examples)
        return StepInputs(active=active, scalars=self._scalars(steps), examples=examples)

    def advance(self, inputs: StepInputs, logs: Mapping[str, np.ndarray]) -> LogEntry | None:
        """Records the steps just taken, and returns their log entry. A loss that is not finite fails the fold."""
        count = int(inputs.active.sum())
        scheduled = {name: values[:count] for name, values in inputs.scalars.items() if name != "step"}
        logged = {name: np.array(values[:count]) for name, values in logs.items()}
        for name, values in {**scheduled, **logged}.items():
            self._history[name].append(values)
        not_finite = np.flatnonzero(~np.isfinite(logged.get("loss", 0)))
        if len(not_finite):
            self.failure = f"the loss was not finite at step {self.step + not_finite[0] + 1}"
        self.step += count
        if self.failure or not count:
            return None
        position = {"fold": self.fold.name, "step": self.step, "total_steps": self.fold.steps}
        means = {name: float(values.mean(dtype=float)) for name, values in logged.items()}
        return {**position, **{name: float(values[-1]) for name, values in scheduled.items()}, **means, **position}

    def validate(self) -> dict[str, float]:
        """Scores the current state, and keeps it if it is the best so far."""
        validation = self._validation
        assert validation is not None
        assert self.fold.learner.validate is not None
        scores = self.fold.learner.validate(self._fitted(self.state, self.step))
        if not isinstance(scores, Mapping) or any(np.ndim(score) for score in scores.values()):
            raise UserError(f"validate must return a dict of numbers, but it returned {description(scores)}.")
        if validation.chooses_step and validation.monitor not in scores:
            raise UserError(f"monitor is '{validation.monitor}', but validate returns only {', '.join(scores)}.")
        named = {f"validation_{name}": float(score) for name, score in scores.items() if name != "step"}
        for name, value in {**named, "validation_step": self.step}.items():
            self._history[name].append(np.array([value]))
        monitored = self._monitored()
        if validation.keep_best and validation.best(monitored) == len(monitored) - 1:
            self._best_state = self.state
        self._out_of_patience = validation.is_out_of_patience(monitored)
        return named

    def save_checkpoint(self) -> None:
        if self._checkpoints and self.failure is None:
            checkpoint = Checkpoint(
                step=self.step,
                state=self.state,
                best_state=self._best_state,
                history=self._joined_history(),
                stopped_by_callback=self.stopped_by_callback,
                origin=self._origin,
            )
            self._checkpoints.save(checkpoint)

    def finish(self) -> FittedFold:
        """Returns the fold with the state to keep. It warns if training failed or diverged."""
        fitted = self._fitted(self.state, self.step)
        best = self._validation.best(self._monitored()) if self._validation else None
        if self._best_state is not None and best is not None:
            fitted = self._fitted(self._best_state, int(fitted.history["validation_step"][best]))
        if fitted.learner.finish and not self.failure:
            state = fitted.learner.finish(fitted)
            if state is None:
                raise UserError("finish must return the state, but it returned None.")
            fitted = dataclasses.replace(fitted, state=jax.device_get(state))
        if not self.failure and _not_finite(fitted.state) - self._not_finite_at_start:
            self.failure = f"the weights were not finite after step {fitted.kept_step}"

        stopped_by = None
        note = None if self.failure else explosion_note(fitted.history)
        if self.failure:
            warn(f"{fitted.name} stopped: {self.failure}.")
        elif self.step < fitted.steps:
            stopped_by = "callback" if self.stopped_by_callback else "patience"
        if note:
            warn(f"{fitted.name}: {note}.")
        notes = (note,) if note else ()
        return dataclasses.replace(fitted, failure=self.failure, stopped_by=stopped_by, notes=notes, feed=None)

    def release(self) -> None:
        """Closes the fold's log, and lets go of its arrays."""
        if self.log:
            self.log.close()
        for name in ("_read", "_rows_at", "_scheduled_at", "_prefetched", "_best_state", "state"):
            setattr(self, name, None)
        self.fold = dataclasses.replace(self.fold, feed=None)

    def _fitted(self, state: Any, step: int) -> FittedFold:
        return dataclasses.replace(
            self.fold, state=typed_keys(state), history=self._joined_history(), steps_taken=self.step, kept_step=step
        )

    def _joined_history(self) -> dict[str, np.ndarray]:
        for parts in self._history.values():
            parts[:] = [np.concatenate(parts)]
        validations = len(self._history.get("validation_step", [()])[0])
        for name, parts in self._history.items():
            # A checkpoint of an earlier release lacks a name that is logged today.
            missing = (validations if name.startswith("validation_") else self.step) - len(parts[0])
            if missing > 0:
                parts[0] = np.concatenate([np.full(missing, np.nan, np.float32), parts[0]])
        return {name: parts[0] for name, parts in self._history.items()}

    def _monitored(self) -> np.ndarray:
        """Returns the monitored score of each validation so far."""
        assert self._validation is not None
        return np.concatenate([[], *self._history.get(f"validation_{self._validation.monitor}", [])])

    def _rows(self, steps: np.ndarray) -> np.ndarray:
        """Returns the rows of each step's examples. Steps past the last are padding, and repeat the last."""
        fold = self.fold
        rows = np.asarray(self._rows_at(np.minimum(steps, fold.steps - 1)))
        shape = (len(steps), fold.batch_size)
        if rows.shape != shape or rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= len(fold.train):
            raise UserError(
                f"The sampler must give whole numbers from 0 to {len(fold.train) - 1} in the shape (step, batch) = "
                f"{shape}, but it gave {rows.dtype} {rows.shape}"
                + (f" from {rows.min()} to {rows.max()}." if rows.size else ".")
            )
        return rows

    def _scalars(self, steps: np.ndarray) -> dict[str, np.ndarray]:
        scheduled = self._scheduled_at(np.minimum(steps, self.fold.steps - 1))
        is_dict = isinstance(scheduled, Mapping) and "step" not in scheduled
        if not is_dict or any(np.shape(values) not in ((), steps.shape) for values in scheduled.values()):
            raise UserError("The schedule must give a dict with one number for each step, and without the key 'step'.")
        arrays = {name: np.broadcast_to(values, steps.shape) for name, values in scheduled.items()}
        converted = {name: array.astype(jax.dtypes.canonicalize_dtype(array.dtype)) for name, array in arrays.items()}
        return {"step": steps.astype(np.int32), **converted}

    def _describe_origin(self, program: Program, batch: Batch, rows: np.ndarray, first: StepInputs) -> dict[str, Any]:
        fold = self.fold
        # Neither streaming nor sharding changes a result, so the step is traced without them.
        plain = dataclasses.replace(program, slices=None, sharded=False)
        jaxprs = [
            jax.make_jaxpr(plain.start)(np.uint32(0), np.uint32(0), batch),
            jax.make_jaxpr(plain.take_step)(self.state, self.inputs, None, first),
        ]
        if transform := fold.learner.transform:
            # Features that were computed beforehand leave no trace of the transform in the step.
            x = fold.train.read(rows[:1]) if isinstance(fold.train, Windows) else fold.train.x[:1]
            jaxprs.append(jax.make_jaxpr(lambda x: transform(x, fold.fs))(x))
        inputs = {
            "seed": [fold.seed, fold.number],
            "data": origins.data_digest(fold.train),
            "first batch": origins.digest(rows),
            "validation": self._validation and [fold.steps, *dataclasses.astuple(self._validation)],
        }
        return {"inputs": inputs, "constants": origins.summary(fold.constants), "code": origins.describe_code(jaxprs)}

    def _resume(self, checkpoint: Checkpoint) -> None:
        """Continues from a checkpoint. It may be one of fewer steps, if those steps would be the same now."""
        assert self._checkpoints is not None
        folder = self._checkpoints.folder
        if checkpoint.step > self.fold.steps:
            origins.refuse_resuming(folder, f"it has taken {checkpoint.step:,} steps already")
        if self._origin:
            origins.check_same_origin(folder, checkpoint.origin, self._origin)
            scheduled = self._scalars(np.arange(max(checkpoint.step, 1)))
            for name in set(scheduled) - {"step"}:
                before = checkpoint.history.get(name, np.zeros(0))
                if checkpoint.step and not (len(before) and np.allclose(before, scheduled[name], rtol=1e-5, atol=0)):
                    origins.refuse_resuming(folder, f"the schedule of {name} has changed")
        self.step = checkpoint.step
        self.state = checkpoint.state
        self.stopped_by_callback = checkpoint.stopped_by_callback
        self._best_state = checkpoint.best_state
        self._history.update({name: [values] for name, values in checkpoint.history.items()})
        self._out_of_patience = bool(self._validation and self._validation.is_out_of_patience(self._monitored()))


def _not_finite(state: Any) -> set[str]:
    """Returns the paths of the state's floating-point leaves that hold NaN or an infinity."""
    leaves = leaves_by_path(state)
    floats = [path for path, leaf in leaves.items() if jax.dtypes.issubdtype(getattr(leaf, "dtype", int), np.inexact)]
    return {path for path in floats if not np.isfinite(leaves[path]).all()}
