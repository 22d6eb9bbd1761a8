"""The model, loss and other parts that a config names. The built-in ones are bound as a user's are."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import optax
from ml_collections import ConfigDict

from eegjax.config.binding import Contract, Named, arguments_of, as_factory, bind, find_target
from eegjax.config.code import Code
from eegjax.config.keys import ARGUMENTS_OF, KEYS
from eegjax.config.suggestions import key_suggestion
from eegjax.errors import UserError
from eegjax.evaluation.metrics import METRICS
from eegjax.parts import Part, parameters_of
from eegjax.preprocessing import mixup
from eegjax.training import cross_entropy, focal_loss, networks, objective, optimizers, schedules
from eegjax.training.expectations import description

_CONTRACTS = {
    "model.module": Contract(supplied=networks.SUPPLIED, defaults=networks.DEFAULTS),
    "features.function": Contract(leading=("x",), supplied=("fs",)),
    "loss.function": Contract(
        leading=("logits", "labels"),
        supplied=objective.OFFERED,
        built_in={"cross_entropy": cross_entropy, "focal": focal_loss},
    ),
    "augment.function": Contract(leading=("key", "x"), supplied=("fs", "num_classes"), built_in={"mixup": mixup}),
    "train.optimizer": Contract(supplied=("learning_rate",), built_in=optimizers.BUILT_IN),
    "train.schedule": Contract(defaults=schedules.OFFERED, built_in=schedules.BUILT_IN),
    "eval.extra_metrics": Contract(leading=("labels", "probabilities")),
}


@dataclasses.dataclass(frozen=True)
class Parts:
    named: Mapping[str, Named]  # by key; a metric under `eval.extra_metrics.NAME`
    schedule_takes_step: bool

    def get(self, key: str) -> Part | None:
        return self.named[key].part if key in self.named else None

    def __getitem__(self, key: str) -> Part:
        return self.named[key].part

    @property
    def metrics(self) -> dict[str, Part]:
        prefix = "eval.extra_metrics."
        return {key.removeprefix(prefix): each.part for key, each in self.named.items() if key.startswith(prefix)}

    @property
    def code(self) -> dict[str, Code]:
        """Of the parts that no library exports."""
        return {key: each.code for key, each in self.named.items() if each.code}


def parts_of(config: ConfigDict) -> Parts:
    """Imports and checks them. This needs no data."""
    named, schedule_takes_step = {}, False
    for key, contract in _CONTRACTS.items():
        value, arguments = config[key], arguments_of(config, key)
        if value is None or (isinstance(value, tuple) and not value):
            _refuse_arguments(key, arguments, "is not set")
        elif key == "eval.extra_metrics":
            named.update(_metrics(value, arguments, contract))
        else:
            target, contract = _in_its_form(key, find_target(key, value, contract.built_in), arguments, contract)
            named[key] = bind(key, value, target, arguments, contract)
            schedule_takes_step |= contract.leading == ("step",)
    parts = Parts(named, schedule_takes_step)
    names = [*METRICS, *parts.metrics]
    for key, choices in (("eval.metric", names), ("train.monitor", ["loss", *names])):
        if config[key] not in choices:
            raise UserError(f"{key} is '{config[key]}'. Choose from {', '.join(choices)}.")
    return parts


def metric_value(metric: Part, labels: np.ndarray, probabilities: np.ndarray) -> float:
    contract = f"be a function from labels (n,) and probabilities (n, {probabilities.shape[1]}) to one number"
    with metric.expected_to(contract):
        value = metric(labels, probabilities)
    if value is None or isinstance(value, tuple | list | dict | str) or np.ndim(value):
        raise UserError(f"{metric.label} must return one number, but it returned {description(value)}.")
    return float(value)


def rehearse_metrics(parts: Parts, classes: int) -> None:
    random = np.random.default_rng(0)
    for metric in parts.metrics.values():
        metric_value(metric, np.arange(8 * classes) % classes, random.dirichlet(np.ones(classes), 8 * classes))


def _in_its_form(key: str, target: Any, arguments: Mapping[str, Any], contract: Contract) -> tuple[Any, Contract]:
    """Several keys take more than one form of object."""
    if key == "train.optimizer" and isinstance(target, optax.GradientTransformation):
        _refuse_arguments(key, arguments, "is an optimiser that is made already")
        return (lambda: target), contract
    if key == "model.module":
        if "flax.nnx" in str(type(target).__mro__) and not isinstance(target, type):
            raise UserError(
                "model.module is an NNX module with weights. Give its class, so that each fold gets new ones."
            )
        return as_factory(target), contract
    names = list(parameters_of(target)) if callable(target) else []
    if key == "augment.function" and names[2:3] in (["labels"], ["y"]):
        return target, contract._replace(leading=("key", "x", "labels"))
    if key == "train.optimizer" and getattr(target, "__name__", "").startswith("scale_by_"):
        raise UserError(
            f"train.optimizer is {target.__name__}, a piece of an optimiser that ascends the loss by itself."
        )
    if key == "train.optimizer" and names and names[0] in ("lr", "rate", "step_size"):
        raise UserError(f"train.optimizer takes '{names[0]}'. Call that argument learning_rate, as optax does.")
    if key == "train.schedule" and names and names[0] not in (*schedules.OFFERED, *arguments):
        makes_one = getattr(target, "__qualname__", "").isidentifier() and "optax" in getattr(target, "__module__", "")
        return target, contract if makes_one else contract._replace(leading=("step",))
    return target, contract


def _metrics(values: tuple[Any, ...], arguments: Mapping[str, Any], contract: Contract) -> dict[str, Named]:
    """Each gets those of the arguments that it takes, and a name of its own."""
    key = "eval.extra_metrics"
    named: dict[str, Named] = {}
    for value in values:
        target = find_target(key, value, {})
        own = {name: each for name, each in arguments.items() if callable(target) and name in parameters_of(target)}
        stem = getattr(getattr(target, "func", target), "__name__", type(target).__name__).strip("<>")
        taken = [*METRICS, "loss", *(each.rpartition(".")[2] for each in named)]
        name = next(each for each in (stem, *(f"{stem}_{n}" for n in range(2, len(taken) + 2))) if each not in taken)
        named[f"{key}.{name}"] = bind(key, value, target, own, contract)
    used = {name for each in named.values() for name in each.part.parameters}
    _refuse_arguments(key, {name: None for name in arguments if name not in used}, "names no metric that takes it")
    return named


def _refuse_arguments(key: str, arguments: Mapping[str, Any], reason: str) -> None:
    for name in arguments:
        path = f"{ARGUMENTS_OF[key]}.{name}"
        raise UserError(f"There is no config key {path}, because {key} {reason}.{key_suggestion(path, KEYS)}")
