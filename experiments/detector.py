"""A detector that stays quiet on other people and amplifiers. Its final model is the first network of `pretrained`.

python experiments/run.py --config=experiments/detector.py[:tune|:smoke] --config.data.sources=a.h5,b.h5
"""

from ml_collections import ConfigDict

from eegjax import base_config

VARIANTS = ("default", "tune", "smoke")


def get_config(variant: str = "default") -> ConfigDict:
    config = base_config(variant)
    config.data.dataset = "chbmit"
    config.data.fs = 64
    config.data.missing_channels = "flat"
    config.data.all_electrodes = True
    config.data.ictal_share = 0.75
    config.data.background_hours = 4
    config.window.unit = "seconds"
    config.window.length = 8
    config.window.train_stride = 0.5
    config.model.module = "eegjax.models.RhythmDeepSet"
    config.model.warp = 1.0
    config.augment.function = "eegjax.preprocessing.vary_recording_conditions"
    config.augment.spliced_share = 0.4
    # These two keep the number of channels from revealing the class, since sleep is recorded on one channel.
    config.augment.one_channel = 0.2
    config.augment.more_channels = 0.5
    config.augment.brief_seizures = 0.4
    config.split.group = "subject"
    config.split.folds = 5
    config.train.steps = 5000
    config.train.learning_rate = 4e-3
    config.train.schedule = "cosine"
    config.train.warmup_share = 0.05
    config.train.weight_decay = 0.05
    config.train.balance = True
    config.train.balance_subjects = True
    config.eval.metric = "balanced_accuracy"
    config.detection.hop = 1
    config.detection.smoothing = 1
    config.detection.least_duration = 2
    config.detection.merge = 8
    config.detection.stuck_share = 0.05
    config.detection.false_alarms_per_day = 10
    if variant == "tune":
        config.train.init_from = "pretrained"
        config.train.steps = 200
        config.train.learning_rate = 1e-3
        config.train.final = True
        config.data.background_hours = None
        config.split.group = "record"
        config.split.scheme = "chronological"
        # Train up to a patient's first seizure, and test on all later records.
        config.split.first_hours = 0
        config.split.step_hours = 1e6
    if variant == "smoke":
        config.model.width = 8
        config.train.steps = 20
        config.train.batch_size = 8
        config.split.folds = 2
    return config
