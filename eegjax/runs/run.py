"""From a config to a run folder: plan, train, predict, sum up, report."""

import contextlib
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
from ml_collections import ConfigDict

from eegjax.detection.trained_model import TrainedModel
from eegjax.errors import UserError, counted
from eegjax.files import csv_text, read_arrays, write_arrays, write_text
from eegjax.progress import SILENT, Progress
from eegjax.reporting.display import display
from eegjax.run_folder import RunFolder
from eegjax.runs.claiming import claim, fresh_folder
from eegjax.runs.fit import fit_folds
from eegjax.runs.hosts import Hosts
from eegjax.runs.log import CsvLog, TensorBoardLog
from eegjax.runs.plan import RunPlan, make_plan
from eegjax.runs.predict import Predictor, is_current
from eegjax.runs.summary import Summary
from eegjax.runs.validating import validation_of
from eegjax.training.checkpoints import Checkpoints
from eegjax.training.trainer import Observer


def run(
    config: ConfigDict, workdir: str | Path | None = None, *, callback: Observer | None = None, progress: bool = True
) -> dict[str, Any]:
    """Trains and scores `config` in `workdir`, by default a new folder under runs/, or resumes it there.

    Returns the content of metrics.json, with the folder under "workdir". Folds whose loss was not
    finite are under "failed". `callback` gets each entry of the log as a dict, and may return "stop"
    to end that fold's training. `progress` shows a bar, in a terminal or a notebook.
    """
    if callback is not None and not callable(callback):
        raise UserError(f"callback must be a function of one entry of the log, not {type(callback).__name__}.")
    with display() if progress else contextlib.nullcontext(SILENT) as shown:
        folder = run_in(config, Path(workdir).expanduser() if workdir else None, Hosts(), shown, callback)
    return {**folder.metrics(), "workdir": str(folder.path)}


def run_in(
    config: ConfigDict, workdir: Path | None, hosts: Hosts, progress: Progress, callback: Observer | None = None
) -> RunFolder:
    plan = make_plan(config, progress, RunFolder.version_of(workdir))
    folder = RunFolder(workdir or fresh_folder(f"{plan.config.name}-{plan.config.recipe}"))
    with claim(folder, plan, hosts.index), hosts.present(folder.path, progress):
        train(plan, folder, hosts.owns, progress, callback)
        hosts.wait_for_shares(progress)
        if hosts.index == 0:
            finish(plan, folder)
    return folder


def train(
    plan: RunPlan, folder: RunFolder, owns: Callable[[int], bool], progress: Progress, callback: Observer | None = None
) -> None:
    """Trains and tests this host's unfinished folds. A fold is finished once its result is written."""
    mine = [fold for place, fold in enumerate(plan.folds) if owns(place)]
    open_folds = [fold for fold in mine if not _is_finished(plan, folder, fold.name)]
    progress.say(_opening(plan, folder, len(mine) - len(open_folds)))
    checkpoints = Checkpoints(folder.path / "checkpoints", plan.config.train.checkpoint_seconds)
    predict = Predictor(plan)
    untrained = []
    for fold in open_folds:
        if folder.model_path(fold.name).exists():
            model = TrainedModel.load(folder.model_path(fold.name), like=plan.program.pipeline)
            write_arrays(folder.result_path(fold.name), *predict(fold, model))
        else:
            untrained.append(fold)
    with _logs(plan, folder) as logs:
        observers = [*logs, callback] if callback else logs
        for fitted in fit_folds(plan, untrained, checkpoints=checkpoints, observers=observers, progress=progress):
            name = fitted.fold.name
            if fitted.model is None:
                progress.say(f"{name} stopped: {fitted.failure}.")
                write_arrays(folder.result_path(name), {"failure": fitted.failure}, {})
            else:
                fitted.model.save(folder.model_path(name))
                write_arrays(folder.result_path(name), *predict(fitted.fold, fitted.model))
            checkpoints.clear(name)


def finish(plan: RunPlan, folder: RunFolder) -> None:
    from eegjax.reporting.page import write_report

    summary = Summary(plan, {fold.name: read_arrays(folder.result_path(fold.name)) for fold in plan.folds})
    for name, choice in summary.events.choices.items():
        about, arrays = read_arrays(folder.model_path(name))
        if about["threshold"] != choice.threshold:
            write_arrays(folder.model_path(name), {**about, "threshold": choice.threshold}, arrays)
    write_text(folder.path / "predictions.csv", csv_text(summary.predictions()))
    write_arrays(folder.path / "examples.npz", *summary.examples())
    folder.write("metrics.json", summary.metrics())
    shutil.rmtree(folder.path / "checkpoints", ignore_errors=True)
    write_report(folder.path)


def _is_finished(plan: RunPlan, folder: RunFolder, fold: str) -> bool:
    return folder.result_path(fold).exists() and is_current(plan, *read_arrays(folder.result_path(fold)))


@contextlib.contextmanager
def _logs(plan: RunPlan, folder: RunFolder) -> Iterator[list[Observer]]:
    validation = validation_of(plan)
    scores = [f"validation_{name}" for name in validation.scores] if validation else []
    table = CsvLog(folder.path / "logs", [*plan.program.loss_names, *scores])
    with contextlib.closing(TensorBoardLog(folder.path / "tensorboard")) as board:
        yield [table, board] if plan.config.train.tensorboard else [table]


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
