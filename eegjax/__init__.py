"""Seizure detection in EEG with JAX."""

import importlib
from typing import Any

__version__ = "0.1.0"

# Imported on first use, so that `eegjax --help` and the readers do not wait for JAX.
_HOMES = {
    "Classifier": "eegjax.runs.classifier",
    "DataWarning": "eegjax.errors",
    "Event": "eegjax.data.events",
    "Recording": "eegjax.data.recording",
    "Slurm": "eegjax.runs.slurm",
    "UserError": "eegjax.errors",
    "base_config": "eegjax.config.keys",
    "folds": "eegjax.runs.arrays",
    "load_config": "eegjax.runs.configs",
    "load_detector": "eegjax.detection.loading",
    "open_store": "eegjax.data.store",
    "read_recording": "eegjax.data.readers",
    "results": "eegjax.reporting.results",
    "run": "eegjax.runs.launching",
    "status": "eegjax.runs.status",
    "sweep": "eegjax.runs.launching",
    "write_store": "eegjax.data.readers",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'eegjax' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
