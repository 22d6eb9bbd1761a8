"""One fold's training as pure functions: its first state, one step, and many steps in a scan."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from eegjax.errors import UserError
from eegjax.parts import Part
from eegjax.training.expectations import description, expect_array
from eegjax.training.objective import FIXED_TERMS, Batch, Objective
from eegjax.training.optimizers import Optimizer
from eegjax.training.pipeline import Pipeline, Weights
from eegjax.training.precision import in_bfloat16

# Keys are folded with these, which lie past any that a split of the same key gives.
_LOSS_STREAM = 999
_AUGMENTATION_STREAMS = 1000
_WINDOW_STREAM = 2**32 - 1


class State(NamedTuple):
    """Checkpoints hold its leaves by their order."""

    weights: Weights
    optimizer: Any
    carried: Any  # a stateful model's memory of the window so far
    key: Array


class Plan(NamedTuple):
    """What a step needs from the host. Stacked, it is the input of a scan."""

    step: Any
    starts: Any
    labels: Any
    rate: Any
    active: Any  # false pads a fold that ends, or pauses for validation, before the others in its round
    peak_rate: Any
    class_shares: Any
    subjects: Any = None


def changes_labels(augmentation: Part) -> bool:
    """Whether it has the form `(key, x, labels)`."""
    return list(augmentation.parameters)[2:3] in (["labels"], ["y"])


@dataclasses.dataclass(frozen=True, kw_only=True)
class Program:
    """All that is compiled in. Seeds, rates and step counts are data, so runs that differ in them share it."""

    pipeline: Pipeline
    batch_size: int
    objective: Objective = dataclasses.field(default_factory=Objective)
    optimizer: Optimizer = dataclasses.field(default_factory=Optimizer)
    augmentations: tuple[Part, ...] = ()
    carry_reset: float = 0.0
    bfloat16: bool = False  # whether the model's products are in it; weights and sums stay float32
    precomputed: bool = False  # whether the array that batches come from holds features

    def first_state(self, key: Array, shift: Array, scale: Array, peak_rate: Array, variables: Any = None) -> State:
        init_key, train_key = jax.random.split(key)
        variables = variables or self.pipeline.init(init_key)
        weights = {"variables": variables, "shift": shift, "scale": scale}
        carried = self.pipeline.initial_state(self.batch_size)
        return State(weights, self.optimizer.init(variables["params"], peak_rate), carried, train_key)

    @property
    def loss_names(self) -> tuple[str, ...]:
        return (*FIXED_TERMS, *_sown_names(self.pipeline))

    def run(self, state: State, array: Array, plans: Plan) -> tuple[State, Array]:
        """Takes the steps in `plans`, and returns their losses as (step, `loss_names`)."""
        no_losses = jnp.zeros(len(self.loss_names))

        def step_if_active(state: State, plan: Plan) -> tuple[State, Array]:
            return lax.cond(plan.active, lambda: self._step(state, array, plan), lambda: (state, no_losses))

        return lax.scan(step_if_active, state, plans)

    def augment(self, key: Array, x: Array, labels: Array) -> tuple[Array, Array]:
        for place, augmentation in enumerate(self.augmentations):
            own_key = jax.random.fold_in(key, _AUGMENTATION_STREAMS + place) if place else key
            x, labels = _augmented(augmentation, own_key, x, labels, self.pipeline)
        return x, labels

    def _step(self, state: State, array: Array, plan: Plan) -> tuple[State, Array]:
        step_key = jax.random.fold_in(state.key, plan.step)
        data_key, dropout_key = jax.random.split(step_key)
        batch = self._batch(state, array, plan, data_key)
        carried = self._carried(state, plan, data_key)
        variables = state.weights["variables"]

        def loss(params: Any) -> tuple[Array, tuple]:
            applied = self.pipeline.apply({**variables, "params": params}, batch.x, carried, dropout_key)
            terms = self.objective.terms(applied, batch, params, jax.random.fold_in(step_key, _LOSS_STREAM))
            return terms[0], (terms, applied.output.state, applied.updated)

        gradient_of = jax.grad(loss, has_aux=True)
        gradient_of = in_bfloat16(gradient_of) if self.bfloat16 else gradient_of
        gradient, (terms, carried_on, updated) = gradient_of(variables["params"])
        params, optimizer = self.optimizer.step(
            variables["params"],
            state.optimizer,
            gradient,
            rate=plan.rate,
            peak_rate=plan.peak_rate,
            loss=terms[0],
            loss_of=lambda params: loss(params)[0],
        )
        weights = {**state.weights, "variables": {**variables, **updated, "params": params}}
        return State(weights, optimizer, carried_on if self.pipeline.carry else None, state.key), terms

    def _batch(self, state: State, array: Array, plan: Plan, key: Array) -> Batch:
        pipeline = self.pipeline
        length = pipeline.feature_shape[0] if self.precomputed else pipeline.length
        x, labels = jax.vmap(lambda start: lax.dynamic_slice_in_dim(array, start, length))(plan.starts), plan.labels
        if pipeline.carry:
            # All pieces of a window come from one draw of the noise.
            key = jax.random.fold_in(jax.random.fold_in(state.key, _WINDOW_STREAM), plan.step // pipeline.pieces)
        if not self.precomputed:
            x, labels = self.augment(key, x, labels)
            x = pipeline.features(x)
        x = (x - state.weights["shift"]) / state.weights["scale"]
        if pipeline.carry:
            x = lax.dynamic_slice_in_dim(x, plan.step % pipeline.pieces * pipeline.carry, pipeline.carry, axis=1)
        return Batch(x, labels, plan.subjects, plan.class_shares, plan.step)

    def _carried(self, state: State, plan: Plan, key: Array) -> Any:
        """The state that a stateful model starts this step from."""
        if not self.pipeline.carry:
            return None
        fresh, opens_window = self.pipeline.initial_state(self.batch_size), plan.step % self.pipeline.pieces == 0
        carried = jax.tree.map(lambda new, old: jnp.where(opens_window, new, old), fresh, state.carried)
        if not self.carry_reset:
            return carried
        # Otherwise a model can settle on an early guess and freeze its state, which no truncated gradient undoes.
        reset = jax.random.uniform(key, (self.batch_size,)) < self.carry_reset
        return jax.tree.map(lambda new, old: jax.vmap(jnp.where)(reset, new, old), fresh, carried)


def _augmented(augmentation: Part, key: Array, x: Array, labels: Array, pipeline: Pipeline) -> tuple[Array, Array]:
    offered = {"fs": pipeline.fs, "num_classes": pipeline.num_classes}
    like_x = f"of the shape that it got, (batch, time, channel) = {x.shape}"
    if not changes_labels(augmentation):
        new_x = augmentation(key, x, **offered)
        wanted = f"one array {like_x} (to change labels too, take (key, x, labels))"
        expect_array(augmentation, wanted, new_x, [x.shape])
        return new_x.astype(x.dtype), labels
    result = augmentation(key, x, labels, **offered)
    if not (isinstance(result, tuple) and len(result) == 2):
        raise UserError(f"{augmentation.label} must return (x, labels), but it returned {description(result)}.")
    new_x, new_labels = result
    expect_array(augmentation, f"x {like_x}", new_x, [x.shape])
    wanted = f"labels as whole numbers (batch,) or as shares (batch, class) = {(len(x), pipeline.num_classes)}"
    whole = hasattr(new_labels, "dtype") and jnp.issubdtype(new_labels.dtype, jnp.integer)
    shapes = [(len(x), pipeline.num_classes), *([(len(x),)] if whole else [])]
    expect_array(augmentation, wanted, new_labels, shapes)
    return new_x.astype(x.dtype), new_labels


@functools.lru_cache(maxsize=32)
def _sown_names(pipeline: Pipeline) -> tuple[str, ...]:
    def sown(key: Array) -> dict[str, Array]:
        x = jnp.zeros((2, pipeline.carry or pipeline.feature_shape[0], pipeline.feature_shape[1]))
        return pipeline.apply(pipeline.init(key), x, pipeline.initial_state(2), key).sown

    taken = (*FIXED_TERMS, "fold", "step", "total_steps", "learning_rate")
    return tuple(f"sown_{name}" if name in taken else name for name in sorted(jax.eval_shape(sown, jax.random.key(0))))
