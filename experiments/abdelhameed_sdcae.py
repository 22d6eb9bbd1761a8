"""Abdelhameed and Bayoumi (2021): a supervised convolutional autoencoder, on CHB-MIT.

python experiments/run.py --config=experiments/abdelhameed_sdcae.py[:paper|:smoke] --config.data.path=chbmit.h5
"""

import functools

from ml_collections import ConfigDict

from eegjax import UserError, base_config

VARIANTS = ("default", "paper", "smoke")
SWEEPS = {"models": {"window.length": [1, 2, 4], "model.decoder": [True, False], "model.head": ["mlp", "bilstm"]}}

# The paper's 16 cases are these and chb21, which is chb01 again.
_SUBJECTS = tuple(f"chb{number:02d}" for number in (1, 2, 3, 5, 6, 7, 8, 9, 10, 11, 14, 17, 20, 22, 23))
_METRICS = ("accuracy", "sensitivity", "specificity", "precision", "f_measure")
# Table 2, by (seconds, decoder, head).
_TABLE_2 = {
    (1, True, "mlp"): (97.84, 97.67, 98.01, 98.00, 97.84),
    (1, True, "bilstm"): (98.07, 97.83, 98.32, 98.31, 98.07),
    (1, False, "mlp"): (96.75, 96.61, 96.90, 96.91, 96.75),
    (1, False, "bilstm"): (97.27, 97.27, 97.27, 97.28, 97.27),
    (2, True, "mlp"): (98.18, 97.95, 98.41, 98.41, 98.18),
    (2, True, "bilstm"): (98.33, 97.98, 98.68, 98.67, 98.32),
    (2, False, "mlp"): (96.51, 96.06, 96.95, 96.95, 96.48),
    (2, False, "bilstm"): (96.76, 96.16, 97.35, 97.32, 96.73),
    (4, True, "mlp"): (98.42, 98.19, 98.66, 98.65, 98.42),
    (4, True, "bilstm"): (98.79, 98.72, 98.86, 98.86, 98.79),
    (4, False, "mlp"): (96.81, 96.10, 97.52, 97.50, 96.79),
    (4, False, "bilstm"): (97.24, 96.84, 97.65, 97.63, 97.22),
}


def get_config(variant: str = "default") -> ConfigDict:
    config = base_config(variant)
    config.data.dataset = "chbmit"
    config.data.montage = "chbmit23"
    config.window.unit = "seconds"
    # A z-score of the whole set followed by min-max is min-max alone.
    config.scaling.method = "minmax"
    config.model.module = "eegjax.models.SDCAE"
    config.model.head = "bilstm"
    config.model.decoder = True
    config.loss.classification = 0.5
    config.train.steps_per_call = 20
    if variant == "paper":
        config.data.subjects = _SUBJECTS
        config.data.balance = True
        config.window.length = 4
        config.scaling.fit_on = "all"
        config.split.group = "window"
        config.train.epochs = 200
        config.train.learning_rate = 1e-4
        # The rate is constant, so batch norm's running statistics lag behind the weights until the end.
        config.train.batch_stats_steps = 500
    else:
        config.data.background_hours = 0.25
        config.window.length = 2
        # Neighbouring training windows share this fraction of their length, unless window.train_stride is set.
        config.options = ConfigDict({"train_overlap": 0.875})
        config.model.standardize = True
        config.augment.flip = True
        config.augment.gain_db = 3
        config.augment.channel_drop = 0.1
        config.split.folds = 4
        config.train.balance = True
        config.train.batch_size = 16
        config.train.steps = 2500
        config.train.learning_rate = 3e-3
        config.train.weight_decay = 0.05
        config.train.schedule = "cosine"
        config.train.warmup_share = 0.05
    if variant == "smoke":
        config.data.background_hours = 0.02
        config.split.scheme = "holdout"
        config.train.steps = 4
        config.train.batch_size = 4
        config.detection.threshold = 0.5
        config.eval.events = False

    config.paper.citation = "Abdelhameed and Bayoumi (2021)"
    config.paper.note = "The paper scales over all its data, and its folds mix windows of one seizure."
    config.paper.problem = ("window.length", "model.head", "model.decoder")
    config.hooks.derive = _derive
    config.hooks.paper = functools.partial(get_config, "paper")
    return config


def _derive(config: ConfigDict) -> None:
    """Applies `options.train_overlap`, and looks up the paper's scores for this config."""
    overlap = config.get("options", {}).get("train_overlap")
    if overlap and not 0 < overlap < 1:
        raise UserError(f"options.train_overlap is {overlap}. It must be at least 0 and below 1.")
    if overlap and config.window.train_stride is None:
        config.window.train_stride = (1 - overlap) * config.window.length
    scores = _TABLE_2.get((config.window.length, config.model.get("decoder"), config.model.get("head")))
    if scores:
        config.paper.scores = {"window": dict(zip(_METRICS, scores))}
