"""One run from top to bottom: plan, train, test, score and report.

Each step writes its results to the run folder, and skips whatever is there already. That is how a killed run resumes:
a fold with a model is not trained again, a fold with a checkpoint continues from it, and any other fold starts afresh.
"""

import contextlib
import shutil
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from ml_collections import ConfigDict

from eegjax.detection.calibration import AlarmCurve
from eegjax.detection.trained_model import TrainedModel
from eegjax.errors import UserError, count_of, warn
from eegjax.evaluation.evaluators import all_metrics, training_summary
from eegjax.evaluation.predictions import FoldPredictions
from eegjax.evaluation.validation import predicts_logits
from eegjax.files import read_arrays, write_arrays
from eegjax.launch.shards import Shard
from eegjax.learners.inference import parallel_probabilities, replicate
from eegjax.learners.pipeline import compiled_probabilities
from eegjax.learners.scaling import scaling_shape
from eegjax.progress import Progress
from eegjax.run_folder import RunFolder
from eegjax.runs.packaging import package_model
from eegjax.runs.plan import RunPlan, make_plan
from eegjax.runs.predictors import ModelPredictor
from eegjax.runs.scoring import write_scores
from eegjax.runs.testing import is_complete, training_metadata
from eegjax.runs.upgrades import upgrade_checkpoint
from eegjax.runs.workdir import lock_workdir, new_workdir, register_run
from eegjax.tasks.folds import Fold
from eegjax.training.checkpoints import Checkpoints
from eegjax.training.fit import fit
from eegjax.training.fitted import FittedFold
from eegjax.training.history import History
from eegjax.training.state import Callback

_NOT_SCORED = "There are no scores, which need windows of two classes, and a learner whose predict gives their logits."


class Run(NamedTuple):
    """A planned run, its folder, and the folds that this process is responsible for."""

    plan: RunPlan
    folder: RunFolder
    folds: Sequence[Fold]


def run_config(
    config: ConfigDict, workdir: Path | None, shard: Shard, progress: Progress, callback: Callback | None = None
) -> RunFolder:
    """Runs this shard's folds of a config. The shard that finishes the last fold also scores and reports the run."""
    plan = make_plan(config, progress, RunFolder(workdir) if workdir else None)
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
    discard_damaged_files(folder, folds)
    run = Run(plan, folder, folds)
    progress.say(_introduction(run))
    return run


def train(runs: Sequence[Run], progress: Progress, callback: Callback | None = None) -> None:
    """Fits each fold that has no model yet, and saves its model. The folds of all `runs` share the devices."""
    waiting = [(run, fold) for run in runs for fold in _folds_without_model(run)]
    if not waiting:
        return
    first = waiting[0][0].plan
    run_in = {run.folder.path.expanduser(): run for run in runs}

    def save(fold: FittedFold) -> None:
        assert fold.workdir is not None
        plan, folder, _ = run_in[fold.workdir]
        if fold.failure:
            write_arrays(folder.result_path(fold.name), {"failure": fold.failure}, {})
        elif plan.spec:
            package_model(plan, fold).save(folder.model_path(fold.name))
            folder.state_path(fold.name).unlink(missing_ok=True)
        else:
            # Only a live learner can predict, so its fold is tested at once.
            write_arrays(folder.result_path(fold.name), *_test_own_learner(plan, fold))
        Checkpoints(folder.path, fold.name).clear()

    for run, fold in waiting:
        _upgrade_checkpoint(run, fold)
    _compile_testing_meanwhile(first)
    fit(
        learner=[run.plan.learner for run, _ in waiting],
        folds=[fold for _, fold in waiting],
        steps=[run.plan.steps(fold) for run, fold in waiting],
        seed=[run.plan.config.seed for run, _ in waiting],
        workdir=[run.folder.path for run, _ in waiting],
        callback=callback,
        on_fold_end=save,
        # Registering the run has compared its config, data and code already.
        check_resume=False,
        tensorboard=first.config.train.tensorboard,
        progress=progress,
        **first.fit_arguments,
    )


def test(run: Run, progress: Progress) -> None:
    """Runs each fold's model on its test data, and saves the predictions."""
    plan, folder, _ = run
    folds = unfinished_folds(plan, folder, among=run.folds)
    for done, fold in enumerate(folds):
        assert plan.spec is not None
        assert plan.evaluation is not None
        progress.stop_if_requested()
        progress.update("Testing", done, len(folds))
        model = TrainedModel.load(folder.model_path(fold.name), like=plan.spec.pipeline)
        predictions = plan.evaluation.test(fold, ModelPredictor(model, plan.task), model.history, model.alarm.threshold)
        write_arrays(folder.result_path(fold.name), *predictions)
    if folds:
        progress.update("Testing", len(folds), len(folds))


