"""From a config to the arguments of `fit`. Every check that can be made before training is made here."""

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from ml_collections import ConfigDict

from eegjax.config.comparison import differing_keys, flatten
from eegjax.config.unused_keys import given_values, replaced_keys, unused_key_notes
from eegjax.config.validation import resolve
from eegjax.errors import UserError, warn
from eegjax.evaluation.scoring import Scorer, make_scorer
from eegjax.learners.shape_checks import check_features
from eegjax.learners.step import TrainSpec
from eegjax.learners.supervised import host_of
from eegjax.preprocessing.filters import mirrored_notch
from eegjax.preprocessing.noise import kinds_that_fit, noise_bands
from eegjax.progress import SILENT, Progress
from eegjax.run_folder import RunFolder
from eegjax.runs.config_components import Components, load_components
from eegjax.runs.config_folds import folds_in, load_data
from eegjax.runs.config_loading import with_stored_defaults
from eegjax.runs.fine_tuning import FineTuning
from eegjax.runs.key_effects import idle_data_keys, idle_learner_keys, idle_scoring_keys, idle_training_keys
from eegjax.runs.learners import own_learner, supervised_learner, with_validation
from eegjax.runs.testing import Evaluation, pipeline_of
from eegjax.tasks.folds import Fold
from eegjax.tasks.windows import Task
from eegjax.training.fit import check_sharding
from eegjax.training.learner import COMPILED_FIELDS, Learner
from eegjax.training.logs import require_tensorboard

# These keys are not compiled into the training program.
_RUNTIME_KEYS = ("seed", "split.", "eval.", "detection.", "data.classes", "train.steps", "train.learning_rate")
# These keys of `train` are arguments of `fit` with the same names.
_FIT_KEYS = ("batch_size", "devices_per_fold", "folds_per_device", "memory_gb", "steps_per_call", "checkpoint_seconds")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class RunPlan:
    """A checked config, and the objects that it describes."""

    config: ConfigDict
    components: Components
    all_folds: Sequence[Fold]  # These include the folds for final models, even if the config does not train those.
    folds: Sequence[Fold]
    learner: Learner
    evaluation: Evaluation | None  # None if the windows have no labels to score
    notes: tuple[str, ...]  # what the report must say about the run
    idle_keys: frozenset[str] = frozenset()  # the keys that have no effect
    has_own_model: bool = False  # whether the user has replaced the config's model
    config_file: str | None = None  # the path of the user's own config file
    # The last three are None for a learner of the user's own.
    spec: TrainSpec | None = None
    parameters: int | None = None
    fine_tuning: FineTuning | None = None

    @property
    def task(self) -> Task:
        return self.folds[0].train.task

    @property
    def title(self) -> str:
        """Names what is trained. A recipe may be named after a model, so it is left out if that was replaced."""
        config = self.config
        if not self.has_own_model:
            return f"{config.name} ({config.recipe} recipe)"
        bound = self.components.bound["model.module" if self.spec else "learner.function"]
        name = re.split(r"[.:]", bound.name.removeprefix("partial(").rstrip("(…)"))[-1]
        return name if config.name == "run" else f"{name} (config {config.name})"

    def steps(self, fold: Fold) -> int:
        return _steps(self.config, fold, chunks=self.spec.pipeline.num_chunks if self.spec else 1)

    @property
    def fit_arguments(self) -> dict[str, Any]:
        """Those arguments of `fit` that all folds of one call share."""
        train = self.config.train
        arguments = {name: train[name] for name in _FIT_KEYS}
        if any(len(fold.validation) for fold in self.folds) or self.spec is None:
            arguments.update(validate_every=train.validate_every, patience=train.patience, keep_best=train.keep_best)
        if train.patience or train.keep_best:
            arguments.update(monitor=train.monitor, mode="min" if train.monitor == "loss" else "max")
        return arguments

    def can_share_program(self, other: "RunPlan") -> bool:
        """Returns whether two runs differ only in what is no part of the compiled program or of its data."""

        def data_and_settings(plan: RunPlan) -> tuple[Any, ...]:
            dataset = plan.task.dataset
            return (
                (dataset.fingerprint, dataset.channels, [record.name for record in dataset.records], plan.task.sizes),
                (len(plan.task.classes), plan.fit_arguments, plan.config.train.tensorboard),
                {key: code.digest for key, code in plan.components.code.items()},
            )

        # The user's own code never compares equal. For that, the keys that differ decide.
        keys = differing_keys(flatten(self.config), flatten(other.config))
        same_program = self.learner.step is other.learner.step or all(key.startswith(_RUNTIME_KEYS) for key in keys)
        same_notch = (self.spec and self.spec.pipeline.mirrored_notch) == (
            other.spec and other.spec.pipeline.mirrored_notch
        )
        return same_program and same_notch and data_and_settings(self) == data_and_settings(other)

    def with_program_of(self, other: "RunPlan") -> "RunPlan":
        """Returns this plan with the compiled functions of one that it `can_share_program` with."""
        functions = {field: getattr(other.learner, field) for field in COMPILED_FIELDS}
        return dataclasses.replace(self, learner=self.learner._replace(**functions))


