"""Every config key, with its type, default, allowed values and meaning. docs/config.md is generated from this."""

from typing import Any, NamedTuple

from ml_collections import ConfigDict, config_dict

_INF = float("inf")
_COUNT = (1, 2**31 - 1)
_POSITIVE = (1e-12, _INF)
_NOT_NEGATIVE = (0, _INF)
_FRACTION = (0, 1)
NOISE_KINDS = ("muscle", "eye", "white")


class Key(NamedTuple):
    type: type
    default: Any
    allowed: tuple[Any, ...] | None  # the choices of a text key, or the (lowest, highest) value of a number
    meaning: str


# fmt: off
KEYS = {
    "name": Key(str, None, None, "Name in output and run folders. Unset: the config file's."),
    "recipe": Key(str, "default", None, "The variant that was loaded: `default` or `paper`."),
    "seed": Key(int, 0, (0, 2**31 - 1), "Seeds the split, the weights, the batches and the noise."),

    "data.dataset": Key(str, "bonn", ("bonn", "chbmit"), "The public set to look for without `data.path`."),
    "data.path": Key(str, None, None, "A store, or a raw folder that is prepared and cached."),
    "data.sources": Key(tuple, (), None, "Several of `data.path`, joined. `PATH::adult*` picks subjects."),
    "data.source_weights": Key(tuple, (), None, "How often training draws each source. Unset: equally."),
    "data.distinct_subjects": Key(bool, False, None, "Subjects of one name in different sources are different people."),
    "data.fs": Key(float, None, _POSITIVE, "Resample to this rate. Unset: the data's, or the lowest of the sources'."),
    "data.missing_channels": Key(str, "drop", ("drop", "flat"), "What becomes of a channel that a source lacks."),
    "data.all_electrodes": Key(bool, False, None, "With flat missing channels: add pairs that cover all electrodes."),
    "data.simulated": Key(bool, False, None, "Use the simulator's stand-in for `data.dataset`."),
    "data.classes": Key(str, "AB-CD-E", None, "Labels, a dash between classes. Unused with events."),
    "data.montage": Key(str, "bipolar18", None, "Channels to take from CHB-MIT, where the data has them."),
    "data.channels": Key(tuple, (), None, "Channels or a montage that the data must supply."),
    "data.subjects": Key(tuple, (), None, "Use these subjects only."),
    "data.cases": Key(tuple, (), None, "Of CHB-MIT, use those of these cases that are there."),
    "data.seizure_labels": Key(tuple, (), None, "Further texts that mark a seizure in a raw folder."),
    "data.ictal_share": Key(float, 1.0, (0.01, 1), "Fraction of a window inside seizures that makes it ictal."),
    "data.margin": Key(float, 0.0, _NOT_NEGATIVE, "Seconds around seizures that give no background."),
    "data.background_hours": Key(float, None, _POSITIVE, "Cap on each subject's seizure-free hours."),
    "data.balance": Key(bool, False, None, "Thin all data, test data too, to classes of equal size."),
    "data.repeats": Key(int, 1, (1, 1000), "Copies of each example. A split by window parts them, and leaks."),
    "data.shuffle_labels": Key(bool, False, None, "Permute the labels: a control that must score chance."),

    "labels.function": Key(object, "seizure", None,
                           "Or `event_types`, `preictal`, or your own. Other keys here are its arguments."),
    "window.unit": Key(str, "samples", ("samples", "seconds"), "Unit of the four keys below."),
    "window.length": Key(float, 512.0, _POSITIVE, "What the model sees at once."),
    "window.train_stride": Key(float, None, _POSITIVE, "Step between training windows. Unset: the length."),
    "window.piece": Key(float, None, _POSITIVE, "Test stretch whose windows vote. Unset: the length."),
    "window.test_stride": Key(float, None, _POSITIVE, "Step between a piece's windows. Unset: the length."),

    "filter.low": Key(float, None, _POSITIVE, "Remove what lies below this many Hz."),
    "filter.high": Key(float, None, _POSITIVE, "Remove what lies above this many Hz."),
    "filter.notch": Key(float, None, _POSITIVE, "Remove mains hum at this many Hz."),
    "features.function": Key(object, None, None, "Applied to each window. Other keys here are its arguments."),
    "scaling.method": Key(str, "none", ("none", "rms", "minmax", "channel", "feature", "range"),
                          "One constant; one range; a mean and sd for each channel or feature; each feature to ±1."),
    "scaling.gain": Key(float, 1.0, _POSITIVE, "Multiplies the scaled input."),
    "scaling.fit_on": Key(str, "train", ("train", "all"), "`all` lets test data into the scaling."),

    "augment.noise": Key(tuple, (), NOISE_KINDS, "Kinds of noise, one drawn for each training window."),
    "augment.min_snr_db": Key(float, -20.0, (-100, 200), "Lowest SNR drawn."),
    "augment.max_snr_db": Key(float, 20.0, (-100, 200), "Highest SNR drawn."),
    "augment.noise_share": Key(float, 0.5, _FRACTION, "Fraction of training windows that get noise."),
    "augment.gain_db": Key(float, 0.0, (0, 60), "Scale each window by up to ± this."),
    "augment.flip": Key(bool, False, None, "Invert the polarity of half of the windows."),
    "augment.channel_drop": Key(float, 0.0, (0, 0.99), "Mean share of a window's channels set to zero."),
    "augment.function": Key(object, None, None, "`mixup`, or your own. Other keys here are its arguments."),

    "model.module": Key(object, None, None, "The Flax module, Linen or NNX. Other keys here are its fields."),
    "loss.function": Key(object, "cross_entropy", None, "Or `focal`, or your own. Other keys here are its arguments."),
    "loss.classification": Key(float, 1.0, _NOT_NEGATIVE, "Weight of `loss.function`."),
    "loss.reconstruction": Key(float, 1.0, _NOT_NEGATIVE, "Weight of an autoencoder's mean squared error."),
    "loss.l2": Key(float, 0.0, _NOT_NEGATIVE, "Weight of the sum of squares of all kernels."),

    "split.scheme": Key(str, "kfold", ("kfold", "holdout", "leave_one_out", "chronological", "predefined"),
                        "The folds."),
    "split.group": Key(str, "record", ("window", "record", "twin", "subject", "source"), "What stays on one side."),
    "split.folds": Key(int, 10, (2, 2**31 - 1), "Number of folds for `kfold`."),
    "split.test_share": Key(float, 0.2, (0.001, 0.999), "Fraction tested in `holdout`."),
    "split.per_subject": Key(bool, False, None, "One model a subject. `chronological` implies it."),
    "split.first_hours": Key(float, 5.0, _NOT_NEGATIVE, "Least first training set in `chronological`."),
    "split.step_hours": Key(float, 1.0, _NOT_NEGATIVE, "Least test set in `chronological`."),
    "split.validation_share": Key(float, 0.0, (0, 0.9), "Fraction of a fold's training groups kept apart."),
    "split.score_on": Key(str, "test", ("test", "validation"), "`validation` leaves the test data unread."),
    "split.max_folds": Key(int, None, _COUNT, "Train only the first so many folds."),

    "train.steps": Key(int, None, _COUNT, "Weight updates. Wins over `train.epochs`."),
    "train.epochs": Key(float, None, _POSITIVE, "Passes over a fold's training windows."),
    "train.batch_size": Key(int, 32, (1, 65536), "Windows in a step."),
    "train.optimizer": Key(object, "adam", None,
                           "Or `sgd` (momentum 0.9), or any of optax. Arguments: `train.optimizer_args.*`."),
    "train.learning_rate": Key(float, 1e-3, _POSITIVE, "Peak learning rate."),
    "train.schedule": Key(object, "constant", None,
                          "Or `cosine`, `thirds` (×0.1 at each), or any of optax. Arguments: `train.schedule_args.*`."),
    "train.warmup_share": Key(float, 0.0, _FRACTION, "Fraction of the steps over which the rate rises."),
    "train.weight_decay": Key(float, None, _NOT_NEGATIVE, "Decoupled decay. Unset: the optimiser's own default."),
    "train.clip_norm": Key(float, None, _POSITIVE, "Largest global norm of the gradient."),
    "train.carry": Key(int, None, _COUNT, "Feed a window this many samples a step, carrying the state."),
    "train.carry_reset": Key(float, 0.0, _FRACTION, "With `train.carry`: chance of a fresh state at a training step."),
    "train.balance": Key(bool, False, None, "Draw all classes equally often. Test data is left as it is."),
    "train.balance_subjects": Key(bool, False, None, "Draw a source's subjects equally often, within each class."),
    "train.final": Key(bool, False, None, "Also fit a model on all the data, for `detect`."),
    "train.validate_every": Key(int, None, _COUNT, "Steps between validations. Unset: a twentieth of all steps."),
    "train.monitor": Key(str, "loss", None, "What picks the best step: the validation `loss`, or a metric."),
    "train.patience": Key(int, None, _COUNT, "Stop after so many validations without a new best."),
    "train.keep_best": Key(bool, None, None, "Keep the best step's weights. Unset: only with `train.patience`."),
    "train.init_from": Key(str, None, None, "A model file or run folder to fine-tune."),
    "train.freeze": Key(tuple, (), None, "Parameter paths that stay as they are, such as `ConvBlock_*`."),
    "train.tensorboard": Key(bool, False, None, "Also log for TensorBoard. Needs the `tensorboard` extra."),
    "train.precision": Key(str, "float32", ("float32", "device", "bfloat16"),
                           "Precision of products in training. `device` is TF32 on a GPU and bfloat16 on a TPU."),
    "train.folds_per_device": Key(int, None, (1, 1024), "Unset: one on a CPU, and elsewhere as many as fit."),
    "train.memory_gb": Key(float, None, _NOT_NEGATIVE, "Training signal past this is streamed. Unset: by the device."),
    "train.steps_per_call": Key(int, 200, (1, 10000), "Steps between returns to Python. Changes no result."),
    "train.checkpoint_seconds": Key(float, 60.0, _NOT_NEGATIVE, "Time between checkpoints."),

    "eval.level": Key(str, "window", ("window", "vote", "record"), "Level of the headline and predictions."),
    "eval.metric": Key(str, "accuracy", None, "The headline metric, such as `auc`, `average_precision` or `kappa`."),
    "eval.extra_metrics": Key(tuple, (), None,
                              "Each `metric(labels, probabilities)`. Arguments: `eval.metric_args.*`."),
    "eval.noise": Key(str, None, NOISE_KINDS, "Add this noise to all test windows."),
    "eval.snr_db": Key(float, 0.0, (-100, 200), "SNR of `eval.noise`."),
    "eval.robustness": Key(bool, False, None, "Also score under three noises from −20 to +20 dB."),
    "eval.baselines": Key(tuple, (), ("svm", "knn", "svm_spectrum", "trees_bands"), "On the same folds."),
    "eval.events": Key(bool, True, None, "Score seizure events on continuous test recordings."),

    "detection.hop": Key(float, None, _POSITIVE, "Seconds between decisions. Unset: half a window, up to 2."),
    "detection.smoothing": Key(int, 3, (1, 1000), "Number of latest decisions that are averaged."),
    "detection.threshold": Key(float, None, _FRACTION, "Unset: for the budget below, or else for the best F-measure."),
    "detection.false_alarms_per_day": Key(float, None, _POSITIVE, "Budget, met on the other folds' test recordings."),
    "detection.alarm_share": Key(float, None, _FRACTION, "With that budget: most share of the background in alarm."),
    "detection.hysteresis": Key(float, 0.0, _FRACTION, "An alarm holds down to this share below the threshold."),
    "detection.least_duration": Key(float, 0.0, _NOT_NEGATIVE, "Seconds at the threshold before an alarm rises."),
    "detection.merge": Key(float, 0.0, _NOT_NEGATIVE, "Alarms at most this many seconds apart are one event."),
    "detection.stuck_share": Key(float, 0.5, (0, 0.99), "A channel flat or clipped for more of a window is unusable."),
}
# fmt: on

