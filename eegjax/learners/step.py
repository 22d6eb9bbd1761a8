"""The pure functions of the supervised learner: the initial state, one gradient step, and the prediction."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util
from jax import Array, lax

from eegjax.components import Component
from eegjax.errors import UserError
from eegjax.learners.objective import Examples, Objective
from eegjax.learners.optimizers import Optimizer
from eegjax.learners.pipeline import Pipeline, Weights
from eegjax.learners.precision import true_float32, with_precision
from eegjax.training.learner import Batch
from eegjax.training.return_checks import description, expect_array

# These numbers are folded into a key to derive further keys. They lie past those that splitting the same key uses.
_LOSS_STREAM = 999
_AUGMENTATION_STREAMS = 1000
WINDOW_STREAM = 2**32 - 1


class TrainState(NamedTuple):
    """Everything that a training step changes."""

    weights: Weights
    optimizer: Any = None  # the optax state, until training has finished
    carried: Any = None  # a stateful model's state between the chunks of one window


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Sizes:
    """The fields of a pipeline that depend on the data. As a pytree without leaves, they stay concrete under `jit`."""

    fs: float | None
    length: int
    channels: int
    num_classes: int | None
    num_frames: int | None = None
    num_subjects: int | None = None
    channel_names: tuple[str, ...] | None = None


class Constants(NamedTuple):
    """What the supervised learner works out once for each fold."""

    sizes: Sizes
    shift: Any = np.float32(0)
    scale: Any = np.float32(1)
    peak_rate: Any = np.float32(1)
    class_fractions: Any = None  # (class,): how often each class is drawn
    window_key: Any = None  # gives all chunks of one window the same augmentation
    variables: Any = None  # the variables that do not start at random


@dataclasses.dataclass(frozen=True, kw_only=True)
class TrainSpec:
    """The static part of supervised training, which is compiled into the program.

    Learning rates and the scaling come with each batch, so learners that differ only in those share the program.
    """

    pipeline: Pipeline
    objective: Objective = dataclasses.field(default_factory=Objective)
    optimizer: Optimizer = dataclasses.field(default_factory=Optimizer)
    augmentations: tuple[Component, ...] = ()
    carry_reset: float = 0.0  # the chance that a stateful model starts a step from its initial state
    precision: str = "float32"  # of the model's matrix products

    @functools.lru_cache(maxsize=64)  # noqa: B019 (equal specs are to share the result)
    def for_data(self, sizes: Sizes) -> "TrainSpec":
        """Returns this spec with a pipeline for data of the given sizes."""
        return dataclasses.replace(self, pipeline=dataclasses.replace(self.pipeline, **dataclasses.asdict(sizes)))

    def init(self, key: Array, batch: Batch) -> TrainState:
        """Returns the state before the first step."""
        constants = batch["constants"]
        variables = self.pipeline.init(jax.random.key_data(key))
        if constants.variables:
            variables = _overlaid(variables, constants.variables)
        return TrainState(
            weights={"variables": variables, "shift": constants.shift, "scale": constants.scale},
            optimizer=self.optimizer.init(variables["params"], constants.peak_rate),
            carried=self.pipeline.initial_state(len(batch["y"])),
        )

    def step(self, state: TrainState, batch: Batch, key: Array) -> tuple[TrainState, dict[str, Array]]:
        """Takes one gradient step, and returns the new state and the losses."""
        # The user's losses and augmentations may rely on getting keys as plain arrays.
        key = jax.random.key_data(key)
        data_key, dropout_key = jax.random.split(key)
        loss_key = jax.random.fold_in(key, _LOSS_STREAM)
        peak_rate = batch["constants"].peak_rate
        variables = state.weights["variables"]

        def loss_fn(params: Any, pipeline: Pipeline = self.pipeline) -> tuple[Array, tuple]:
            result = pipeline.apply({**variables, "params": params}, examples.x, carried, dropout_key)
            losses = self.objective.terms(result, examples, params, loss_key)
            return losses["loss"], (losses, result.output.state, result.updated)

        with true_float32():
            examples = self._examples(state, batch, data_key)
            carried = self._carried_state(state, batch, data_key)
            grad_fn = with_precision(jax.grad(loss_fn, has_aux=True), self.precision)
            grads, (losses, new_carried, updated_collections) = grad_fn(variables["params"])
            params, optimizer_state = self.optimizer.step(
                variables["params"],
                state.optimizer,
                grads,
                rate=batch.get("learning_rate", peak_rate),
                peak_rate=peak_rate,
                loss=losses["loss"],
                # Some optimisers take second derivatives, which the operations' CPU forms do not have.
                loss_fn=lambda params: loss_fn(params, self.pipeline.plain_form())[0],
            )
        new_state = TrainState(
            weights={**state.weights, "variables": {**variables, **updated_collections, "params": params}},
            optimizer=optimizer_state,
            carried=new_carried if self.pipeline.carry else None,
        )
        # A scan's state must keep its types, which 64-bit mode would otherwise widen.
        return jax.tree.map(_cast_like, new_state, state), losses

    def predict(self, state: TrainState, batch: Batch) -> Array:
        """Returns logits `(batch, class)`, with an axis between them if the model has frames or is fed in chunks."""
        pipeline = self.pipeline
        weights = self.test_weights(state)
        if "x" in batch:
            logits = pipeline.in_groups(functools.partial(pipeline.logits, weights), batch["x"])
        else:
            logits = pipeline.in_groups(functools.partial(pipeline.logits_of, weights), batch["features"])
        return logits if pipeline.carry or pipeline.num_frames else logits[:, 0]

    def test_weights(self, state: TrainState) -> Weights:
        """Returns the weights to validate and test with. For some optimisers these are not the ones being trained."""
        if not jax.tree.leaves(state.optimizer):
            return state.weights
        variables = state.weights["variables"]
        params = self.optimizer.test_params(variables["params"], state.optimizer)
        return {**state.weights, "variables": {**variables, "params": params}}

    def augment(self, key: Array, x: Array, labels: Array) -> tuple[Array, Array]:
        """Applies each augmentation in turn to windows `(batch, time, channel)` and their labels."""
        for index, augmentation in enumerate(self.augmentations):
            own_key = jax.random.fold_in(key, _AUGMENTATION_STREAMS + index) if index else key
            x, labels = _apply_augmentation(augmentation, own_key, x, labels, self.pipeline)
        return x, labels

    def _examples(self, state: TrainState, batch: Batch, key: Array) -> Examples:
        """Augments a batch's windows, computes their features and scales those."""
        pipeline = self.pipeline
        constants = batch["constants"]
        window_number, chunk_number = divmod(batch["step"], pipeline.num_chunks)
        if pipeline.carry:
            key = jax.random.fold_in(constants.window_key, window_number)
        if "x" in batch:
            x, labels = self.augment(key, batch["x"], batch["y"])
            x = pipeline.features(x)
        else:
            x, labels = batch["features"], batch["y"]
        x = (x - state.weights["shift"]) / state.weights["scale"]
        if pipeline.carry:
            x = lax.dynamic_slice_in_dim(x, chunk_number * pipeline.carry, pipeline.carry, axis=1)
        return Examples(
            x=x,
            labels=labels,
            subjects=batch.get("subject"),
            class_fractions=constants.class_fractions,
            step=batch["step"],
        )

    def _carried_state(self, state: TrainState, batch: Batch, key: Array) -> Any:
        """Returns the state that a stateful model starts this step from. It is reset at the start of each window."""
        if not self.pipeline.carry:
            return None
        batch_size = len(batch["y"])
        initial = self.pipeline.initial_state(batch_size)
        is_first_chunk = batch["step"] % self.pipeline.num_chunks == 0
        carried = jax.tree.map(lambda new, old: jnp.where(is_first_chunk, new, old), initial, state.carried)
        if not self.carry_reset:
            return carried
        # Without random resets a model can settle on an early guess and freeze its state.
        # A truncated gradient cannot undo that.
        reset = jax.random.uniform(key, (batch_size,)) < self.carry_reset
        return jax.tree.map(lambda new, old: jax.vmap(jnp.where)(reset, new, old), initial, carried)


