"""The built-in losses. Each returns one value for each window."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from eegjax.errors import UserError

ClassWeights = Sequence[float] | Array | str | None


def cross_entropy(
    logits: Array,
    labels: Array,
    *,
    class_weights: ClassWeights = None,
    label_smoothing: float = 0.0,
    class_shares: Array | None = None,
) -> Array:
    """Computes the softmax cross-entropy of each window.

    Args:
        logits: Unnormalised log probabilities of shape `(..., class)`.
        labels: Class indices of shape `(...)`, or soft labels of shape `(..., class)`.
        class_weights: One weight for each class, or "balanced" for weights that are inverse to `class_shares`.
        label_smoothing: The fraction of each label that is spread evenly over all classes, from 0 to below 1.
        class_shares: The fraction of training windows in each class, of shape `(class,)`. A run supplies it.

    Returns:
        Losses of shape `(...)`.

    Raises:
        UserError: If the labels, the weights or the smoothing do not fit the logits.

    Example:
        >>> cross_entropy(jnp.zeros((2, 2)), jnp.array([0, 1]), class_weights=[1, 2]).round(2)
        Array([0.69, 1.39], dtype=float32)
    """
    labels = jnp.asarray(labels)
    is_unsmoothed = not isinstance(label_smoothing, Array) and label_smoothing == 0
    are_indices = labels.shape == logits.shape[:-1] and jnp.issubdtype(labels.dtype, jnp.integer)
    if are_indices and class_weights is None and is_unsmoothed:
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels)
    targets = _soft_labels(labels, logits, label_smoothing)
    weights = _class_weights(class_weights, class_shares, logits.shape[-1])
    return -jnp.sum(targets * weights * jax.nn.log_softmax(logits), axis=-1)


def focal_loss(
    logits: Array,
    labels: Array,
    *,
    gamma: float = 2.0,
    class_weights: ClassWeights = None,
    label_smoothing: float = 0.0,
    class_shares: Array | None = None,
) -> Array:
    """Computes the focal loss of each window (Lin et al. 2017).

    This is the cross-entropy times `(1 - p) ** gamma`, so windows that are already classified well count less.

    Args:
        logits: Unnormalised log probabilities of shape `(..., class)`.
        labels: Class indices of shape `(...)`, or soft labels of shape `(..., class)`.
        gamma: The exponent, at least 0. With 0, the loss is the cross-entropy.
        class_weights: One weight for each class, or "balanced" for weights that are inverse to `class_shares`.
        label_smoothing: The fraction of each label that is spread evenly over all classes, from 0 to below 1.
        class_shares: The fraction of training windows in each class, of shape `(class,)`. A run supplies it.

    Returns:
        Losses of shape `(...)`.

    Raises:
        UserError: If `gamma` is negative, or the labels, the weights or the smoothing do not fit the logits.

    Example:
        >>> focal_loss(jnp.zeros((1, 2)), jnp.array([0]), gamma=1).round(2)
        Array([0.35], dtype=float32)
    """
    if not _is_traced(gamma) and gamma < 0:
        raise UserError(f"loss.gamma is {gamma}, but must be at least 0.")
    targets = _soft_labels(jnp.asarray(labels), logits, label_smoothing)
    weights = _class_weights(class_weights, class_shares, logits.shape[-1])
    log_p = jax.nn.log_softmax(logits)
    # Without the floor, a gamma below 1 would have an infinite gradient at p = 1.
    one_minus_p = jnp.maximum(-jnp.expm1(log_p), 1e-12)
    return -jnp.sum(targets * weights * one_minus_p**gamma * log_p, axis=-1)


def _soft_labels(labels: Array, logits: Array, smoothing: float) -> Array:
    """Returns smoothed labels with the shape of `logits`."""
    if not _is_traced(smoothing) and not 0 <= smoothing < 1:
        raise UserError(f"loss.label_smoothing is {smoothing}, but must be at least 0 and below 1.")
    if labels.shape == logits.shape[:-1]:
        labels = jax.nn.one_hot(labels, logits.shape[-1], dtype=jnp.promote_types(logits.dtype, jnp.float32))
    elif labels.ndim != logits.ndim or labels.shape[-1] != logits.shape[-1]:
        raise UserError(
            f"Logits of shape {logits.shape} need labels of shape {logits.shape[:-1]} or {logits.shape}, "
            f"not {labels.shape}."
        )
    return (1 - smoothing) * labels + smoothing / logits.shape[-1]


def _class_weights(weights: ClassWeights, fractions: Array | None, num_classes: int) -> Array | float:
    if weights is None:
        return 1.0
    if isinstance(weights, str):
        if weights != "balanced" or fractions is None:
            raise UserError(f"loss.class_weights is '{weights}'. Give {num_classes} numbers, or 'balanced' in a run.")
        return 1 / (num_classes * jnp.maximum(jnp.asarray(fractions), 1e-9))
    array = jnp.asarray(weights)
    if array.shape != (num_classes,) or (not _is_traced(weights) and min(np.asarray(weights)) < 0):
        raise UserError(
            f"loss.class_weights is {weights}, but must be {num_classes} numbers from 0 up, one for each class."
        )
    return array


def _is_traced(value: object) -> bool:
    """Returns whether a value is traced by `jit`, `vmap` or `grad`, in which case it cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
