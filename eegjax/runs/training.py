"""Training the folds of planned runs: from a fold to the trainer's job, and from its weights to a trained model."""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from eegjax.config.comparison import differing_keys, flatten
from eegjax.detection.trained_model import TrainedModel
from eegjax.evaluation.validation import Validator
from eegjax.learners.batch_stats import update_batch_stats
from eegjax.learners.pipeline import Weights, compiled_probabilities
from eegjax.learners.scaling import ScalingFitter, scaling_shape
from eegjax.progress import SILENT, Progress
from eegjax.runs.packaging import package_model
from eegjax.runs.plan import RunPlan
from eegjax.tasks.copies import sample_digest
from eegjax.tasks.groups import subject_numbers
from eegjax.tasks.splits import Fold
from eegjax.tasks.windows import WindowTable
from eegjax.training.checkpoints import Checkpoints
from eegjax.training.folds import Callback, FoldData, FoldJob
from eegjax.training.inference import parallel_probabilities, replicate
from eegjax.training.memory import signal_budget
from eegjax.training.samplers import window_weights
from eegjax.training.signal import TrainingSignal, load_signal
from eegjax.training.trainer import Trainer

# These keys are not compiled into the training program.
_RUNTIME_KEYS = ("seed", "split.", "eval.", "detection.", "data.classes", "train.steps", "train.learning_rate")

_Scaling = tuple[np.ndarray, np.ndarray]


class TrainedFold(NamedTuple):
    """A fold with its model, or with the reason why it has none."""

    plan: RunPlan
    fold: Fold
    model: TrainedModel | None
    failure: str | None = None


def train_folds(
    folds: Mapping[RunPlan, Sequence[Fold]],
    *,
    checkpoints: Mapping[RunPlan, Checkpoints] | None = None,
    callbacks: Mapping[RunPlan, Sequence[Callback]] | None = None,
    progress: Progress = SILENT,
) -> Iterator[TrainedFold]:
    """Trains the given folds of each plan, and yields them as they finish. The plans must `can_train_together`."""
    folds = {plan: own_folds for plan, own_folds in folds.items() if own_folds}
    if not folds:
        return
    first = next(iter(folds))
    train = first.config.train
    signal = load_signal(
        first.task,
        first.spec.pipeline,
        tables=[_windows_to_load(plan, own_folds) for plan, own_folds in folds.items()],
        augmented=bool(first.spec.augmentations),
        budget=signal_budget(jax.local_devices()[0]) if train.memory_gb is None else train.memory_gb * 1e9,
    )

    jobs: dict[FoldJob, tuple[RunPlan, Fold]] = {}
    for plan, own_folds in folds.items():
        scaling_of = _scaling_function(plan, signal)
        for fold in own_folds:
            job = FoldJob(
                name=fold.name,
                number=fold.number,
                num_windows=len(plan.task.windows_of(fold.train)),
                load=functools.partial(_fold_data, plan, fold, signal, scaling_of),
                schedule=plan.schedule,
                seed=plan.config.seed,
                validation=plan.validation,
                checkpoints=checkpoints[plan] if checkpoints else None,
                callbacks=callbacks[plan] if callbacks else (),
            )
            jobs[job] = (plan, fold)

    trainer = Trainer(
        spec=dataclasses.replace(first.spec, precomputed=signal.precomputed),
        steps_per_call=train.steps_per_call,
        folds_per_device=train.folds_per_device,
        progress=progress,
    )
    _compile_testing_meanwhile(first)
    digest_of = functools.cache(lambda index: sample_digest(first.task.dataset.records[index]))
    for finished in trainer.train(signal.signal, list(jobs)):
        plan, fold = jobs[finished.job]
        weights, history = finished.finish()
        if finished.failure:
            yield TrainedFold(plan, fold, model=None, failure=finished.failure)
            continue
        if plan.config.train.batch_stats_steps and "batch_stats" in weights["variables"]:
            weights = _with_final_batch_stats(plan, fold, weights, progress)
        yield TrainedFold(plan, fold, package_model(plan, fold, weights, history, digest_of))


def can_train_together(one: RunPlan, other: RunPlan) -> bool:
    """Returns whether two runs have the same compiled program and the same signal, and so can share the devices."""

    def signal_and_settings(plan: RunPlan) -> tuple[Any, ...]:
        dataset = plan.task.dataset
        train = plan.config.train
        pipeline = plan.spec.pipeline
        return (
            (dataset.fingerprint, dataset.channels, [record.name for record in dataset.records], plan.task.sizes),
            (pipeline.num_classes, pipeline.num_subjects, plan.config.scaling.method, train.init_from),
            (train.steps_per_call, train.folds_per_device, train.memory_gb, plan.validation),
            {key: code.fingerprint for key, code in plan.components.code.items()},
        )

    # Specs with the user's own components never compare equal. For those, the keys that differ decide.
    keys = differing_keys(flatten(one.config), flatten(other.config))
    same_program = one.spec == other.spec or all(key.startswith(_RUNTIME_KEYS) for key in keys)
    return same_program and signal_and_settings(one) == signal_and_settings(other)


