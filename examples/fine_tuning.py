"""Trains on all subjects but one, and then fine-tunes the last layers on that one.

python examples/fine_tuning.py [STORE]
"""

import sys

import eegjax

data = {"data.path": sys.argv[1]} if len(sys.argv) > 1 else {"data.simulated": True}
common = {**data, "window.length": 4, "split.per_subject": False, "eval.baselines": (), "train.steps": 400}
fold = next(eegjax.folds(eegjax.load_config("birjandtalab_mlp:smoke", common)))
*others, patient = sorted({*fold.train.subjects, *fold.test.subjects})

pretraining = {**common, "data.subjects": others, "train.final": True}
general = eegjax.run(eegjax.load_config("birjandtalab_mlp:smoke", pretraining))

fine_tuning = {
    **common,
    "data.subjects": [patient],
    "train.init_from": general["workdir"],
    "train.freeze": ["Dense_0"],
    "split.scheme": "leave_one_out",
    # Training stops when the loss on the validation records has not improved three times in a row.
    "split.validation_share": 0.3,
    "train.patience": 3,
}
personal = eegjax.run(eegjax.load_config("birjandtalab_mlp:smoke", fine_tuning))
print(f"F-measure on unseen records of {patient}, of {personal['data']}: {personal['headline']['mean']:.1f}")
