"""A config as plain values, and the keys on which two differ."""

from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict

from eegjax.config.keys import KEYS
from eegjax.config.names import is_plain, name_of
from eegjax.files import plain

# Keys that change no result, though some add one. The data itself is compared by its fingerprint.
_INCIDENTAL = (
    "name",
    "data.path",
    "data.sources",
    "train.final",
    "eval.robustness",
    "train.folds_per_device",
    "train.memory_gb",
    "train.steps_per_call",
    "train.checkpoint_seconds",
    "train.tensorboard",
)


def described(value: Any) -> Any:
    """`value` in JSON's own types, with classes and functions by name."""
    if isinstance(value, ConfigDict | Mapping):
        return {str(key): described(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return [described(item) for item in value]
    return plain(value) if is_plain(value) else name_of(value)


def flatten(config: ConfigDict | Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for name, value in config.items():
        if isinstance(value, ConfigDict | Mapping):
            flat.update(flatten(value, f"{prefix}{name}."))
        else:
            flat[f"{prefix}{name}"] = described(value)
    return flat


def differing_keys(first: Mapping[str, Any], second: Mapping[str, Any]) -> list[str]:
    """The keys on which two flat configs differ in a way that can change a result."""
    # A key that an older run folder lacks stood at its default.
    defaults = {path: plain(key.default) for path, key in KEYS.items()}
    first, second = {**defaults, **first}, {**defaults, **second}
    return [
        key
        for key in sorted({*first, *second})
        if first.get(key) != second.get(key) and key not in _INCIDENTAL and not key.startswith("paper.")
    ]
