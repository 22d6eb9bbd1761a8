"""Setting a config's keys, from values or from the text of command-line flags."""

import ast
import collections
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ml_collections import ConfigDict, config_dict

from eegjax.components import parameters_of
from eegjax.config.comparison import flatten
from eegjax.config.keys import ARGUMENTS_OF, KEYS, TYPE_NAMES, owner_of
from eegjax.config.suggestions import key_suggestion
from eegjax.errors import UserError
from eegjax.usercode.imports import import_object

_BOOLEANS = {"true": True, "t": True, "1": True, "yes": True, "false": False, "f": False, "0": False, "no": False}
_ITEM = re.compile(r"(.+)\[(-?\d+)\]")


class Switch(NamedTuple):
    """A flag without a value: --config.KEY or --noconfig.KEY. Only a boolean key can take it."""

    on: bool


def apply_overrides(config: ConfigDict, overrides: Mapping[str, Any]) -> None:
    """Sets each dotted key of `overrides` in `config`."""
    # Naming another class or function drops the old one's arguments, so those keys are applied first.
    for path in sorted(overrides, key=lambda path: path not in ARGUMENTS_OF):
        override(config, path, overrides[path])
    if "train.epochs" in overrides and "train.steps" not in overrides:
        config.train.steps = None


def override(config: ConfigDict, path: str, value: Any) -> None:
    """Sets one dotted key, or one item of a list such as `augment.noise[0]`, after converting the value."""
    known = [key for key in flatten(config) if not key.startswith(("hooks.", "paper."))]
    if item := _ITEM.fullmatch(path):
        path, value = item[1], _with_item(config, item[1], int(item[2]), value, known)
    owner = owner_of(path)
    if path not in known and not (owner and _may_be_argument(config, owner, path)):
        raise UserError(f"There is no config key {path}.{key_suggestion(path, known)} docs/config.md lists them.")
    current = config[path] if path in known else None
    kind = KEYS[path].type if path in KEYS else type(current)
    if isinstance(value, Switch):
        if kind is not bool and not (owner and current is None and _is_boolean_argument(config[owner], path)):
            raise UserError(f"--config.{path} needs a value: write --config.{path}=VALUE.")
        value = value.on
    value = _convert(path, value, kind)
    section, _, name = path.rpartition(".")
    section_config = config[section] if section else config
    if path in ARGUMENTS_OF and value != current:
        arguments = config[ARGUMENTS_OF[path]]
        for argument in [each for each in arguments if f"{ARGUMENTS_OF[path]}.{each}" not in KEYS]:
            del arguments[argument]
        del section_config[name]
        section_config[name] = config_dict.FieldReference(value, kind)
    elif path in KEYS:
        section_config[name] = value
    else:
        with config.ignore_type():
            section_config[name] = value


def _may_be_argument(config: ConfigDict, owner: str, path: str) -> bool:
    """Returns whether an unknown key could be an argument of `owner`, and is not a misspelt fixed key.

    Arguments are checked against their function's signature later.
    """
    section = ARGUMENTS_OF[owner]
    if path.rpartition(".")[0] != section:
        return False
    fixed = [key for key in KEYS if key.rpartition(".")[0] == section and key != owner]
    return not (config[owner] == KEYS[owner].default and key_suggestion(path, fixed))


def _is_boolean_argument(function: Any, path: str) -> bool:
    if isinstance(function, str) and re.search("[.:]", function):
        function = import_object(function)
    parameter = parameters_of(function).get(path.rpartition(".")[2]) if callable(function) else None
    return parameter is not None and (isinstance(parameter.default, bool) or "bool" in str(parameter.annotation))


def _with_item(config: ConfigDict, path: str, index: int, value: Any, known: list[str]) -> tuple[Any, ...]:
    """Returns the list at `path` with one item replaced."""
    items = list(config[path]) if path in known and isinstance(config[path], tuple | list) else []
    if not -len(items) <= index < len(items) or isinstance(value, Switch):
        raise UserError(f"{path}[{index}] needs a list with such an item, and a value.")
    items[index] = _convert(f"{path}[{index}]", value, type(items[index]))
    return tuple(items)


def _convert(path: str, value: Any, kind: type) -> Any:
    """Converts a value, or its text, to the type of the key at `path`."""
    if isinstance(value, Path):
        value = str(value)
    if value is None or (isinstance(value, str) and value in ("None", "null")):
        return () if kind is tuple else None
    if kind is object or (callable(value) and path not in KEYS):
        return value
    try:
        if kind is tuple:
            return _to_tuple(path, value)
        if kind is bool:
            return _BOOLEANS[str(value).lower()]
        if kind in (int, float):
            number = float(value)
            if not math.isfinite(number) or (kind is int and not number.is_integer()):
                raise ValueError(value)
            return kind(number)
    except (ValueError, KeyError, TypeError) as error:
        raise UserError(f"{path} must be {TYPE_NAMES[kind]}, not '{value}'.") from error
    if kind is str and (path in KEYS or isinstance(value, int | float)):
        return str(value)
    if kind is str:
        return value
    value = _parse_literal(value) if isinstance(value, str) else value
    # A ConfigDict would turn a dict into a section, whose keys must be text.
    return (
        collections.UserDict(value)
        if isinstance(value, dict) and not all(isinstance(key, str) for key in value)
        else value
    )


def _to_tuple(path: str, value: Any) -> tuple[Any, ...]:
    if isinstance(value, str):
        literal = _parse_literal(value)
        quoted = isinstance(literal, tuple | list) and all(isinstance(item, str) for item in literal)
        value = literal if quoted or path not in KEYS else _split_list(value)
    if hasattr(value, "tolist"):
        value = value.tolist()
    items = tuple(value) if type(value) in (list, tuple, set, range) else (value,)
    # The items of a fixed key, such as subjects, are text even if they look like numbers.
    return tuple(item if callable(item) else str(item) for item in items) if path in KEYS else items


def _split_list(text: str) -> list[str]:
    if text[:1] + text[-1:] in ("()", "[]"):
        text = text[1:-1]
    return [word.strip(" '\"") for word in text.split(",") if word.strip()]


def _parse_literal(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return {"true": True, "yes": True, "false": False, "no": False}.get(text.lower(), text)
