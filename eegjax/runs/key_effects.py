"""The conditions under which a config key has no effect. A run reports each such key that the user has set."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
from ml_collections import ConfigDict

from eegjax.components import Component
from eegjax.config.unused_keys import keys_outside
from eegjax.data.datasets.catalog import is_store
from eegjax.evaluation.scoring import Scorer
from eegjax.learners.objective import is_kernel
from eegjax.learners.schedules import RATE_NAMES, Schedule
from eegjax.learners.step import TrainSpec
from eegjax.tasks import labeling
from eegjax.tasks.windows import Task

_READ_WITH_OWN_LEARNER = (
    *("seed", "data", "labels", "window", "split", "learner", "eval", "detection"),
    *(f"train.{name}" for name in ("steps", "epochs", "batch_size", "final", "tensorboard", "checkpoint_seconds")),
    *(f"train.{name}" for name in ("validate_every", "monitor", "patience", "keep_best")),
    *(f"train.{name}" for name in ("devices_per_fold", "folds_per_device", "memory_gb", "steps_per_call")),
)
# Whether the condition holds, the keys that then have no effect, and the reason.
_Rule = tuple[Any, str, str]


def idle_data_keys(config: ConfigDict, task: Task, label_function: Component | None) -> dict[str, str]:
    """Returns the keys about data, windows and splits that have no effect in this config, each with the reason."""
    data = config.data
    split = config.split
    dataset = task.dataset
    paths = [entry.partition("::")[0] for entry in data.sources] or [data.path]
    reads_raw_files = any(path and not is_store(Path(path).expanduser()) for path in paths)
    is_default_rule = label_function is not None and label_function.target is labeling.seizure
    labels_records = is_default_rule and not dataset.continuous
    has_events = any(record.events for record in dataset.records)
    chooses_channels = dataset.kind == "chbmit" or data.sources or data.missing_channels == "flat"
    has_dev_split = {"dev", "eval"} <= {record.part for record in dataset.records}
    return _reasons(
        (data.path or data.sources, "data.dataset", "the data is named by its path"),
        (len(data.sources) < 2, "data.source_weights data.distinct_subjects", "there is only one source"),
        (not labels_records, "data.classes", "the windows are not labelled by their record's label"),
        (data.channels, "data.montage data.all_electrodes", "data.channels is set"),
        (data.missing_channels != "flat", "data.all_electrodes", "data.missing_channels is not flat"),
        (not chooses_channels, "data.montage", "it applies only to CHB-MIT and to joined sources; set data.channels"),
        (dataset.kind != "chbmit" or data.sources, "data.cases", "it applies only to CHB-MIT on its own"),
        (not reads_raw_files, "data.seizure_labels", "the data's labels have been read already"),
        (not has_events, "data.ictal_share data.margin", "the data has no seizure events"),
        (labels_records, "data.margin", "the windows are labelled by their record's label"),
        (
            label_function and not label_function.takes("ictal_share"),
            "data.ictal_share",
            "labels.function does not take it",
        ),
        (label_function and not label_function.takes("margin"), "data.margin", "labels.function does not take it"),
        (
            not (dataset.continuous and task.labeler.has_background),
            "data.background_hours",
            "no class is continuous background",
        ),
        (
            label_function is None,
            "data.ictal_share data.margin data.balance data.shuffle_labels",
            "the windows have no labels",
        ),
        (
            task.sizes.piece == task.sizes.length and not task.sizes.frames,
            "window.test_stride",
            "window.piece is no longer than a window",
        ),
        (split.scheme != "kfold", "split.folds", f"split.scheme is {split.scheme}"),
        (split.scheme != "holdout", "split.test_share", f"split.scheme is {split.scheme}"),
        (split.scheme != "chronological", "split.first_hours split.step_hours", f"split.scheme is {split.scheme}"),
        (split.scheme == "predefined" and has_dev_split, "split.validation_share", "the data has a dev split"),
        (split.table, "split.scheme split.group split.folds split.test_share", "split.table gives the folds"),
    )


def idle_training_keys(
    config: ConfigDict, spec: TrainSpec, schedule: Schedule, *, variables: Any, reconstructs: bool, keeps_scaling: bool
) -> dict[str, str]:
    """Returns the keys about training that have no effect in this config, each with the reason."""
    train = config.train
    has_kernels = any(is_kernel(path) for path, _ in jax.tree.leaves_with_path(variables["params"]))
    optimizer_arguments = spec.optimizer.make.arguments
    schedule_uses_rate = any(schedule.curve.needs(name) for name in RATE_NAMES)
    if schedule.curve.takes("peak_value"):
        schedule_uses_rate = schedule.curve.needs("peak_value")
    schedule_has_warmup = schedule.curve.takes("warmup_steps") and not schedule.curve.needs("warmup_steps")
    return _reasons(
        (config.scaling.method == "none", "scaling.fit_on", "scaling.method is none"),
        (not train.init_from, "train.init_only", "train.init_from is not set"),
        (keeps_scaling, "scaling.method scaling.gain scaling.fit_on", "fine-tuning keeps the first model's scaling"),
        (
            not config.augment.noise,
            "augment.min_snr_db augment.max_snr_db augment.noise_share",
            "augment.noise is empty",
        ),
        (spec.pipeline.channels == 1, "augment.channel_drop", "the data has one channel"),
        (not reconstructs, "loss.reconstruction", "the model returns no reconstruction"),
        (not has_kernels, "loss.l2", "the model has no parameter whose name ends in 'kernel'"),
        (not schedule_uses_rate, "train.learning_rate", "train.schedule has rates of its own"),
        (spec.optimizer.has_own_rate, "train.learning_rate", "the optimiser has a rate of its own"),
        (schedule_has_warmup, "train.warmup_share", "train.schedule has a warm-up of its own"),
        ("weight_decay" in optimizer_arguments, "train.weight_decay", "train.optimizer_args.weight_decay is set"),
        ("clip_norm" in optimizer_arguments, "train.clip_norm", "train.optimizer_args.clip_norm is set"),
        ("batch_stats" not in variables, "train.batch_stats_steps", "the model has no batch_stats"),
        (not train.carry, "train.carry_reset", "train.carry is not set"),
        *_fit_rules(train),
    )


def idle_learner_keys(given: Mapping[str, Any], config: ConfigDict) -> dict[str, str]:
    """Returns the keys that have no effect on a learner of the user's own, each with the reason."""
    reason = "learner.function is set, and gets only the keys of its own section"
    outside = keys_outside(given, _READ_WITH_OWN_LEARNER, reason)
    return {**outside, "data.source_weights": reason, **_reasons(*_fit_rules(config.train))}