def score(plan: RunPlan, folder: RunFolder) -> None:
    """Combines the predictions of all folds into metrics.json and the files beside it."""
    predictions = {fold.name: FoldPredictions(*read_arrays(folder.result_path(fold.name))) for fold in plan.folds}
    about = {"parameters": plan.parameters}
    if plan.evaluation and (plan.spec or any("probabilities" in each.arrays for each in predictions.values())):
        results = plan.evaluation.results(plan.folds, predictions)
        metrics = all_metrics(results, plan.components.evaluators)
        if "events" in metrics and plan.spec:
            _store_operating_points(folder, metrics["events"], data=plan.task.dataset.title)
        write_scores(folder, results, {**metrics, **about, "notes": [*plan.notes, *metrics["notes"]]})
    else:
        metrics = training_summary(plan.task, predictions)
        notes = [*plan.notes, *metrics["notes"], *([_NOT_SCORED] if metrics["models"] else [])]
        folder.write("metrics.json", {**metrics, **about, "notes": notes})
    # The models of a supervised learner hold all that its states held.
    for name in ("checkpoints", "states") if plan.spec else ("checkpoints",):
        shutil.rmtree(folder.path / name, ignore_errors=True)


def report(folder: RunFolder) -> None:
    """Writes report.html from the files in the run folder."""
    from eegjax.reporting.page import write_report  # It imports Matplotlib, which is slow.

    write_report(folder.path)


def unfinished_folds(plan: RunPlan, folder: RunFolder, among: Sequence[Fold] | None = None) -> list[Fold]:
    """Returns the folds, by default of the whole run, that have no complete result file yet."""

    def is_finished(fold: Fold) -> bool:
        path = folder.result_path(fold.name)
        return path.exists() and is_complete(FoldPredictions(*read_arrays(path)), plan.config.eval)

    return [fold for fold in (plan.folds if among is None else among) if not is_finished(fold)]


def discard_damaged_files(folder: RunFolder, folds: Sequence[Fold]) -> None:
    """Deletes each fold's files that cannot be read, and whatever came from them, so that they are made again."""
    for fold in folds:
        in_order = [folder.state_path(fold.name), folder.model_path(fold.name), folder.result_path(fold.name)]
        for number, path in enumerate(in_order):
            try:
                if path.exists():
                    read_arrays(path)
            except UserError:
                warn(f"{path} is damaged, so it is made again.")
                for outdated in [folder.path / "metrics.json", *reversed(in_order[number:])]:
                    outdated.unlink(missing_ok=True)


def _test_own_learner(plan: RunPlan, fold: FittedFold) -> FoldPredictions:
    if plan.evaluation and predicts_logits(fold):
        return plan.evaluation.test_fitted(fold)
    return FoldPredictions(training_metadata(History.of(fold)), {})


def _upgrade_checkpoint(run: Run, fold: Fold) -> None:
    plan = run.plan
    if plan.spec and plan.evaluation:
        upgrade_checkpoint(
            Checkpoints(run.folder.path, fold.name),
            plan.spec,
            batch_size=plan.config.train.batch_size,
            total_steps=plan.steps(fold),
            score_names=("loss", *plan.evaluation.scorer.metric_names),
        )


def _compile_testing_meanwhile(plan: RunPlan) -> None:
    """Compiles the model's test program in a thread, because compiling the training program leaves a core idle."""
    # The user's own code may not be safe in two threads.
    if not (plan.spec and plan.evaluation) or plan.components.code or jax.default_backend() != "cpu":
        return
    pipeline = plan.spec.pipeline
    scores_events = plan.evaluation.scores_events
    batch_size = pipeline.batch_size()
    if len(plan.task.pieces.label) < batch_size:
        return  # So little data is tested in smaller batches.
    variables = jax.eval_shape(pipeline.init, jax.random.PRNGKey(0))
    scale = np.ones(scaling_shape(plan.config.scaling.method, pipeline), np.float32)
    weights = {
        "variables": jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), variables),
        "shift": scale,
        "scale": scale,
    }
    windows = np.zeros((batch_size, pipeline.length, pipeline.channels), np.float32)

    def run_once() -> None:
        # Testing itself meets any error again, and reports it.
        with contextlib.suppress(Exception):
            if scores_events:
                parallel_probabilities(pipeline, replicate(weights), windows)
            else:
                compiled_probabilities(pipeline, jax.device_put(weights), windows)

    threading.Thread(target=run_once).start()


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
    steps = sorted({plan.steps(fold) for fold in plan.folds})
    step_range = f"{steps[0]:,}" if len(steps) == 1 else f"{steps[0]:,} to {steps[-1]:,}"
    classes = " / ".join(task.classes) or "no labels"
    learnt = f"{plan.parameters:,} parameters" if plan.spec else plan.components.bound["learner.function"].name
    lines = [
        f"{plan.title} on {task.dataset.title}: {classes}",
        f"{len(plan.folds)} × {step_range} steps, {learnt}, "
        f"{len(devices)} × {devices[0].device_kind}, in {run.folder.path}",
    ]
    num_finished = len(run.folds) - len(_folds_without_model(run))
    if num_finished:
        lines.append(f"{count_of(num_finished, 'fold')} finished already.")
    return "\n".join(lines)
