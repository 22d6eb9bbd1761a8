"""Seizure detection in EEG with JAX."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

# Each name is imported on first use, so that `eegjax --help` and the file readers do not wait for JAX.
_MODULE_OF = {
    "Classifier": "eegjax.interop.classifier",
    "DataWarning": "eegjax.errors",
    "Event": "eegjax.data.events",
    "Recording": "eegjax.data.recording",
    "Slurm": "eegjax.launch.slurm",
    "UserError": "eegjax.errors",
    "base_config": "eegjax.config.keys",
    "folds": "eegjax.interop.arrays",
    "load_config": "eegjax.runs.config_loading",
    "load_detector": "eegjax.detection.loading",
    "open_store": "eegjax.data.store",
    "read_recording": "eegjax.data.readers",
    "results": "eegjax.reporting.results",
    "run": "eegjax.api",
    "status": "eegjax.launch.status",
    "sweep": "eegjax.api",
    "write_store": "eegjax.data.readers",
}
__all__ = [
    "Classifier",
    "DataWarning",
    "Event",
    "Recording",
    "Slurm",
    "UserError",
    "base_config",
    "folds",
    "load_config",
    "load_detector",
    "open_store",
    "read_recording",
    "results",
    "run",
    "status",
    "sweep",
    "write_store",
]

if TYPE_CHECKING:
    # Editors and type checkers do not run `__getattr__`, so they get the same names from these imports.
    from eegjax.api import run, sweep
    from eegjax.config.keys import base_config
    from eegjax.data.events import Event
    from eegjax.data.readers import read_recording, write_store
    from eegjax.data.recording import Recording
    from eegjax.data.store import open_store
    from eegjax.detection.loading import load_detector
    from eegjax.errors import DataWarning, UserError
    from eegjax.interop.arrays import folds
    from eegjax.interop.classifier import Classifier
    from eegjax.launch.slurm import Slurm
    from eegjax.launch.status import status
    from eegjax.reporting.results import results
    from eegjax.runs.config_loading import load_config
else:

    def __getattr__(name: str) -> Any:
        if name not in _MODULE_OF:
            raise AttributeError(f"module 'eegjax' has no attribute {name!r}")
        return getattr(importlib.import_module(_MODULE_OF[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_MODULE_OF})
