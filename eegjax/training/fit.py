"""The function `eegjax.fit`, which trains any learner on many folds at once."""

import collections
import contextlib
import dataclasses
import numbers
import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from eegjax.display import display
from eegjax.errors import UserError, check_choice, check_number, count_of, warn
from eegjax.progress import SILENT, Progress
from eegjax.tasks.folds import Fold, Windows
from eegjax.training.arrays import as_data
from eegjax.training.feeds import feed_identity, make_feed
from eegjax.training.fitted import FittedFold
from eegjax.training.learner import Learner, check_learner, jitted
from eegjax.training.logs import require_tensorboard
from eegjax.training.memory import signal_budget
from eegjax.training.program import Program
from eegjax.training.return_checks import description
from eegjax.training.rounds import Loop
from eegjax.training.saved_states import save_state
from eegjax.training.state import Callback, FoldState
from eegjax.training.stopping import Validation

Workdir = str | os.PathLike[str] | None


def fit(
    learner: Learner | Sequence[Learner],
    folds: Iterable[Fold | Windows | Mapping[str, Any]],
    steps: int | Sequence[int],
    batch_size: int = 32,
    *,
    seed: int | Sequence[int] = 0,
    workdir: Workdir | Sequence[Workdir] = None,
    callback: Callback | Sequence[Callback | None] | None = None,
    on_fold_end: Callable[[FittedFold], object] | None = None,
    validate_every: int | None = None,
    monitor: str = "loss",
    mode: str | None = None,
    patience: int | None = None,
    keep_best: bool | None = None,
    devices: Sequence[Any] | None = None,
    devices_per_fold: int = 1,
    folds_per_device: int | None = None,
    memory_gb: float | None = None,
    steps_per_call: int = 200,
    checkpoint_seconds: float = 60.0,
    check_resume: bool = True,
    tensorboard: bool = False,
    progress: bool | Progress = True,
) -> list[FittedFold]:
    """Trains a learner on each fold. The folds run side by side under `jax.pmap`, and their steps under a scan.

    `learner`, `steps`, `seed`, `workdir` and `callback` may each be a list with one value for each fold. Folds share a
    compiled program if they have the same `init` and `step`, and arrays of the same shapes.

    Args:
        learner: A `Learner`, such as `supervised` returns.
        folds: A list. Each item is a fold, or windows, or a dict of arrays with the examples first.
        steps: The number of steps.
        batch_size: The number of examples in a step.
        seed: The seed of the keys and the batches. A fold's result depends only on this and on the fold's number,
            which for windows or a dict is its place in the list.
        workdir: A folder for checkpoints, logs and the fitted states, from which `train.init_from` can start.
            Calling `fit` again with the same folder resumes training.
        callback: Is called with each entry of the log, a dict with "fold", "step" and the mean of each logged scalar
            since the last entry. It may return "stop" to end that fold's training.
        on_fold_end: Is called with each fitted fold as soon as it is finished.
        validate_every: The steps between calls of the learner's `validate`. By default a fold with validation windows
            is validated twenty times.
        monitor: The validation score that decides which step is best.
        mode: Whether the best score is the "min" or the "max". It may be left out for a loss.
        patience: A fold stops after this many validations without a new best.
        keep_best: Whether to return the best step's state. By default it is returned with `patience`.
        devices: The devices to train on. By default they are all of this process.
        devices_per_fold: The number of devices over which each batch is sharded.
        folds_per_device: The folds that share a device. By default it is one on a CPU, and elsewhere as many as fit.
        memory_gb: A larger training signal is streamed from disk. The default depends on the device.
        steps_per_call: The most steps between two entries of the log. This changes no result.
        checkpoint_seconds: The time between checkpoints.
        check_resume: Whether to refuse a checkpoint that came from another seed, other data or other code.
        tensorboard: Whether to log for TensorBoard too, in `workdir`.
        progress: Whether to show a progress bar, or an object that receives the progress.

    Returns:
        A `FittedFold` for each fold, in order. One whose loss was not finite has a `failure`, and is warned of.

    Raises:
        UserError: If an argument is at fault, a learner's function returns something else than it must, or `workdir`
            holds other training.

    Example:
        >>> def step(mean, batch, key):
        ...     error = batch["x"].mean() - mean
        ...     return mean + error / (batch["step"] + 1), {"loss": error**2}
        >>> learner = Learner(init=lambda key, batch: 0.0, step=step)
        >>> (fitted,) = fit(learner, [{"x": np.arange(8.0)}], steps=4, batch_size=2, progress=False)
        >>> round(float(fitted.state), 3), fitted.history["loss"].shape
        (3.5, (4,))
    """
    devices = list(jax.local_devices() if devices is None else devices)
    counts = {"batch_size": batch_size, "devices_per_fold": devices_per_fold, "steps_per_call": steps_per_call}
    optional = {"validate_every": validate_every, "patience": patience, "folds_per_device": folds_per_device}
    for name, count in (counts | {name: value for name, value in optional.items() if value is not None}).items():
        check_number(name, count, least=1, kind=numbers.Integral)
    check_number("checkpoint_seconds", checkpoint_seconds, least=0)
    if memory_gb is not None:
        check_number("memory_gb", memory_gb, least=0)
    check_sharding(batch_size, devices_per_fold, len(devices))
    validation = _validation(validate_every, monitor, mode, patience, keep_best)

    unfitted = _unfitted_folds(folds, batch_size, learner=learner, steps=steps, seed=seed, workdir=workdir)
    if tensorboard:
        require_tensorboard()
        if not all(fold.workdir for fold in unfitted):
            raise UserError("tensorboard needs a workdir to write to.")
    callbacks = _for_each("callback", callback, len(unfitted))
    for function in [*callbacks, on_fold_end]:
        if not (function is None or callable(function)):
            raise UserError(f"callback and on_fold_end must be functions, but one is {description(function)}.")
    states = [
        FoldState(
            fold,
            validation=validation if _is_validated(fold, validation) else None,
            callback=own_callback,
            tensorboard=tensorboard,
            check_resume=check_resume,
        )
        for fold, own_callback in zip(unfitted, callbacks)
    ]

    fitted: dict[FoldState, FittedFold] = {}

    def end(state: FoldState) -> None:
        fitted[state] = state.finish()
        if state.fold.workdir and not fitted[state].failure:
            save_state(state.fold.workdir, fitted[state])
        if on_fold_end:
            on_fold_end(fitted[state])

    with progress_display(progress) as shown:
        loop = Loop(
            all_folds=states,
            devices=devices,
            devices_per_fold=devices_per_fold,
            folds_per_device=folds_per_device,
            steps_per_call=steps_per_call,
            checkpoint_seconds=checkpoint_seconds,
            progress=shown,
        )
        budget = signal_budget(devices[0]) if memory_gb is None else memory_gb * 1e9
        for same_data in _groups(states, lambda fold: (feed_identity(fold.train), fold.learner.transform)):
            _train_on_one_feed(same_data, loop, budget, end)
    return [fitted[state] for state in states]


