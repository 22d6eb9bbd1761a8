"""From a config to a run folder: plan, train, predict, sum up, report."""

import contextlib
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
from ml_collections import ConfigDict

from eegjax.detection.trained_model import TrainedModel
from eegjax.errors import counted
from eegjax.files import csv_text, read_arrays, write_arrays, write_text
from eegjax.progress import Progress
from eegjax.run_folder import RunFolder
from eegjax.runs.claiming import claim, entered, fresh_folder
from eegjax.runs.fit import Work, fit_together
from eegjax.runs.log import CsvLog, TensorBoardLog
from eegjax.runs.plan import RunPlan, make_plan, plan_in
from eegjax.runs.predict import Predictor, is_current
from eegjax.runs.shares import Share
from eegjax.runs.summary import Summary
from eegjax.runs.validating import validation_of
from eegjax.tasks.splits import Fold
from eegjax.training.checkpoints import Checkpoints
from eegjax.training.lanes import Observer


class Portion(NamedTuple):
    """A run, and those of its folds that this process is to finish."""

    plan: RunPlan
    folder: RunFolder
    folds: Sequence[Fold]


def run_in(
    config: ConfigDict, workdir: Path | None, share: Share, progress: Progress, callback: Observer | None = None
) -> RunFolder:
    plan = plan_in(RunFolder(workdir), config, progress) if workdir else make_plan(config, progress)
    folder = RunFolder(workdir or fresh_folder(f"{plan.config.name}-{plan.config.recipe}"))
    with entered(folder.path, "config.json", share):
        train([begin(plan, folder, share, progress)], progress, callback)
        if not open_folds(plan, folder):
            finish(plan, folder)
    return folder


def begin(
    plan: RunPlan, folder: RunFolder, share: Share, progress: Progress, *, name: str = "", first: int = 0
) -> Portion:
    """In a sweep, the run's folder has a `name`, and `first` folds come before its own."""
    claim(folder, plan)
    unfinished = {fold.name for fold in open_folds(plan, folder)}
    mine = [fold for number, fold in enumerate(plan.folds, first) if share.owns(name, fold.name, number)]
    folds = [fold for fold in mine if fold.name in unfinished]
    progress.say(_opening(plan, folder, len(mine) - len(folds)))
    return Portion(plan, folder, folds)


def open_folds(plan: RunPlan, folder: RunFolder) -> list[Fold]:
    """A fold is finished once its result is written."""
    paths = [(fold, folder.result_path(fold.name)) for fold in plan.folds]
    return [fold for fold, path in paths if not (path.exists() and is_current(plan, *read_arrays(path)))]


def train(portions: Sequence[Portion], progress: Progress, callback: Observer | None = None) -> None:
    """Trains and tests the folds of runs that are `alike`, in shared rounds."""
    works, predictors = [], {}
    with contextlib.ExitStack() as stack:
        for plan, folder, folds in portions:
            predict, untrained = Predictor(plan), []
            for fold in folds:
                if folder.model_path(fold.name).exists():
                    model = TrainedModel.load(folder.model_path(fold.name), like=plan.program.pipeline)
                    write_arrays(folder.result_path(fold.name), *predict(fold, model))
                else:
                    untrained.append(fold)
            checkpoints = Checkpoints(folder.path / "checkpoints", plan.config.train.checkpoint_seconds)
            logs = stack.enter_context(_logs(plan, folder))
            works.append(Work(plan, untrained, checkpoints, [*logs, callback] if callback else logs))
            predictors[id(plan)] = folder, predict, checkpoints
        for work, fitted in fit_together(works, progress):
            (folder, predict, checkpoints), name = predictors[id(work.plan)], fitted.fold.name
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
