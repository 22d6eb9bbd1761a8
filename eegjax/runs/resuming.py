"""Going on with a run whose config has other defaults today than when it began."""

from typing import Any

from ml_collections import ConfigDict

from eegjax.config.checking import editable
from eegjax.config.comparing import flatten
from eegjax.config.overrides import apply_overrides
from eegjax.errors import warn
from eegjax.run_folder import RunFolder

# By config and key: the value in the release that wrote version 1, and today's.
_CHANGED_DEFAULTS: dict[str, dict[str, tuple[Any, Any]]] = {
    "hussein_lstm": {
        "augment.function": (None, "eegjax.experiments.hussein_lstm.rolled"),
        "augment.flip": (False, True),
        "augment.noise_share": (0.5, 0.2),
        "scaling.gain": (1, 4),
    },
    "birjandtalab_mlp": {"data.cases": ([], [f"chb{number:02d}" for number in range(1, 24)])},
}


def as_begun(config: ConfigDict, folder: RunFolder) -> ConfigDict:
    """`config` with the earlier defaults that the run in `folder` has, so that its command still resumes it."""
    if RunFolder.version_of(folder.path) > 1:
        return config
    there, here = flatten(folder.about()["config"]), flatten(config)
    earlier = {
        key: then
        for key, (then, now) in _CHANGED_DEFAULTS.get(there["name"], {}).items()
        if there.get(key, then) == then and here.get(key) == now
    }
    if not earlier:
        return config
    values = ", ".join(f"{key}={value}" for key, value in earlier.items())
    warn(
        f"{folder.path} goes on with the defaults that it began with: {values}. For today's, choose another --workdir."
    )
    config = editable(config)
    apply_overrides(config, earlier)
    return config
