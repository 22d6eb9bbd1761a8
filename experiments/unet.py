"""A 1-D U-Net that reads 32 s of any channels, and gives a probability for each second.

python experiments/run.py --config=experiments/unet.py[:smoke] [--config.data.path=chbmit.h5]
"""

from ml_collections import ConfigDict

from eegjax import base_config

VARIANTS = ("default", "smoke")


def get_config(variant: str = "default") -> ConfigDict:
    config = base_config(variant)
    config.data.dataset = "chbmit"
    config.data.fs = 64
    config.data.background_hours = 2
    config.labels.function = "frames"
    config.labels.seconds = 1.0
    config.window.unit = "seconds"
    config.window.length = 32
    # Training draws from a window at every second, so an onset may lie anywhere in it.
    config.window.train_stride = 1
    config.model.module = "eegjax.models.UNet"
    config.augment.flip = True
    config.augment.gain_db = 6
    config.augment.channel_drop = 0.2
    config.split.group = "subject"
    config.split.folds = 5
    config.train.steps = 600
    config.train.batch_size = 16
    config.train.learning_rate = 3e-3
    config.train.schedule = "cosine"
    config.train.warmup_share = 0.05
    config.train.weight_decay = 0.05
    config.train.balance = True
    config.eval.metric = "balanced_accuracy"
    # In clips that were cut around their seizures, the time alone can tell the class.
    config.eval.baselines = ("time",)
    config.detection.smoothing = 1
    if variant == "smoke":
        config.model.width = 4
        config.model.pools = (4,)
        config.train.steps = 60
        config.train.batch_size = 8
        config.split.folds = 2
    return config
