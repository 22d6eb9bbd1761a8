"""One fold's training as pure functions: the initial state, one gradient step, and many steps under a scan."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from eegjax.components import Component
from eegjax.errors import UserError
from eegjax.learners.objective import FIXED_TERMS, Batch, Objective
from eegjax.learners.optimizers import Optimizer
from eegjax.learners.pipeline import Pipeline, Weights
from eegjax.learners.precision import true_float32, with_precision
from eegjax.training.return_checks import description, expect_array

# These numbers are folded into a key to derive further keys. They lie past those that splitting the same key uses.
_LOSS_STREAM = 999
_AUGMENTATION_STREAMS = 1000
_WINDOW_STREAM = 2**32 - 1


class TrainState(NamedTuple):
    """Everything that a training step changes. Checkpoints store the leaves by position, so keep the order."""

    weights: Weights
    optimizer: Any  # the optax state
    carried: Any  # a stateful model's state between the chunks of one window
    key: Array


class StepInputs(NamedTuple):
    """What one step needs from the host. With a leading axis of steps, this is the input of the scan."""

    step: Any
    starts: Any  # (batch,): the row of the signal at which each window begins
    labels: Any  # (batch,)
    rate: Any  # this step's learning rate
    active: Any  # False marks padding, for a fold that ends or pauses before the other folds of its round
    peak_rate: Any
    class_fractions: Any  # (class,): how often each class is drawn
    subjects: Any = None  # (batch,): only if the loss or the model asks for subjects


@dataclasses.dataclass(frozen=True, kw_only=True)
class TrainSpec:
    """The static part of training, which is compiled into the program.

    Seeds, learning rates and step counts are inputs of the program, so runs that differ only in those share it.
    """

    pipeline: Pipeline
    batch_size: int
    objective: Objective = dataclasses.field(default_factory=Objective)
    optimizer: Optimizer = dataclasses.field(default_factory=Optimizer)
    augmentations: tuple[Component, ...] = ()
    carry_reset: float = 0.0  # the chance that a stateful model starts a step from its initial state
    precision: str = "float32"  # of the model's matrix products
    precomputed: bool = False  # whether the signal array holds features and not raw samples

    @property
    def loss_names(self) -> tuple[str, ...]:
        """The names of the losses that each step returns."""
        return (*FIXED_TERMS, *_sown_loss_names(self.pipeline))

    @property
    def window_shape(self) -> tuple[int, ...]:
        """The shape of one window in the signal array."""
        pipeline = self.pipeline
        return pipeline.feature_shape if self.precomputed else (pipeline.length, pipeline.channels)

    def example_inputs(self, steps: int) -> StepInputs:
        """Returns inputs of the right shapes, with a learning rate of zero, for compiling and timing the steps."""
        zeros = np.zeros((steps, self.batch_size), np.int32)
        num_classes = self.pipeline.num_classes
        return StepInputs(
            step=np.arange(steps, dtype=np.int32),
            starts=zeros,
            labels=zeros,
            rate=np.zeros(steps, np.float32),
            active=np.ones(steps, bool),
            peak_rate=np.ones(steps, np.float32),
            class_fractions=np.full((steps, num_classes), 1 / num_classes, np.float32),
            subjects=zeros if self.pipeline.num_subjects else None,
        )

    def init(self, key: Array, shift: Array, scale: Array, peak_rate: Array, variables: Any = None) -> TrainState:
        """Returns the state before the first step. Without `variables`, the model is initialised at random."""
        init_key, train_key = jax.random.split(key)
        variables = variables or self.pipeline.init(init_key)
        return TrainState(
            weights={"variables": variables, "shift": shift, "scale": scale},
            optimizer=self.optimizer.init(variables["params"], peak_rate),
            carried=self.pipeline.initial_state(self.batch_size),
            key=train_key,
        )

    def step(self, state: TrainState, signal: Array, inputs: StepInputs) -> tuple[TrainState, Array]:
        """Takes one gradient step, and returns the new state and the losses in the order of `loss_names`."""
        step_key = jax.random.fold_in(state.key, inputs.step)
        data_key, dropout_key = jax.random.split(step_key)
        loss_key = jax.random.fold_in(step_key, _LOSS_STREAM)
        batch = self._batch(state, signal, inputs, data_key)
        carried = self._carried_state(state, inputs, data_key)
        variables = state.weights["variables"]

        def loss_fn(params: Any, pipeline: Pipeline = self.pipeline) -> tuple[Array, tuple]:
            result = pipeline.apply({**variables, "params": params}, batch.x, carried, dropout_key)
            losses = self.objective.terms(result, batch, params, loss_key)
            return losses[0], (losses, result.output.state, result.updated)

        grad_fn = with_precision(jax.grad(loss_fn, has_aux=True), self.precision)
        grads, (losses, new_carried, updated_collections) = grad_fn(variables["params"])

        params, optimizer_state = self.optimizer.step(
            variables["params"],
            state.optimizer,
            grads,
            rate=inputs.rate,
            peak_rate=inputs.peak_rate,
            loss=losses[0],
            # Some optimisers take second derivatives, which the CPU kernels do not have.
            loss_fn=lambda params: loss_fn(params, self.pipeline.plain_form())[0],
        )
        new_state = TrainState(
            weights={**state.weights, "variables": {**variables, **updated_collections, "params": params}},
            optimizer=optimizer_state,
            carried=new_carried if self.pipeline.carry else None,
            key=state.key,
        )
        # A scan's state must keep its types, which 64-bit mode would otherwise widen.
        return jax.tree.map(_cast_like, new_state, state), losses

    def run(
        self, state: TrainState, signal: Array, inputs: StepInputs, *, vmapped: bool = False
    ) -> tuple[TrainState, Array]:
        """Takes several steps under a scan.

        Args:
            state: The state before the first of these steps.
            signal: All training signal, of shape `(sample, channel)` or flattened. Windows are sliced from it.
            inputs: The inputs of the steps, stacked along a leading axis.
            vmapped: Whether the caller maps this function over folds with `jax.vmap`.

        Returns:
            The state after the last step, and the losses, of shape `(step, loss)`.
        """
        no_losses = jnp.zeros(len(self.loss_names), jnp.float32)

        def step_if_active(state: TrainState, inputs: StepInputs) -> tuple[TrainState, Array]:
            select = _select if vmapped else lax.cond
            return select(inputs.active, lambda: self.step(state, signal, inputs), lambda: (state, no_losses))

        with true_float32():
            return lax.scan(step_if_active, state, inputs)

    def test_weights(self, state: TrainState) -> Weights:
        """Returns the weights to validate and test with. For some optimisers these are not the ones being trained."""
        variables = state.weights["variables"]
        params = self.optimizer.test_params(variables["params"], state.optimizer)
        return {**state.weights, "variables": {**variables, "params": params}}

    def augment(self, key: Array, x: Array, labels: Array) -> tuple[Array, Array]:
        """Applies each augmentation in turn to windows `(batch, time, channel)` and their labels."""
        for index, augmentation in enumerate(self.augmentations):
            own_key = jax.random.fold_in(key, _AUGMENTATION_STREAMS + index) if index else key
            x, labels = _apply_augmentation(augmentation, own_key, x, labels, self.pipeline)
        return x, labels

    def _batch(self, state: TrainState, signal: Array, inputs: StepInputs, key: Array) -> Batch:
        """Slices this step's windows from the signal, then augments them, computes features and scales those."""
        pipeline = self.pipeline
        x = jax.vmap(lambda start: _slice_window(signal, start, self.window_shape))(inputs.starts)
        labels = inputs.labels
        window_number, chunk_number = divmod(inputs.step, pipeline.num_chunks)
        if pipeline.carry:
            # All chunks of a window must see the same augmentation, so the key depends on the window.
            key = jax.random.fold_in(jax.random.fold_in(state.key, _WINDOW_STREAM), window_number)
        if not self.precomputed:
            x, labels = self.augment(key, x, labels)
            x = pipeline.features(x)
        x = (x - state.weights["shift"]) / state.weights["scale"]
        if pipeline.carry:
            x = lax.dynamic_slice_in_dim(x, chunk_number * pipeline.carry, pipeline.carry, axis=1)
        return Batch(
            x=x, labels=labels, subjects=inputs.subjects, class_fractions=inputs.class_fractions, step=inputs.step
        )

    def _carried_state(self, state: TrainState, inputs: StepInputs, key: Array) -> Any:
        """Returns the state that a stateful model starts this step from. It is reset at the start of each window."""
        if not self.pipeline.carry:
            return None
        initial = self.pipeline.initial_state(self.batch_size)
        is_first_chunk = inputs.step % self.pipeline.num_chunks == 0
        carried = jax.tree.map(lambda new, old: jnp.where(is_first_chunk, new, old), initial, state.carried)
        if not self.carry_reset:
            return carried
        # Without random resets a model can settle on an early guess and freeze its state.
        # A truncated gradient cannot undo that.
        reset = jax.random.uniform(key, (self.batch_size,)) < self.carry_reset
        return jax.tree.map(lambda new, old: jax.vmap(jnp.where)(reset, new, old), initial, carried)


