"""The built-in optimisers, and a wrapper that adds clipping, weight decay and frozen parameters to any of optax."""

import dataclasses
import fnmatch
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax
from jax import Array

from eegjax.components import Component, parameters_of
from eegjax.errors import UserError

_INJECTED_STATES = (optax.InjectStatefulHyperparamsState, optax.InjectHyperparamsState)


def adam(
    learning_rate: Array,
    *,
    clip_norm: float | None = None,
    weight_decay: float = 0.0,
    b1: float = 0.9,
    b2: float = 0.999,
    eps: float = 1e-8,
) -> optax.GradientTransformation:
    """Returns Adam with decoupled weight decay."""
    return _on_flat_vector(optax.scale_by_adam(b1, b2, eps), learning_rate, clip_norm, weight_decay)


def sgd(
    learning_rate: Array, *, clip_norm: float | None = None, weight_decay: float = 0.0, momentum: float = 0.9
) -> optax.GradientTransformation:
    """Returns stochastic gradient descent with momentum and decoupled weight decay."""
    return _on_flat_vector(optax.trace(momentum), learning_rate, clip_norm, weight_decay)


def _on_flat_vector(
    direction: optax.GradientTransformation, learning_rate: Array, clip_norm: float | None, weight_decay: float
) -> optax.GradientTransformation:
    """Runs an optimiser on all parameters as one vector, which takes a few kernels in all and not a few a layer."""
    clip = optax.clip_by_global_norm(clip_norm) if clip_norm else optax.identity()
    decay = optax.add_decayed_weights(weight_decay) if weight_decay else optax.identity()
    return optax.chain(optax.flatten(optax.chain(clip, direction, decay)), optax.scale(-learning_rate))


BUILT_IN = {"adam": adam, "sgd": sgd}


def is_made(optimizer: Any) -> bool:
    """Returns whether a value is an optimiser, and not a function or class that makes one."""
    return hasattr(optimizer, "init") and hasattr(optimizer, "update") and not isinstance(optimizer, type)


def optimizer_factory(optimizer: Any, name: str) -> Any:
    """Returns a function that makes the optimiser. `name` is the argument or config key that gave it."""
    if is_made(optimizer):
        return lambda: optimizer
    if getattr(optimizer, "__name__", "").startswith("scale_by_"):
        raise UserError(f"{name} is {optimizer.__name__}, a piece of an optimiser that ascends the loss by itself.")
    first = next(iter(parameters_of(optimizer)), None) if callable(optimizer) else None
    if first in ("lr", "rate", "step_size"):
        raise UserError(f"{name} takes '{first}'. Call that argument learning_rate, as optax does.")
    return optimizer


class _WithSlowParams(NamedTuple):
    """The state of `optax.lookahead`, which keeps a second copy of the parameters."""

    state: Any
    slow: Any


@dataclasses.dataclass(frozen=True, kw_only=True)
class Optimizer:
    """An optax optimiser with the clipping, weight decay and frozen parameters that a config asks for.

    The optimiser is built anew in each step, with that step's learning rate as a traced number. So one compiled
    program serves every schedule.
    """

    make: Component = Component.of(adam)  # noqa: RUF009 (a Component is frozen)
    clip_norm: float | None = None
    weight_decay: float | None = None  # None leaves the optimiser's own default in force
    freeze: tuple[str, ...] = ()  # patterns of parameter paths

    @property
    def has_own_rate(self) -> bool:
        """Whether the optimiser comes with a learning rate, so that a schedule can only scale its updates."""
        return not self.make.takes("learning_rate")

    @property
    def adds_weight_decay(self) -> bool:
        """Whether this wrapper applies the weight decay, because the optimiser has no argument for it."""
        return bool(self.weight_decay) and not self.make.takes("weight_decay")

    def transformation(self, rate: Array) -> Any:
        """Builds the optax optimiser for one learning rate."""
        settings = {"clip_norm": self.clip_norm, "weight_decay": self.weight_decay}
        given = {name: value for name, value in settings.items() if value is not None}
        return self.make(learning_rate=rate, **given)

    def init(self, params: Any, peak_rate: Array) -> Any:
        """Returns the optimiser's state before the first step."""
        return _initial_state(self.transformation(peak_rate), params)

    def step(
        self,
        params: Any,
        state: Any,
        grads: Any,
        *,
        rate: Array,
        peak_rate: Array,
        loss: Array,
        loss_fn: Callable[[Any], Array],
    ) -> tuple[Any, Any]:
        """Applies one update, and returns the new parameters and state.

        `loss` is this step's loss, and `loss_fn` computes it for other parameters. Line searches need both.
        """
        optimizer = self.transformation(rate)
        grads = self._where_frozen(optax.tree.zeros_like(grads), grads)
        if self.clip_norm and not self.make.takes("clip_norm"):
            grads, _ = optax.clip_by_global_norm(self.clip_norm).update(grads, optax.EmptyState())

        # Only the hyperparameters of this fresh state are used. The compiler drops the rest.
        new_state = _with_current_hyperparameters(state, _initial_state(optimizer, params))

        extra_arguments: dict[str, Any] = {"value": loss, "grad": grads, "value_fn": loss_fn}
        if find_states(state, optax.contrib.SAMState):
            extra_arguments["grad_fn"] = lambda params, _: jax.grad(loss_fn)(params)
        if find_states(state, optax.contrib.HutchinsonState):
            extra_arguments["obj_fn"] = loss_fn
        updates, new_state = _update(optimizer, grads, new_state, params, extra_arguments)

        if self.has_own_rate:
            updates = optax.tree.scale(rate / peak_rate, updates)
        if self.weight_decay and self.adds_weight_decay:
            # An optimiser that accumulates gradients returns zeros between its updates, and must not decay then.
            did_update = optax.tree.norm(updates, ord="inf") > 0
            updates = optax.tree.add_scale(updates, -rate * self.weight_decay * did_update, params)
        new_params = self._where_frozen(params, optax.apply_updates(params, updates))
        return new_params, new_state

    def test_params(self, params: Any, state: Any) -> Any:
        """Returns the parameters to validate and test with. Most optimisers train those same parameters."""
        test_params = state.slow if isinstance(state, _WithSlowParams) else params
        for sam in find_states(state, optax.contrib.SAMState):
            # In the middle of its period, SAM has moved the parameters uphill on purpose.
            if sam.cache is not None:
                test_params = optax.tree.where(sam.steps_since_sync > 0, sam.cache, test_params)
        for schedule_free in schedule_free_states(state):
            test_params = _evaluation_params(schedule_free, test_params)
        return self._where_frozen(params, test_params)

    def _where_frozen(self, if_frozen: Any, otherwise: Any) -> Any:
        """Takes each frozen parameter from the first pytree, and each other parameter from the second."""

        def choose(path: Any, frozen_leaf: Any, other_leaf: Any) -> Any:
            is_frozen = any(matches(pattern, _path_text(path)) for pattern in self.freeze)
            return frozen_leaf if is_frozen else other_leaf

        return jax.tree.map_with_path(choose, if_frozen, otherwise)


