"""Loading a config file."""

import importlib
import pkgutil
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from eegjax.config.overrides import apply_overrides
from eegjax.config.unused_keys import remember_as_defaults
from eegjax.config.validation import editable
from eegjax.errors import UserError
from eegjax.usercode.imports import import_file

_DATA_KEYS = ("data.dataset", "data.path", "data.sources", "data.fs")


class DataKind(NamedTuple):
    """What a config may know of its data when it chooses its defaults."""

    continuous: bool  # whether the data has seizure events, and not one label for each record
    clip_samples: int | None = None  # the length that nearly all labelled records have at least, if that is known


def read_config(name: str, overrides: Mapping[str, Any], kind_of_data: Callable[[ConfigDict], DataKind]) -> ConfigDict:
    """Loads the config `name` and applies `overrides`.

    A config may choose its defaults by the kind of data, which `kind_of_data` finds from the data keys.
    """
    module, variant = config_module(name)
    variants = getattr(module, "VARIANTS", None)
    if variant and variants and variant not in variants:
        raise UserError(f"{name}: there is no variant '{variant}'. Choose from {', '.join(variants)}.")
    if variant and not module.get_config.__code__.co_argcount:
        raise UserError(f"{name}: its get_config() takes no variant. Leave out ':{variant}'.")
    given = module.get_config(variant) if variant else module.get_config()
    config = editable(given)
    config.name = config.get("name") or Path(module.__file__ or "run").stem
    if "adapt" in config.get("hooks", {}):
        data_keys = {key: overrides[key] for key in _DATA_KEYS if key in overrides}
        with_data = editable(config)
        apply_overrides(with_data, data_keys)
        if not module.__name__.startswith("eegjax."):
            # A user's hook may look at the data keys.
            config = with_data
        kind = kind_of_data(with_data)
        config.hooks.adapt(config, kind.continuous)
        # A user who sets the piece or the unit has chosen the windows for this data.
        sets_windows = "window.piece" in overrides or "window.unit" in overrides
        if kind.clip_samples and "adapt_to_clips" in config.hooks and not sets_windows:
            config.hooks.adapt_to_clips(config, kind.clip_samples)
    if module.__name__.startswith("eegjax."):
        remember_as_defaults(config)
    elif "hooks" in config:
        config.hooks.file = module.__file__
        if "defaults" not in config.hooks and isinstance(config.model.module, str):
            # The file does not start from a built-in config, so its name is that of its own model.
            config.hooks.model = config.model.module
    apply_overrides(config, overrides)
    return config.lock() if given.is_locked else config


def config_module(name: str) -> tuple[ModuleType, str]:
    """Imports the config file that `name` refers to. Returns it, and the variant after the colon in `name`."""
    base, _, variant = name.rpartition(":")
    if not base or variant.endswith(".py"):
        base, variant = name, ""
    package = importlib.import_module("eegjax.experiments")
    built_in = [
        module.name for module in pkgutil.iter_modules(package.__path__) if module.name not in ("run", "papers")
    ]
    if base in built_in:
        return importlib.import_module(f"eegjax.experiments.{base}"), variant
    if not Path(base).expanduser().is_file():
        raise UserError(f"There is no config '{base}'. Give a .py file, or one of {', '.join(built_in)}.")
    module = import_file(Path(base).expanduser().resolve())
    if not hasattr(module, "get_config"):
        raise UserError(f"{base} is not a config: it has no get_config().")
    return module, variant
