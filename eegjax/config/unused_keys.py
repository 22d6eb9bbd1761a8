"""Finding the keys that a user has set, so that any which has no effect can be reported by name."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from ml_collections import ConfigDict

from eegjax.config.comparison import flatten
from eegjax.config.keys import ARGUMENTS_OF, base_config

_NOT_SETTINGS = ("name", "recipe", "paper.", "hooks.", "options.")


def remember_as_defaults(config: ConfigDict) -> None:
    """Marks the config's present values as chosen by eegjax, so that only later changes count as the user's."""
    config.hooks.defaults = json.dumps(_settings(config))


def given_values(config: ConfigDict) -> dict[str, Any]:
    """Returns the keys that the user has set, with their values. These differ from the built-in config's."""
    remembered = config.get("hooks", {}).get("defaults")
    defaults = json.loads(remembered) if remembered else _settings(base_config())
    return {key: value for key, value in _settings(config).items() if defaults.get(key) != value}


def replaced_keys(given: Mapping[str, Any], resolved: ConfigDict) -> dict[str, str]:
    """Returns the given keys that the config's own rules have overwritten, each with the reason."""
    final = flatten(resolved)
    # Resolving only makes the file names in these keys absolute.
    paths = (*ARGUMENTS_OF, "train.init_from", "split.table")
    return {
        key: f"other keys of this config set it to {final.get(key)}"
        for key, value in given.items()
        if value is not None and key not in paths and final.get(key, value) != value
    }


def keys_outside(given: Mapping[str, Any], read: Sequence[str], reason: str) -> dict[str, str]:
    """Returns the given keys that are not among the keys and sections `read`, each with `reason`."""
    return {key: reason for key in given if not any(key == name or key.startswith(f"{name}.") for name in read)}


def unused_key_notes(given: Mapping[str, Any], reasons: Mapping[str, str]) -> list[str]:
    """Returns a sentence for each reason that keeps any of the given keys from having an effect."""
    keys_by_reason: dict[str, list[str]] = {}
    for key, value in given.items():
        # A key that the user has cleared asks for nothing.
        if key in reasons and value not in (None, []):
            keys_by_reason.setdefault(reasons[key], []).append(key)
    return [
        f"{', '.join(keys)} {'has' if len(keys) == 1 else 'have'} no effect, because {reason}."
        for reason, keys in keys_by_reason.items()
    ]


def _settings(config: ConfigDict) -> dict[str, Any]:
    return {key: value for key, value in flatten(config).items() if not key.startswith(_NOT_SETTINGS)}