def _compile_testing_meanwhile(plan: RunPlan) -> None:
    """Compiles the model's test program in a thread, because compiling the training program leaves a core idle."""
    pipeline = plan.spec.pipeline
    batch_size = pipeline.batch_size()
    # Less data would be tested in smaller batches, and the user's own code may not be safe in two threads.
    if len(plan.task.pieces.label) < batch_size or plan.components.code or jax.default_backend() != "cpu":
        return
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
            if plan.scores_events:
                parallel_probabilities(pipeline, replicate(weights), windows)
            else:
                compiled_probabilities(pipeline, jax.device_put(weights), windows)

    threading.Thread(target=run_once).start()


def _with_final_batch_stats(plan: RunPlan, fold: Fold, weights: Weights, progress: Progress) -> Weights:
    """Updates batch norm's running statistics on batches that are drawn as in training."""
    task = plan.task
    seed = plan.config.seed
    windows = task.windows.take(task.windows_of(fold.train))
    sampler = dataclasses.replace(plan.schedule.batches, steps_per_batch=1)
    # The limit keeps a short trial run short.
    count = min(plan.config.train.batch_stats_steps, plan.schedule.total_steps(len(windows.label)))
    all_rows = sampler.rows(windows.label, np.arange(count), seed, fold.number, _draw_weights(plan, windows))

    def batches() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for number, rows in enumerate(all_rows, start=1):
            progress.update(f"Batch norm of {fold.name}", number, count)
            yield task.read(windows.take(rows)), windows.label[rows].astype(np.int32)

    key = jax.random.fold_in(jax.random.PRNGKey(seed), fold.number)
    return update_batch_stats(plan.spec, weights, batches(), key)


def _windows_to_load(plan: RunPlan, folds: Sequence[Fold]) -> WindowTable:
    """Returns the training windows of `folds`, or all windows if the scaling is fitted on all."""
    task = plan.task
    if plan.config.scaling.fit_on == "all":
        return task.windows
    return task.windows.take(task.windows_of(np.concatenate([fold.train for fold in folds])))


def _scaling_function(plan: RunPlan, signal: TrainingSignal) -> Callable[[Fold], _Scaling]:
    """Returns a function that gives a fold its shift and scale."""
    task = plan.task
    settings = plan.config.scaling
    fitter = ScalingFitter(settings.method, signal, plan.spec.pipeline)

    def fit_on(windows: WindowTable) -> _Scaling:
        shift, scale = fitter.fit(signal.starts_of(windows))
        return shift, np.asarray(scale / settings.gain, np.float32)

    fit_on_all = functools.cache(lambda: fit_on(task.windows))

    def scaling_of(fold: Fold) -> _Scaling:
        if plan.fine_tuning:
            # The pretrained weights suit only the scaling that they were trained with.
            weights = plan.fine_tuning.first_model(fold).network.weights
            return weights["shift"], weights["scale"]
        if settings.fit_on == "all":
            return fit_on_all()
        return fit_on(task.windows.take(task.windows_of(fold.train)))

    return scaling_of


def _fold_data(plan: RunPlan, fold: Fold, signal: TrainingSignal, scaling_of: Callable[[Fold], _Scaling]) -> FoldData:
    task = plan.task
    pipeline = plan.spec.pipeline
    windows = task.windows.take(task.windows_of(fold.train))
    shift, scale = scaling_of(fold)
    validator = None
    if len(fold.validation):
        validator = Validator(
            plan.scorer, pipeline, fold.validation, seed=plan.config.seed, balance=plan.config.train.balance
        )
    return FoldData(
        starts=signal.starts_of(windows),
        labels=windows.label,
        shift=shift,
        scale=scale,
        subjects=subject_numbers(task, "")[windows.record] if pipeline.num_subjects else None,
        draw_weights=_draw_weights(plan, windows),
        load_pretrained=functools.partial(plan.fine_tuning.variables, fold) if plan.fine_tuning else None,
        validate=validator,
    )


def _draw_weights(plan: RunPlan, windows: WindowTable) -> np.ndarray | None:
    """Returns each window's relative chance to be drawn, or None if all are drawn equally often."""
    train = plan.config.train
    records = plan.task.dataset.records
    record_weights = None if plan.record_weights is None else plan.record_weights[windows.record]
    if len(plan.source_weights) < 2 and not train.balance_subjects:
        return record_weights
    source_names = list(plan.source_weights)
    sources = np.array([source_names.index(record.source) if len(source_names) > 1 else 0 for record in records])
    _, subjects = np.unique([record.subject or record.name for record in records], return_inverse=True)
    weights = window_weights(
        windows.label,
        sources=sources[windows.record],
        source_weights=np.array(list(plan.source_weights.values())),
        subjects=subjects[windows.record] if train.balance_subjects else None,
        by_class=train.balance,
    )
    return weights if record_weights is None else weights * record_weights
