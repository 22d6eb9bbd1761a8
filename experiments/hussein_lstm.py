"""Hussein, Palangi, Ward and Wang (2019): a peephole LSTM under noise, on Bonn.

python experiments/run.py --config=experiments/hussein_lstm.py[:paper|:author|:smoke] [--config.data.classes=A-E]
"""

import functools

import jax
from ml_collections import ConfigDict

from eegjax import base_config

VARIANTS = ("default", "paper", "author", "smoke")

_PROBLEMS = ["A-E", "ABCD-E", "A-C-E", "A-B-C-D-E"]
_NOISES = ["muscle", "eye", "white"]
# Section 5.2: accuracy at −20 dB, where the text gives it.
_AT_LOWEST_SNR = {
    ("A-E", "muscle"): 99.75, ("A-E", "eye"): 100.0, ("A-E", "white"): 99.25, ("ABCD-E", "white"): 96.7,
    ("A-B-C-D-E", "muscle"): 70.9, ("A-B-C-D-E", "white"): 53.5,
}  # fmt: skip

SWEEPS = {
    "problems": {"data.classes": _PROBLEMS},
    "splits": [
        {"split.scheme": ["holdout"], "split.test_share": [0.2, 0.3333, 0.5]},
        {"split.scheme": ["kfold"], "split.folds": [3, 5, 10]},
        {"split.scheme": ["leave_one_out"]},
    ],
    "band_pass": [{"filter.low": [None], "filter.high": [None]}, {"filter.low": [0.53], "filter.high": [40.0]}],
    "leak": {"split.group": ["window", "record"], "data.repeats": [10]},
    "segment": {"model.segment": [2**power for power in range(13)], "options.claim_by_segment": [True]},
    "noise": {
        "data.classes": _PROBLEMS,
        "options.matched_noise": _NOISES,
        "eval.snr_db": list(range(-20, 21, 5)),
        "eval.robustness": [False],
    },
}


def get_config(variant: str = "default") -> ConfigDict:
    config = base_config(variant)
    # A kind of noise to train and test in, at eval.snr_db, as the authors' script does.
    config.options = ConfigDict({"matched_noise": ""})
    # Compare with the paper's figure for this L, where it gives one, in place of its headline at L = 2.
    config.options.claim_by_segment = False
    # `eegjax reproduce` trains one model for each noise at each of these SNRs, in place of the recipe's own choice.
    config.options.matched_snrs_db = ()
    config.data.classes = "A-C-E"
    config.window.length = 4096
    config.scaling.method = "rms"
    config.augment.noise = tuple(_NOISES)
    config.model.module = "eegjax.models.LSTMClassifier"
    config.train.batch_size = 64
    config.train.steps = 2000
    config.train.steps_per_call = 20
    config.eval.level = "record"
    config.eval.robustness = True
    if variant == "paper":
        config.model.segment = 2
        # The paper gives no scale. Seizures set the rms, and leave the other sets too faint for this rate.
        config.scaling.gain = 12
        config.split.scheme = "holdout"
        config.split.test_share = 0.5
    elif variant == "author":
        _as_in_the_authors_script(config)
    else:
        config.model.segment = 16
        config.scaling.gain = 4
        config.augment.function = "eegjax.experiments.hussein_lstm.rolled"
        config.augment.flip = True
        config.augment.noise_share = 0.2
        config.split.folds = 6
        config.train.learning_rate = 1e-2
        config.train.schedule = "cosine"
        config.train.warmup_share = 0.05
        config.train.clip_norm = 1.0
        config.train.steps = 600
    if variant == "smoke":
        config.model.segment = 128
        config.train.steps = 20
        config.split.folds = 2

    config.paper.citation = "Hussein, Palangi, Ward and Wang (2019)"
    config.paper.note = "The authors' script can put noisy copies of one record on both sides of its split."
    config.paper.problem = ("data.classes", "options.matched_noise", "eval.snr_db")
    config.hooks.derive = _derive
    config.hooks.paper = functools.partial(get_config, "paper")
    return config


def rolled(key: jax.Array, x: jax.Array) -> jax.Array:
    """Starts each window at a random sample, so that no segment is seen twice."""
    shifts = jax.random.randint(key, (len(x),), 0, x.shape[1])
    return jax.vmap(lambda window, shift: jax.numpy.roll(window, shift, 0))(x, shifts)


def _as_in_the_authors_script(config: ConfigDict) -> None:
    """Follows the authors' script: a stock LSTM on ten noisy copies of each record, shuffled and then split."""
    config.options.matched_noise = "white"
    config.eval.snr_db = 20
    config.eval.robustness = False
    config.eval.level = "window"
    config.data.repeats = 10
    config.scaling.method = "none"
    config.model.update({"segment": 2, "units": 100, "peepholes": False})
    config.split.scheme = "holdout"
    config.split.group = "window"
    config.train.steps = None
    config.train.epochs = 40


def _derive(config: ConfigDict) -> None:
    """Applies `options.matched_noise`, and looks up the paper's score for this config."""
    classes = config.data.classes.upper()
    if config.options.matched_noise:
        config.eval.noise = config.options.matched_noise
        config.augment.noise = (config.options.matched_noise,)
        config.augment.min_snr_db = config.augment.max_snr_db = config.eval.snr_db
        config.augment.noise_share = 1.0
    if config.options.claim_by_segment and config.model.segment > 2:
        return  # Appendix A: longer segments score under 100, and only a plot says how far.
    if config.eval.noise is None and classes in _PROBLEMS:
        config.paper.scores = {"record": {"accuracy": 100.0}}
    elif config.eval.snr_db == -20 and (classes, config.eval.noise) in _AT_LOWEST_SNR:
        config.paper.scores = {"record": {"accuracy": _AT_LOWEST_SNR[classes, config.eval.noise]}}