def make_plan(config: ConfigDict, progress: Progress = SILENT, folder: RunFolder | None = None) -> RunPlan:
    """Checks a config, loads its data and cuts that into folds. If `folder` holds a run, the plan continues it."""
    if folder:
        config = with_stored_defaults(config, folder)
    resolved = resolve(config)
    components = load_components(resolved)
    if resolved.train.tensorboard:
        require_tensorboard()
    labels = components.get("labels.function")
    dataset = load_data(resolved, progress, need_seizures=resolved.learner.function is None)
    folds, notes = folds_in(folder, resolved, dataset, labels)
    idle_keys = idle_data_keys(resolved, folds[0].train.task, labels)
    # A run that was begun before version 4 keeps the notch that it has been trained with so far.
    with mirrored_notch(RunFolder.version_of(folder.path if folder else None) < 4):
        plan = plan_for(resolved, components, folds, given=given_values(config), idle_keys=idle_keys, notes=notes)
    hooks = config.get("hooks", {})
    has_model_of_file = plan.spec is not None and hooks.get("model") == config.model.module
    return dataclasses.replace(
        plan, config_file=hooks.get("file"), has_own_model=plan.has_own_model and not has_model_of_file
    )


def plan_for(
    config: ConfigDict,
    components: Components,
    all_folds: Sequence[Fold],
    *,
    given: Mapping[str, Any],
    idle_keys: Mapping[str, str],
    notes: Sequence[str] = (),
    record_weights: np.ndarray | None = None,
) -> RunPlan:
    """Plans the training and scoring of folds that are already made.

    Args:
        config: A resolved config.
        components: The config's model, loss and other components.
        all_folds: The folds, with those for final models last.
        given: The keys that the user has set. Those that have no effect are reported.
        idle_keys: Keys that the caller knows to have no effect, each with the reason.
        notes: What the report must say about the folds, beside their own notes.
        record_weights: Each record's relative chance to be drawn.
    """
    train = config.train
    folds = [fold for fold in all_folds if len(fold.test) or train.final] or all_folds
    first_fold = folds[0]
    task = first_fold.train.task
    check_sharding(train.batch_size, train.devices_per_fold)
    if config.learner.function is None:
        training = _supervised_training(config, components, folds, given, record_weights)
    else:
        training = _Training(own_learner(components["learner.function"]), idle_learner_keys(given, config))

    scorer = _scorer(config, components, task) if training.learner.predict else None
    evaluation = None
    if scorer:
        pipeline = training.spec.pipeline if training.spec else pipeline_of(training.learner, task)
        evaluation = Evaluation(config, scorer, first_fold.split, pipeline)
        idle_in_scoring = idle_scoring_keys(config, scorer, scores_events=evaluation.scores_events)
    else:
        idle_in_scoring = {key: "there is nothing to score" for key in given if key.startswith(("eval.", "detection."))}

    idle_keys = {**replaced_keys(given, config), **training.idle_keys, **idle_in_scoring, **idle_keys}
    warnings = [*training.warnings, *unused_key_notes(given, idle_keys)]
    for warning in warnings:
        warn(warning)
    all_notes = [*warnings, *training.notes, *notes, *task.notes, *first_fold.split.notes]
    if config.split.score_on == "validation" and (train.patience or train.keep_best):
        all_notes.append("The validation data both chose the step and is scored, so the scores are optimistic.")
    all_notes += evaluation.notes if evaluation else []
    return RunPlan(
        config=config,
        components=components,
        all_folds=all_folds,
        folds=folds,
        learner=with_validation(training.learner, config, scorer),
        evaluation=evaluation,
        notes=tuple(all_notes),
        idle_keys=frozenset(idle_keys) - set(replaced_keys(given, config)) | _unlisted_keys(config, evaluation),
        has_own_model="model.module" in given or config.learner.function is not None,
        spec=training.spec,
        parameters=training.parameters,
        fine_tuning=training.fine_tuning,
    )


