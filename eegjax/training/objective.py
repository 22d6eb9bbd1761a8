"""What a step minimises: the loss function, and the terms that are added to it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from eegjax.parts import Part
from eegjax.training.losses import cross_entropy
from eegjax.training.pipeline import Applied

FIXED_TERMS = ("loss", "classification", "reconstruction")
# What a loss function may ask for by name.
OFFERED = ("output", "x", "inputs", "params", "subjects", "subject", "class_shares", "key", "step")


class Batch(NamedTuple):
    x: Array  # as the model gets it
    labels: Array
    subjects: Array | None
    class_shares: Array | None
    step: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Objective:
    function: Part = Part.of(cross_entropy)  # noqa: RUF009 (a Part is frozen)
    classification: float = 1.0
    reconstruction: float = 1.0
    l2: float = 0.0

    @property
    def needs_subjects(self) -> bool:
        return self.function.takes("subjects") or self.function.takes("subject")

    def terms(self, applied: Applied, batch: Batch, params: Any, key: Array) -> Array:
        """`FIXED_TERMS`, then what the model sowed, in order of name."""
        output = applied.output

        def of(logits: Array) -> Array:
            return self.call(logits, applied, batch, params, key)

        # Each member of an ensemble is trained on its own.
        own = jnp.mean(of(output.logits) if output.members is None else jax.vmap(of)(output.members))
        error = 0.0 if output.reconstruction is None else jnp.mean((output.reconstruction - batch.x) ** 2)
        sown = [applied.sown[name] for name in sorted(applied.sown)]
        total = sum(sown, self.classification * own + self.reconstruction * error)
        if self.l2:
            total += self.l2 * _kernel_squares(params)
        return jnp.array([total, own, error, *sown], jnp.float32)

    def call(self, logits: Array, applied: Applied, batch: Batch, params: Any, key: Array) -> Any:
        return self.function(
            logits,
            batch.labels,
            output=applied.output if applied.returned is applied.output.logits else applied.returned,
            x=batch.x,
            inputs=batch.x,
            params=params,
            subjects=batch.subjects,
            subject=batch.subjects,
            class_shares=batch.class_shares,
            key=key,
            step=batch.step,
        )


def _kernel_squares(params: Any) -> Array:
    leaves = jax.tree.leaves_with_path(params)
    return jnp.asarray(sum(jnp.sum(value**2) for path, value in leaves if path[-1].key.endswith("kernel")))
