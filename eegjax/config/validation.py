"""Checking a config's values, and filling in its derived keys."""

import copy
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict, FrozenConfigDict

from eegjax.config.comparison import differing_keys, flatten
from eegjax.config.keys import ARGUMENTS_OF, KEYS, TYPE_NAMES, Key, base_config, owner_of
from eegjax.config.suggestions import key_suggestion
from eegjax.errors import UserError
from eegjax.usercode.imports import with_absolute_path

# A run is not compared with its paper on these keys. `options` act only through the keys that they derive.
_NOT_PART_OF_RECIPE = (
    "recipe",
    "seed",
    "options.",
    "eval.baselines",
    "eval.events",
    "eval.evaluators",
    "eval.extra_metrics",
    "eval.metric_args.",
)
# Only one split scheme reads each of these keys, so they are compared only if both configs use that scheme.
_SCHEME_OF = {
    "split.folds": "kfold",
    "split.test_share": "holdout",
    "split.first_hours": "chronological",
    "split.step_hours": "chronological",
}


def resolve(config: ConfigDict, *, to_train: bool = True) -> ConfigDict:
    """Returns a checked copy of `config` with its derived keys filled in. Only `to_train` requires a model."""
    resolved = _with_derived_keys(config)
    if to_train:
        _check_training(resolved)
    hooks = config.get("hooks", {})
    resolved.paper.differences = (
        _differences_from_paper(config, resolved) if "paper" in hooks else tuple(hooks.get("differences", ()))
    )
    return resolved


def _differences_from_paper(config: ConfigDict, resolved: ConfigDict) -> tuple[str, ...]:
    """Describes each key on which a config differs from its paper's recipe for the same problem."""
    published = editable(config.hooks.paper())
    present = flatten(config)
    published.update_from_flattened_dict({key: config[key] for key in config.paper.problem if key in present})
    ours = flatten(resolved)
    theirs = flatten(_with_derived_keys(published))

    def matters(key: str) -> bool:
        if key in _SCHEME_OF:
            return ours["split.scheme"] == theirs["split.scheme"] == _SCHEME_OF[key]
        return not key.startswith(_NOT_PART_OF_RECIPE)

    return tuple(
        f"{key} = {ours.get(key)} (paper: {theirs.get(key)})" for key in differing_keys(ours, theirs) if matters(key)
    )


def editable(config: ConfigDict) -> ConfigDict:
    """Returns an unlocked copy of a config. The classes and functions in it are shared, not copied."""
    if not isinstance(config, ConfigDict):
        raise UserError(
            f"A config comes from eegjax.load_config() or base_config(), and is no {type(config).__name__}."
        )
    if isinstance(config, FrozenConfigDict):
        config = config.as_configdict()
    shared = {id(value): value for value in _leaves(config) if callable(value)}
    return copy.deepcopy(config, shared).unlock()


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, ConfigDict | tuple | list):
        for item in value.values() if isinstance(value, ConfigDict) else value:
            yield from _leaves(item)
    else:
        yield value


def _with_derived_keys(config: ConfigDict) -> ConfigDict:
    config = editable(config)
    _add_newer_keys(config)
    _check(config)
    if "derive" in config.get("hooks", {}):
        config.hooks.derive(config)
    del config["hooks"]
    config.name = config.name or "run"
    if config.augment.min_snr_db > config.augment.max_snr_db:
        raise UserError("augment.min_snr_db is above augment.max_snr_db. Swap them.")
    if config.split.score_on == "validation" and not _may_have_validation(config):
        raise UserError("split.score_on=validation needs a split.validation_share, such as 0.2.")
    if config.split.scheme == "chronological":
        config.split.per_subject = True
    # The paths of metrics stay relative, because run folders of version 1 hold them as they were written.
    for key in ARGUMENTS_OF.keys() - {"eval.extra_metrics"}:
        config.update_from_flattened_dict({key: with_absolute_path(config[key])})
    if config.split.table:
        config.split.table = str(Path(config.split.table).expanduser().resolve())
    if config.train.init_from and not re.fullmatch(r"pretrained(-v\d+)?", config.train.init_from):
        config.train.init_from = str(Path(config.train.init_from).expanduser().resolve())
    return config


def _may_have_validation(config: ConfigDict) -> bool:
    return bool(config.split.validation_share) or config.split.scheme == "predefined" or bool(config.split.table)


def _add_newer_keys(config: ConfigDict) -> None:
    """Adds missing keys at their defaults. A config that was pickled or stored by an older release lacks some."""
    if "train" not in config or "data" not in config:
        raise UserError("The config lacks its sections. Start it from eegjax.base_config().")
    for section, defaults in base_config().items():
        if section not in config:
            config[section] = defaults
        elif isinstance(defaults, ConfigDict):
            for name in set(defaults) - set(config[section]):
                config[section][name] = defaults.get_ref(name) if f"{section}.{name}" in KEYS else defaults[name]


def _check_training(config: ConfigDict) -> None:
    train = config.train
    is_supervised = config.learner.function is None
    if is_supervised and config.model.module is None:
        raise UserError("model.module is not set. Name a Flax module, such as eegjax.models.P1DCNN.")
    if train.steps is None and train.epochs is None:
        raise UserError("Neither train.steps nor train.epochs is set. Set one.")
    for name in ("patience", "keep_best", "validate_every"):
        if is_supervised and train[name] and not _may_have_validation(config):
            raise UserError(f"train.{name} needs validation data. Set split.validation_share, such as 0.2.")


def _check(config: ConfigDict) -> None:
    flat = flatten(config)
    for path in flat:
        if path not in KEYS and not owner_of(path) and not path.startswith(("paper.", "hooks.", "options.")):
            raise UserError(f"The config sets {path}, which is not a key.{key_suggestion(path, KEYS)}")
    for path, key in KEYS.items():
        _check_value(path, flat[path], key)


def _check_value(path: str, value: Any, key: Key) -> None:
    if value is None and key.default is not None and path != "labels.function":
        raise UserError(f"{path} needs a value: {TYPE_NAMES[key.type]}.")
    if value is None or key.allowed is None:
        return
    if key.type in (int, float):
        low, high = key.allowed
        if not low <= value <= high:
            least = "above 0" if 0 < low < 1e-9 else f"at least {low}"
            most = f" and at most {high}" if high < 2**31 - 1 or value > high else ""
            raise UserError(f"{path} is {value}, but must be {least}{most}.")
        return
    for word in value if key.type is tuple else [value]:
        if word not in key.allowed:
            raise UserError(f"{path} is '{word}'. Choose from {', '.join(key.allowed)}.")
