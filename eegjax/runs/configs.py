"""A config, loaded for the data that it names."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from eegjax.config.loading import read_config


def load_config(name: str | Path, overrides: Mapping[str, Any] | None = None) -> ConfigDict:
    """Loads `ullah_p1dcnn`, `ullah_p1dcnn:paper` or `path/to/file.py[:variant]`.

    `overrides` maps dotted keys to values, or to their text as it would stand in a flag.
    """
    return read_config(str(name), overrides or {}, _is_continuous)


def _is_continuous(config: ConfigDict) -> bool:
    from eegjax.data.datasets.catalog import is_continuous

    first_source = next((entry.partition("::")[0] for entry in config.data.get("sources", ())), None)
    return is_continuous(config.data.dataset, config.data.path or first_source)
