"""From a config to all that a run needs. Every check that can be made before training is made here."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np
from ml_collections import ConfigDict

from eegjax.config.checking import resolve
from eegjax.config.keys import NOISE_KINDS
from eegjax.data.datasets.catalog import source_names
from eegjax.errors import UserError, warn
from eegjax.parts import Part
from eegjax.preprocessing.augmentation import Augmentation
from eegjax.preprocessing.noise import noise_bands
from eegjax.progress import SILENT, Progress
from eegjax.run_folder import VERSION, RunFolder
from eegjax.runs.dividing import Division, dataset_of, divide
from eegjax.runs.fine_tuning import FineTuning
from eegjax.runs.log import require_tensorboard
from eegjax.runs.parts import Parts, parts_of, rehearse_metrics
from eegjax.runs.resuming import as_begun
from eegjax.tasks.batches import Batches
from eegjax.tasks.groups import Pairs, subject_numbers
from eegjax.tasks.splits import Fold
from eegjax.tasks.windows import Task
from eegjax.training.objective import Objective
from eegjax.training.optimizers import Optimizer
from eegjax.training.pipeline import Pipeline
from eegjax.training.rehearsal import rehearse, rehearse_features, rehearse_schedule
from eegjax.training.schedules import Schedule
from eegjax.training.step import Program


@dataclasses.dataclass(frozen=True, kw_only=True)
class RunPlan:
    config: ConfigDict
    parts: Parts
    task: Task
    folds: Sequence[Fold]
    copies: Pairs
    program: Program
    schedule: Schedule
    fine_tuning: FineTuning | None
    source_weights: dict[str, float]
    parameters: int
    notes: tuple[str, ...]

    @functools.cached_property
    def levels(self) -> list[str]:
        """The levels at which this task can be scored and that differ from each other."""
        votes = len(self.task.geometry.offsets) > 1
        if self.task.dataset.continuous:
            return ["window", "vote"] if votes else ["window"]
        if not votes and len(np.unique(self.task.pieces.record)) == len(self.task.pieces.record):
            return ["record"]
        return ["window", "vote", "record"] if votes else ["window", "record"]

    @property
    def level(self) -> str:
        return self.config.eval.level if self.config.eval.level in self.levels else self.levels[0]

    @property
    def hop(self) -> int:
        """Samples between a detector's decisions."""
        fs, length = self.task.dataset.fs, self.task.geometry.length
        return max(1, round((self.config.detection.hop or min(length / fs / 2, 2.0)) * fs))

    @property
    def scores_events(self) -> bool:
        """Events are scored on whole recordings, so those must be unseen, and their labels true."""
        unseen = self.config.split.group != "window" and not self.config.data.shuffle_labels
        return self.config.eval.events and self.task.dataset.continuous and unseen

    @property
    def keeps_best(self) -> bool:
        train = self.config.train
        return train.patience is not None if train.keep_best is None else train.keep_best


def make_plan(config: ConfigDict, progress: Progress = SILENT, version: int = VERSION) -> RunPlan:
    config = resolve(config)
    parts = parts_of(config)
    if config.train.tensorboard:
        require_tensorboard()
    return plan_for(config, parts, divide(config, dataset_of(config, progress), version))


def plan_in(folder: RunFolder, config: ConfigDict, progress: Progress) -> RunPlan:
    """As the run in `folder` was begun, if there is one."""
    return make_plan(as_begun(config, folder), progress, RunFolder.version_of(folder.path))


