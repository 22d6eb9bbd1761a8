"""Ullah, Hussain, Qazi and Aboalsamh (2018): a pyramidal 1-D CNN with voting, on Bonn.

python experiments/run.py --config=experiments/ullah_p1dcnn.py[:paper|:smoke] [--config.data.classes=ABCD-E]
"""

import functools

from ml_collections import ConfigDict

from eegjax import UserError, base_config

VARIANTS = ("default", "paper", "smoke")

# Table 3, AB-CD-E: accuracy by window and by vote of M1 to M8, for each augmentation scheme.
_TABLE_3 = {
    1: [(96.23, 99.10), (96.00, 98.95), (96.03, 98.95), (95.92, 99.15),
        (96.27, 99.10), (96.18, 98.95), (96.12, 99.05), (96.45, 98.75)],
    2: [(94.88, 98.85), (95.78, 98.90), (95.10, 99.00), (95.55, 98.85),
        (94.95, 99.00), (95.67, 99.05), (95.28, 98.85), (96.00, 98.95)],
}  # fmt: skip
# Table 8: accuracy by vote.
_TABLE_8 = {
    "AB-CD-E": 99.1, "AB-CD": 99.9, "AB-E": 99.8, "A-E": 100.0, "B-E": 99.8, "CD-E": 99.7, "C-E": 99.1,
    "D-E": 99.4, "BCD-E": 99.3, "BC-E": 99.5, "BD-E": 99.6, "AC-E": 99.7, "ABCD-E": 99.7, "AB-CDE": 99.5,
    "ABC-E": 99.97, "ACD-E": 99.8,
}  # fmt: skip
_MODELS = [f"M{number}" for number in range(1, 9)]

SWEEPS = {
    "models": {"model.variant": _MODELS, "options.scheme": [1, 2], "options.table_dropout": [True]},
    "groupings": {"data.classes": list(_TABLE_8)},
}


def get_config(variant: str = "default") -> ConfigDict:
    config = base_config(variant)
    # The text trains M5 with dropout 0.5, and Table 3 with none.
    config.options = ConfigDict({"scheme": 1, "table_dropout": False})
    config.window.length = 512
    config.window.piece = 1024
    config.features.function = "eegjax.preprocessing.zscore"
    config.model.module = "eegjax.models.P1DCNN"
    config.model.variant = "M5"
    config.eval.level = "vote"
    if variant == "paper":
        config.train.learning_rate = 2e-5
    else:
        config.train.learning_rate = 3e-3
        config.train.schedule = "cosine"
        config.train.steps = 8000
    if variant == "smoke":
        config.train.steps = 200
        config.split.folds = 2

    config.paper.citation = "Ullah, Hussain, Qazi and Aboalsamh (2018)"
    config.paper.problem = ("data.classes", "model.variant", "options.scheme", "options.table_dropout")
    config.hooks.derive = _derive
    config.hooks.paper = functools.partial(get_config, "paper")
    return config


def _derive(config: ConfigDict) -> None:
    """Fills in the strides, dropout and steps that follow from other keys, and looks up the paper's scores."""
    scheme = config.options.scheme
    variant = config.model.get("variant")
    classes = config.data.classes.upper()
    if scheme not in _TABLE_3:
        raise UserError(f"options.scheme is {scheme}. The paper's augmentation schemes are 1 and 2.")
    config.window.train_stride = config.window.train_stride or config.window.length / 8 * scheme
    config.window.test_stride = config.window.test_stride or config.window.length / 2 / scheme
    headline_model = variant == "M5" and not config.options.table_dropout
    if headline_model and "dropout" not in config.model:
        config.model.dropout = 0.5
    if config.train.steps is None and config.train.epochs is None:
        config.train.steps = {2: 50_000, 3: 150_000}.get(len(classes.replace("-", "")), 300_000)

    if headline_model and scheme == 1 and classes in _TABLE_8:
        config.paper.scores = {"vote": {"accuracy": _TABLE_8[classes]}}
        if classes == "AB-CD-E":
            config.paper.scores.window = {"accuracy": 96.1}
    elif classes == "AB-CD-E" and variant in _MODELS:
        by_window, by_vote = _TABLE_3[scheme][_MODELS.index(variant)]
        config.paper.scores = {"window": {"accuracy": by_window}, "vote": {"accuracy": by_vote}}