def idle_scoring_keys(config: ConfigDict, scorer: Scorer, *, scores_events: bool) -> dict[str, str]:
    """Returns the keys about testing and detection that have no effect in this config, each with the reason."""
    detection = config.detection
    budget_keys = "detection.false_alarms_per_day detection.alarm_share"
    continuous = scorer.task.dataset.continuous
    return _reasons(
        (
            scorer.level != config.eval.level,
            "eval.level",
            f"this task can be scored only by {' or '.join(scorer.levels)}",
        ),
        (not config.eval.noise, "eval.snr_db", "eval.noise is not set"),
        (config.eval.events and not continuous, "eval.events", "the data has one label for each record"),
        (not continuous, "detection.stuck_share", "the data has one label for each record"),
        (detection.false_alarms_per_day is None, "detection.alarm_share", "detection.false_alarms_per_day is not set"),
        (not scores_events or scorer.task.labeler.forecast, budget_keys, "this run scores no seizure events"),
        (detection.threshold is not None, budget_keys, "detection.threshold is set"),
    )


def _fit_rules(train: ConfigDict) -> list[_Rule]:
    return [
        (train.steps is not None, "train.epochs", "train.steps is set"),
        (not (train.patience or train.keep_best), "train.monitor", "neither train.patience nor train.keep_best is set"),
    ]


def _reasons(*rules: _Rule) -> dict[str, str]:
    return {key: reason for holds, keys, reason in rules if holds for key in keys.split()}