def plan_for(config: ConfigDict, parts: Parts, division: Division) -> RunPlan:
    task = division.task
    if (config.train.patience or config.train.keep_best) and not len(division.folds[0].validation):
        raise UserError("Choosing the best step needs validation data. Set split.validation_share, such as 0.2.")
    program = _program(config, parts, task)
    pipeline = program.pipeline
    noises = {*config.augment.noise, config.eval.noise, *(NOISE_KINDS if config.eval.robustness else ())}
    noise_bands(sorted(noises - {None}), pipeline.length, pipeline.fs)
    rehearse_features(pipeline)
    variables = rehearse(program)
    schedule = _schedule(config, parts, pipeline)
    rehearse_schedule(schedule, schedule.total_steps(len(task.windows_of(division.folds[0].train))))
    rehearse_metrics(parts, len(task.classes))
    fine_tuning = None
    if config.train.init_from:
        fine_tuning = FineTuning(config.train.init_from, program, task, division.folds)
    doubts = [*_doubts(config, program, variables), *(fine_tuning.doubts if fine_tuning else ())]
    for doubt in doubts:
        warn(doubt)
    return RunPlan(
        config=config,
        parts=parts,
        task=task,
        folds=division.folds,
        copies=division.copies,
        program=program,
        schedule=schedule,
        fine_tuning=fine_tuning,
        source_weights=_source_weights(config, task),
        parameters=sum(leaf.size for leaf in jax.tree.leaves(variables["params"])),
        notes=(*doubts, *(fine_tuning.notes if fine_tuning else ()), *division.notes, *_notes(config, program)),
    )


def _source_weights(config: ConfigDict, task: Task) -> dict[str, float]:
    names = list(source_names(config.data.sources)) if task.dataset.records[0].source else [""]
    try:
        weights = [float(weight) for weight in config.data.source_weights] or [1.0] * len(names)
    except ValueError:
        weights = []
    if len(weights) != len(names) or not all(0 < weight < np.inf for weight in weights):
        raise UserError(f"data.source_weights must be {len(names)} numbers above 0, one for each of data.sources.")
    return dict(zip(names, weights))


def _program(config: ConfigDict, parts: Parts, task: Task) -> Program:
    train, module = config.train, parts["model.module"]
    objective = Objective(
        function=parts["loss.function"],
        classification=config.loss.classification,
        reconstruction=config.loss.reconstruction,
        l2=config.loss.l2,
    )
    num_subjects = None
    if objective.needs_subjects or module.needs("num_subjects"):
        num_subjects = int(subject_numbers(task, "and the loss or the model asks for subjects").max()) + 1
    pipeline = Pipeline(
        fs=task.dataset.fs,
        length=task.geometry.length,
        channels=len(task.dataset.channels),
        num_classes=len(task.classes),
        module=module,
        function=parts.get("features.function"),
        carry=train.carry,
        num_subjects=num_subjects,
        **config.filter,
    )
    optimizer = Optimizer(
        make=parts["train.optimizer"],
        clip_norm=train.clip_norm,
        weight_decay=train.weight_decay,
        freeze=tuple(train.freeze),
    )
    built_in = Augmentation(**{field.name: config.augment[field.name] for field in dataclasses.fields(Augmentation)})
    augmentations = [Part.of(built_in) if built_in.active else None, parts.get("augment.function")]
    return Program(
        pipeline=pipeline,
        batch_size=train.batch_size,
        objective=objective,
        optimizer=optimizer,
        augmentations=tuple(each for each in augmentations if each),
        carry_reset=train.carry_reset,
        bfloat16=train.precision == "bfloat16",
    )


def _schedule(config: ConfigDict, parts: Parts, pipeline: Pipeline) -> Schedule:
    train = config.train
    return Schedule(
        steps=train.steps,
        epochs=train.epochs,
        batches=Batches(size=train.batch_size, balance=train.balance, steps_per_batch=pipeline.pieces),
        learning_rate=train.learning_rate,
        curve=parts["train.schedule"],
        takes_step=parts.schedule_takes_step,
        warmup_share=train.warmup_share,
    )


def _doubts(config: ConfigDict, program: Program, variables: dict) -> list[str]:
    doubts = []
    built_in = str(config.model.module).startswith("eegjax.")
    if program.batch_size == 1 and "batch_stats" in variables and not built_in:
        doubts.append("train.batch_size is 1, and batch normalisation over a single window can erase it.")
    if config.train.freeze and not config.train.init_from:
        doubts.append("train.freeze is set without train.init_from, so the frozen parameters stay random.")
    return doubts


def _notes(config: ConfigDict, program: Program) -> list[str]:
    notes = []
    if program.optimizer.has_own_rate:
        notes.append("The optimiser has a learning rate of its own, which train.schedule and the warm-up only scale.")
    if config.split.score_on == "validation" and (config.train.patience or config.train.keep_best):
        notes.append("The validation data both chose the step and is scored, so the scores are optimistic.")
    return notes
