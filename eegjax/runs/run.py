"""One run from top to bottom: plan, train, test, score and report.

Each step writes its results to the run folder, and skips whatever is there already. That is how a killed run resumes:
a fold with a model is not trained again, a fold with a checkpoint continues from it, and any other fold starts afresh.
"""

import contextlib
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
from ml_collections import ConfigDict

from eegjax.config.keys import NOISE_KINDS
from eegjax.detection.calibration import AlarmCurve
from eegjax.detection.trained_model import TrainedModel
from eegjax.errors import count_of
from eegjax.evaluation.fold_results import FoldResult
from eegjax.evaluation.run_summary import RunSummary
from eegjax.files import csv_text, read_arrays, write_arrays, write_text
from eegjax.launch.shards import Shard
from eegjax.progress import Progress
from eegjax.run_folder import RunFolder
from eegjax.runs.plan import RunPlan, make_plan, plan_in
from eegjax.runs.testing import FoldTester, is_complete
from eegjax.runs.training import train_folds
from eegjax.runs.workdir import lock_workdir, new_workdir, register_run
from eegjax.tasks.splits import Fold, Split
from eegjax.training.checkpoints import Checkpoints
from eegjax.training.folds import Callback
from eegjax.training.logs import open_logs


class Run(NamedTuple):
    """A planned run, its folder, and the folds that this process is responsible for."""

    plan: RunPlan
    folder: RunFolder
    folds: Sequence[Fold]


def run_config(
    config: ConfigDict, workdir: Path | None, shard: Shard, progress: Progress, callback: Callback | None = None
) -> RunFolder:
    """Runs this shard's folds of a config. The shard that finishes the last fold also scores and reports the run."""
    plan = plan_in(RunFolder(workdir), config, progress) if workdir else make_plan(config, progress)
    folder = RunFolder(workdir or new_workdir(f"{plan.config.name}-{plan.config.recipe}"))
    with lock_workdir(folder.path, "config.json", shard):
        run = begin(plan, folder, shard, progress)
        train([run], progress, callback)
        test(run, progress)
        if not unfinished_folds(plan, folder):
            score(plan, folder)
            report(folder)
    return folder


def begin(
    plan: RunPlan, folder: RunFolder, shard: Shard, progress: Progress, *, name: str = "", folds_before: int = 0
) -> Run:
    """Writes config.json, or checks that it describes the same run, and picks this shard's folds.

    In a sweep, `name` is the run's subfolder and `folds_before` counts the folds of the runs before it.
    """
    register_run(folder, plan)
    folds = [fold for number, fold in enumerate(plan.folds, folds_before) if shard.owns(name, fold.name, number)]
    run = Run(plan, folder, folds)
    progress.say(_introduction(run))
    return run


def train(runs: Sequence[Run], progress: Progress, callback: Callback | None = None) -> None:
    """Trains each fold that has no model yet, and saves its model. The folds of all `runs` share the devices."""
    folders = {run.plan: run.folder for run in runs}
    folds = {run.plan: _folds_without_model(run) for run in runs}
    checkpoints = {
        plan: Checkpoints(folder.path / "checkpoints", plan.config.train.checkpoint_seconds)
        for plan, folder in folders.items()
    }
    with contextlib.ExitStack() as stack:
        callbacks = {}
        for plan, folder in folders.items():
            stack.callback(plan.components.accept_own_changes)
            logs = open_logs(
                folder.path, plan.spec.loss_names, plan.validation, tensorboard=plan.config.train.tensorboard
            )
            callbacks[plan] = [*stack.enter_context(logs), *([callback] if callback else [])]

        for trained in train_folds(folds, checkpoints=checkpoints, callbacks=callbacks, progress=progress):
            folder = folders[trained.plan]
            name = trained.fold.name
            if trained.model is None:
                progress.say(f"{name} stopped: {trained.failure}.")
                write_arrays(folder.result_path(name), {"failure": trained.failure}, {})
            else:
                trained.model.save(folder.model_path(name))
            checkpoints[trained.plan].clear(name)


