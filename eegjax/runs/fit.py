"""Training a plan's folds into self-contained models."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from eegjax.detection.trained_model import Origin, TrainedModel, signal_traits
from eegjax.progress import SILENT, Progress
from eegjax.runs.plan import RunPlan
from eegjax.runs.validating import Validator, fitted_threshold, lacking_class, sample_of_classes, validation_of
from eegjax.tasks.batches import window_weights
from eegjax.tasks.copies import sample_digest
from eegjax.tasks.groups import subject_numbers
from eegjax.tasks.splits import Fold
from eegjax.training.checkpoints import Checkpoints
from eegjax.training.inputs import Inputs, feature_batches, fit_scaling, load_inputs
from eegjax.training.lanes import FoldData, Job, Trained
from eegjax.training.trainer import Observer, Trainer

_TYPICAL_WINDOWS = 64  # of each class


class Fitted(NamedTuple):
    """A fold with its model, or with the reason why it has none."""

    fold: Fold
    model: TrainedModel | None
    failure: str | None = None


def fit_folds(
    plan: RunPlan,
    folds: Sequence[Fold],
    *,
    checkpoints: Checkpoints | None = None,
    observers: Sequence[Observer] = (),
    progress: Progress = SILENT,
) -> Iterator[Fitted]:
    if not folds:
        return
    config, task = plan.config, plan.task
    leaky = config.scaling.fit_on == "all"
    needed = np.full(len(task.pieces.label), leaky)
    for fold in folds:
        needed[fold.train] = True
    all_rows = task.windows_of(np.flatnonzero(needed))
    inputs = load_inputs(task, plan.program.pipeline, all_rows, augmented=bool(plan.program.augmentations))
    load = functools.partial(_fold_data, plan, inputs, _scaling(plan, inputs, all_rows) if leaky else None)
    jobs = [
        Job(fold.name, fold.number, len(task.windows_of(fold.train)), functools.partial(load, fold)) for fold in folds
    ]
    trainer = Trainer(
        program=dataclasses.replace(plan.program, precomputed=inputs.precomputed),
        schedule=plan.schedule,
        seed=config.seed,
        steps_per_call=config.train.steps_per_call,
        validation=validation_of(plan),
        checkpoints=checkpoints,
        observers=observers,
        progress=progress,
    )
    by_name = {fold.name: fold for fold in folds}
    digest_of = functools.cache(lambda index: sample_digest(task.dataset.records[index]))
    for trained in trainer.train(inputs.array, jobs):
        fold = by_name[trained.job.name]
        if trained.failure:
            yield Fitted(fold, None, trained.failure)
        else:
            model = _packaged(plan, fold, trained, [digest_of(index) for index in _records_seen(plan, fold)])
            yield Fitted(fold, _with_threshold(plan, fold, model))


def _scaling(plan: RunPlan, inputs: Inputs, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    shift, scale = fit_scaling(plan.config.scaling.method, feature_batches(inputs, plan.program.pipeline, rows))
    return shift, np.asarray(scale / plan.config.scaling.gain, np.float32)


def _fold_data(plan: RunPlan, inputs: Inputs, scaling: tuple[np.ndarray, np.ndarray] | None, fold: Fold) -> FoldData:
    task, tuning = plan.task, plan.fine_tuning
    rows = task.windows_of(fold.train)
    if tuning:
        # The weights were learnt for this scaling.
        scaling = tuning.first_model(fold).weights["shift"], tuning.first_model(fold).weights["scale"]
    shift, scale = scaling or _scaling(plan, inputs, rows)
    return FoldData(
        starts=inputs.starts[rows],
        labels=task.windows.label[rows],
        shift=shift,
        scale=scale,
        subjects=subject_numbers(task, "")[task.windows.record[rows]] if plan.program.pipeline.num_subjects else None,
        weights=_weights(plan, rows),
        start_from=functools.partial(tuning.variables, fold) if tuning else None,
        validate=Validator(plan, fold) if len(fold.validation) else None,
    )


def _weights(plan: RunPlan, rows: np.ndarray) -> np.ndarray | None:
    records, table, train = plan.task.dataset.records, plan.task.windows.take(rows), plan.config.train
    if len(plan.source_weights) < 2 and not train.balance_subjects:
        return None
    names = list(plan.source_weights)
    sources = np.array([names.index(record.source) for record in records])[table.record]
    people = np.unique([record.subject or record.name for record in records], return_inverse=True)[1][table.record]
    shares = np.array(list(plan.source_weights.values()))
    return window_weights(
        table.label, sources, shares, people if train.balance_subjects else None, by_class=train.balance
    )


def _records_seen(plan: RunPlan, fold: Fold) -> list[int]:
    return np.unique(plan.task.pieces.record[np.r_[fold.train, fold.validation]]).tolist()


def _packaged(plan: RunPlan, fold: Fold, trained: Trained, digests: Sequence[str]) -> TrainedModel:
    task, detection, pipeline = plan.task, plan.config.detection, plan.program.pipeline
    dataset, validation = task.dataset, validation_of(plan)
    seen = [dataset.records[index] for index in _records_seen(plan, fold)]
    names, subjects = [record.name for record in seen], {record.subject for record in seen if record.subject}
    simulated = dataset.simulated
    if plan.fine_tuning:
        first = plan.fine_tuning.first_model(fold)
        names, digests = [*names, *first.trained_on], [*digests, *first.trained_digests]
        subjects, simulated = {*subjects, *(first.trained_subjects or ())}, simulated or first.simulated
    typical, _ = sample_of_classes(plan, fold.train, np.full(len(task.classes), _TYPICAL_WINDOWS))
    batches = task.batches(task.pieces.take(typical), pipeline.batch_size())
    traits = np.concatenate([signal_traits(x, dataset.fs) for x in batches])
    traits = traits[traits[:, 0] > 0] if traits[:, 0].any() else traits
    named = {"module": plan.parts.named["model.module"], "function": plan.parts.named.get("features.function")}
    return TrainedModel(
        pipeline=pipeline,
        origins={role: Origin(each.name, each.code) for role, each in named.items() if each},
        weights=trained.weights,
        channels=dataset.channels,
        classes=task.classes,
        positive=task.positive,
        hop=plan.hop,
        smoothing=detection.smoothing,
        threshold=detection.threshold,
        hysteresis=detection.hysteresis,
        least_duration=detection.least_duration,
        merge=detection.merge,
        # A short labelled record may hold a single window, and so could never fill the smoothing.
        stuck_share=detection.stuck_share if dataset.continuous else None,
        derives_channels=plan.config.data.missing_channels == "flat",
        data=dataset.title,
        simulated=simulated,
        subject=fold.subject,
        usual=tuple(map(tuple, np.percentile(traits, [2, 98], axis=0).T.tolist())),
        trained_on=tuple(dict.fromkeys(names)),
        trained_subjects=tuple(sorted(subjects)),
        trained_digests=tuple(filter(None, dict.fromkeys(digests))),
        tested_on=tuple(dataset.records[index].name for index in fold.test_records),
        losses=trained.losses,
        loss_names=plan.program.loss_names,
        validations=trained.validations,
        validation_names=validation.scores if validation else (),
        steps=trained.steps,
        kept_step=trained.kept_step,
        stopped_by=trained.stopped_by,
    )


def _with_threshold(plan: RunPlan, fold: Fold, model: TrainedModel) -> TrainedModel:
    lacking = lacking_class(plan, fold) if len(fold.validation) else None
    consequences = []
    if lacking and (plan.keeps_best or plan.config.train.patience):
        consequences.append("it is a poor guide to the best step")
    if model.threshold is None and plan.fine_tuning and plan.config.detection.false_alarms_per_day:
        # It was chosen for a budget on more hours than one patient gives.
        model = dataclasses.replace(model, threshold=plan.fine_tuning.first_model(fold).threshold)
    if model.threshold is None:
        # Validation data that is being scored must not also choose the threshold.
        apart = len(fold.validation) and plan.config.split.score_on == "test"
        pieces = fold.validation if apart and not lacking else fold.train
        model = dataclasses.replace(model, threshold=fitted_threshold(plan, model, pieces))
        if apart and lacking:
            consequences.append("the threshold was fitted on training data")
    if not consequences:
        return model
    return dataclasses.replace(
        model, notes=(f"The validation data has no '{lacking}', so {' and '.join(consequences)}",)
    )
