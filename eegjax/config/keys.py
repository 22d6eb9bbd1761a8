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
    "name": Key(str, None, None, "The name in output and run folders. By default it is the config file's name."),
    "recipe": Key(str, "default", None, "The variant that was loaded, such as `default` or `paper`."),
    "seed": Key(int, 0, (0, 2**31 - 1), "The seed of the split, the weights, the batches and the noise."),

    "data.dataset": Key(str, "bonn", ("bonn", "chbmit"), "The public data set to use if `data.path` is unset."),
    "data.path": Key(str, None, None, "A store, or a folder of raw files that is prepared and cached."),
    "data.manifest": Key(str, None, None, "The folder of a manifest that says how to read the raw folder `data.path`."),
    "data.sources": Key(tuple, (), None, "Several stores or folders to join. `PATH::adult*` picks some subjects."),
    "data.source_weights": Key(tuple, (), None,
        "How often training draws each source. By default it draws them equally."),
    "data.distinct_subjects": Key(bool, False, None,
        "Whether subjects of one name in different sources are different people."),
    "data.fs": Key(float, None, _POSITIVE,
        "The rate in Hz to resample to. By default it is the lowest rate in the data."),
    "data.missing_channels": Key(str, "drop", ("drop", "flat"),
        "Whether a channel that a source lacks is dropped from all, or holds zeros."),
    "data.all_electrodes": Key(bool, False, None,
        "Whether to add pairs that cover every electrode. It needs flat missing channels."),
    "data.simulated": Key(bool, False, None, "Whether to use simulated EEG in place of `data.dataset`."),
    "data.classes": Key(str, "AB-CD-E", None, "The record labels in each class, with a dash between classes."),
    "data.montage": Key(str, "bipolar18", None,
        "The channels to take from CHB-MIT or from joined sources, if they have them."),
    "data.channels": Key(tuple, (), None, "The channels or the montage that the data must supply."),
    "data.subjects": Key(tuple, (), None, "The subjects to use. By default all are used."),
    "data.cases": Key(tuple, (), None, "The cases of CHB-MIT to use, as far as they are there."),
    "data.seizure_labels": Key(tuple, (), None, "Further texts that mark a seizure in a folder of raw files."),
    "data.ictal_share": Key(float, 1.0, (0.01, 1),
        "The fraction of a window that must lie in seizures for it to be ictal."),
    "data.margin": Key(float, 0.0, _NOT_NEGATIVE, "The seconds around each seizure that give no background windows."),
    "data.background_hours": Key(float, None, _POSITIVE, "The most hours of background to take from each subject."),
    "data.balance": Key(bool, False, None,
        "Whether to thin all data, including the test data, to classes of equal size."),
    "data.repeats": Key(int, 1, (1, 1000),
        "The number of copies of each example. A split by window separates them, and leaks."),
    "data.shuffle_labels": Key(bool, False, None,
        "Whether to permute the labels, as a control that must score at chance."),

    "labels.function": Key(object, "seizure", None,
        "The rule for a window's class: `seizure`, `event_types`, `preictal`, `frames` for a class for each second, "
        "your own, or None for no labels."),
    "window.unit": Key(str, "samples", ("samples", "seconds"), "The unit of the other keys in this section."),
    "window.length": Key(float, 512.0, _POSITIVE, "The length of signal that the model sees at once."),
    "window.train_stride": Key(float, None, _POSITIVE,
        "The step between training windows. By default it is their length."),
    "window.piece": Key(float, None, _POSITIVE,
        "The length of a test stretch whose windows vote. By default it is one window."),
    "window.test_stride": Key(float, None, _POSITIVE,
        "The step between the windows of a piece, which by default is their length. With labels for each frame, it "
        "is the step between all test windows, and by default half their length."),

    "filter.low": Key(float, None, _POSITIVE, "Frequencies below this many Hz are removed."),
    "filter.high": Key(float, None, _POSITIVE, "Frequencies above this many Hz are removed."),
    "filter.notch": Key(float, None, _POSITIVE, "Mains hum at this many Hz is removed."),
    "features.function": Key(object, None, None, "A function that is applied to each window before the model."),
    "scaling.method": Key(str, "none", ("none", "rms", "minmax", "channel", "feature", "range"),
        "`rms` divides by one number, and `minmax` maps all data to 0–1. `channel` and `feature` z-score each of "
        "those, and `range` maps each feature to ±1."),
    "scaling.gain": Key(float, 1.0, _POSITIVE, "The scaled input is multiplied by this."),
    "scaling.fit_on": Key(str, "train", ("train", "all"),
        "The data that the scaling is fitted on. `all` includes the test data, and leaks."),

    "augment.noise": Key(tuple, (), NOISE_KINDS, "The kinds of noise, of which one is drawn for each training window."),
    "augment.min_snr_db": Key(float, -20.0, (-100, 200), "The lowest signal-to-noise ratio that is drawn."),
    "augment.max_snr_db": Key(float, 20.0, (-100, 200), "The highest signal-to-noise ratio that is drawn."),
    "augment.noise_share": Key(float, 0.5, _FRACTION, "The fraction of training windows that get noise."),
    "augment.gain_db": Key(float, 0.0, (0, 60), "Each window is scaled by up to plus or minus this gain."),
    "augment.flip": Key(bool, False, None, "Whether to invert the polarity of half of the windows."),
    "augment.channel_drop": Key(float, 0.0, (0, 0.99),
        "The mean fraction of a window's channels that are set to zero."),
    "augment.function": Key(object, None, None, "A further augmentation: `mixup` or your own."),

    "learner.function": Key(object, None, None,
        "A function that returns a `Learner` of your own, in place of the model, the loss and the optimiser."),
    "model.module": Key(object, None, None, "The Flax module, in Linen or NNX."),
    "loss.function": Key(object, "cross_entropy", None, "The loss: `cross_entropy`, `focal` or your own."),
    "loss.classification": Key(float, 1.0, _NOT_NEGATIVE, "The weight of `loss.function` in the total loss."),
    "loss.reconstruction": Key(float, 1.0, _NOT_NEGATIVE, "The weight of an autoencoder's mean squared error."),
    "loss.l2": Key(float, 0.0, _NOT_NEGATIVE, "The weight of the sum of squares of all kernels."),

    "split.scheme": Key(str, "kfold", ("kfold", "holdout", "leave_one_out", "chronological", "predefined"),
        "How the groups are dealt into folds."),
    "split.group": Key(str, "record", ("window", "record", "twin", "subject", "source"),
        "What must stay on one side of a split."),
    "split.table": Key(str, None, None, "A table of your own folds, which replaces `split.scheme` and `split.group`."),
    "split.folds": Key(int, 10, (2, 2**31 - 1), "The number of folds for `kfold`."),
    "split.test_share": Key(float, 0.2, (0.001, 0.999), "The fraction of the data that `holdout` tests on."),
    "split.per_subject": Key(bool, False, None,
        "Whether each subject gets separate models. `chronological` implies this."),
    "split.first_hours": Key(float, 5.0, _NOT_NEGATIVE,
        "The fewest hours in the first training set of `chronological`."),
    "split.step_hours": Key(float, 1.0, _NOT_NEGATIVE, "The fewest hours in each test set of `chronological`."),
    "split.validation_share": Key(float, 0.0, (0, 0.9),
        "The fraction of a fold's training groups that is set aside for validation."),
    "split.train_share": Key(float, 1.0, (1e-12, 1),
        "The fraction of each class's training labels that is kept. Validation and test data stay whole."),
    "split.score_on": Key(str, "test", ("test", "validation"),
        "The data to score on. With `validation`, a fold never reads its own test data."),
    "split.max_folds": Key(int, None, _COUNT, "Only this many of the folds are trained, starting from the first."),

    "train.steps": Key(int, None, _COUNT, "The number of weight updates. If it is set, `train.epochs` is not used."),
    "train.epochs": Key(float, None, _POSITIVE, "The number of passes over a fold's training windows."),
    "train.batch_size": Key(int, 32, (1, 65536), "The number of windows in a step."),
    "train.optimizer": Key(object, "adam", None,
        "The optimiser: `adam`, `sgd` with a momentum of 0.9, or any of optax."),
    "train.learning_rate": Key(float, 1e-3, _POSITIVE, "The peak learning rate."),
    "train.schedule": Key(object, "constant", None,
        "The schedule: `constant`, `cosine`, `thirds` (a tenth of the rate after each third), or any of optax."),
    "train.warmup_share": Key(float, 0.0, _FRACTION, "The fraction of the steps over which the learning rate rises."),
    "train.weight_decay": Key(float, None, _NOT_NEGATIVE,
        "The decoupled weight decay. If it is unset, the optimiser's own default applies."),
    "train.clip_norm": Key(float, None, _POSITIVE, "The largest global norm that the gradient may have."),
    "train.batch_stats_steps": Key(int, 0, _NOT_NEGATIVE,
        "After training, batch norm's running statistics are updated on this many batches, with the parameters fixed."),
    "train.carry": Key(int, None, _COUNT, "A stateful model is fed this many samples of a window in each step."),
    "train.carry_reset": Key(float, 0.0, _FRACTION,
        "The chance that a stateful model's state is reset before a training step."),
    "train.balance": Key(bool, False, None,
        "Whether to draw all classes equally often. The test data is left as it is."),
    "train.balance_subjects": Key(bool, False, None,
        "Whether to draw a source's subjects equally often within each class."),
    "train.final": Key(bool, False, None, "Whether to fit one more model on all the data, for `detect`."),
    "train.validate_every": Key(int, None, _COUNT,
        "The steps between validations. By default there are twenty validations."),
    "train.monitor": Key(str, "loss", None,
        "What picks the best step: the validation `loss`, or the name of a metric."),
    "train.patience": Key(int, None, _COUNT, "Training stops after this many validations without a new best."),
    "train.keep_best": Key(bool, None, None,
        "Whether to keep the best step's weights. By default they are kept with `train.patience`."),
    "train.init_from": Key(str, None, None,
        "The weights to start from: a model file, a run folder, `pretrained`, the work directory of a `fit`, or an "
        ".npz or .safetensors file. `PATH::params/encoder` picks a part of a state or file."),
    "train.init_only": Key(tuple, (), None, "The paths of the only parameters to take from `train.init_from`."),
    "train.freeze": Key(tuple, (), None, "The paths of parameters that are not trained, such as `ConvBlock_*`."),
    "train.tensorboard": Key(bool, False, None,
        "Whether to log for TensorBoard too. This needs the `tensorboard` extra."),
    "train.precision": Key(str, "float32", ("float32", "device", "bfloat16"),
        "The precision of products in training. `device` is TF32 on a GPU and bfloat16 on a TPU."),
    "train.devices_per_fold": Key(int, 1, _COUNT, "The number of devices over which each batch is sharded."),
    "train.folds_per_device": Key(int, None, (1, 1024),
        "The folds that share a device. By default it is one on a CPU, and elsewhere as many as fit."),
    "train.memory_gb": Key(float, None, _NOT_NEGATIVE,
        "A larger training signal is streamed from disk. The default depends on the device."),
    "train.steps_per_call": Key(int, 200, (1, 10000), "The steps between returns to Python. This changes no result."),
    "train.checkpoint_seconds": Key(float, 60.0, _NOT_NEGATIVE, "The time between checkpoints."),

    "eval.level": Key(str, "window", ("window", "frame", "vote", "record"),
        "The level of the headline score and of predictions.csv. Labels for each frame are scored by frame."),
    "eval.metric": Key(str, "accuracy", None,
        "The headline metric, such as `accuracy`, `auc`, `average_precision` or `kappa`."),
    "eval.extra_metrics": Key(tuple, (), None, "Metrics of your own, each a function of labels and probabilities."),
    "eval.evaluators": Key(tuple, (), None, "Functions of your own, each from all predictions to further scores."),
    "eval.noise": Key(str, None, NOISE_KINDS, "A kind of noise that is added to all test windows."),
    "eval.snr_db": Key(float, 0.0, (-100, 200), "The signal-to-noise ratio of `eval.noise`."),
    "eval.robustness": Key(bool, False, None, "Whether to score under three noises from −20 to +20 dB too."),
    "eval.baselines": Key(tuple, (), ("svm", "knn", "svm_spectrum", "trees_bands", "time"),
        "The scikit-learn classifiers to score on the same folds."),
    "eval.events": Key(bool, True, None, "Whether to score seizure events on continuous test recordings."),

    "detection.hop": Key(float, None, _POSITIVE,
        "The seconds between a detector's windows. By default it is half a window and at most 2, or with labels for "
        "each frame `window.test_stride`."),
    "detection.smoothing": Key(int, 3, (1, 1000), "The number of latest decisions that are averaged."),
    "detection.threshold": Key(float, None, _FRACTION,
        "The probability at which an alarm rises. By default the run chooses it."),
    "detection.false_alarms_per_day": Key(float, None, _POSITIVE,
        "The threshold is chosen to keep to this rate on the other folds' test recordings."),
    "detection.alarm_share": Key(float, None, _FRACTION,
        "The threshold must also keep the time in alarm below this fraction."),
    "detection.hysteresis": Key(float, 0.0, _FRACTION,
        "An alarm stays on until the probability is this fraction below the threshold."),
    "detection.least_duration": Key(float, 0.0, _NOT_NEGATIVE, "The seconds at the threshold before an alarm rises."),
    "detection.merge": Key(float, 0.0, _NOT_NEGATIVE, "Alarms at most this many seconds apart are one event."),
    "detection.stuck_share": Key(float, 0.5, (0, 0.99),
        "A channel is unusable if it is flat or clipped for more than this fraction of a window."),
}
# fmt: on

# These keys name a class or function. The other keys in the section given here are passed to it as arguments.
ARGUMENTS_OF = {
    "labels.function": "labels",
    "learner.function": "learner",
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
    # A config file may set four hooks. `adapt(config, continuous)` sets defaults for the kind of data, and then
    # `adapt_to_clips(config, samples)` for the length of labelled records, before overrides are applied.
    # `derive(config)` fills in keys that depend on others, after overrides. `paper()` returns the paper's recipe, to
    # which the report compares a run.
    config.hooks = ConfigDict()
    return config
