"""From the keys that name a class or function, and those that hold its arguments, to checked parts."""

import dataclasses
import functools
import inspect
import re
import typing
from collections.abc import Mapping
from types import UnionType
from typing import Any, NamedTuple

import numpy as np
from ml_collections import ConfigDict

from eegjax.config.code import Code
from eegjax.config.fingerprints import is_library_name
from eegjax.config.imports import import_object
from eegjax.config.keys import ARGUMENTS_OF, KEYS
from eegjax.config.names import is_plain, name_of
from eegjax.config.suggestions import key_suggestion
from eegjax.errors import UserError, suggestion
from eegjax.parts import Part, frozen, parameters_of


class Contract(NamedTuple):
    """How a kind of part is called."""

    leading: tuple[str, ...] = ()  # passed by position
    supplied: tuple[str, ...] = ()  # passed by name if it asks, and so not keys
    defaults: tuple[str, ...] = ()  # passed by name if it has no other value for them
    built_in: Mapping[str, Any] = {}  # by their short names


class Named(NamedTuple):
    """A part, and what is stored about it."""

    part: Part
    name: str
    code: Code | None  # None for what a library exports


def arguments_of(config: ConfigDict, key: str) -> dict[str, Any]:
    section = ARGUMENTS_OF[key]
    values = config[section].to_dict()
    return {name: value for name, value in values.items() if f"{section}.{name}" not in KEYS}


def find_target(key: str, value: Any, built_in: Mapping[str, Any]) -> Any:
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


def bind(key: str, value: Any, target: Any, arguments: Mapping[str, Any], contract: Contract) -> Named:
    """`target`, which is what the config's `value` stands for, with `arguments` checked against its signature."""
    name = value if isinstance(value, str) else name_of(value)
    label = f"{key} ({name})"
    if not callable(target):
        raise UserError(f"{label} must be a function or a class, not {type(target).__name__}.")
    _check_signature(key, label, target, arguments, contract)
    # What JSON cannot hold is stored as part of the code.
    objects = {argument: each for argument, each in arguments.items() if not is_plain(each)}
    rest = {argument: each for argument, each in arguments.items() if argument not in objects}
    if key in ("model.module", "features.function"):
        rest = {argument: frozen(each) for argument, each in rest.items()}
    if objects:
        target = functools.partial(target, **objects)
    code = None if is_library_name(target) else Code.of(name, target)
    # No fingerprint sees all that code can depend on, so the user's own is always compiled anew.
    identity = object() if code else (target, frozen(rest))
    return Named(Part(target=target, arguments=rest, label=label, identity=identity), name, code)


def as_factory(module: Any) -> Any:
    """An instance of a dataclass, such as a Linen module, as its class with those fields."""
    if isinstance(module, type) or not dataclasses.is_dataclass(module):
        return module
    fields = [field.name for field in dataclasses.fields(module) if field.name not in ("parent", "name")]
    kind: Any = type(module)
    return functools.partial(kind, **{name: getattr(module, name) for name in fields})


def _check_signature(key: str, label: str, target: Any, given: Mapping[str, Any], contract: Contract) -> None:
    section, parameters = ARGUMENTS_OF[key], list(parameters_of(target).values())
    positional = [each for each in parameters if each.kind < each.VAR_POSITIONAL]
    if len(positional) < len(contract.leading) and not any(each.kind is each.VAR_POSITIONAL for each in parameters):
        takes = ", ".join(each.name for each in parameters)
        raise UserError(f"{label} must take ({', '.join(contract.leading)}), but it takes ({takes}).")
    hidden = {each.name for each in positional[: len(contract.leading)]} | set(contract.supplied)
    if key == "model.module":
        hidden |= {"parent", "name"}
    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    free = {each.name: each for each in parameters if each.name not in hidden and each.kind not in variadic}
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters)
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
    """Checks against annotations that are plain types, or unions of them."""
    kinds = typing.get_args(annotation) if isinstance(annotation, UnionType) else (annotation,)
    if is_plain(value) and all(kind in (int, float, bool, str, type(None)) for kind in kinds):
        accepted = (*kinds, int) if float in kinds or bool in kinds else kinds
        if not isinstance(value.item() if isinstance(value, np.generic) else value, accepted):
            raise UserError(f"{key} must be {getattr(annotation, '__name__', annotation)}, not '{value}'.")
