"""The objective that a step minimises: the loss function, and the terms that are added to it."""

import collections
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from eegjax.components import Component
from eegjax.learners.pipeline import ModelResult
from eegjax.training.losses import cross_entropy, focal_loss

LOSSES = {"cross_entropy": cross_entropy, "focal": focal_loss}
FIXED_TERMS = ("loss", "classification", "reconstruction")
_SURE_LOGIT = 20.0
_NAMES_IN_LOG = (*FIXED_TERMS, "accuracy", "fold", "step", "total_steps", "learning_rate")
# A loss function gets these values if it has parameters of these names.
OFFERED = ("output", "x", "inputs", "params", "subjects", "subject", "class_shares", "key", "step")


class Examples(NamedTuple):
    """The data of one training step, as the model and the loss get it."""

    x: Array  # (batch, time, feature): the model's input, after augmentation, features and scaling
    # These are class indices, or soft labels from an augmentation such as mixup. A frame that is left out has the index
    # -1, or soft labels that add up to less than 1.
    labels: Array
    subjects: Array | None  # (batch,) subject indices
    class_fractions: Array | None  # (class,): how often each class is drawn
    step: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Objective:
    """A loss function, and the weights of the terms that make up the total loss."""

    function: Component = Component.of(cross_entropy)  # noqa: RUF009 (a Component is frozen)
    classification: float = 1.0
    reconstruction: float = 1.0
    l2: float = 0.0

    @property
    def needs_subjects(self) -> bool:
        return self.function.takes("subjects") or self.function.takes("subject")

    def terms(self, result: ModelResult, batch: Examples, params: Any, key: Array) -> dict[str, Array]:
        """Returns the total, classification and reconstruction losses, those that the model sowed, and the accuracy."""
        output = result.output
        is_soft = batch.labels.ndim == output.logits.ndim
        has_label = None
        if output.logits.ndim == 3:
            has_label = batch.labels.sum(axis=-1) > 0.999 if is_soft else batch.labels >= 0

        def mean(values: Array) -> Array:
            if has_label is None or jnp.shape(values) != has_label.shape:
                return jnp.mean(values)
            return jnp.sum(values, where=has_label) / jnp.maximum(has_label.sum(), 1)

        def loss_of(logits: Array) -> Array:
            if has_label is None:
                return self.call(logits, result, batch, params, key)
            logits, labels = _without_unlabelled(logits, batch.labels, has_label)
            return mean(self.call(logits, result, batch._replace(labels=labels), params, key))

        if output.members is None:
            classification = jnp.mean(loss_of(output.logits))
        else:
            # Each member of an ensemble has a loss of its own, so that the members stay different.
            classification = jnp.mean(jax.vmap(loss_of)(output.members))
        reconstruction = 0.0 if output.reconstruction is None else jnp.mean((output.reconstruction - batch.x) ** 2)
        sown = {_name_in_log(name): result.sown[name] for name in sorted(result.sown)}

        total = sum(sown.values(), self.classification * classification + self.reconstruction * reconstruction)
        if self.l2:
            total += self.l2 * _sum_of_squared_kernels(params)
        terms = {"loss": total, "classification": classification, "reconstruction": reconstruction, **sown}
        labels = batch.labels.argmax(axis=-1) if is_soft else batch.labels
        terms["accuracy"] = 100 * mean(output.logits.argmax(axis=-1) == labels)
        # JAX sorts the keys of a plain dict, and the log is to keep this order.
        return collections.OrderedDict((name, jnp.asarray(term, jnp.float32)) for name, term in terms.items())

    def call(self, logits: Array, result: ModelResult, batch: Examples, params: Any, key: Array) -> Any:
        """Calls the loss function with the logits, the labels, and whatever else it has parameters for."""
        returned_only_logits = result.returned is result.output.logits
        return self.function(
            logits,
            batch.labels,
            output=result.output if returned_only_logits else result.returned,
            x=batch.x,
            inputs=batch.x,
            params=params,
            subjects=batch.subjects,
            subject=batch.subjects,
            class_shares=batch.class_fractions,
            key=key,
            step=batch.step,
        )


def is_kernel(path: tuple[Any, ...]) -> bool:
    """Returns whether the parameter at a pytree path is a kernel, to which the L2 penalty applies."""
    return path[-1].key.endswith("kernel")


def _without_unlabelled(logits: Array, labels: Array, has_label: Array) -> tuple[Array, Array]:
    """Makes each frame without a label a sure and right prediction of class 0, so that no loss can learn from it."""
    first_class = jnp.arange(logits.shape[-1]) == 0
    logits = jnp.where(has_label[..., None], logits, _SURE_LOGIT * first_class.astype(logits.dtype))
    if labels.ndim == logits.ndim:
        return logits, jnp.where(has_label[..., None], labels, first_class)
    return logits, jnp.where(has_label, labels, 0)


def _name_in_log(sown: str) -> str:
    """Gives a sown loss a prefix if the log already uses its name."""
    return f"sown_{sown}" if sown in _NAMES_IN_LOG or sown.startswith("validation_") else sown


def _sum_of_squared_kernels(params: Any) -> Array:
    kernels = [value for path, value in jax.tree.leaves_with_path(params) if is_kernel(path)]
    return jnp.asarray(sum(jnp.sum(kernel**2) for kernel in kernels))
