"""Talathi (2017): a stateful GRU and early detection, on Bonn.

python experiments/run.py --config=experiments/talathi_gru.py[:paper|:author|:smoke]
"""

import functools

import optax
from ml_collections import ConfigDict

from eegjax import base_config

VARIANTS = ("default", "paper", "author", "smoke")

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
    elif variant == "author":
        _as_in_the_authors_code(config)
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


def clipped_adam(learning_rate: float, largest_entry: float = 10.0) -> optax.GradientTransformation:
    """Returns Adam on gradients whose entries are clipped, as in the author's code."""
    return optax.chain(optax.clip(largest_entry), optax.adam(learning_rate))


def _as_in_the_authors_code(config: ConfigDict) -> None:
    """Follows the author's code, in which a batch is the 51 chunks of one record and no state is carried."""
    config.features.function = "eegjax.preprocessing.causal_low_pass"
    config.features.high = 40.0
    config.features.order = 10
    config.scaling.method = "none"
    config.scaling.gain = 1 / 2048
    config.model.module = "eegjax.models.PieceVote"
    config.model.normal_init = True
    config.split.scheme = "holdout"
    config.split.test_share = 0.5
    config.train.carry = config.train.clip_norm = None
    config.train.optimizer = "eegjax.experiments.talathi_gru.clipped_adam"
    config.train.batch_size = 1
    config.train.steps = 75_000
    config.train.schedule = "thirds"
    config.train.steps_per_call = 50


def _derive(config: ConfigDict) -> None:
    """Looks up the paper's score for this config, to show it beside ours."""
    if config.data.classes.upper() == "AB-CD-E":
        config.paper.scores = {"record": {"accuracy": 99.6}}