def check_sharding(batch_size: int, devices_per_fold: int, num_devices: int | None = None) -> None:
    """Raises an error unless each batch can be shared evenly among `devices_per_fold` devices."""
    if batch_size % devices_per_fold:
        raise UserError(
            f"batch_size is {batch_size}, which does not divide among {devices_per_fold} devices. "
            "Make it a multiple of devices_per_fold."
        )
    if num_devices is not None and devices_per_fold > num_devices:
        raise UserError(f"devices_per_fold is {devices_per_fold}, but JAX has only {count_of(num_devices, 'device')}.")


def progress_display(progress: bool | Progress) -> contextlib.AbstractContextManager[Progress]:
    if isinstance(progress, Progress):
        return contextlib.nullcontext(progress)
    return display() if progress else contextlib.nullcontext(SILENT)


def _train_on_one_feed(states: list[FoldState], loop: Loop, budget: float, end: Callable[[FoldState], None]) -> None:
    """Loads the data that these folds share, prepares each fold, and trains together those that share a program."""
    feed = make_feed([state.fold.train for state in states], states[0].fold.learner.transform, budget)
    for state in states:
        loop.progress.stop_if_requested()
        fold = dataclasses.replace(state.fold, feed=feed)
        constants = fold.learner.prepare(fold) if fold.learner.prepare else None
        state.fold = dataclasses.replace(fold, constants=jax.tree.map(_as_array, constants))
    for same_program in _groups(states, _program_identity):
        fold = same_program[0].fold
        program = Program(
            init=fold.learner.init,
            step=fold.learner.step,
            transform=fold.learner.transform,
            fs=fold.fs,
            slices=feed.slices,
            sharded=loop.devices_per_fold > 1,
        )
        loop.train(program, feed, same_program, end)


def _groups(states: Sequence[FoldState], identity: Callable[[FittedFold], Hashable]) -> list[list[FoldState]]:
    groups = collections.defaultdict(list)
    for state in states:
        groups[identity(state.fold)].append(state)
    return list(groups.values())


