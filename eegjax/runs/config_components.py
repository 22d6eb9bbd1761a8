"""Importing and checking the model, loss and other components that a config names.

The built-in components take the same way as a user's own.
"""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict

from eegjax.components import Component, parameters_of
from eegjax.config.keys import ARGUMENTS_OF, KEYS
from eegjax.config.suggestions import key_suggestion
from eegjax.errors import UserError
from eegjax.evaluation.metrics import METRIC_NAMES, METRICS
from eegjax.learners import adapters, objective, optimizers, schedules
from eegjax.preprocessing import mixup
from eegjax.runs.arguments import Bound, Contract, arguments_of, as_factory, bind, find_target
from eegjax.tasks import labeling
from eegjax.training import cross_entropy, focal_loss
from eegjax.usercode.snapshots import Code

_METRICS_KEY = "eval.extra_metrics"
_CONTRACTS = {
    "labels.function": Contract(
        leading=("record", "starts", "length"), supplied=labeling.OFFERED, built_in=labeling.BUILT_IN
    ),
    "model.module": Contract(supplied=adapters.SUPPLIED, defaults=adapters.DEFAULTS),
    "features.function": Contract(leading=("x",), supplied=("fs",)),
    "loss.function": Contract(
        leading=("logits", "labels"),
        supplied=objective.OFFERED,
        built_in={"cross_entropy": cross_entropy, "focal": focal_loss},
    ),
    "augment.function": Contract(leading=("key", "x"), supplied=("fs", "num_classes"), built_in={"mixup": mixup}),
    "train.optimizer": Contract(supplied=("learning_rate",), built_in=optimizers.BUILT_IN),
    "train.schedule": Contract(defaults=schedules.OFFERED, built_in=schedules.BUILT_IN),
    _METRICS_KEY: Contract(leading=("labels", "probabilities")),
}


@dataclasses.dataclass(frozen=True)
class Components:
    """A config's components, by their keys. Each of the user's metrics is under `eval.extra_metrics.NAME`."""

    bound: Mapping[str, Bound]
    schedule_takes_step: bool  # True if the schedule maps a step to its rate. False if it returns such a function.

    def get(self, key: str) -> Component | None:
        return self.bound[key].component if key in self.bound else None

    def __getitem__(self, key: str) -> Component:
        return self.bound[key].component

    @property
    def metrics(self) -> dict[str, Component]:
        """The user's own metrics, by their names."""
        prefix = f"{_METRICS_KEY}."
        return {key.removeprefix(prefix): self[key] for key in self.bound if key.startswith(prefix)}

    @property
    def code(self) -> dict[str, Code]:
        """The records of the user's own code, by key."""
        return {key: bound.code for key, bound in self.bound.items() if bound.code}

    def accept_own_changes(self) -> None:
        """Notes that the user's code has run. Whatever it did to itself, such as filling a cache, is no edit."""
        for code in self.code.values():
            code.accept_own_changes()


def load_components(config: ConfigDict) -> Components:
    """Imports and checks all components of a config. This needs no data."""
    bound = {}
    schedule_takes_step = False
    for key, contract in _CONTRACTS.items():
        value = config[key]
        arguments = arguments_of(config, key)
        if value is None or (isinstance(value, tuple) and not value):
            _refuse_arguments(key, arguments, "is not set")
        elif key == _METRICS_KEY:
            bound.update(_bind_metrics(value, arguments, contract))
        else:
            target, contract = _normalize(key, find_target(key, value, contract.built_in), arguments, contract)
            bound[key] = bind(key, value, target, arguments, contract)
            if contract.leading == ("step",):
                schedule_takes_step = True
    components = Components(bound, schedule_takes_step)

    metric_names = [*METRIC_NAMES, *components.metrics]
    for key, choices in (("eval.metric", metric_names), ("train.monitor", ["loss", *metric_names])):
        if config[key] not in choices:
            raise UserError(f"{key} is '{config[key]}'. Choose from {', '.join(choices)}.")
    return components


def load_label_function(config: ConfigDict) -> Component:
    """Imports and checks only the label function, which is all that cutting the data into folds needs."""
    key = "labels.function"
    contract = _CONTRACTS[key]
    target = find_target(key, config[key], contract.built_in)
    return bind(key, config[key], target, arguments_of(config, key), contract).component


def _normalize(key: str, target: Any, arguments: Mapping[str, Any], contract: Contract) -> tuple[Any, Contract]:
    """Returns a callable for `target`, and the contract to call it by. Several keys accept more than one kind."""
    parameters = list(parameters_of(target)) if callable(target) else []
    if key == "model.module":
        # The text is searched so that NNX, which is slow to import, is imported only by those who use it.
        if "flax.nnx" in str(type(target).__mro__) and not isinstance(target, type):
            raise UserError(
                "model.module is an NNX module with weights. Give its class, so that each fold gets new ones."
            )
        return as_factory(target), contract
    if key == "train.optimizer":
        return _optimizer_factory(target, parameters, arguments), contract
    if key == "augment.function" and parameters[2:3] in (["labels"], ["y"]):
        return target, contract._replace(leading=("key", "x", "labels"))
    if key == "train.schedule" and parameters and parameters[0] not in (*schedules.OFFERED, *arguments):
        is_optax_factory = getattr(target, "__qualname__", "").isidentifier() and "optax" in getattr(
            target, "__module__", ""
        )
        if not is_optax_factory:
            return target, contract._replace(leading=("step",))
    return target, contract


def _optimizer_factory(target: Any, parameters: list[str], arguments: Mapping[str, Any]) -> Any:
    """Returns a function that makes the optimiser."""
    if hasattr(target, "init") and hasattr(target, "update") and not isinstance(target, type):
        _refuse_arguments("train.optimizer", arguments, "is an optimiser that is made already")
        return lambda: target
    if getattr(target, "__name__", "").startswith("scale_by_"):
        raise UserError(
            f"train.optimizer is {target.__name__}, a piece of an optimiser that ascends the loss by itself."
        )
    if parameters and parameters[0] in ("lr", "rate", "step_size"):
        raise UserError(f"train.optimizer takes '{parameters[0]}'. Call that argument learning_rate, as optax does.")
    return target


def _bind_metrics(values: tuple[Any, ...], arguments: Mapping[str, Any], contract: Contract) -> dict[str, Bound]:
    """Gives each of the user's metrics a unique name, and those of the arguments that it takes."""
    bound: dict[str, Bound] = {}
    taken = {*METRICS, "loss"}
    for value in values:
        target = find_target(_METRICS_KEY, value, {})
        parameters = parameters_of(target) if callable(target) else {}
        own_arguments = {name: argument for name, argument in arguments.items() if name in parameters}
        stem = getattr(getattr(target, "func", target), "__name__", type(target).__name__).strip("<>")
        candidates = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
        name = next(candidate for candidate in candidates if candidate not in taken)
        taken.add(name)
        bound[f"{_METRICS_KEY}.{name}"] = bind(_METRICS_KEY, value, target, own_arguments, contract)
    used = {name for metric in bound.values() for name in metric.component.parameters}
    unused = {name: argument for name, argument in arguments.items() if name not in used}
    _refuse_arguments(_METRICS_KEY, unused, "names no metric that takes it")
    return bound


def _refuse_arguments(key: str, arguments: Mapping[str, Any], reason: str) -> None:
    for name in arguments:
        path = f"{ARGUMENTS_OF[key]}.{name}"
        raise UserError(f"There is no config key {path}, because {key} {reason}.{key_suggestion(path, KEYS)}")
