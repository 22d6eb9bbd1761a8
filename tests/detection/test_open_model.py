from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import eegjax

pytestmark = pytest.mark.slow

MODELS = sorted((Path(__file__).parent.parent / "stored/v1/models").iterdir())
X = np.random.default_rng(0).normal(0, 20, (3, 128, 2)).astype("f")


@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.stem)
def test_apply_gives_the_logits_of_predict_and_their_gradient(path):
    detector = eegjax.load_detector(path)
    assert_allclose(softmax(jax.jit(detector.apply)(X), -1), detector.predict(X), atol=1e-4)
    flat_channel = X * np.array([1, 0], "f")
    gradient = jax.grad(lambda x: detector.apply(x)[:, 1].sum())(flat_channel)
    assert np.isfinite(gradient).all()
    assert gradient.any()


def test_the_module_and_its_variables_give_the_activations(bonn_run):
    detector, x = eegjax.load_detector(bonn_run / "models/fold-000.npz"), np.tile(X[..., :1], (1, 4, 1))
    layers = detector.activations(x)
    assert [layers[f"ConvBlock_{i}"].shape for i in range(3)] == [(3, 170, 24), (3, 84, 16), (3, 41, 8)]
    assert_allclose(detector.module.apply(detector.variables, layers["input"]), layers["logits"], atol=1e-4)


def test_a_mean_of_folds_says_whose_variables_it_gives(bonn_run):
    detector, x = eegjax.load_detector(bonn_run), np.tile(X[..., :1], (1, 4, 1))
    assert_allclose(
        softmax(detector.apply(x), -1), np.mean([each.predict(x) for each in detector.members], 0), atol=1e-5
    )
    with pytest.warns(eegjax.DataWarning, match="mean of 2 models"):
        assert "params" in detector.variables
