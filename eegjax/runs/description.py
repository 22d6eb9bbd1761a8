"""The content of config.json, which says what a folder's scores came from."""

import hashlib
import importlib.metadata
import platform
import subprocess
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

import eegjax
from eegjax.config.comparison import as_json_values, flatten
from eegjax.runs.plan import RunPlan
from eegjax.runs.testing import Evaluation
from eegjax.tasks.windows import Task
from eegjax.usercode.loader import files_of

_RECORDED_LIBRARIES = ("jax", "jaxlib", "flax", "optax", "numpy")
_GIT_SECONDS = 10


def describe_run(plan: RunPlan) -> dict[str, Any]:
    code = plan.components.code
    return {
        **_common(plan.config, plan.task),
        "title": plan.title,
        "folds": [fold.name for fold in plan.folds],
        "code": {key: {"name": each.name, "digest": each.digest} for key, each in code.items()},
        "labels": _label_digest(plan.task),
        "first_model": plan.fine_tuning and plan.fine_tuning.fingerprint,
        "idle_keys": sorted(plan.idle_keys),
    }


def describe_evaluation(evaluation: Evaluation, about: Mapping[str, str], *, has_states: bool) -> dict[str, Any]:
    """Describes the scores of `evaluate`. Of the config that holds its settings, only those have an effect."""
    config = evaluation.config
    read = ("eval.", "detection.") if evaluation.scores_events else ("eval.",)
    content = _common(config, evaluation.scorer.task)
    content["config"]["learner"]["function"] = about["source"] if has_states else None
    idle_keys = [key for key in flatten(config) if not key.startswith(read)]
    own_metrics = {f"eval.extra_metrics.{name}": {"name": name} for name in evaluation.scorer.own_metrics}
    return {**content, "title": about["source"], "evaluated": dict(about), "code": own_metrics, "idle_keys": idle_keys}


def git_state(plan: RunPlan) -> dict[str, Any] | None:
    """Returns the commit of the repository that holds the user's code, or else their config or working directory."""
    files = [file.path for code in plan.components.code.values() for file in files_of(code.target)]
    files += [Path(plan.config_file)] if plan.config_file else []
    return _first_commit([*(file.parent for file in files), Path.cwd()])


def _first_commit(folders: Iterable[Path]) -> dict[str, Any] | None:
    def git(folder: Path, *words: str) -> str:
        command = ["git", "--no-optional-locks", "-C", str(folder), *words]
        return subprocess.run(command, capture_output=True, text=True, check=True, timeout=_GIT_SECONDS).stdout.strip()

    for folder in dict.fromkeys(folders):
        try:
            changes = git(folder, "status", "--porcelain", "--untracked-files=no")
            return {"commit": git(folder, "rev-parse", "HEAD"), "dirty": bool(changes)}
        except (OSError, subprocess.SubprocessError, UnicodeError):
            continue
    return None


def _common(config: ConfigDict, task: Task) -> dict[str, Any]:
    dataset = task.dataset
    versions = {name: importlib.metadata.version(name) for name in _RECORDED_LIBRARIES}
    data = {name: getattr(dataset, name) for name in ("title", "kind", "simulated", "fingerprint", "fs", "channels")}
    return {
        "config": as_json_values(config),
        "data": {**data, "records": len(task.used)},
        "versions": {"eegjax": eegjax.__version__, "python": platform.python_version(), **versions},
        "devices": [device.device_kind for device in jax.devices()],
    }


def _label_digest(task: Task) -> str:
    """Hashes the labels. A label function may depend on things that the data's fingerprint does not cover."""
    table = np.stack(task.pieces).astype("<i8")
    return hashlib.sha256(repr(task.classes).encode() + table.tobytes()).hexdigest()
