"""Searches over a config's keys with scikit-learn, and keeps each subject on one side of every split.

python examples/scikit_learn.py [STORE]
"""

import sys

from sklearn.model_selection import GridSearchCV, GroupKFold

import eegjax

data = {"data.path": sys.argv[1]} if len(sys.argv) > 1 else {"data.simulated": True}
config = eegjax.load_config("birjandtalab_mlp", {**data, "split.per_subject": False, "split.folds": 3})
fold = next(eegjax.folds(config))

search = GridSearchCV(
    eegjax.Classifier("birjandtalab_mlp:smoke", fs=fold.fs),
    {"train.learning_rate": [1e-4, 1e-2]},
    scoring="balanced_accuracy",
    cv=GroupKFold(2),
)
search.fit(fold.train.x, fold.train.y, groups=fold.train.subjects)
name = sys.argv[1] if len(sys.argv) > 1 else "SIMULATED EEG"
print(f"With {search.best_params_}, balanced accuracy on {name}: {100 * search.score(fold.test.x, fold.test.y):.1f}")
