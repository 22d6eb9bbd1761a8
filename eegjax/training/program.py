"""What the devices run: a learner's steps under a scan, for one or more folds on each device or group of devices."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from eegjax.errors import UserError
from eegjax.training.compilation import quickest_compilation
from eegjax.training.feeds import Slices
from eegjax.training.learner import Batch
from eegjax.training.return_checks import description
from eegjax.training.trees import keys_as_data, leaves_by_path, typed_keys


class FoldInputs(NamedTuple):
    """What stays the same in all steps of a fold."""

    key: Any  # the data of the key from which each step's key is derived
    entries: Any  # further entries of each batch: the `constants`, if the learner prepares any


class StepInputs(NamedTuple):
    """What one step needs from the host. With a leading axis of steps, this is the input of the scan."""

    active: Any  # False marks padding, for a fold that ends or pauses before the other folds of its round.
    scalars: Any  # the batch's `step`, and the values of the learner's schedule
    examples: Any  # the entries that have a row for each example


@dataclasses.dataclass(frozen=True, kw_only=True)
class Program:
    """The static part of training. Seeds, constants and numbers of steps are inputs, so they need no compiling."""

    init: Callable[..., Any]
    step: Callable[..., Any]
    transform: Callable[..., Any] | None = None
    fs: float | None = None
    slices: Slices | None = None
    sharded: bool = False  # whether each batch is spread over the mesh axis "batch"

    def start(self, seed: Array, number: Array, batch: Batch) -> tuple[Any, Array]:
        """Returns a fold's initial state, and the data of the key from which its steps' keys are derived."""
        init_key, train_key = jax.random.split(fold_key(seed, number))
        state = self.init(init_key, with_features(batch, self.transform, self.fs))
        return keys_as_data(state), jax.random.key_data(train_key)

    def take_step(self, state: Any, fold: FoldInputs, signal: Array | None, inputs: StepInputs) -> tuple[Any, Any]:
        """Completes one batch, and calls the learner's `step` on it."""
        examples = self._constrain(inputs.examples, "batch")
        if self.slices:
            cut = jax.vmap(functools.partial(_slice_example, signal, self.slices))
            examples = self._constrain({**examples, self.slices.name: cut(examples[self.slices.name])}, "batch")
        batch = {**with_features(examples, self.transform, self.fs), **inputs.scalars, **fold.entries}
        key = jax.random.fold_in(jax.random.wrap_key_data(fold.key), batch["step"])
        new_state, logs = _checked_result(self.step(typed_keys(state), batch, key), like=state)
        return self._constrain(new_state), logs

    def run(
        self, state: Any, fold: FoldInputs, signal: Array | None, inputs: StepInputs, *, vmapped: bool = False
    ) -> tuple[Any, Any]:
        """Takes several steps under a scan. Returns the last state, and the logs with a leading axis of steps.

        `signal` is the feed's, which may be flattened. `vmapped` says that the caller maps this function over folds.
        """

        def step_if_active(state: Any, inputs: StepInputs) -> tuple[Any, Any]:
            step = functools.partial(self.take_step, state, fold, signal, inputs)
            no_logs = jax.tree.map(lambda log: jnp.zeros(log.shape, log.dtype), jax.eval_shape(step)[1])
            select = _select if vmapped else lax.cond
            return select(inputs.active, step, lambda: (state, no_logs))

        return lax.scan(step_if_active, state, inputs)

    def _constrain(self, tree: Any, *axes: str) -> Any:
        return lax.with_sharding_constraint(tree, jax.P(*axes)) if self.sharded else tree


def fold_key(seed: Any, number: Any) -> Array:
    """Returns the key from which all of a fold's keys are derived."""
    return jax.random.fold_in(jax.random.key(seed), number)


def with_features(batch: Batch, transform: Callable[..., Any] | None, fs: float | None) -> Batch:
    """Replaces a batch's `x` with its `features`, unless there is no transform or those were computed beforehand."""
    if transform is None or "x" not in batch:
        return batch
    others = {name: value for name, value in batch.items() if name != "x"}
    return {**others, "features": transform(batch["x"], fs)}


@functools.lru_cache(maxsize=32)
def compiled_start(program: Program) -> Callable[..., Any]:
    return jax.jit(program.start, compiler_options=quickest_compilation(jax.default_backend()))


def steps_on_one_device(program: Program, *, packed: bool) -> Callable[..., Any]:
    """Returns `program.run`. If `packed`, it is mapped over a leading axis of folds, which share the signal."""
    if not packed:
        return program.run
    return jax.vmap(functools.partial(program.run, vmapped=True), in_axes=(0, 0, None, 0))


