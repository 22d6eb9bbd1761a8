"""The recommended model, a spectral deep set, on Bonn or on continuous recordings with any channels.

python experiments/run.py --config=experiments/best.py[:smoke] [--config.data.path=chbmit.h5]
"""

from ml_collections import ConfigDict

from eegjax import base_config

VARIANTS = ("default", "smoke")


def get_config(variant: str = "default") -> ConfigDict:
    config = base_config(variant)
    config.model.module = "eegjax.models.SpectralDeepSet"
    config.augment.noise = ("white", "muscle", "eye")
    config.augment.flip = True
    config.augment.channel_drop = 0.2
    config.train.learning_rate = 5e-3
    config.train.schedule = "cosine"
    config.train.warmup_share = 0.05
    config.hooks.adapt = _adapt
    config.hooks.adapt_to_clips = _adapt_to_clips
    _adapt(config, continuous=False)
    return config


def _adapt(config: ConfigDict, continuous: bool) -> None:
    """Sets the keys that depend on whether the data is continuous or has one label for each record."""
    config.update_from_flattened_dict(_CONTINUOUS if continuous else _ONE_LABEL_A_RECORD)
    config.model.update({"bands": 32, "members": 2, "warp": 0.15, "tilt": 0.6} if continuous else {})
    if config.recipe == "smoke":
        config.train.steps = 100
        config.split.folds = 2


def _adapt_to_clips(config: ConfigDict, samples: int) -> None:
    """Fits the windows to labelled records that are shorter than a piece."""
    if samples >= config.window.piece:
        return
    # Windows of half a clip give many different training examples. A very short clip is needed whole.
    length = min(config.window.length, max(samples // 2, min(samples, _SHORTEST_CROP)))
    config.window.piece = samples
    config.window.length = length
    config.window.test_stride = max(1, length // 4)


_SHORTEST_CROP = 256
_ONE_LABEL_A_RECORD = {
    "window.length": 1024,
    "window.train_stride": 16,
    "window.piece": 4096,
    "window.test_stride": 256,
    "augment.min_snr_db": -3,
    "augment.max_snr_db": 20,
    "augment.noise_share": 0.3,
    "augment.gain_db": 1.5,
    "train.steps": 6000,
    "train.weight_decay": 0.15,
    "eval.level": "record",
}
# People and amplifiers differ more here, and muscle noise is itself a sign of a seizure.
_CONTINUOUS = {
    "data.background_hours": 2,
    "window.unit": "seconds",
    "window.length": 2,
    "window.train_stride": 0.25,
    "window.piece": None,
    "window.test_stride": None,
    "augment.min_snr_db": 0,
    "augment.max_snr_db": 25,
    "augment.noise_share": 0.25,
    "augment.gain_db": 3,
    "split.folds": 5,
    "train.steps": 4000,
    "train.weight_decay": 0.05,
    "train.balance": True,
    "eval.level": "window",
    "eval.metric": "balanced_accuracy",
}
