"""Binding a class or function to its arguments from a config, after checking them against its signature."""

import functools
import inspect
import re
import typing
from collections.abc import Callable, Mapping
from types import UnionType
from typing import Any, NamedTuple

import numpy as np
from ml_collections import ConfigDict

from eegjax.compat.defaults import is_new_argument
from eegjax.components import Component, frozen, parameters_of
from eegjax.config.keys import ARGUMENTS_OF, KEYS
from eegjax.config.suggestions import key_suggestion
from eegjax.errors import UserError, suggestion, warn
from eegjax.usercode.imports import import_object
from eegjax.usercode.names import is_json_value, is_library_name, name_of
from eegjax.usercode.snapshots import Code


class Contract(NamedTuple):
    """How eegjax calls one kind of component, such as a loss."""

    leading: tuple[str, ...] = ()  # the arguments that are passed by position
    supplied: tuple[str, ...] = ()  # values passed if it has such parameters; a config cannot set these
    defaults: tuple[str, ...] = ()  # values passed only if it has neither a default nor a key for them
    built_in: Mapping[str, Any] = {}  # the built-in choices, by their short names


class Bound(NamedTuple):
    """A component, and what a run folder stores about it."""

    component: Component
    name: str  # its import path, or else a description
    code: Code | None  # None for a class or function of a library whose version the run records


def arguments_of(config: ConfigDict, key: str) -> dict[str, Any]:
    """Returns the config's arguments for the class or function that `key` names."""
    section = ARGUMENTS_OF[key]
    values = config[section].to_dict()
    return {name: value for name, value in values.items() if f"{section}.{name}" not in KEYS}


def find_target(key: str, value: Any, built_in: Mapping[str, Any]) -> Any:
    """Returns the object that a config value stands for: a built-in name, an import path, or the object itself."""
    if not isinstance(value, str):
        return value
    if value in built_in:
        return built_in[value]
    if built_in and not re.search("[.:]", value):
        raise UserError(
            f"{key} is '{value}'. Choose from {', '.join(built_in)}, or give an import path: "
            f"package.module.name or file.py:name.{suggestion(value, built_in)}"
        )
    return import_object(value)


def bind(
    key: str, value: Any, target: Any, arguments: Mapping[str, Any], contract: Contract, *, made: Any = None
) -> Bound:
    """Checks `arguments` against the signature of `target`, which the config names as `value`, and binds them to it.

    `made` is the learner or optimiser that the config holds, if `target` only returns that.
    """
    name = value if isinstance(value, str) else name_of(value)
    label = f"{key} ({name})"
    if not callable(target):
        raise UserError(f"{label} must be a function or a class, not {type(target).__name__}.")
    if not is_library_name(target):
        arguments = _without_new_arguments(key, label, target, arguments)
    _check_signature(key, label, target, arguments, contract)
    arguments = _with_functions_imported(target, arguments)
    # An argument that JSON cannot hold, such as a function, is stored as part of the code.
    objects = {argument: item for argument, item in arguments.items() if not is_json_value(item)}
    rest = {argument: item for argument, item in arguments.items() if argument not in objects}
    if key in ("model.module", "features.function"):
        rest = {argument: frozen(item) for argument, item in rest.items()}
    if objects:
        target = functools.partial(target, **objects)
    code = None if is_library_name(target) else Code.of(name, target if made is None else made)
    # The user's own code may read a global that has changed since, so it is always compiled anew.
    identity = object() if code else (target, frozen(rest))
    return Bound(Component(target=target, arguments=rest, label=label, identity=identity), name, code)


def _with_functions_imported(target: Any, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Imports each text that is given for a parameter annotated as a function, such as an LSTM's cell."""
    parameters = parameters_of(target)
    functions = {name for name, each in parameters.items() if typing.get_origin(each.annotation) is Callable}
    return {
        name: import_object(value) if name in functions and isinstance(value, str) else value
        for name, value in arguments.items()
    }


def _without_new_arguments(key: str, label: str, target: Any, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Leaves out each argument that is new in a built-in config and that the user's own code does not take.

    That keeps code working which was written for an earlier release of the config.
    """
    parameters = parameters_of(target)
    if any(item.kind is item.VAR_KEYWORD for item in parameters.values()):
        return dict(arguments)
    kept = {}
    for name, value in arguments.items():
        path = f"{ARGUMENTS_OF[key]}.{name}"
        if is_new_argument(path, value) and name not in parameters:
            warn(f"{path} has no effect, because {label} has no such parameter.")
        else:
            kept[name] = value
    return kept


def _check_signature(key: str, label: str, target: Any, given: Mapping[str, Any], contract: Contract) -> None:
    """Refuses arguments that `target` does not take, and required parameters that nothing supplies."""
    section, parameters = ARGUMENTS_OF[key], list(parameters_of(target).values())
    positional = [item for item in parameters if item.kind < item.VAR_POSITIONAL]
    if len(positional) < len(contract.leading) and not any(item.kind is item.VAR_POSITIONAL for item in parameters):
        takes = ", ".join(item.name for item in parameters)
        raise UserError(f"{label} must take ({', '.join(contract.leading)}), but it takes ({takes}).")
    hidden = {item.name for item in positional[: len(contract.leading)]} | set(contract.supplied)
    if key == "model.module":
        hidden |= {"parent", "name"}
    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    free = {item.name: item for item in parameters if item.name not in hidden and item.kind not in variadic}
    takes_any = any(item.kind is item.VAR_KEYWORD for item in parameters)
    for name, value in given.items():
        if name in hidden or not (name in free or takes_any):
            hint = suggestion(name, free) or key_suggestion(f"{section}.{name}", KEYS)
            raise UserError(
                f"There is no config key {section}.{name}: {label} takes {', '.join(free) or 'no arguments'}.{hint}"
            )
        if name in free:
            _check_type(f"{section}.{name}", value, free[name].annotation)
    for name, parameter in free.items():
        if parameter.default is parameter.empty and name not in given and name not in contract.defaults:
            known = ", ".join([*contract.supplied, *contract.defaults])
            raise UserError(
                f"{label} needs a value for {section}.{name}."
                + (f" What it can ask for by name is {known}." if known else "")
            )


def _check_type(key: str, value: Any, annotation: Any) -> None:
    """Checks a value against an annotation, if that is a plain type or a union of plain types."""
    kinds = typing.get_args(annotation) if isinstance(annotation, UnionType) else (annotation,)
    if is_json_value(value) and all(kind in (int, float, bool, str, type(None)) for kind in kinds):
        accepted = (*kinds, int) if float in kinds or bool in kinds else kinds
        if not isinstance(value.item() if isinstance(value, np.generic) else value, accepted):
            raise UserError(f"{key} must be {getattr(annotation, '__name__', annotation)}, not '{value}'.")
