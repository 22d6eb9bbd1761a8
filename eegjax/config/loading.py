"""Loading a config file and overriding its keys."""

import ast
import importlib
import math
import pkgutil
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from ml_collections import ConfigDict

from eegjax.config.checking import CALLABLES, TYPE_NAMES, flatten
from eegjax.config.imports import import_file
from eegjax.config.keys import KEYS
from eegjax.errors import UserError, suggestion

_BOOLEANS = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}


def load_config(name: str | Path, overrides: Mapping[str, Any] | None = None) -> ConfigDict:
    """Loads `ullah_p1dcnn`, `ullah_p1dcnn:paper` or `path/to/file.py[:variant]`.

    `overrides` maps dotted keys to values, or to their text as it would stand in a flag.
    """
    module, variant = config_module(str(name))
    variants = getattr(module, "VARIANTS", None)
    if variant and variants and variant not in variants:
        raise UserError(f"{name}: there is no variant '{variant}'. Choose from {', '.join(variants)}.")
    if variant and not module.get_config.__code__.co_argcount:
        raise UserError(f"{name}: its get_config() takes no variant. Leave out ':{variant}'.")
    config = module.get_config(variant) if variant else module.get_config()
    config.name = config.name or Path(module.__file__ or "run").stem
    overrides = overrides or {}
    if "adapt" in config.get("hooks", {}):
        _adapt(config, overrides)
    for key, value in sorted(overrides.items(), key=lambda item: not _names_callable(item[0])):
        _override(config, key, value)
    if "train.epochs" in overrides and "train.steps" not in overrides:
        config.train.steps = None
    return config


def config_module(name: str) -> tuple[ModuleType, str]:
    """The config file that `name` points to, and the variant after its colon."""
    base, _, variant = name.rpartition(":")
    if not base or variant.endswith(".py"):
        base, variant = name, ""
    package = importlib.import_module("eegjax.experiments")
    built_in = [module.name for module in pkgutil.iter_modules(package.__path__) if module.name != "run"]
    if base in built_in:
        return importlib.import_module(f"eegjax.experiments.{base}"), variant
    if not Path(base).is_file():
        raise UserError(f"There is no config '{base}'. Give a .py file, or one of {', '.join(built_in)}.")
    module = import_file(Path(base).resolve())
    if not hasattr(module, "get_config"):
        raise UserError(f"{base} is not a config: it has no get_config().")
    return module, variant


def _adapt(config: ConfigDict, overrides: Mapping[str, Any]) -> None:
    """Lets a config pick its defaults for the kind of data that it will get."""
    from eegjax.data.catalog import is_continuous

    for key in {"data.dataset", "data.path"} & set(overrides):
        _override(config, key, overrides[key])
    config.hooks.adapt(config, is_continuous(config.data.dataset, config.data.path))


def _names_callable(path: str) -> bool:
    section, _, name = path.partition(".")
    return CALLABLES.get(section) == name


def _override(config: ConfigDict, path: str, value: Any) -> None:
    section, _, name = path.rpartition(".")
    known = [key for key in flatten(config) if not key.startswith(("hooks.", "paper."))]
    if path not in known and section not in CALLABLES:
        raise UserError(f"There is no config key {path}.{suggestion(path, known)} docs/config.md lists them.")
    current = config[path] if path in known else None
    value = _converted(path, value, KEYS[path].type if path in KEYS else type(current))
    if _names_callable(path) and value != config[path]:
        # The old arguments belong to the old class or function.
        config[section] = ConfigDict({name: value})
    elif path in KEYS:
        config.update_from_flattened_dict({path: value})
    else:
        with config.ignore_type():
            config[section][name] = value


def _converted(path: str, value: Any, kind: type) -> Any:
    if isinstance(value, Path):
        value = str(value)
    if value is None or value in ("None", "null"):
        return () if kind is tuple else None
    try:
        if kind is tuple:
            if isinstance(value, str):
                value = _words(value) if path in KEYS else _literal(value)
            return tuple(value) if isinstance(value, list | tuple) else (value,)
        if kind is bool:
            return _BOOLEANS[str(value).lower()]
        if kind in (int, float):
            number = float(value)
            if not math.isfinite(number) or (kind is int and not number.is_integer()):
                raise ValueError(value)
            return kind(number)
    except (ValueError, KeyError, TypeError) as error:
        raise UserError(f"{path} must be {TYPE_NAMES[kind]}, not '{value}'.") from error
    if kind is str:
        return str(value)
    return _literal(value) if isinstance(value, str) else value


def _words(text: str) -> list[str]:
    return [word.strip(" '\"") for word in text.strip("()[]").split(",") if word.strip()]


def _literal(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return _BOOLEANS.get(text.lower(), text)