def changes_labels(augmentation: Component) -> bool:
    """Returns whether an augmentation has the signature `(key, x, labels)`, and not `(key, x)`."""
    names = list(augmentation.parameters)
    return len(names) > 2 and names[2] in ("labels", "y")


def _slice_window(signal: Array, start: Array, shape: tuple[int, ...]) -> Array:
    length, channels = shape
    if signal.ndim == 1:
        return lax.dynamic_slice_in_dim(signal, start * channels, length * channels).reshape(shape)
    return lax.dynamic_slice_in_dim(signal, start, length)


def _select(condition: Array, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    """Like `lax.cond`, but computes both branches.

    Under `vmap`, a `lax.cond` gives all its operands a fold axis, and a TPU then copies the whole signal for each fold.
    """
    return jax.tree.map(functools.partial(jnp.where, condition), if_true(), if_false())


def _cast_like(new: Array, old: Array) -> Array:
    return jnp.asarray(new, jnp.result_type(old))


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

    soft_shape = (len(x), pipeline.num_classes)
    are_integers = hasattr(new_labels, "dtype") and jnp.issubdtype(new_labels.dtype, jnp.integer)
    shapes = [soft_shape, (len(x),)] if are_integers else [soft_shape]
    expected = f"labels as whole numbers (batch,) or as soft labels (batch, class) = {soft_shape}"
    expect_array(augmentation, expected, new_labels, shapes)
    return new_x.astype(x.dtype), new_labels


@functools.lru_cache(maxsize=32)
def _sown_loss_names(pipeline: Pipeline) -> tuple[str, ...]:
    """Returns the names of the losses that the model sows. A name that the log already uses gets a prefix."""

    def sown_losses(key: Array) -> dict[str, Array]:
        x = jnp.zeros((2, *pipeline.input_shape), jnp.float32)
        return pipeline.apply(pipeline.init(key), x, pipeline.initial_state(2), key).sown

    names = sorted(jax.eval_shape(sown_losses, jax.random.key(0)))
    taken = (*FIXED_TERMS, "fold", "step", "total_steps", "learning_rate")
    return tuple(f"sown_{name}" if name in taken else name for name in names)
