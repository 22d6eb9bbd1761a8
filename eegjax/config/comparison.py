"""Converting a config to plain values, and finding the keys on which two configs differ."""

from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict

from eegjax.compat.names import stored_name
from eegjax.config.keys import KEYS
from eegjax.files import to_json_types
from eegjax.usercode.names import is_json_value, name_of

# These keys change no score, though some add an output. The data is compared by its fingerprint, not by its path.
_KEYS_WITHOUT_EFFECT_ON_SCORES = (
    "name",
    "data.path",
    "data.manifest",
    "data.sources",
    "train.final",
    "eval.robustness",
    "eval.evaluators",
    "train.devices_per_fold",
    "train.folds_per_device",
    "train.memory_gb",
    "train.steps_per_call",
    "train.checkpoint_seconds",
    "train.tensorboard",
)


def as_json_values(value: Any) -> Any:
    """Converts a config or value to the types that JSON has. Classes and functions become their names."""
    if isinstance(value, ConfigDict | Mapping):
        return {str(key): as_json_values(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return [as_json_values(item) for item in value]
    if isinstance(value, str):
        return stored_name(str(value))
    return to_json_types(value) if is_json_value(value) else name_of(value)


def flatten(config: ConfigDict | Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Returns a config as one dict from dotted keys to JSON values."""
    flat = {}
    for name, value in config.items():
        if isinstance(value, ConfigDict | Mapping):
            flat.update(flatten(value, f"{prefix}{name}."))
        else:
            flat[f"{prefix}{name}"] = as_json_values(value)
    return flat


def differing_keys(first: Mapping[str, Any], second: Mapping[str, Any]) -> list[str]:
    """Returns the keys on which two flattened configs differ in a way that can change a score."""
    # A key that an older run folder lacks had its default value then.
    defaults = {path: to_json_types(key.default) for path, key in KEYS.items()}
    first, second = {**defaults, **first}, {**defaults, **second}
    # An older run folder may also lack an option. If that option had an effect, it shows in the keys that it derives.
    new_options = {key for key in first.keys() ^ second.keys() if key.startswith("options.")}
    return [
        key
        for key in sorted({*first, *second})
        if first.get(key) != second.get(key)
        and key not in _KEYS_WITHOUT_EFFECT_ON_SCORES
        and key not in new_options
        and not key.startswith("paper.")
    ]