def test(run: Run, progress: Progress) -> None:
    """Runs each fold's model on its test data, and saves the predictions."""
    plan, folder, _ = run
    folds = unfinished_folds(plan, folder, among=run.folds)
    tester = FoldTester(plan)
    for done, fold in enumerate(folds):
        progress.stop_if_requested()
        progress.update("Testing", done, len(folds))
        model = TrainedModel.load(folder.model_path(fold.name), like=plan.spec.pipeline)
        write_arrays(folder.result_path(fold.name), *tester.test(fold, model))
    if folds:
        progress.update("Testing", len(folds), len(folds))
        plan.components.accept_own_changes()


def score(plan: RunPlan, folder: RunFolder) -> None:
    """Combines the predictions of all folds into metrics.json, predictions.csv and examples.npz."""
    config = plan.config
    pipeline = plan.spec.pipeline
    summary = RunSummary(
        plan.scorer,
        plan.folds,
        results={fold.name: FoldResult(*read_arrays(folder.result_path(fold.name))) for fold in plan.folds},
        split=Split(**config.split),
        copies=plan.copies,
        event_settings=plan.event_settings,
        seed=config.seed,
    )

    seconds_per_feature = pipeline.length / pipeline.feature_shape[0] / pipeline.fs
    metrics = summary.metrics(
        baselines=config.eval.baselines,
        noise_kinds=NOISE_KINDS if config.eval.robustness else (),
        chunk_seconds=pipeline.carry * seconds_per_feature if pipeline.carry else None,
    )
    if "events" in metrics:
        _store_operating_points(folder, metrics["events"], data=plan.task.dataset.title)
    write_text(folder.path / "predictions.csv", csv_text(summary.predictions()))
    write_arrays(folder.path / "examples.npz", *summary.examples())
    folder.write("metrics.json", {**metrics, "parameters": plan.parameters, "notes": [*plan.notes, *metrics["notes"]]})
    shutil.rmtree(folder.path / "checkpoints", ignore_errors=True)
    plan.components.accept_own_changes()


def report(folder: RunFolder) -> None:
    """Writes report.html from the files in the run folder."""
    from eegjax.reporting.page import write_report  # It imports Matplotlib, which is slow.

    write_report(folder.path)


def unfinished_folds(plan: RunPlan, folder: RunFolder, among: Sequence[Fold] | None = None) -> list[Fold]:
    """Returns the folds, by default of the whole run, that have no complete result file yet."""

    def is_finished(fold: Fold) -> bool:
        path = folder.result_path(fold.name)
        return path.exists() and is_complete(FoldResult(*read_arrays(path)), plan.config.eval)

    return [fold for fold in (plan.folds if among is None else among) if not is_finished(fold)]


def _store_operating_points(folder: RunFolder, events: Mapping[str, Any], data: str) -> None:
    """Gives each model its threshold and the run's curve of false alarms. Both depend on the other folds."""
    curve = AlarmCurve(
        min_channels=1,
        data=data,
        hours=events["pooled"]["hours"],
        thresholds=events["curve"]["threshold"],
        false_alarms_per_day=events["curve"]["false_alarms_per_day"],
        sensitivity=events["curve"]["sensitivity"],
    )
    for name, threshold in events["thresholds"].items():
        metadata, arrays = read_arrays(folder.model_path(name))
        write_arrays(folder.model_path(name), {**metadata, "threshold": threshold, "curves": [curve]}, arrays)


def _folds_without_model(run: Run) -> list[Fold]:
    unfinished = unfinished_folds(run.plan, run.folder, among=run.folds)
    return [fold for fold in unfinished if not run.folder.model_path(fold.name).exists()]


def _introduction(run: Run) -> str:
    plan = run.plan
    task = plan.task
    devices = jax.local_devices()
    steps = sorted({plan.schedule.total_steps(len(task.windows_of(fold.train))) for fold in plan.folds})
    step_range = f"{steps[0]:,}" if len(steps) == 1 else f"{steps[0]:,} to {steps[-1]:,}"
    lines = [
        f"{plan.config.name} ({plan.config.recipe} recipe) on {task.dataset.title}: {' / '.join(task.classes)}",
        f"{len(plan.folds)} × {step_range} steps, {plan.parameters:,} parameters, "
        f"{len(devices)} × {devices[0].device_kind}, in {run.folder.path}",
    ]
    num_finished = len(run.folds) - len(_folds_without_model(run))
    if num_finished:
        lines.append(f"{count_of(num_finished, 'fold')} finished already.")
    return "\n".join(lines)
