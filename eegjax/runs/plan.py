"""From a config to all that a run needs. Every check that can be made before training is made here."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from ml_collections import ConfigDict

from eegjax.config.checking import arguments, resolve
from eegjax.config.keys import NOISE_KINDS
from eegjax.data.bonn import parse_classes
from eegjax.data.catalog import load_dataset
from eegjax.data.store import Dataset
from eegjax.errors import UserError
from eegjax.evaluation.metrics import METRICS
from eegjax.config.imports import import_object
from eegjax.preprocessing.augmentation import Augmentation
from eegjax.preprocessing.noise import noise_bands
from eegjax.progress import Progress
from eegjax.training.pipeline import Pipeline, frozen
from eegjax.training.schedule import Schedule
from eegjax.tasks.splits import Fold, Split, make_folds
from eegjax.training.step import Program
from eegjax.tasks.windows import Geometry, Task, make_task


@dataclasses.dataclass(frozen=True)
class RunPlan:
    config: ConfigDict
    task: Task
    folds: Sequence[Fold]
    program: Program
    schedule: Schedule
    parameters: int
    notes: tuple[str, ...]

    @property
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


def make_plan(config: ConfigDict, progress: Progress) -> RunPlan:
    config = resolve(config)
    _check_metrics(config.eval.metric, config.eval.extra_metrics)
    data = config.data
    dataset = load_dataset(
        data.dataset, data.path, data.simulated, data.montage, data.channels, data.subjects, progress
    )
    task = _task(config, dataset)
    folds, split_notes = make_folds(task, Split(**config.split), config.seed, config.train.final)
    program = _program(config, task)
    pipeline, train = program.pipeline, config.train
    noises = {
        *config.augment.noise,
        *filter(None, [config.eval.noise]),
        *NOISE_KINDS * config.eval.robustness,
    }
    noise_bands(sorted(noises), pipeline.length, pipeline.fs)
    variables = jax.eval_shape(lambda: pipeline.init(jax.random.key(0), program.channels))
    schedule = Schedule(
        train.steps,
        train.epochs,
        train.batch_size,
        train.learning_rate,
        train.schedule,
        train.warmup_share,
        train.balance,
        pipeline.feature_shape(program.channels)[0] // train.carry if train.carry else 1,
    )
    parameters = sum(leaf.size for leaf in jax.tree.leaves(variables["params"]))
    return RunPlan(config, task, folds, program, schedule, parameters, (*dataset.notes, *task.notes, *split_notes))


def _check_metrics(headline: str, extra: Sequence[str]) -> None:
    names = [*METRICS, *(import_object(path).__name__ for path in extra)]
    if headline not in names:
        raise UserError(f"eval.metric is '{headline}'. Choose from {', '.join(names)}.")


def _task(config: ConfigDict, dataset: Dataset) -> Task:
    data = config.data
    labels = [record.label or "" for record in dataset.records]
    return make_task(
        dataset,
        Geometry.of(dataset.fs, **config.window),
        None if dataset.continuous else parse_classes(data.classes, labels),
        config.seed,
        ictal_share=data.ictal_share,
        margin=data.margin,
        background_hours=data.background_hours,
        balance=data.balance,
        shuffle_labels=data.shuffle_labels,
        per_subject=config.split.per_subject,
    )


def _program(config: ConfigDict, task: Task) -> Program:
    train = config.train
    if config.features.function is None and len(config.features) > 1:
        stray = next(iter(arguments(config.features, "function")))
        raise UserError(f"There is no config key features.{stray}, because features.function is not set.")
    pipeline = Pipeline(
        task.dataset.fs,
        task.geometry.length,
        len(task.classes),
        config.model.module,
        frozen(arguments(config.model, "module")),
        config.features.function,
        frozen(arguments(config.features, "function")),
        carry=train.carry,
        **config.filter,
    )
    channels, augmentation = len(task.dataset.channels), Augmentation(**config.augment)
    return Program(
        pipeline, channels, train.batch_size, augmentation, train.optimizer, train.clip_norm, train.weight_decay,
        **config.loss, carry_reset=train.carry_reset,
    )  # fmt: skip
