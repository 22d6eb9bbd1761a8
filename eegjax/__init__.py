"""Seizure detection in EEG with JAX."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

# Each name is imported on first use, so that `eegjax --help` and the file readers do not wait for JAX.
_MODULE_OF = {
    "Classifier": "eegjax.interop.classifier",
    "DataWarning": "eegjax.errors",
    "Event": "eegjax.data.events",
    "Learner": "eegjax.training.learner",
    "Predictions": "eegjax.evaluation.predictions",
    "Score": "eegjax.evaluation.scores",
    "Recording": "eegjax.data.recording",
    "Slurm": "eegjax.launch.slurm",
    "UserError": "eegjax.errors",
    "base_config": "eegjax.config.keys",
    "evaluate": "eegjax.runs.evaluate",
    "fit": "eegjax.training.fit",
    "folds": "eegjax.interop.arrays",
    "load_config": "eegjax.runs.config_loading",
    "load_detector": "eegjax.detection.loading",
    "open_store": "eegjax.data.store",
    "read_recording": "eegjax.data.readers",
    "results": "eegjax.reporting.results",
    "run": "eegjax.api",
    "split": "eegjax.tasks.splitting",
    "status": "eegjax.launch.status",
    "supervised": "eegjax.learners.supervised",
    "sweep": "eegjax.api",
    "validation_scores": "eegjax.evaluation.validation",
    "windows": "eegjax.tasks.cutting",
    "write_store": "eegjax.data.readers",
}
__all__ = [
    "Classifier",
    "DataWarning",
    "Event",
    "Learner",
    "Predictions",
    "Recording",
    "Score",
    "Slurm",
    "UserError",
    "base_config",
    "evaluate",
    "fit",
    "folds",
    "load_config",
    "load_detector",
    "open_store",
    "read_recording",
    "results",
    "run",
    "split",
    "status",
    "supervised",
    "sweep",
    "validation_scores",
    "windows",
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
    from eegjax.evaluation.predictions import Predictions
    from eegjax.evaluation.scores import Score
    from eegjax.evaluation.validation import validation_scores
    from eegjax.interop.arrays import folds
    from eegjax.interop.classifier import Classifier
    from eegjax.launch.slurm import Slurm
    from eegjax.launch.status import status
    from eegjax.learners.supervised import supervised
    from eegjax.reporting.results import results
    from eegjax.runs.config_loading import load_config
    from eegjax.runs.evaluate import evaluate
    from eegjax.tasks.cutting import windows
    from eegjax.tasks.splitting import split
    from eegjax.training.fit import fit
    from eegjax.training.learner import Learner
else:

    def __getattr__(name: str) -> Any:
        if name in ("models", "ops", "preprocessing", "training"):
            return importlib.import_module(f"eegjax.{name}")
        if name not in _MODULE_OF:
            raise AttributeError(f"module 'eegjax' has no attribute {name!r}")
        return getattr(importlib.import_module(_MODULE_OF[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_MODULE_OF})
