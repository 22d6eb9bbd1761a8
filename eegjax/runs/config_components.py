"""Importing and checking the model, loss and other components that a config names.

The built-in components take the same way as a user's own.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from ml_collections import ConfigDict

from eegjax.components import Component, parameters_of
from eegjax.config.keys import ARGUMENTS_OF, KEYS
from eegjax.config.suggestions import key_suggestion
from eegjax.errors import UserError
from eegjax.evaluation.metrics import METRIC_NAMES
from eegjax.evaluation.scoring import metric_name
from eegjax.learners import adapters, objective, optimizers, schedules
from eegjax.preprocessing import mixup
from eegjax.runs.arguments import Bound, Contract, arguments_of, bind, find_target
from eegjax.tasks import labeling
from eegjax.training.learner import Learner
from eegjax.usercode.snapshots import Code

_METRICS_KEY = "eval.extra_metrics"
_KEYS_WITH_OWN_LEARNER = ("labels.function", "learner.function", _METRICS_KEY)
_CONTRACTS = {
    "labels.function": Contract(
        leading=("record", "starts", "length"), supplied=labeling.OFFERED, built_in=labeling.BUILT_IN
    ),
    "learner.function": Contract(),
    "model.module": Contract(supplied=adapters.SUPPLIED, defaults=adapters.DEFAULTS),
    "features.function": Contract(leading=("x",), supplied=("fs",)),
    "loss.function": Contract(
        leading=("logits", "labels"),
        supplied=objective.OFFERED,
        built_in=objective.LOSSES,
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
    evaluators: Sequence[Component] = ()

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


def load_components(config: ConfigDict) -> Components:
    """Imports and checks all components of a config. This needs no data."""
    bound = {}
    for key, contract in _CONTRACTS.items():
        if config.learner.function is not None and key not in _KEYS_WITH_OWN_LEARNER:
            continue
        value = config[key]
        arguments = arguments_of(config, key)
        if value is None or (isinstance(value, tuple) and not value):
            _refuse_arguments(key, arguments, "is not set")
        elif key == _METRICS_KEY:
            bound.update(_bind_metrics(value, arguments, contract))
        else:
            found = find_target(key, value, contract.built_in)
            target, contract = _normalize(key, found, arguments, contract)
            bound[key] = bind(key, value, target, arguments, contract, made=None if callable(found) else found)
    components = Components(bound, load_evaluators(config.eval.evaluators))

    metric_names = [*METRIC_NAMES, *components.metrics]
    for key, choices in (("eval.metric", metric_names), ("train.monitor", ["loss", *metric_names])):
        if config[key] not in choices:
            raise UserError(f"{key} is '{config[key]}'. Choose from {', '.join(choices)}.")
    return components


def load_evaluators(values: Sequence[Any]) -> list[Component]:
    """Imports the user's evaluators. They run anew whenever a run is scored, so a folder need not keep their code."""
    evaluators = []
    for value in [values] if callable(values) or isinstance(values, str) else values:
        target = find_target("eval.evaluators", value, {})
        if not callable(target) or not parameters_of(target):
            raise UserError(f"An evaluator must be a function of the predictions, and {value!r:.60} is none.")
        evaluators.append(Component.of(target))
    return evaluators


def load_label_function(config: ConfigDict) -> Component | None:
    """Imports and checks only the label function, which is all that cutting the data into folds needs."""
    key = "labels.function"
    contract = _CONTRACTS[key]
    if config[key] is None:
        _refuse_arguments(key, arguments_of(config, key), "is not set")
        return None
    target = find_target(key, config[key], contract.built_in)
    return bind(key, config[key], target, arguments_of(config, key), contract).component


def _normalize(key: str, target: Any, arguments: Mapping[str, Any], contract: Contract) -> tuple[Any, Contract]:
    """Returns a callable for `target`, and the contract to call it by. Several keys accept more than one kind."""
    parameters = list(parameters_of(target)) if callable(target) else []
    if key == "learner.function" and isinstance(target, Learner):
        _refuse_arguments(key, arguments, "is a learner that is made already")
        return (lambda: target), contract
    if key == "model.module":
        return adapters.module_factory(target, key), contract
    if key == "train.optimizer":
        if optimizers.is_made(target):
            _refuse_arguments(key, arguments, "is an optimiser that is made already")
        return optimizers.optimizer_factory(target, key), contract
    if key == "augment.function" and parameters[2:3] in (["labels"], ["y"]):
        return target, contract._replace(leading=("key", "x", "labels"))
    if key == "train.schedule" and schedules.takes_step(target, arguments):
        return target, contract._replace(leading=("step",))
    return target, contract


def _bind_metrics(values: tuple[Any, ...], arguments: Mapping[str, Any], contract: Contract) -> dict[str, Bound]:
    """Gives each of the user's metrics a unique name, and those of the arguments that it takes."""
    bound: dict[str, Bound] = {}
    taken: set[str] = set()
    for value in values:
        target = find_target(_METRICS_KEY, value, {})
        parameters = parameters_of(target) if callable(target) else {}
        own_arguments = {name: argument for name, argument in arguments.items() if name in parameters}
        name = metric_name(target, taken)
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
