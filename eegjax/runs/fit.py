"""Training a plan's folds into self-contained models."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from eegjax.config.comparing import differing_keys, flatten
from eegjax.detection.trained_model import Origin, TrainedModel, signal_traits
from eegjax.progress import SILENT, Progress
from eegjax.runs.plan import RunPlan
from eegjax.runs.validating import Validator, fitted_threshold, lacking_class, sample_of_classes, validation_of
from eegjax.tasks.batches import window_weights
from eegjax.tasks.copies import sample_digest
from eegjax.tasks.groups import subject_numbers
from eegjax.tasks.splits import Fold
from eegjax.tasks.windows import Table
from eegjax.training.checkpoints import Checkpoints
from eegjax.training.inputs import Inputs, feature_batches, fit_scaling, load_inputs
from eegjax.training.lanes import Course, FoldData, Job, Observer, Trained
from eegjax.training.memory import signal_budget
from eegjax.training.trainer import Trainer

_TYPICAL_WINDOWS = 64  # of each class
_NOT_COMPILED = ("seed", "split.", "eval.", "detection.", "data.classes", "train.steps", "train.learning_rate")


class Fitted(NamedTuple):
    """A fold with its model, or with the reason why it has none."""

    fold: Fold
    model: TrainedModel | None
    failure: str | None = None


class Work(NamedTuple):
    """The folds of a run that are to be trained."""

    plan: RunPlan
    folds: Sequence[Fold]
    checkpoints: Checkpoints | None = None
    observers: Sequence[Observer] = ()


def fit_folds(plan: RunPlan, folds: Sequence[Fold], *, observers: Sequence[Observer] = ()) -> Iterator[Fitted]:
    return (fitted for _, fitted in fit_together([Work(plan, folds, observers=observers)]))


def fit_together(works: Sequence[Work], progress: Progress = SILENT) -> Iterator[tuple[Work, Fitted]]:
    """Their folds share rounds, so all must be `alike`."""
    works = [work for work in works if work.folds]
    if not works:
        return
    first, train = works[0].plan, works[0].plan.config.train
    budget = signal_budget(jax.local_devices()[0]) if train.memory_gb is None else train.memory_gb * 1e9
    tables = [_windows_needed(work) for work in works]
    augmented = bool(first.program.augmentations)
    inputs = load_inputs(first.task, first.program.pipeline, tables, augmented=augmented, budget=budget)
    owners = {job: (work, fold) for work in works for job, fold in zip(_jobs(work, inputs), work.folds)}
    trainer = Trainer(
        program=dataclasses.replace(first.program, precomputed=inputs.precomputed),
        steps_per_call=train.steps_per_call,
        folds_per_device=train.folds_per_device,
        progress=progress,
    )
    digest_of = functools.cache(lambda index: sample_digest(first.task.dataset.records[index]))
    for trained in trainer.train(inputs.signal, list(owners)):
        work, fold = owners[trained.job]
        if trained.failure:
            yield work, Fitted(fold, None, trained.failure)
        else:
            model = _packaged(work.plan, fold, trained, [digest_of(index) for index in _records_seen(work.plan, fold)])
            yield work, Fitted(fold, _with_threshold(work.plan, fold, model))


def alike(one: RunPlan, other: RunPlan) -> bool:
    """Whether two runs have one compiled program and one signal."""

    def traits(plan: RunPlan) -> tuple[Any, ...]:
        dataset, train, pipeline = plan.task.dataset, plan.config.train, plan.program.pipeline
        return (
            (dataset.fingerprint, dataset.channels, [record.name for record in dataset.records], plan.task.geometry),
            (pipeline.num_classes, pipeline.num_subjects, plan.config.scaling.method, train.init_from),
            (train.steps_per_call, train.folds_per_device, train.memory_gb, validation_of(plan)),
            {key: code.fingerprint for key, code in plan.parts.code.items()},
        )

    # A user's own parts never compare equal, so there the keys that differ decide.
    keys = differing_keys(flatten(one.config), flatten(other.config))
    same_program = one.program == other.program or all(key.startswith(_NOT_COMPILED) for key in keys)
    return same_program and traits(one) == traits(other)


def _windows_needed(work: Work) -> Table:
    task = work.plan.task
    needed = np.full(len(task.pieces.label), work.plan.config.scaling.fit_on == "all")
    for fold in work.folds:
        needed[fold.train] = True
    return task.windows.take(task.windows_of(np.flatnonzero(needed)))


def _jobs(work: Work, inputs: Inputs) -> list[Job]:
    plan, task = work.plan, work.plan.task
    course = Course(
        schedule=plan.schedule,
        seed=plan.config.seed,
        validation=validation_of(plan),
        checkpoints=work.checkpoints,
        observers=work.observers,
    )
    leaky = plan.config.scaling.fit_on == "all"
    scaling = _scaling(plan, inputs, inputs.starts_of(_windows_needed(work))) if leaky else None
    load = functools.partial(_fold_data, plan, inputs, scaling)
    return [
        Job(fold.name, fold.number, len(task.windows_of(fold.train)), functools.partial(load, fold), course)
        for fold in work.folds
    ]


def _scaling(plan: RunPlan, inputs: Inputs, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    shift, scale = fit_scaling(plan.config.scaling.method, feature_batches(inputs, plan.program.pipeline, starts))
    return shift, np.asarray(scale / plan.config.scaling.gain, np.float32)


def _fold_data(plan: RunPlan, inputs: Inputs, scaling: tuple[np.ndarray, np.ndarray] | None, fold: Fold) -> FoldData:
    task, tuning = plan.task, plan.fine_tuning
    rows = task.windows_of(fold.train)
    starts = inputs.starts_of(task.windows.take(rows))
    if tuning:
        # The weights were learnt for this scaling.
        scaling = tuning.first_model(fold).weights["shift"], tuning.first_model(fold).weights["scale"]
    shift, scale = scaling or _scaling(plan, inputs, starts)
    return FoldData(
        starts=starts,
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
