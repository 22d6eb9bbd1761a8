"""The built-in optimisers, and what surrounds any optimiser: clipping, decay and frozen parameters."""

import dataclasses
import fnmatch
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from eegjax.parts import Part


def adam(
    learning_rate: Array,
    *,
    clip_norm: float | None = None,
    weight_decay: float = 0.0,
    b1: float = 0.9,
    b2: float = 0.999,
    eps: float = 1e-8,
) -> optax.GradientTransformation:
    return _flat(optax.scale_by_adam(b1, b2, eps), learning_rate, clip_norm, weight_decay)


def sgd(
    learning_rate: Array, *, clip_norm: float | None = None, weight_decay: float = 0.0, momentum: float = 0.9
) -> optax.GradientTransformation:
    return _flat(optax.trace(momentum), learning_rate, clip_norm, weight_decay)


def _flat(
    direction: optax.GradientTransformation, learning_rate: Array, clip_norm: float | None, weight_decay: float
) -> optax.GradientTransformation:
    """On one flat vector an update is a few kernels, not a few a layer."""
    clip = optax.clip_by_global_norm(clip_norm) if clip_norm else optax.identity()
    decay = optax.add_decayed_weights(weight_decay) if weight_decay else optax.identity()
    return optax.chain(optax.flatten(optax.chain(clip, direction, decay)), optax.scale(-learning_rate))


BUILT_IN = {"adam": adam, "sgd": sgd}


def parameter_paths(params: Any) -> list[str]:
    return [jax.tree_util.keystr(path, simple=True, separator="/") for path, _ in jax.tree.leaves_with_path(params)]


def matches(pattern: str, path: str) -> bool:
    """Whether `pattern`, which may hold * and ?, names the parameter at `path` or a layer above it."""
    pattern = pattern.strip("/").removeprefix("params/")
    return fnmatch.fnmatchcase(path, pattern) or fnmatch.fnmatchcase(path, f"{pattern}/*")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Optimizer:
    """`make` gives an optax optimiser. It is called in each step with that step's rate, which is data."""

    make: Part = Part.of(adam)  # noqa: RUF009 (a Part is frozen)
    clip_norm: float | None = None
    weight_decay: float = 0.0
    freeze: tuple[str, ...] = ()

    @property
    def has_own_rate(self) -> bool:
        return not self.make.takes("learning_rate")

    def transformation(self, rate: Array) -> Any:
        settings = {"clip_norm": self.clip_norm, "weight_decay": self.weight_decay}
        return self.make(learning_rate=rate, **{name: value for name, value in settings.items() if value})

    def init(self, params: Any, peak_rate: Array) -> Any:
        return _keys_as_data(self.transformation(peak_rate).init(params))

    def step(
        self,
        params: Any,
        state: Any,
        gradient: Any,
        *,
        rate: Array,
        peak_rate: Array,
        loss: Array,
        loss_of: Callable[[Any], Array],
    ) -> tuple[Any, Any]:
        """The new parameters and state. `loss` and `loss_of` are for optimisers that search along a line."""
        optimizer = optax.with_extra_args_support(self.transformation(rate))
        gradient = self._unless_frozen(gradient, jax.tree.map(jnp.zeros_like, gradient))
        if self.clip_norm and not self.make.takes("clip_norm"):
            gradient, _ = optax.clip_by_global_norm(self.clip_norm).update(gradient, optax.EmptyState())
        typed = jax.tree.map(_typed_like, state, jax.eval_shape(optimizer.init, params))
        updates, typed = optimizer.update(gradient, typed, params, value=loss, grad=gradient, value_fn=loss_of)
        if self.has_own_rate:
            updates = optax.tree.scale(rate / peak_rate, updates)
        if self.weight_decay and not self.make.takes("weight_decay"):
            updates = optax.tree.add_scale(updates, -rate * self.weight_decay, params)
        state = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), _keys_as_data(typed), state)
        return self._unless_frozen(optax.apply_updates(params, updates), params), state

    def _unless_frozen(self, tree: Any, if_frozen: Any) -> Any:
        frozen = [any(matches(pattern, path) for pattern in self.freeze) for path in parameter_paths(tree)]
        mask = jax.tree.unflatten(jax.tree.structure(tree), frozen)
        return jax.tree.map(lambda still, leaf, other: other if still else leaf, mask, tree, if_frozen)


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _keys_as_data(state: Any) -> Any:
    """NumPy, and so a checkpoint, cannot hold the typed key of an optimiser that draws noise."""
    arrays = jax.tree.map(jnp.asarray, state)
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if _is_key(leaf) else leaf, arrays)


def _typed_like(leaf: Array, shape: Any) -> Array:
    return jax.random.wrap_key_data(leaf) if _is_key(shape) else leaf
