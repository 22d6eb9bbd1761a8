"""Checking a config's values, filling in its derived keys, and comparing configs."""

import copy
from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict

from eegjax.config.imports import anchored
from eegjax.config.keys import KEYS
from eegjax.errors import UserError, suggestion
from eegjax.files import plain

# In these sections one key names a class or function, and the others are its arguments.
CALLABLES = {"model": "module", "features": "function"}
TYPE_NAMES = {int: "a whole number", float: "a number", bool: "True or False", str: "text", tuple: "a list"}
# Keys that change no result, though some add one. The data itself is compared by its fingerprint.
_INCIDENTAL = (
    "name",
    "data.path",
    "train.final",
    "eval.robustness",
    "train.steps_per_call",
    "train.checkpoint_seconds",
)
# Keys that only one split scheme reads, and of which a paper with another scheme has no value.
_SCHEME_OF = {
    "split.folds": "kfold",
    "split.test_share": "holdout",
    "split.first_hours": "chronological",
    "split.step_hours": "chronological",
}


def resolve(config: ConfigDict) -> ConfigDict:
    """A checked copy of `config` with its derived keys filled in, and nothing that JSON cannot hold."""
    resolved = _derived(config)
    resolved.paper.differences = ()
    if "paper" in config.get("hooks", {}):
        published = config.hooks.paper()
        asked = flatten(config)
        published.update_from_flattened_dict({key: asked[key] for key in config.paper.problem if key in asked})
        ours, theirs = flatten(resolved), flatten(_derived(published))
        protocol = ("data.", "window.", "filter.", "features.", "scaling.", "augment.", "model.", "loss.")
        resolved.paper.differences = tuple(
            f"{key} = {ours.get(key)} (paper: {theirs.get(key)})"
            for key in differing_keys(ours, theirs)
            if key.startswith((*protocol, "split.", "train.", "eval.noise"))
            and (key not in _SCHEME_OF or ours["split.scheme"] == theirs["split.scheme"] == _SCHEME_OF[key])
        )
    return resolved


def flatten(config: ConfigDict | Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for name, value in config.items():
        if isinstance(value, ConfigDict | Mapping):
            flat.update(flatten(value, f"{prefix}{name}."))
        else:
            flat[prefix + name] = plain(value)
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


def arguments(section: ConfigDict, but: str) -> dict[str, Any]:
    return {key: value for key, value in section.to_dict().items() if key != but}


def _derived(config: ConfigDict) -> ConfigDict:
    config = copy.deepcopy(config)
    _check(config)
    if "derive" in config.get("hooks", {}):
        config.hooks.derive(config)
    config = ConfigDict({key: value for key, value in config.to_dict().items() if key != "hooks"})
    config.name = config.name or "run"
    if config.model.module is None:
        raise UserError("model.module is not set. Name a Flax module, such as eegjax.models.P1DCNN.")
    if config.train.steps is None and config.train.epochs is None:
        raise UserError("Neither train.steps nor train.epochs is set. Set one.")
    if config.augment.min_snr_db > config.augment.max_snr_db:
        raise UserError("augment.min_snr_db is above augment.max_snr_db. Swap them.")
    if config.split.score_on == "validation" and not config.split.validation_share:
        raise UserError("split.score_on=validation needs a split.validation_share, such as 0.2.")
    if config.split.scheme == "chronological":
        config.split.per_subject = True
    for section, key in CALLABLES.items():
        config[section][key] = config[section][key] and anchored(config[section][key])
    return config


def _check(config: ConfigDict) -> None:
    flat = flatten(config)
    for path in flat:
        section = path.partition(".")[0]
        if path not in KEYS and section not in (*CALLABLES, "paper", "hooks", "options"):
            raise UserError(f"The config sets {path}, which is not a key.{suggestion(path, KEYS)}")
    for path, key in KEYS.items():
        if path not in flat:
            raise UserError(f"The config lacks {path}. Start it from eegjax.base_config().")
        value = flat[path]
        if value is None and key.default is not None:
            raise UserError(f"{path} needs a value: {TYPE_NAMES[key.type]}.")
        if value is None or key.allowed is None:
            continue
        if key.type in (int, float):
            low, high = key.allowed
            if not low <= value <= high:
                least = "above 0" if 0 < low < 1e-9 else f"at least {low}"
                most = f" and at most {high}" if high < 2**31 - 1 or value > high else ""
                raise UserError(f"{path} is {value}, but must be {least}{most}.")
        else:
            for word in value if key.type is tuple else [value]:
                if word not in key.allowed:
                    raise UserError(f"{path} is '{word}'. Choose from {', '.join(key.allowed)}.")
