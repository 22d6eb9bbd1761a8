"""Birjandtalab, Heydarzadeh and Nourani (2017): band power and an MLP for each patient, on CHB-MIT.

python experiments/run.py --config=experiments/birjandtalab_mlp.py[:paper|:author|:smoke] --config.data.path=chbmit.h5
"""

import functools

import jax
from ml_collections import ConfigDict

from eegjax import base_config

VARIANTS = ("default", "paper", "author", "smoke")
SWEEPS = {"depths": {"model.depth": [1, 2, 3]}}


def get_config(variant: str = "default") -> ConfigDict:
    config = base_config(variant)
    config.data.dataset = "chbmit"
    config.data.background_hours = 8
    config.window.unit = "seconds"
    config.window.length = 10
    config.features.function = "eegjax.preprocessing.band_power"
    config.scaling.method = "feature"
    config.model.module = "eegjax.models.MLP"
    config.model.depth = 2
    # The paper gives no width, L2 weight or schedule.
    config.model.width = 64
    config.loss.l2 = 1e-4
    config.train.steps = 2000
    config.train.learning_rate = 3e-3
    config.train.steps_per_call = 500
    config.split.per_subject = True
    config.eval.metric = "f_measure"
    config.eval.baselines = ("svm", "knn")
    if variant in ("paper", "author"):
        config.data.cases = tuple(f"chb{number:02d}" for number in range(1, 24))  # Table II
        config.data.montage = "chbmit21"
        # Eq. 1 is the two-sided periodogram of the raw window. The sums of Eq. 2 include both of their ends.
        config.features.segment_seconds = None
        config.features.window = "boxcar"
        config.features.detrend = False
        config.features.one_sided = False
        config.features.include_high = True
        config.split.group = "window"
    else:
        config.train.balance = True
    if variant == "author":
        _with_wekas_defaults(config)
    if variant == "smoke":
        config.train.steps = 100
        config.split.folds = 2
        config.split.max_folds = 4

    config.paper.citation = "Birjandtalab, Heydarzadeh and Nourani (2017)"
    config.paper.note = "The paper's folds mix windows of one seizure."
    config.paper.problem = ("model.depth",)
    config.hooks.derive = _derive
    config.hooks.paper = functools.partial(get_config, "paper")
    return config


def squared_error(logits: jax.Array, labels: jax.Array) -> jax.Array:
    """Returns each window's squared error, with one sigmoid unit for each class."""
    return 0.5 * ((jax.nn.sigmoid(logits) - jax.nn.one_hot(labels, logits.shape[-1])) ** 2).sum(-1)


def _with_wekas_defaults(config: ConfigDict) -> None:
    """Sets the defaults of Weka's MultilayerPerceptron, with which the paper's experiments were run."""
    config.scaling.method = "range"
    with config.ignore_type():
        config.model.width = None
    config.model.first_range = 0.05
    config.loss.function = "eegjax.experiments.birjandtalab_mlp.squared_error"
    config.loss.l2 = 0.0
    config.train.optimizer = "sgd"
    config.train.optimizer_args.momentum = 0.2
    config.train.learning_rate = 0.3
    config.train.batch_size = 1
    config.train.steps = None
    config.train.epochs = 500
    config.train.steps_per_call = 5000


def _derive(config: ConfigDict) -> None:
    """Looks up the paper's scores for this config, to show them beside ours."""
    if config.model.get("depth") == 2:  # Table III
        config.paper.scores = {
            "window": {"f_measure": 95.13, "precision": 94.21, "sensitivity": 96.27},
            "svm": {"f_measure": 85.12, "precision": 78.74, "sensitivity": 93.34},
            "knn": {"f_measure": 61.50, "precision": 48.98, "sensitivity": 90.00},
        }