@functools.lru_cache(maxsize=32)
def parallel_steps(program: Program, mesh: jax.sharding.Mesh, *, packed: bool) -> Callable[..., Any]:
    """Returns `steps_on_one_device` mapped over the mesh axis "fold"."""
    run = steps_on_one_device(program, packed=packed)
    if not program.sharded:
        # The axis has no name, so no statistic can cross folds.
        return jax.pmap(run, in_axes=(0, 0, None, 0), devices=list(mesh.devices.flat))

    def run_own_fold(state: Any, fold: FoldInputs, signal: Array | None, inputs: StepInputs) -> Any:
        state, fold, inputs = jax.tree.map(lambda leaf: leaf[0], (state, fold, inputs))
        return jax.tree.map(lambda leaf: leaf[None], run(state, fold, signal, inputs))

    # Only the folds are mapped by hand. The compiler shards each batch, so a mean over it stays a mean over all of it.
    by_fold = jax.P("fold")
    mapped = jax.shard_map(
        run_own_fold,
        mesh=mesh,
        in_specs=(by_fold, by_fold, jax.P(), by_fold),
        out_specs=by_fold,
        axis_names={"fold"},
        check_vma=False,
    )
    folds = jax.NamedSharding(mesh, by_fold)
    examples = jax.NamedSharding(mesh, jax.P("fold", *[None] * (2 if packed else 1), "batch"))
    shardings = (folds, folds, jax.NamedSharding(mesh, jax.P()), StepInputs(folds, folds, examples))
    return jax.jit(mapped, in_shardings=shardings, out_shardings=folds)


def place_states(states: Any, program: Program, mesh: jax.sharding.Mesh) -> Any:
    """Puts states on the devices as `parallel_steps` returns them. Otherwise its second call would compile again."""
    if program.sharded:
        return jax.device_put(states, jax.NamedSharding(mesh, jax.P("fold")))
    return _parallel_identity(mesh)(states)


@functools.lru_cache(maxsize=32)
def _parallel_identity(mesh: jax.sharding.Mesh) -> Callable[[Any], Any]:
    return jax.pmap(lambda tree: tree, devices=list(mesh.devices.flat))


def _slice_example(signal: Any, slices: Slices, start: Array) -> Array:
    size = math.prod(slices.shape)
    if signal.ndim == 1:
        return lax.dynamic_slice_in_dim(signal, start * (size // slices.rows), size).reshape(slices.shape)
    return lax.dynamic_slice_in_dim(signal, start, slices.rows).reshape(slices.shape)


def _select(condition: Array, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    """Works like `lax.cond`, but computes both branches.

    Under `vmap`, a `lax.cond` gives all its operands a fold axis, and a TPU then copies the whole signal for each fold.
    """
    return jax.tree.map(functools.partial(jnp.where, condition), if_true(), if_false())


def _checked_result(result: Any, like: Any) -> tuple[Any, Any]:
    """Checks that a step returned a state like the one that it got, and scalars to log."""
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Mapping)):
        found = description(result)
        if isinstance(result, tuple) and len(result) == 2:
            found = f"{description(result[1])} in place of the dict"
        raise UserError(f"step must return the new state and a dict of scalars to log, but it returned {found}.")
    state, logs = keys_as_data(result[0]), result[1]
    for name, value in logs.items():
        if not (isinstance(name, str) and getattr(value, "shape", None) == ()):
            raise UserError(f"step must log scalars under names, but {name!r} is {description(value)}. Take its mean.")
    wanted: Any = jax.tree.structure(like)
    if jax.tree.structure(state) != wanted:
        raise UserError(
            f"step must return a state with the structure that init gave, {str(wanted)[:300]}, but "
            f"it returned {str(jax.tree.structure(state))[:300]}."
        )
    for (path, old), new in zip(leaves_by_path(like).items(), jax.tree.leaves(state)):
        if new.shape != old.shape or jnp.result_type(new, old.dtype) != old.dtype:
            raise UserError(
                f"step must keep the shapes and types that init gave, but it turns {path or 'the state'} from "
                f"{old.dtype}{list(old.shape)} into {new.dtype}{list(new.shape)}."
            )
    state = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), state, like)
    return state, jax.tree.map(_as_numpy_type, logs)


def _as_numpy_type(log: Array) -> Array:
    """Widens a short float such as bfloat16, in which NumPy would take a poor mean."""
    is_float = jnp.issubdtype(log.dtype, jnp.floating)
    return jnp.asarray(log, np.float32 if is_float and log.dtype.itemsize < 4 else log.dtype)