def parameter_paths(params: Any) -> list[str]:
    """Returns the path of each parameter, such as "Dense_0/kernel"."""
    return [_path_text(path) for path, _ in jax.tree.leaves_with_path(params)]


def matches(pattern: str, path: str) -> bool:
    """Returns whether `pattern`, which may hold * and ?, names the parameter at `path` or a layer above it."""
    pattern = pattern.strip("/").removeprefix("params/")
    return fnmatch.fnmatchcase(path, pattern) or fnmatch.fnmatchcase(path, f"{pattern}/*")


def find_states(state: Any, kind: type | tuple[type, ...]) -> list[Any]:
    """Returns the states of one kind that a chained or wrapped optimiser's state contains."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def schedule_free_states(state: Any) -> list[Any]:
    """Returns the schedule-free states that lie only inside optax's own wrappers and chains.

    A wrapper of the user's own may have moved the parameters in any way, so the states inside it are left out.
    """
    if isinstance(state, optax.contrib.ScheduleFreeState):
        return [state]
    children = list(state.values()) if isinstance(state, dict) else state
    if not isinstance(children, tuple | list):
        return []
    is_from_optax = type(state).__module__.startswith("optax.") or isinstance(state, _WithSlowParams | dict)
    is_chain = type(state) is tuple and not any(hasattr(child, "dtype") for child in children)
    if not (is_from_optax or is_chain):
        return []
    return [found for child in children for found in schedule_free_states(child)]


def _evaluation_params(state: Any, params: Any) -> Any:
    """Applies `schedule_free_eval_params` to those parameters that a schedule-free optimiser trains."""

    def is_masked(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    def convert(z: Any, param: Array) -> Any:
        return param if is_masked(z) else optax.contrib.schedule_free_eval_params(state._replace(z=z), param)

    return jax.tree.map(convert, state.z, params, is_leaf=is_masked)


def _path_text(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="/")


def _initial_state(optimizer: Any, params: Any) -> Any:
    # The optimiser's functions are all that tells `optax.lookahead` from the others.
    if getattr(optimizer.init, "__qualname__", "").startswith("lookahead."):
        return _WithSlowParams(optimizer.init(optax.LookaheadParams.init_synced(params)), slow=params)
    return optimizer.init(params)


def _update(optimizer: Any, grads: Any, state: Any, params: Any, extra_arguments: dict[str, Any]) -> tuple[Any, Any]:
    """Calls the optimiser's `update` with the arguments that it takes."""
    if isinstance(optimizer, optax.MultiSteps):
        return optimizer.update(grads, state, params, **extra_arguments)
    update = optax.with_extra_args_support(optimizer).update
    parameters = inspect.signature(update).parameters
    if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values()):
        # Some optimisers, such as SAM, refuse the arguments that they do not use.
        extra_arguments = {name: value for name, value in extra_arguments.items() if name in parameters}
    if not isinstance(state, _WithSlowParams):
        return update(grads, state, params, **extra_arguments)
    both_params = optax.LookaheadParams(fast=params, slow=state.slow)
    updates, inner_state = update(grads, state.state, both_params, **extra_arguments)
    return updates.fast, _WithSlowParams(inner_state, slow=optax.apply_updates(state.slow, updates.slow))


def _with_current_hyperparameters(state: Any, fresh_state: Any) -> Any:
    """Puts this step's learning rate into the state of `optax.inject_hyperparams`, which reads it from there."""

    def is_injected(node: Any) -> bool:
        return isinstance(node, _INJECTED_STATES)

    def refresh(node: Any, fresh_node: Any) -> Any:
        if not is_injected(node):
            return node
        inner_state = _with_current_hyperparameters(node.inner_state, fresh_node.inner_state)
        return node._replace(hyperparams=fresh_node.hyperparams, inner_state=inner_state)

    return jax.tree.map(refresh, state, fresh_state, is_leaf=is_injected)
