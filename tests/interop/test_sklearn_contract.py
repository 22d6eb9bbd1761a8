"""`Classifier` keeps scikit-learn's contract."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.utils.estimator_checks import check_estimator

import eegjax
from eegjax import Classifier, DataWarning

X = np.random.default_rng(0).normal(0, 20, (40, 128, 2)).astype("f")
IS_ICTAL = np.arange(40) % 2 == 1
X[IS_ICTAL] += 60 * np.sin(np.arange(128) * np.pi / 8)[:, None]
SUBJECTS = np.arange(40) // 10

# The checks that do not apply, each with the reason.
NOT_APPLICABLE = {
    "check_sample_weight_equivalence_on_dense_data": "Batches are drawn at random, so a weight of two equals a "
    "repeated epoch only on average."
}


def mlp(overrides=None, **arguments):
    return Classifier("birjandtalab_mlp:smoke", fs=64, overrides=overrides, **arguments)


@pytest.mark.slow
def test_scikit_learns_own_checks_pass():
    overrides = {"features.function": None, "model.depth": 0, "train.learning_rate": 0.1, "train.balance": False}
    with warnings.catch_warnings(action="ignore"):
        results = check_estimator(mlp(overrides), on_fail=None)
    failed = {result["check_name"]: repr(result["exception"]) for result in results if result["status"] == "failed"}
    assert {name: error for name, error in failed.items() if name not in NOT_APPLICABLE} == {}
    assert set(failed) == set(NOT_APPLICABLE)


@pytest.mark.parametrize(
    ("background", "seizure", "pos_label"),
    [("interictal", "ictal", None), ("seizure-free", "Seizure", None), (0, 1, None), ("ruhig", "Anfall", "Anfall")],
)
def test_the_detector_alarms_on_the_seizure_class(background, seizure, pos_label, quiet):
    classifier = mlp(pos_label=pos_label).fit(X, np.where(IS_ICTAL, seizure, background))
    signal = np.concatenate([*X[~IS_ICTAL][:10], *X[IS_ICTAL][:10], *X[~IS_ICTAL][10:]])
    (event,) = classifier.detector_.detect(eegjax.Recording(signal, 64, ["EEG1", "EEG2"])).events
    assert event.onset == pytest.approx(21, abs=3)
    assert event.offset == pytest.approx(41, abs=3)


def test_a_weight_of_zero_leaves_an_epoch_out_and_a_large_one_wins():
    with_wrong_labels = np.r_[X, X], np.r_[IS_ICTAL, ~IS_ICTAL]
    only_right = mlp().fit(*with_wrong_labels, sample_weight=np.repeat([1, 0], 40))
    assert_allclose(only_right.predict_proba(X), mlp().fit(X, IS_ICTAL).predict_proba(X), atol=1e-6)
    mostly_wrong = mlp().fit(*with_wrong_labels, sample_weight=np.repeat([1, 20], 40))
    assert mostly_wrong.score(X, ~IS_ICTAL) == 1


@pytest.mark.slow
def test_subjects_reach_fit_as_the_manual_shows_and_their_absence_is_named():
    classifier = mlp({"split.validation_share": 0.4})
    with pytest.warns(DataWarning, match="fit got no groups"):
        cross_val_score(classifier, X, IS_ICTAL, groups=SUBJECTS, cv=GroupKFold(2))
    with warnings.catch_warnings(action="error", category=DataWarning):
        scores = cross_val_score(
            classifier, X, IS_ICTAL, groups=SUBJECTS, cv=GroupKFold(2), params={"groups": SUBJECTS}
        )
    assert scores.min() > 0.9
