"""From a config to a run folder: plan, train, predict, sum up, report."""

import importlib.metadata
import platform
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from ml_collections import ConfigDict

import eegjax
from eegjax.errors import counted
from eegjax.files import csv_text, read_arrays, write_arrays, write_text
from eegjax.progress import SILENT, Progress
from eegjax.run_folder import RunFolder, fresh_folder
from eegjax.runs.fit import fit_folds
from eegjax.runs.hosts import Hosts
from eegjax.runs.plan import RunPlan, make_plan
from eegjax.runs.predict import Predictor
from eegjax.runs.summary import Summary
from eegjax.training.checkpoints import Checkpoints
from eegjax.detection.trained_model import TrainedModel


def run(config: ConfigDict, workdir: str | Path | None = None) -> dict[str, Any]:
    """Trains and scores `config` in `workdir`, by default a new folder under runs/, or resumes it there.

    Returns the content of metrics.json, with the folder under "workdir". Folds whose loss was not
    finite are under "failed".
    """
    folder = _run(config, Path(workdir) if workdir else None, Hosts(), SILENT)
    return {**folder.metrics(), "workdir": str(folder.path)}


def _run(config: ConfigDict, workdir: Path | None, hosts: Hosts, progress: Progress) -> RunFolder:
    plan = make_plan(config, progress)
    folder = RunFolder(workdir or fresh_folder(f"{plan.config.name}-{plan.config.recipe}"))
    with folder.claim(_about(plan), hosts.index), hosts.present(folder.path, progress):
        _train(plan, folder, hosts.owns, progress)
        hosts.wait_for_shares(progress)
        if hosts.index == 0:
            _finish(plan, folder)
    return folder


def _train(plan: RunPlan, folder: RunFolder, owns: Callable[[int], bool], progress: Progress) -> None:
    """Trains and tests this host's unfinished folds. A fold is finished once its result is written."""
    mine = [fold for place, fold in enumerate(plan.folds) if owns(place)]
    open_folds = [fold for fold in mine if not _is_finished(plan, folder.result_path(fold.name))]
    progress.say(_opening(plan, folder, len(mine) - len(open_folds)))
    checkpoints = Checkpoints(folder.path / "checkpoints", plan.config.train.checkpoint_seconds)
    predict = Predictor(plan)
    untrained = []
    for fold in open_folds:
        if folder.model_path(fold.name).exists():
            write_arrays(folder.result_path(fold.name), *predict(fold, TrainedModel.load(folder.model_path(fold.name))))
        else:
            untrained.append(fold)
    for fold, model in fit_folds(plan, untrained, checkpoints, progress):
        if isinstance(model, str):
            progress.say(f"{fold.name} stopped: {model}.")
            write_arrays(folder.result_path(fold.name), {"failure": model}, {})
        else:
            model.save(folder.model_path(fold.name))
            write_arrays(folder.result_path(fold.name), *predict(fold, model))
        checkpoints.clear(fold.name)


def _is_finished(plan: RunPlan, result: Path) -> bool:
    if not (result.exists() and plan.config.eval.robustness):
        return result.exists()
    # Robustness may be asked of a finished run. Failed and final folds have no arrays at all.
    arrays = read_arrays(result)[1]
    return not arrays or "noise/white" in arrays


def _finish(plan: RunPlan, folder: RunFolder) -> None:
    from eegjax.reporting.page import write_report

    summary = Summary(plan, {fold.name: read_arrays(folder.result_path(fold.name)) for fold in plan.folds})
    write_text(folder.path / "predictions.csv", csv_text(summary.predictions()))
    write_arrays(folder.path / "examples.npz", *summary.examples())
    folder.write("metrics.json", summary.metrics())
    shutil.rmtree(folder.path / "checkpoints", ignore_errors=True)
    write_report(folder.path)


def _about(plan: RunPlan) -> dict[str, Any]:
    dataset = plan.task.dataset
    versions = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "flax", "optax", "numpy")}
    return {
        "config": plan.config.to_dict(),
        "data": {
            **{
                name: getattr(dataset, name) for name in ("title", "kind", "simulated", "fingerprint", "fs", "channels")
            },
            "records": len(set(plan.task.pieces.record.tolist())),
        },
        "versions": {"eegjax": eegjax.__version__, "python": platform.python_version(), **versions},
        "devices": [device.device_kind for device in jax.devices()],
    }


def _opening(plan: RunPlan, folder: RunFolder, finished: int) -> str:
    config, task, devices = plan.config, plan.task, jax.local_devices()
    steps = sorted({plan.schedule.total_steps(len(task.windows_of(fold.train))) for fold in plan.folds})
    step_range = f"{steps[0]:,}" if len(steps) == 1 else f"{steps[0]:,} to {steps[-1]:,}"
    return (
        f"{config.name} ({config.recipe} recipe) on {task.dataset.title}: {' / '.join(task.classes)}\n"
        f"{len(plan.folds)} × {step_range} steps, {plan.parameters:,} parameters, "
        f"{len(devices)} × {devices[0].device_kind}, in {folder.path}"
        + (f"\n{counted(finished, 'fold')} finished already." if finished else "")
    )
