"""The built-in losses. Each gives one value a window, and takes classes (batch,) or their shares (batch, class)."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import optax
from jax import Array

from eegjax.errors import UserError

ClassWeights = Sequence[float] | str | None


def cross_entropy(
    logits: Array,
    labels: Array,
    *,
    class_weights: ClassWeights = None,
    label_smoothing: float = 0.0,
    class_shares: Array | None = None,
) -> Array:
    """`class_weights` has a number for each class, or is "balanced": the inverse of `class_shares`, with mean 1."""
    if labels.ndim == 1 and class_weights is None and not label_smoothing:
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels)
    targets = _targets(labels, logits.shape[-1], class_weights, label_smoothing, class_shares)
    return -jnp.sum(targets * jax.nn.log_softmax(logits), -1)


def focal_loss(
    logits: Array,
    labels: Array,
    *,
    gamma: float = 2.0,
    class_weights: ClassWeights = None,
    label_smoothing: float = 0.0,
    class_shares: Array | None = None,
) -> Array:
    """Cross-entropy times (1 − p)^`gamma`, so that easy windows count less (Lin et al. 2017)."""
    if gamma < 0:
        raise UserError(f"loss.gamma is {gamma}, but must be at least 0.")
    targets = _targets(labels, logits.shape[-1], class_weights, label_smoothing, class_shares)
    log_p = jax.nn.log_softmax(logits)
    # For a gamma under 1, the gradient would be infinite at p = 1.
    doubt = jnp.maximum(-jnp.expm1(log_p), 1e-12)
    return -jnp.sum(targets * doubt**gamma * log_p, -1)


def _targets(labels: Array, classes: int, weights: ClassWeights, smoothing: float, shares: Array | None) -> Array:
    """The weight of each class's log probability, (batch, class)."""
    if not 0 <= smoothing < 1:
        raise UserError(f"loss.label_smoothing is {smoothing}, but must be at least 0 and below 1.")
    targets = optax.smooth_labels(jax.nn.one_hot(labels, classes) if labels.ndim == 1 else labels, smoothing)
    if weights is None:
        return targets
    if isinstance(weights, str):
        if weights != "balanced" or shares is None:
            raise UserError(f"loss.class_weights is '{weights}'. Give {classes} numbers, or 'balanced' in a run.")
        return targets / (classes * jnp.maximum(shares, 1e-9))
    if jnp.shape(jnp.asarray(weights)) != (classes,) or (isinstance(weights, tuple | list) and min(weights) < 0):
        raise UserError(
            f"loss.class_weights is {weights}, but must be {classes} numbers from 0 up, one for each class."
        )
    return targets * jnp.asarray(weights)
