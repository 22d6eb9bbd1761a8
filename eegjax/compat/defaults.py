"""Config defaults that have changed. A run that began under the old defaults resumes under them."""

from collections.abc import Mapping
from typing import Any

ABSENT = "unset"  # This stands for an argument that the config did not pass.

# For each config and key: the default of the release that wrote run folders of version 1, and today's.
_CHANGED_SINCE_VERSION_1: dict[str, dict[str, tuple[Any, Any]]] = {
    "hussein_lstm": {
        "augment.function": (None, "eegjax.experiments.hussein_lstm.rolled"),
        "augment.flip": (False, True),
        "augment.noise_share": (0.5, 0.2),
        "scaling.gain": (1, 4),
    },
    "birjandtalab_mlp": {"data.cases": ([], [f"chb{number:02d}" for number in range(1, 24)])},
}

# The same for run folders of version 2.
_CHANGED_SINCE_VERSION_2: dict[str, dict[str, tuple[Any, Any]]] = {
    "detector": {
        "data.all_electrodes": (False, True),
        "augment.one_channel": (ABSENT, 0.2),
        "augment.more_channels": (ABSENT, 0.5),
        "augment.brief_seizures": (ABSENT, 0.4),
        "train.steps": (2000, 5000),
        "detection.least_duration": (3, 2),
        "detection.alarm_share": (0.003, None),
    },
    "abdelhameed_sdcae": {
        "window.length": (1, 2),
        "options.train_overlap": (ABSENT, 0.875),
        "model.standardize": (ABSENT, True),
        "augment.flip": (False, True),
        "augment.gain_db": (0, 3),
        "augment.channel_drop": (0, 0.1),
        "train.batch_size": (32, 16),
        "train.steps": (1000, 2500),
        "train.learning_rate": (1e-3, 3e-3),
        "train.weight_decay": (None, 0.05),
        "train.batch_stats_steps": (0, 500),
    },
}

# The same for run folders of version 3.
_CHANGED_SINCE_VERSION_3: dict[str, dict[str, tuple[Any, Any]]] = {
    "talathi_gru": {"train.schedule": ("constant", "thirds"), "model.normal_init": (ABSENT, True)},
    "birjandtalab_mlp": {
        "features.detrend": (ABSENT, False),
        "features.one_sided": (ABSENT, False),
        "features.include_high": (ABSENT, True),
    },
}
# The model that "pretrained" named, for each version of run folders.
_PRETRAINED = {1: "pretrained-v1", 2: "pretrained-v1", 3: "pretrained-v2"}


def upgrade_metadata(metadata: dict[str, Any]) -> dict[str, Any]:
    """Rewrites the values in a run's config.json that have another meaning today."""
    train = metadata.get("config", {}).get("train", {})
    # Before version 3, a weight decay of 0 left the optimiser's own default in force, as None does today.
    if metadata["version"] < 3 and train.get("weight_decay") == 0:
        train["weight_decay"] = None
    if train.get("init_from") == "pretrained":
        train["init_from"] = _PRETRAINED.get(metadata["version"], "pretrained")
    return metadata


def earlier_defaults(
    metadata: Mapping[str, Any], stored: Mapping[str, Any], current: Mapping[str, Any]
) -> dict[str, Any]:
    """Returns the keys on which a stored run and today's config differ only because a default has changed.

    Args:
        metadata: The content of the run's config.json.
        stored: The run's config, flattened.
        current: The config that is to resume the run, flattened.

    Returns:
        The value that the run began with, for each such key.
    """
    changed: list[tuple[str, tuple[Any, Any]]] = []
    if metadata["version"] == 1:
        changed += _CHANGED_SINCE_VERSION_1.get(stored["name"], {}).items()
    if metadata["version"] < 3:
        changed += _CHANGED_SINCE_VERSION_2.get(stored["name"], {}).items()
        changed.append(("train.weight_decay", (None, 0)))
    if metadata["version"] < 4:
        changed += _CHANGED_SINCE_VERSION_3.get(stored["name"], {}).items()
        changed.append(("train.init_from", (_PRETRAINED[metadata["version"]], "pretrained")))
    return {
        key: then
        for key, (then, now) in changed
        if stored.get(key, then) == then and key in current and current[key] == now
    }


def is_new_argument(key: str, value: Any) -> bool:
    """Returns whether a built-in config passes this argument today, but did not in an earlier release."""
    if not isinstance(value, bool | float):
        return False
    changes = [*_CHANGED_SINCE_VERSION_2.values(), *_CHANGED_SINCE_VERSION_3.values()]
    return any(changed.get(key) == (ABSENT, value) for changed in changes)
