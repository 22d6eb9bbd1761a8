"""The field's usual models, all under one recipe, on Bonn or on continuous recordings.

python experiments/run.py --config=experiments/baseline.py:eegnet|shallow|deep4|conformer [--config.data.path=chbmit.h5]
"""

from ml_collections import ConfigDict

from eegjax import base_config

_MODULES = {"eegnet": "EEGNet", "shallow": "ShallowFBCSPNet", "deep4": "Deep4Net", "conformer": "EEGConformer"}
VARIANTS = (*_MODULES, "smoke")
# This sweep chooses each model's learning rate, without the test data.
SWEEPS = {
    "tune": {
        "train.learning_rate": [1e-3, 1e-2],
        "split.validation_share": [0.25],
        "split.score_on": ["validation"],
        "split.max_folds": [1],
        "eval.events": [False],
    }
}
_RATES = {"eegnet": 1e-2, "shallow": 1e-3, "deep4": 1e-2, "conformer": 1e-3}


def get_config(variant: str = "eegnet") -> ConfigDict:
    config = base_config(variant)
    model = "eegnet" if variant == "smoke" else variant
    config.model.module = f"eegjax.models.{_MODULES[model]}"
    config.scaling.method = "channel"
    config.train.steps = 20 if variant == "smoke" else 600
    config.train.learning_rate = _RATES[model]
    config.train.schedule = "cosine"
    config.train.warmup_share = 0.05
    config.train.weight_decay = 0.01
    config.train.steps_per_call = 50
    config.hooks.adapt = _adapt
    _adapt(config, continuous=False)
    return config


def _adapt(config: ConfigDict, continuous: bool) -> None:
    """Sets the windows and folds for this kind of data. The folds are those of `best`."""
    config.update_from_flattened_dict(_CONTINUOUS if continuous else _ONE_LABEL_A_RECORD)
    if config.recipe == "smoke":
        config.split.folds = 2


_ONE_LABEL_A_RECORD = {"window.length": 512, "window.train_stride": 16, "eval.level": "record"}
_CONTINUOUS = {
    "data.background_hours": 2,
    "window.unit": "seconds",
    "window.length": 2,
    "window.train_stride": 0.25,
    "split.folds": 5,
    "train.balance": True,
    "eval.level": "window",
    "eval.metric": "balanced_accuracy",
}
