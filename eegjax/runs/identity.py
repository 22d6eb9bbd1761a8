"""Checking that a run folder was made by code that computes the same, and keeping a probe and a copy of that code."""

import dataclasses
import functools
import importlib.metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np

import eegjax
from eegjax.errors import FolderTakenError, UserError, short_list, warn
from eegjax.evaluation.scoring import Scorer
from eegjax.evaluation.voting import Decisions
from eegjax.files import read_arrays, write_arrays
from eegjax.learners.pipeline import Pipeline
from eegjax.run_folder import VERSION, RunFolder
from eegjax.runs.plan import RunPlan
from eegjax.training.fitted import FittedFold
from eegjax.training.origins import describe_code, is_same_code
from eegjax.training.probes import Probe, differences, fixed_windows, measure, probe_learner

# A trained model needs the code of these components to run. Each is a field of its pipeline.
_PIPELINE_FIELDS = {"model.module": "module", "features.function": "function"}


def probe_run(plan: RunPlan) -> Probe:
    """Returns what a run's learner and metrics compute on fixed input."""
    fold = plan.folds[0]
    sizes = {"steps": plan.steps(fold), "batch_size": plan.config.train.batch_size}
    probe = probe_learner(FittedFold(**vars(fold), learner=plan.learner, seed=0, **sizes))
    return probe | (_probe_metrics(plan.evaluation.scorer) if plan.evaluation else {})


def check_same_code(folder: RunFolder, plan: RunPlan, probe: Probe) -> None:
    """Refuses a folder whose probe differs. A change that the probe does not show gives a warning."""
    by_source = {key: code.differs_from(_copy_path(folder, key)) for key, code in plan.components.code.items()}
    edits = [f"the code of {plan.components[key].label} has changed" for key, differs in by_source.items() if differs]
    remedy = "If that changes a result, choose another --workdir."
    try:
        stored, stored_probe = read_arrays(folder.probe_path)
    except (UserError, FileNotFoundError):
        # Folders before version 4 have no probe, so the copy of the code has to decide.
        if edits:
            raise _refusal(folder, edits) from None
        for key in (key for key, differs in by_source.items() if differs is None):
            warn(f"{folder.path} has no copy of {plan.components[key].label}, so a change cannot be seen. {remedy}")
        return

    now = _platform()
    # Another kind of device also approximates functions such as tanh in its own way.
    is_exact = stored["device"] == now["device"] and plan.config.train.precision != "bfloat16"
    changed = differences(stored_probe, probe, tolerance=1e-4 if is_exact else 3e-2)
    finding = f"on fixed input, the code has changed in its {', '.join(changed)}"
    libraries = [name for name, version in now["versions"].items() if stored["versions"][name] != version]
    if changed and not libraries:
        raise _refusal(folder, [*edits, finding])
    if changed:
        warn(f"Since {folder.path} began, {finding}. That may be due to the new version of {short_list(libraries)}.")
    for edit in edits:
        warn(f"Since {folder.path} began, {edit}. {remedy}")


def keep_code(folder: RunFolder, plan: RunPlan, probe: Probe) -> None:
    """Writes the probe and the copies of the user's code, unless the folder has them already."""
    if not folder.probe_path.exists():
        write_arrays(folder.probe_path, {"format": "eegjax-probe", "version": VERSION, **_platform()}, probe)
    for key, code in plan.components.code.items():
        is_same = None
        if plan.spec and key in _PIPELINE_FIELDS:
            is_same = functools.partial(_traces_alike, plan.spec.pipeline, _PIPELINE_FIELDS[key])
        if not code.copy_to(_copy_path(folder, key), is_same=is_same) and code.texts:
            warn(
                f"{code.name} cannot be loaded from a copy of its code, so this run's models will need the "
                "original. If its file was edited since it was imported, this run trains the code as imported."
            )


def _probe_metrics(scorer: Scorer) -> Probe:
    num_classes = len(scorer.task.classes)
    labels = np.arange(16 * num_classes) % num_classes

    def metrics(logits: np.ndarray) -> dict[str, Any]:
        probabilities = np.exp(logits) / np.exp(logits).sum(axis=1, keepdims=True)
        decisions = Decisions(labels, np.arange(len(labels)), labels, probabilities.argmax(axis=1), probabilities)
        return {f"metric {name}": value for name, value in scorer.metrics(decisions).items()}

    return measure(metrics, fixed_windows(1, len(labels), num_classes)[0] / 30 + np.eye(num_classes)[labels])


def _traces_alike(pipeline: Pipeline, field: str, target: Any) -> bool:
    """Returns whether a pipeline does the same operations with `target` in place of one of its components."""
    component = dataclasses.replace(getattr(pipeline, field), target=target, identity=object())

    def traced(pipeline: Pipeline) -> dict[str, Any]:
        def logits(key: jax.Array, windows: jax.Array) -> jax.Array:
            return pipeline.logits({"variables": pipeline.init(key), "shift": 0, "scale": 1}, windows)

        windows = np.zeros((2, pipeline.length, pipeline.channels), np.float32)
        return describe_code([jax.make_jaxpr(logits)(np.zeros(2, np.uint32), windows)])

    return is_same_code(traced(pipeline), traced(dataclasses.replace(pipeline, **{field: component})))


def _copy_path(folder: RunFolder, key: str) -> Path:
    section, _, name = key.partition(".")
    return folder.path / "code" / (section if name in ("module", "function") else name)


def _platform() -> dict[str, Any]:
    versions = {name: importlib.metadata.version(name) for name in ("jax", "flax", "optax")}
    return {"versions": {**versions, "eegjax": eegjax.__version__}, "device": jax.local_devices()[0].device_kind}


def _refusal(folder: RunFolder, reasons: list[str]) -> FolderTakenError:
    return FolderTakenError(f"{folder.path} holds another run: {'; '.join(reasons)}. Choose another --workdir.")
