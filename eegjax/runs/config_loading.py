"""Loading a config by its name, with the defaults that suit the data that it names."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from eegjax.compat.defaults import ABSENT, earlier_defaults
from eegjax.config.comparison import flatten
from eegjax.config.keys import base_config
from eegjax.config.loading import DataKind, read_config
from eegjax.config.overrides import override
from eegjax.config.unused_keys import given_values, remember_as_defaults
from eegjax.config.validation import editable
from eegjax.errors import warn
from eegjax.run_folder import VERSION, RunFolder


def load_config(name: str | Path, overrides: Mapping[str, Any] | None = None) -> ConfigDict:
    """Loads a built-in config or a config file.

    Args:
        name: A built-in name such as "ullah_p1dcnn", or the path of a file with a `get_config` function. Either may end
            in a variant, as in "ullah_p1dcnn:paper".
        overrides: New values by dotted key. A value may also be text, as it would be written in a flag.

    Returns:
        An `ml_collections.ConfigDict` for `run`, `sweep`, `folds` or `Classifier`.

    Raises:
        UserError: If the config, the variant or a key does not exist, or a value has the wrong type.

    Example:
        >>> config = load_config("ullah_p1dcnn", {"train.steps": 100})
        >>> config.train.steps, config.model.variant
        (100, 'M5')
    """
    return read_config(str(name), overrides or {}, _kind_of_data)


def with_stored_defaults(config: ConfigDict, folder: RunFolder) -> ConfigDict:
    """Returns `config` with the defaults of the release that began the run in `folder`, so that it can resume."""
    if RunFolder.version_of(folder.path) == VERSION:
        return config
    metadata = folder.metadata()
    earlier = earlier_defaults(metadata, stored=flatten(metadata["config"]), current=flatten(config))
    if "adapt_to_clips" in config.get("hooks", {}):
        # Before version 4, the windows did not adapt to short records.
        stored, current, given = flatten(metadata["config"]), flatten(config), given_values(config)
        windows = [key for key in current if key.startswith("window.") and key not in given]
        earlier.update({key: stored[key] for key in windows if stored[key] != current[key]})
    if not earlier:
        return config
    values = ", ".join(f"{key}={value}" for key, value in earlier.items())
    warn(
        f"{folder.path} goes on with the defaults that it began with: {values}. For today's, choose another --workdir."
    )
    config = editable(config)
    for key, value in earlier.items():
        if value == ABSENT:
            section, _, name = key.rpartition(".")
            del config[section][name]
        else:
            override(config, key, value)
    return config


def stored_config(path: Path) -> ConfigDict:
    """Rebuilds the config of a run folder from its config.json, in which classes and functions are import paths."""
    config = base_config()
    with config.ignore_type():
        for key, value in flatten(RunFolder(path).metadata()["config"]).items():
            *section_names, name = key.split(".")
            section = config
            for section_name in section_names:
                if not isinstance(section.get(section_name), ConfigDict):
                    section[section_name] = ConfigDict()
                section = section[section_name]
            section[name] = tuple(value) if isinstance(value, list) else value
    config.hooks.differences = config.paper.differences
    # Keys without effect were reported at submission.
    remember_as_defaults(config)
    return config


def config_of_run(path: Path) -> ConfigDict | None:
    """Returns the config of the run at `path`, or of the run in whose models/ folder it lies, if there is one."""
    folder = path.resolve().parent.parent if path.is_file() else path
    if not (folder / "config.json").is_file() or "evaluated" in RunFolder(folder).metadata():
        return None
    return stored_config(folder)


def _kind_of_data(config: ConfigDict) -> DataKind:
    from eegjax.data.datasets.catalog import clip_samples, is_continuous

    data = config.data
    paths = [data.path] if data.path else [entry.partition("::")[0] for entry in data.get("sources", ())]
    if is_continuous(data.dataset, paths[0] if paths else None):
        return DataKind(continuous=True)
    return DataKind(continuous=False, clip_samples=clip_samples(paths, fs=data.get("fs")))
