"""Training a plan's folds into self-contained models."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import numpy as np

from eegjax.progress import Progress
from eegjax.runs.plan import RunPlan
from eegjax.training.checkpoints import Checkpoints
from eegjax.training.inputs import feature_batches, fit_scaling, load_inputs
from eegjax.tasks.splits import Fold
from eegjax.detection.trained_model import TrainedModel, signal_traits
from eegjax.training.trainer import FoldData, Job, Trained, Trainer

_SAMPLE_OF_CLASS = 512
_THRESHOLDS = sorted(np.arange(1, 20) / 20, key=lambda threshold: abs(threshold - 0.5))


def fit_folds(
    plan: RunPlan, folds: Sequence[Fold], checkpoints: Checkpoints | None, progress: Progress
) -> Iterator[tuple[Fold, TrainedModel | str]]:
    """Yields each fold with its model, or with the reason why it has none."""
    if not folds:
        return
    config, task, pipeline = plan.config, plan.task, plan.program.pipeline
    leaky = config.scaling.fit_on == "all"
    needed = np.full(len(task.pieces.label), leaky)
    for fold in folds:
        needed[fold.train] = True
    all_rows = task.windows_of(np.flatnonzero(needed))
    inputs = load_inputs(task, pipeline, all_rows, plan.program.augmentation.active)

    def scaling(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shift, scale = fit_scaling(config.scaling.method, feature_batches(inputs, pipeline, rows))
        return shift, np.asarray(scale / config.scaling.gain, np.float32)

    shared_scaling = scaling(all_rows) if leaky else None

    def load(fold: Fold) -> FoldData:
        rows = task.windows_of(fold.train)
        return FoldData(inputs.starts[rows], task.windows.label[rows], *(shared_scaling or scaling(rows)))

    jobs = [
        Job(fold.name, fold.number, len(task.windows_of(fold.train)), functools.partial(load, fold)) for fold in folds
    ]
    program = dataclasses.replace(plan.program, precomputed=inputs.precomputed)
    trainer = Trainer(program, plan.schedule, config.seed, config.train.steps_per_call, checkpoints, progress)
    by_name = {fold.name: fold for fold in folds}
    for trained in trainer.train(inputs.array, jobs):
        fold = by_name[trained.job.name]
        yield fold, trained.failure or _packaged(plan, fold, trained)


def _packaged(plan: RunPlan, fold: Fold, trained: Trained) -> TrainedModel:
    task, detection, pipeline = plan.task, plan.config.detection, plan.program.pipeline
    dataset, size = task.dataset, pipeline.batch_size(plan.program.channels)

    def names(pieces: np.ndarray) -> tuple[str, ...]:
        return tuple(dataset.records[index].name for index in np.unique(task.pieces.record[pieces]))

    typical, _ = _sample(plan, fold.train, 64)
    traits = np.concatenate([signal_traits(x, dataset.fs) for x in task.batches(task.pieces.take(typical), size)])
    model = TrainedModel(
        pipeline,
        trained.weights,
        trained.losses,
        dataset.channels,
        task.classes,
        task.positive,
        plan.hop,
        detection.smoothing,
        detection.threshold,
        dataset.title,
        dataset.simulated,
        fold.subject,
        names(np.concatenate([fold.train, fold.validation])),
        names(fold.test),
        tuple(map(tuple, np.percentile(traits, [2, 98], axis=0).T.tolist())),
    )
    if detection.threshold is not None:
        return model
    # Validation data that is being scored must not also choose the threshold.
    apart = len(fold.validation) and plan.config.split.score_on == "test"
    pieces, weights = _sample(plan, fold.validation if apart else fold.train, _SAMPLE_OF_CLASS)
    table = task.pieces.take(pieces)
    probabilities = model.probabilities(task.batches(table, size)).mean(1)[:, task.positive]
    return dataclasses.replace(model, threshold=best_threshold(probabilities, table.label == task.positive, weights))


def best_threshold(probabilities: np.ndarray, ictal: np.ndarray, weights: np.ndarray) -> float:
    """The threshold with the highest F-measure. Of equals, the one nearest to a half."""

    def f_measure(threshold: float) -> float:
        called = probabilities >= threshold
        return round(2 * weights[called & ictal].sum() / max(weights[called].sum() + weights[ictal].sum(), 1), 9)

    return float(max(_THRESHOLDS, key=f_measure))


def _sample(plan: RunPlan, pieces: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to `most` of `pieces` from each class, and how many each of them stands for."""
    labels = plan.task.pieces.label
    shuffled = np.random.default_rng([plan.config.seed, 4]).permutation(pieces)
    chosen = np.sort(np.concatenate([shuffled[labels[shuffled] == label][:most] for label in np.unique(labels)]))
    return chosen, np.maximum(np.bincount(labels[pieces]) / most, 1)[labels[chosen]]
