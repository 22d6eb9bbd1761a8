"""From a config to everything that a run needs. Every check that can be made before training is made here."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from eegjax.components import Component
from eegjax.config.keys import NOISE_KINDS
from eegjax.config.unused_keys import given_values, replaced_keys, unused_key_notes
from eegjax.config.validation import resolve
from eegjax.data.datasets.catalog import source_names
from eegjax.errors import UserError, warn
from eegjax.evaluation.metrics import OPTIONAL_METRICS
from eegjax.evaluation.run_events import EventSettings
from eegjax.evaluation.scoring import Scorer
from eegjax.learners.objective import Objective
from eegjax.learners.optimizers import Optimizer
from eegjax.learners.pipeline import Pipeline
from eegjax.learners.schedules import Schedule
from eegjax.learners.shape_checks import check_features, check_model_and_loss, check_optimizer, check_schedule
from eegjax.learners.step import TrainSpec
from eegjax.preprocessing.augmentation import Augmentation
from eegjax.preprocessing.noise import noise_bands
from eegjax.progress import SILENT, Progress
from eegjax.run_folder import VERSION, RunFolder
from eegjax.runs.config_components import Components, load_components
from eegjax.runs.config_loading import with_stored_defaults
from eegjax.runs.fine_tuning import FineTuning
from eegjax.runs.key_effects import idle_data_keys, idle_scoring_keys, idle_training_keys
from eegjax.runs.partition import Partition, load_data, make_partition
from eegjax.tasks.groups import Pairs, subject_numbers
from eegjax.tasks.splits import Fold
from eegjax.tasks.windows import Task
from eegjax.training.folds import Validation
from eegjax.training.inference import windows_on_all_devices
from eegjax.training.logs import require_tensorboard
from eegjax.training.samplers import BatchSampler

_MAX_DEFAULT_HOP_SECONDS = 2.0


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class RunPlan:
    """A checked config, and the objects that it describes."""

    config: ConfigDict
    components: Components
    task: Task
    folds: Sequence[Fold]
    copies: Pairs  # pairs of records that hold the same samples
    spec: TrainSpec
    schedule: Schedule
    validation: Validation | None
    fine_tuning: FineTuning | None
    source_weights: dict[str, float]
    record_weights: np.ndarray | None = None  # each record's relative chance to be drawn, from `sample_weight`
    scorer: Scorer
    event_settings: EventSettings
    scores_events: bool  # whether testing runs a detector over whole recordings
    parameters: int
    notes: tuple[str, ...]  # what the report must say about the run

    @property
    def test_batch_size(self) -> int:
        """The number of windows to test at once. A run that scans whole recordings tests on all devices."""
        pipeline = self.spec.pipeline
        return windows_on_all_devices(pipeline, pipeline.channels) if self.scores_events else pipeline.batch_size()


def make_plan(config: ConfigDict, progress: Progress = SILENT, version: int = VERSION) -> RunPlan:
    """Checks a config, loads its data and cuts that into folds. `version` is that of the run folder."""
    resolved = resolve(config)
    components = load_components(resolved)
    if resolved.train.tensorboard:
        require_tensorboard()
    partition = make_partition(resolved, load_data(resolved, progress), version)
    idle_keys = idle_data_keys(resolved, partition.task, components["labels.function"])
    return plan_for(resolved, components, partition, given=given_values(config), idle_keys=idle_keys)


def plan_in(folder: RunFolder, config: ConfigDict, progress: Progress) -> RunPlan:
    """Plans a run in `folder`. If an older release began a run there, the plan continues that run."""
    return make_plan(with_stored_defaults(config, folder), progress, RunFolder.version_of(folder.path))


def plan_for(
    config: ConfigDict,
    components: Components,
    partition: Partition,
    *,
    given: Mapping[str, Any],
    idle_keys: Mapping[str, str],
) -> RunPlan:
    """Plans the training and scoring of folds that are already made.

    Args:
        config: A resolved config.
        components: The config's model, loss and other components.
        partition: The task and its folds.
        given: The keys that the user has set. Those that have no effect are reported.
        idle_keys: Keys that the caller knows to have no effect, each with the reason.
    """
    task = partition.task
    first_fold = partition.folds[0]
    if (config.train.patience or config.train.keep_best) and not len(first_fold.validation):
        raise UserError("Choosing the best step needs validation data. Set split.validation_share, such as 0.2.")
    spec = _train_spec(config, components, task)
    _check_noise(config, spec.pipeline)
    check_features(spec.pipeline)
    schedule = _schedule(config, components, spec.pipeline)
    scorer = _scorer(config, components, task)
    variables, output = check_model_and_loss(spec)
    rates = check_schedule(schedule, schedule.total_steps(len(task.windows_of(first_fold.train))))
    check_optimizer(
        spec.optimizer, variables["params"], rate_varies=bool(np.any(rates != np.float32(schedule.learning_rate)))
    )
    scorer.check_own_metrics()

    fine_tuning = FineTuning(config.train.init_from, spec, task, partition.folds) if config.train.init_from else None
    components.accept_own_changes()
    scores_events = _can_score_events(config, task)
    idle_keys = {
        **replaced_keys(given, config),
        **idle_training_keys(
            config, spec, schedule, variables=variables, reconstructs=output.reconstruction is not None
        ),
        **idle_scoring_keys(config, scorer, scores_events=scores_events),
        **idle_keys,
    }
    warnings = [
        *_warnings(config, variables),
        *unused_key_notes(given, idle_keys),
        *(fine_tuning.warnings if fine_tuning else ()),
    ]
    for warning in warnings:
        warn(warning)
    notes = [*warnings, *(fine_tuning.notes if fine_tuning else ()), *partition.notes, *_notes(config, spec)]
    if config.eval.events and task.dataset.continuous and not scores_events:
        notes.append("No event scores: they need true seizure labels and recordings unseen in training.")
    if config.eval.noise and scores_events:
        notes.append("eval.noise is added only to the test windows. The event scores come from clean recordings.")

    return RunPlan(
        config=config,
        components=components,
        task=task,
        folds=partition.folds,
        copies=partition.copies,
        spec=spec,
        schedule=schedule,
        validation=_validation(config, scorer) if any(len(fold.validation) for fold in partition.folds) else None,
        fine_tuning=fine_tuning,
        source_weights=_source_weights(config, task),
        scorer=scorer,
        event_settings=_event_settings(config, task),
        scores_events=scores_events,
        parameters=sum(leaf.size for leaf in jax.tree.leaves(variables["params"])),
        notes=tuple(notes),
    )


def _train_spec(config: ConfigDict, components: Components, task: Task) -> TrainSpec:
    train = config.train
    module = components["model.module"]
    objective = Objective(
        function=components["loss.function"],
        classification=config.loss.classification,
        reconstruction=config.loss.reconstruction,
        l2=config.loss.l2,
    )
    num_subjects = None
    if objective.needs_subjects or module.needs("num_subjects"):
        num_subjects = int(subject_numbers(task, "and the loss or the model asks for subjects").max()) + 1
    pipeline = Pipeline(
        fs=task.dataset.fs,
        length=task.sizes.length,
        channels=len(task.dataset.channels),
        num_classes=len(task.classes),
        module=module,
        function=components.get("features.function"),
        carry=train.carry,
        num_subjects=num_subjects,
        **config.filter,
    )
    optimizer = Optimizer(
        make=components["train.optimizer"],
        clip_norm=train.clip_norm,
        weight_decay=train.weight_decay,
        freeze=tuple(train.freeze),
    )
    built_in = Augmentation(**{field.name: config.augment[field.name] for field in dataclasses.fields(Augmentation)})
    augmentations = [Component.of(built_in) if built_in.active else None, components.get("augment.function")]
    return TrainSpec(
        pipeline=pipeline,
        batch_size=train.batch_size,
        objective=objective,
        optimizer=optimizer,
        augmentations=tuple(augmentation for augmentation in augmentations if augmentation),
        carry_reset=train.carry_reset,
        precision=train.precision,
    )


def _schedule(config: ConfigDict, components: Components, pipeline: Pipeline) -> Schedule:
    train = config.train
    return Schedule(
        steps=train.steps,
        epochs=train.epochs,
        batches=BatchSampler(size=train.batch_size, balance=train.balance, steps_per_batch=pipeline.num_chunks),
        learning_rate=train.learning_rate,
        curve=components["train.schedule"],
        takes_step=components.schedule_takes_step,
        warmup_fraction=train.warmup_share,
    )


def _scorer(config: ConfigDict, components: Components, task: Task) -> Scorer:
    # A user's own metric keeps its name even if a built-in one has the same.
    named = {config.eval.metric, config.train.monitor} - set(components.metrics)
    return Scorer(
        task=task,
        preferred_level=config.eval.level,
        metric=config.eval.metric,
        optional_metrics=tuple(name for name in OPTIONAL_METRICS if name in named),
        own_metrics=components.metrics,
    )


def _validation(config: ConfigDict, scorer: Scorer) -> Validation:
    train = config.train
    return Validation(
        scores=("loss", *scorer.metric_names),
        every=train.validate_every,
        monitor=train.monitor,
        patience=train.patience,
        keep_best=train.patience is not None if train.keep_best is None else train.keep_best,
    )


def _event_settings(config: ConfigDict, task: Task) -> EventSettings:
    detection = config.detection
    fs = task.dataset.fs
    hop = detection.hop or min(task.sizes.length / fs / 2, _MAX_DEFAULT_HOP_SECONDS)
    has_budget = detection.threshold is None and task.labeler.forecast is None
    return EventSettings(
        hop=max(1, round(hop * fs)) / fs,
        hysteresis=detection.hysteresis,
        least_duration=detection.least_duration,
        merge=detection.merge,
        false_alarms_per_day=detection.false_alarms_per_day if has_budget else None,
        alarm_share=detection.alarm_share,
        chronological=config.split.scheme == "chronological",
    )


def _can_score_events(config: ConfigDict, task: Task) -> bool:
    """Events are scored on whole recordings. So training must not have seen those, and their labels must be true."""
    is_about_seizures = task.labeler.marks_seizures or task.labeler.forecast is not None
    is_fair = config.split.group != "window" and not config.data.shuffle_labels
    return config.eval.events and task.dataset.continuous and is_about_seizures and is_fair


def _source_weights(config: ConfigDict, task: Task) -> dict[str, float]:
    if not task.dataset.records[0].source or not config.data.sources:
        return {"": 1.0}
    names = source_names(config.data.sources)
    try:
        weights = [float(weight) for weight in config.data.source_weights] or [1.0] * len(names)
    except ValueError:
        weights = []
    if len(weights) != len(names) or not all(0 < weight < np.inf for weight in weights):
        raise UserError(f"data.source_weights must be {len(names)} numbers above 0, one for each of data.sources.")
    return dict(zip(names, weights))


def _check_noise(config: ConfigDict, pipeline: Pipeline) -> None:
    """Refuses a kind of noise whose frequencies these windows cannot hold."""
    kinds = {*config.augment.noise, config.eval.noise, *(NOISE_KINDS if config.eval.robustness else ())}
    noise_bands(sorted(kinds - {None}), pipeline.length, pipeline.fs)


def _warnings(config: ConfigDict, variables: Mapping[str, Any]) -> list[str]:
    warnings = []
    is_built_in = str(config.model.module).startswith("eegjax.")
    if config.train.batch_size == 1 and "batch_stats" in variables and not is_built_in:
        warnings.append("train.batch_size is 1, and batch normalisation over a single window can erase it.")
    if config.train.freeze and not config.train.init_from:
        warnings.append("train.freeze is set without train.init_from, so the frozen parameters stay random.")
    return warnings


def _notes(config: ConfigDict, spec: TrainSpec) -> list[str]:
    notes = []
    if spec.optimizer.has_own_rate:
        notes.append("The optimiser has a learning rate of its own, which train.schedule and the warm-up only scale.")
    if config.split.score_on == "validation" and (config.train.patience or config.train.keep_best):
        notes.append("The validation data both chose the step and is scored, so the scores are optimistic.")
    if config.augment.noise and config.eval.noise and config.eval.baselines:
        notes.append("The baselines are tested in the same noise as the model, but they train on clean windows.")
    return notes