def _program_identity(fold: FittedFold) -> Hashable:
    learner = fold.learner
    leaves, structure = jax.tree.flatten(fold.constants)
    scheduled = learner.schedule(fold)(np.zeros(1, int)) if learner.schedule else None
    kinds = jax.tree.map(lambda values: np.asarray(values).dtype.kind, scheduled)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    return learner.init, learner.step, learner.prepare is None, structure, shapes, str(kinds)


def _as_array(constant: Any) -> np.ndarray:
    try:
        array = np.asarray(constant)
    except TypeError as error:
        raise UserError("prepare must return arrays and numbers. Give a key as its jax.random.key_data.") from error
    if array.dtype.kind in "OSU":
        raise UserError(f"prepare must return a pytree of arrays, numbers and `fold.info`, but it has {constant!r}.")
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def _validation(
    every: int | None, monitor: str, mode: str | None, patience: int | None, keep: bool | None
) -> Validation:
    keep_best = patience is not None if keep is None else keep
    if mode is None and not monitor.endswith("loss"):
        raise UserError(f"monitor is '{monitor}', so mode must say whether its 'min' or its 'max' is best.")
    check_choice("mode", mode or "min", ("min", "max"))
    if (mode or monitor != "loss") and not (patience or keep_best):
        warn("monitor and mode have no effect, because neither patience nor keep_best is set.")
    return Validation(every=every, monitor=monitor, mode=mode or "min", patience=patience, keep_best=keep_best)


def _is_validated(fold: FittedFold, validation: Validation) -> bool:
    is_asked_for = validation.every is not None or validation.chooses_step
    if fold.learner.validate:
        return is_asked_for or len(fold.validation) > 0
    if is_asked_for:
        raise UserError(
            "validate_every, patience and keep_best need a learner with a validate function. For one that predicts "
            "logits, that can be eegjax.validation_scores."
        )
    return False


def _unfitted_folds(items: Any, batch_size: int, **arguments: Any) -> list[FittedFold]:
    """Checks the arguments that may differ between folds, and gives each fold its own."""
    if isinstance(items, Fold | Windows | Mapping):
        items = [items]
    items = list(items) if isinstance(items, Iterable) else []
    if not items:
        raise UserError("folds must be a list of one or more folds, windows or dicts of arrays.")
    columns = [_for_each(name, arguments[name], len(items)) for name in ("learner", "steps", "seed", "workdir")]
    known_functions: dict[int, Any] = {}
    known_data: dict[int, Any] = {}
    uses: collections.Counter[tuple[Path | None, str]] = collections.Counter()
    unfitted = []
    for number, (item, learner, steps, seed, workdir) in enumerate(zip(items, *columns)):
        check_learner(learner)
        check_number("steps", steps, least=1, most=2**31 - 2**20, kind=numbers.Integral)
        check_number("seed", seed, least=0, most=2**32 - 1, kind=numbers.Integral)
        fields = _fields_of(item, number, known_data)
        if not len(fields["train"]):
            raise UserError(f"{fields['name']} has no examples to train on.")
        path = Path(workdir).expanduser() if workdir else None
        if path and path.exists() and not path.is_dir():
            raise UserError(f"{path} is a file. workdir must be a folder.")
        # A fold that is listed twice, as for two seeds, needs a second name for its log and its checkpoint.
        uses[path, fields["name"]] += 1
        if (use := uses[path, fields["name"]]) > 1:
            fields["name"] = f"{fields['name']}-{use}"
        fields.update(steps=int(steps), seed=int(seed), batch_size=int(batch_size), workdir=path)
        unfitted.append(FittedFold(**fields, learner=jitted(learner, known_functions)))
    return unfitted


def _fields_of(item: Any, number: int, known: dict[int, Any]) -> dict[str, Any]:
    """Returns the fields of a `Fold` for one item of `folds`. `known` has the data that is checked already, by ID."""

    def checked(data: Any) -> Any:
        if id(data) not in known:
            known[id(data)] = as_data(data)
        return known[id(data)]

    if isinstance(item, Fold):
        fields = {field.name: getattr(item, field.name) for field in dataclasses.fields(Fold)}
        return fields | {side: checked(fields[side]) for side in ("train", "validation", "test")}
    nothing = checked(item).take(np.zeros(0, int))
    return {
        "name": f"fold-{number:03d}",
        "number": number,
        "train": checked(item),
        "validation": nothing,
        "test": nothing,
    }


def _for_each(name: str, value: Any, count: int) -> list[Any]:
    """Returns an argument's value for each fold. It is given either once or as a list."""
    if isinstance(value, Learner) or not isinstance(value, list | tuple | range | np.ndarray):
        return [value] * count
    if len(value) != count:
        raise UserError(f"{name} has {count_of(len(value), 'value')} for {count_of(count, 'fold')}. Give one for each.")
    return list(value)
