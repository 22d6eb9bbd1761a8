"""Finding a model, function or config from the name that a config gives it, and its arguments."""

import functools
import hashlib
import importlib
import importlib.util
import inspect
import sys
import typing
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType, UnionType
from typing import Any

from eegjax.errors import UserError, suggestion


@functools.cache
def import_file(path: Path) -> ModuleType:
    name = f"_eegjax_{path.stem}_{hashlib.sha256(bytes(path)).hexdigest()[:8]}"
    spec = importlib.util.spec_from_file_location(name, path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise UserError(f"{path} is not a Python file that exists.")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def import_object(name: str) -> Any:
    """Imports `package.module.Name` or `path/to/file.py:Name`."""
    home, _, attribute = name.rpartition(":" if ":" in name else ".")
    if not home:
        raise UserError(f"'{name}' is not an import path. Write package.module.Name or file.py:Name.")
    try:
        module = import_file(Path(home).resolve()) if home.endswith(".py") else importlib.import_module(home)
    except ModuleNotFoundError as error:
        raise UserError(
            f"Cannot import {name}: {error}. Put it on PYTHONPATH, or name it as path/to/file.py:{attribute}."
        ) from error
    if not hasattr(module, attribute):
        raise UserError(f"{home} has no '{attribute}'.{suggestion(attribute, dir(module))}")
    return getattr(module, attribute)


def anchored(name: str) -> str:
    """Makes the file in `file.py:Name` absolute, so that a trained model finds it from any folder."""
    home, _, attribute = name.rpartition(":")
    return f"{Path(home).resolve()}:{attribute}" if home.endswith(".py") else name


def bind(
    target: Any, section: str, given: Iterable[tuple[str, Any]], offered: dict[str, Any], skip: int
) -> dict[str, Any]:
    """The config's arguments for `target`, and those of `offered` that it takes.

    `skip` is the number of leading parameters that the caller fills itself.
    """
    parameters = list(inspect.signature(target).parameters.values())[skip:]
    names = [parameter.name for parameter in parameters if parameter.name not in ("parent", "name")]
    arguments = {name: value for name, value in offered.items() if name in names}
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
    for name, value in given:
        if name in offered or not (name in names or takes_any):
            choices = [choice for choice in names if choice not in offered]
            raise UserError(
                f"There is no config key {section}.{name}: {target.__name__} takes "
                f"{', '.join(choices) or 'no arguments'}.{suggestion(name, choices)}"
            )
        if name in names:
            _check_type(f"{section}.{name}", value, next(p.annotation for p in parameters if p.name == name))
        arguments[name] = value
    for parameter in parameters:
        required = parameter.default is parameter.empty and parameter.kind < parameter.VAR_POSITIONAL
        if required and parameter.name not in arguments:
            raise UserError(f"{target.__name__} needs a value for {section}.{parameter.name}.")
    return arguments


def _check_type(key: str, value: Any, annotation: Any) -> None:
    """Checks against annotations that are plain types, or unions of them."""
    kinds = typing.get_args(annotation) if isinstance(annotation, UnionType) else (annotation,)
    if all(kind in (int, float, bool, str, type(None)) for kind in kinds):
        accepted = (*kinds, int) if float in kinds or bool in kinds else kinds
        if not isinstance(value, accepted):
            raise UserError(f"{key} must be {getattr(annotation, '__name__', annotation)}, not '{value}'.")
