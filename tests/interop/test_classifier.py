import pickle

import flax.linen as nn
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import eegjax
from eegjax import Classifier, DataWarning, UserError

Y = np.array(["non-seizure", "seizure"] * 20)
X = np.random.default_rng(0).normal(0, 20, (40, 128, 2)).astype("f")
X[Y == "seizure", :, 0] += 60 * np.sin(np.arange(128) * np.pi / 16)


class Linear(nn.Module):
    num_classes: int

    @nn.compact
    def __call__(self, x):
        return nn.Dense(self.num_classes)(x.reshape(len(x), -1))


def mlp(**options):
    return Classifier("birjandtalab_mlp:smoke", **{"fs": 128, **options})


@pytest.fixture(scope="module")
def fitted():
    return mlp().fit(X, Y)


@pytest.mark.slow
def test_best_cross_validates():
    assert cross_val_score(Classifier("best:smoke", fs=128), X, Y, cv=2).min() > 0.9


@pytest.mark.slow
def test_a_search_over_keys_in_a_pipeline():
    pipeline = make_pipeline(FunctionTransformer(np.negative), mlp())
    grid = {"classifier__train.learning_rate": [1e-9, 1e-2], "classifier__model__depth": [1]}
    search = GridSearchCV(pipeline, grid, cv=2, scoring="neg_log_loss").fit(X, Y)
    assert search.best_estimator_[-1].get_params()["train__learning_rate"] == 1e-2
    assert search.score(X, Y) > -0.1
    with pytest.raises(ValueError, match=r"Did you mean train\.steps"):
        mlp().set_params(train__stesp=1)


@pytest.mark.slow
@pytest.mark.parametrize("overrides", [{}, {"model.module": Linear, "train.learning_rate": 0.1}])
def test_clones_and_pickles_predict_alike(overrides):
    original = Classifier(eegjax.load_config("birjandtalab_mlp:smoke"), 128, overrides=overrides).fit(X, Y)
    assert original.predict(X).tolist() == Y.tolist()
    assert_allclose(clone(original).fit(X, Y).predict_proba(X), original.predict_proba(X))
    assert_allclose(pickle.loads(pickle.dumps(original)).predict_proba(X), original.predict_proba(X))


def test_epochs_and_channels_first_are_the_same_data(fitted):
    mne = pytest.importorskip("mne")
    volts = 1e-6 * np.concatenate([X, X[..., :1]], -1).swapaxes(1, 2)
    events = np.column_stack([200 * np.arange(40), np.zeros(40, int), 3 + (Y == "seizure")])
    info = mne.create_info(["C3", "C4", "ECG"], 128, ["eeg", "eeg", "ecg"])
    epochs = mne.EpochsArray(volts, info, events, verbose="error")
    from_epochs = mlp(fs=None).fit(epochs)
    assert from_epochs.classes_.tolist() == [3, 4]
    assert_allclose(
        from_epochs.predict_proba(epochs.copy().reorder_channels(["C4", "C3"])), fitted.predict_proba(X), atol=1e-4
    )
    assert cross_val_score(mlp(fs=None), epochs, Y, cv=2).min() > 0.9
    first = X.swapaxes(1, 2)
    assert_allclose(mlp(channels_first=True).fit(first, Y).predict_proba(first), fitted.predict_proba(X), atol=1e-5)


@pytest.mark.slow
def test_a_long_epoch_is_the_mean_of_its_windows():
    classifier = mlp(overrides={"window.length": 0.5}).fit(X, Y)
    halves = classifier.detector_.predict(X.reshape(80, 64, 2)).reshape(40, 2, 2)
    assert_allclose(classifier.predict_proba(X), halves.mean(1), atol=1e-6)


def test_doubtful_input_is_named(fitted):
    with pytest.warns(DataWarning, match="looks like volts"):
        fitted.predict(X * 1e-6)
    with pytest.warns(DataWarning, match="transposed"), pytest.raises(UserError, match="those of `fit` were"):
        fitted.predict(X.swapaxes(1, 2))
    with pytest.raises(NotFittedError):
        mlp().predict(X)
    for call, message in [
        (lambda: mlp(fs=None).fit(X, Y), "sampling rate"),
        (lambda: mlp().fit(X, Y[1:]), "40 epochs, and y has 39"),
        (lambda: mlp().fit(X, ["a"] * 40), "one class"),
        (lambda: mlp().fit(X * np.nan, Y), "NaN"),
    ]:
        with pytest.raises(UserError, match=message):
            call()