class _Training(NamedTuple):
    """A config's learner, and what checking it has shown."""

    learner: Learner
    idle_keys: Mapping[str, str]
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    spec: TrainSpec | None = None
    parameters: int | None = None
    fine_tuning: FineTuning | None = None


def _supervised_training(
    config: ConfigDict,
    components: Components,
    folds: Sequence[Fold],
    given: Mapping[str, Any],
    record_weights: np.ndarray | None,
) -> _Training:
    train = config.train
    first_fold = folds[0]
    task = first_fold.train.task
    if (train.patience or train.keep_best) and not len(first_fold.validation):
        raise UserError("Choosing the best step needs validation data. Set split.validation_share, such as 0.2.")
    # Noise that the user has asked for must fit the windows. A config's own is left out if it does not.
    if "augment.noise" in given:
        noise_bands(config.augment.noise, task.sizes.length, task.dataset.fs)
    noise = kinds_that_fit(config.augment.noise, task.sizes.length, task.dataset.fs)

    fine_tuning = FineTuning(train.init_from, folds, only=train.init_only) if train.init_from else None
    init_from = fine_tuning.weights if fine_tuning else None
    learner = supervised_learner(
        config, components, task, noise=noise, init_from=init_from, record_weights=record_weights
    )
    host = host_of(learner)
    spec = host.spec_for(first_fold.train)
    check_features(spec.pipeline)
    shapes = host.check(first_fold.train, train.batch_size, _steps(config, first_fold, spec.pipeline.num_chunks))

    warnings = _warnings(config, shapes.variables)
    if left_out := [kind for kind in config.augment.noise if kind not in noise]:
        warnings.append(f"These windows cannot hold {' or '.join(left_out)} noise, so training goes without it.")
    notes = [*shapes.warnings]
    if fine_tuning:
        fine_tuning.adapt_to(spec, shapes.variables)
        warnings += fine_tuning.warnings
        notes += fine_tuning.notes
    if spec.optimizer.has_own_rate:
        notes.append("The optimiser has a learning rate of its own, which train.schedule and the warm-up only scale.")
    if config.augment.noise and config.eval.noise and config.eval.baselines:
        notes.append("The baselines are tested in the same noise as the model, but they train on clean windows.")
    idle_keys = idle_training_keys(
        config,
        spec,
        host.rates,
        variables=shapes.variables,
        reconstructs=shapes.output.reconstruction is not None,
        keeps_scaling=bool(fine_tuning and fine_tuning.keeps_scaling),
    )
    return _Training(
        learner=learner,
        idle_keys=idle_keys,
        warnings=warnings,
        notes=notes,
        spec=spec,
        parameters=sum(leaf.size for leaf in jax.tree.leaves(shapes.variables["params"])),
        fine_tuning=fine_tuning,
    )


def _unlisted_keys(config: ConfigDict, evaluation: Evaluation | None) -> set[str]:
    """Returns further keys that change no score of this run. Setting one is no mistake, so it gets no warning."""
    keys = flatten(config)
    unlisted = {f"train.{name}" for name in _FIT_KEYS if name != "batch_size"}
    if not (evaluation and evaluation.scores_events):
        unlisted |= {key for key in keys if key.startswith("detection.")}
    if config.learner.function is not None:
        unlisted |= set(idle_learner_keys(keys, config))
    return unlisted


def _steps(config: ConfigDict, fold: Fold, chunks: int) -> int:
    """Returns a fold's number of steps. A model that is fed in `chunks` takes that many steps on each batch."""
    train = config.train
    if train.steps is not None:
        return train.steps
    return max(1, math.ceil(train.epochs * len(fold.train) / train.batch_size)) * chunks


def _scorer(config: ConfigDict, components: Components, task: Task) -> Scorer | None:
    """Returns the scorer, or None if the windows have no two classes to score."""
    if len(task.classes) < 2 or not task.available.all():
        return None
    own_metrics = components.metrics
    monitored = {} if config.train.monitor in ("loss", *own_metrics) else {"monitor": config.train.monitor}
    return make_scorer(task, level=config.eval.level, metric=config.eval.metric, metrics={**monitored, **own_metrics})


def _warnings(config: ConfigDict, variables: Mapping[str, Any]) -> list[str]:
    warnings = []
    is_built_in = str(config.model.module).startswith("eegjax.")
    if config.train.batch_size == 1 and "batch_stats" in variables and not is_built_in:
        warnings.append("train.batch_size is 1, and batch normalisation over a single window can erase it.")
    if config.train.freeze and not config.train.init_from:
        warnings.append("train.freeze is set without train.init_from, so the frozen parameters stay random.")
    return warnings