# These keys name a class or function. The other keys in the section given here are passed to it as arguments.
ARGUMENTS_OF = {
    "labels.function": "labels",
    "model.module": "model",
    "features.function": "features",
    "loss.function": "loss",
    "augment.function": "augment",
    "train.optimizer": "train.optimizer_args",
    "train.schedule": "train.schedule_args",
    "eval.extra_metrics": "eval.metric_args",
}
TYPE_NAMES = {
    int: "a whole number",
    float: "a number",
    bool: "True or False",
    str: "text",
    tuple: "a list",
    object: "a name or an import path",
}


def owner_of(path: str) -> str | None:
    """Returns the key whose class or function gets `path` as an argument, or None if `path` is no argument."""
    if path in KEYS:
        return None
    return next((key for key, section in ARGUMENTS_OF.items() if path.startswith(f"{section}.")), None)


def base_config(recipe: str = "default") -> ConfigDict:
    """Returns a config with every key at its default, for a config file to fill in.

    Args:
        recipe: The name of the variant, which reports show.

    Returns:
        An unlocked `ml_collections.ConfigDict`. To train it, set at least `model.module` and `train.steps`.

    Example:
        >>> config = base_config()
        >>> config.model.module = "eegjax.models.EEGNet"
        >>> config.train.batch_size
        32
    """
    config = ConfigDict()
    for path, key in KEYS.items():
        section, _, name = path.rpartition(".")
        if section and section not in config:
            config[section] = ConfigDict()
        (config[section] if section else config)[name] = config_dict.FieldReference(key.default, key.type)
    for section in ARGUMENTS_OF.values():
        if "." in section:
            config[section.partition(".")[0]][section.partition(".")[2]] = ConfigDict()
    config.recipe = recipe
    # `scores` holds the paper's results as {level: {metric: percent}}. `problem` lists the keys that choose among the
    # paper's tasks.
    config.paper = ConfigDict({"citation": "", "scores": {}, "problem": (), "note": ""})
    # A config file may set three hooks. `adapt(config, continuous)` sets defaults for the kind of data, before
    # overrides are applied. `derive(config)` fills in keys that depend on others, after overrides. `paper()` returns
    # the paper's recipe, to which the report compares a run.
    config.hooks = ConfigDict()
    return config
