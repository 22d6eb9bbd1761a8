"""Talathi (2017): a stateful GRU and early detection, on Bonn.

python experiments/run.py --config=experiments/talathi_gru.py[:paper|:smoke]
"""

import functools

from ml_collections import ConfigDict

from eegjax import base_config

VARIANTS = ("default", "paper", "smoke")

# Fig. 6, accuracy by signal seen, comes out of every run. This repeats it on other halves of the data.
SWEEPS = {"repeats": {"seed": [0, 1, 2, 3, 4]}}


def get_config(variant: str = "default") -> ConfigDict:
    config = base_config(variant)
    config.window.length = 51 * 80
    config.scaling.method = "rms"
    config.model.module = "eegjax.models.GRUClassifier"
    config.train.carry = 80
    config.train.clip_norm = 1.0
    config.train.steps_per_call = 51
    config.eval.level = "record"
    if variant == "paper":
        config.split.scheme = "holdout"
        config.split.test_share = 0.5
        config.train.batch_size = 250
        config.train.epochs = 300
        config.train.learning_rate = 0.01
        config.train.schedule = "thirds"
    else:
        config.split.folds = 2
        config.scaling.gain = 4
        config.train.epochs = 14
        # Without resets the state of some folds freezes for good, and more often at higher rates.
        config.train.carry_reset = 0.25
        config.train.learning_rate = 2e-3
        config.train.schedule = "cosine"
    if variant == "smoke":
        config.model.units = 8
        config.train.epochs = 0.2

    config.paper.citation = "Talathi (2017)"
    config.hooks.derive = _derive
    config.hooks.paper = functools.partial(get_config, "paper")
    return config


def _derive(config: ConfigDict) -> None:
    if config.data.classes.upper() == "AB-CD-E":
        config.paper.scores = {"record": {"accuracy": 99.6}}
