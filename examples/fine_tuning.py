"""Train on all subjects but one, then fine-tune the last layers on that one, stopping on validation data.

python examples/fine_tuning.py [STORE]
"""

import sys

import eegjax

data = {"data.path": sys.argv[1]} if len(sys.argv) > 1 else {"data.simulated": True}
shared = {**data, "window.length": 4, "split.per_subject": False, "eval.baselines": (), "train.steps": 400}
fold = next(eegjax.folds(eegjax.load_config("birjandtalab_mlp:smoke", shared)))
*others, patient = sorted({*fold.train.subjects, *fold.test.subjects})

keys = {"data.subjects": others, "train.final": True}
general = eegjax.run(eegjax.load_config("birjandtalab_mlp:smoke", {**shared, **keys}))

keys = {
    "data.subjects": [patient],
    "train.init_from": general["workdir"],
    "train.freeze": ["Dense_0"],
    "split.scheme": "leave_one_out",
    "split.validation_share": 0.3,
    "train.patience": 3,
}
personal = eegjax.run(eegjax.load_config("birjandtalab_mlp:smoke", {**shared, **keys}))
print(f"F-measure on unseen records of {patient}, of {personal['data']}: {personal['headline']['mean']:.1f}")