def changes_labels(augmentation: Component) -> bool:
    """Returns whether an augmentation has the signature `(key, x, labels)`, and not `(key, x)`."""
    names = list(augmentation.parameters)
    return len(names) > 2 and names[2] in ("labels", "y")


def _overlaid(fresh: Any, given: Any) -> Any:
    """Returns freshly initialised variables, with the `given` ones in their places."""
    variables = traverse_util.flatten_dict(fresh, sep="/")
    for path, value in traverse_util.flatten_dict(given, sep="/").items():
        if path not in variables or variables[path].shape != value.shape:
            in_model = variables[path].shape if path in variables else "absent"
            raise UserError(f"init_from does not fit the model: {path} is {value.shape} there and {in_model} here.")
        variables[path] = value
    return traverse_util.unflatten_dict(variables, sep="/")


def _cast_like(new: Any, old: Any) -> Array:
    dtype = jax.typeof(old).dtype
    return new if getattr(new, "dtype", None) == dtype else jnp.asarray(new, dtype)


def _apply_augmentation(
    augmentation: Component, key: Array, x: Array, labels: Array, pipeline: Pipeline
) -> tuple[Array, Array]:
    """Calls one augmentation, and checks the shapes of what it returns."""
    offered = {"fs": pipeline.fs, "num_classes": pipeline.num_classes}
    like_x = f"of the shape that it got, (batch, time, channel) = {x.shape}"
    if not changes_labels(augmentation):
        new_x = augmentation(key, x, **offered)
        expected = f"one array {like_x} (to change labels too, take (key, x, labels))"
        expect_array(augmentation, expected, new_x, [x.shape])
        return new_x.astype(x.dtype), labels

    result = augmentation(key, x, labels, **offered)
    if not (isinstance(result, tuple) and len(result) == 2):
        raise UserError(f"{augmentation.label} must return (x, labels), but it returned {description(result)}.")
    new_x, new_labels = result
    expect_array(augmentation, f"x {like_x}", new_x, [x.shape])

    shape = (len(x), *pipeline.label_shape)
    soft_shape = (*shape, pipeline.num_classes)
    are_integers = hasattr(new_labels, "dtype") and jnp.issubdtype(new_labels.dtype, jnp.integer)
    shapes = [soft_shape, shape] if are_integers else [soft_shape]
    expected = f"labels as whole numbers {shape} or as soft labels {soft_shape}"
    expect_array(augmentation, expected, new_labels, shapes)
    return new_x.astype(x.dtype), new_labels
