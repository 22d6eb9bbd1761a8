import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import eegjax
from eegjax.models import Output


class Normalized(nn.Module):
    num_classes: int

    @nn.compact
    def __call__(self, x, train=False):
        x = nn.BatchNorm(use_running_average=not train, momentum=0.8)(nn.Dense(2)(x))
        return nn.Dense(self.num_classes)(jnp.abs(x).mean(axis=1))


class Stateful(nn.Module):
    """Its batch norm sees the number of the chunk, which it counts in its state."""

    num_classes: int

    def initial_state(self, batch_size):
        return jnp.zeros((batch_size, 1))

    @nn.compact
    def __call__(self, x, train=False, state=None):
        state = self.initial_state(len(x)) if state is None else state
        count = nn.BatchNorm(use_running_average=not train, momentum=0.5)(state)
        return Output(nn.Dense(self.num_classes)(x.mean(axis=1) + count), state=state + 1)


def trained_variables(module, **keys):
    x = 3 + np.random.default_rng(0).normal(size=(32, 12, 1)).astype(np.float32)
    config = eegjax.base_config()
    config.model.module = module
    config.scaling.method = "none"
    config.train.update({"steps": 60, "batch_size": 32, "learning_rate": 0.3})
    classifier = eegjax.Classifier(config, fs=100, overrides=keys).fit(x, np.arange(32) % 2)
    return x, classifier.detector_.variables


def test_the_statistics_become_those_of_the_final_parameters():
    _, before = trained_variables(Normalized)
    x, after = trained_variables(Normalized, **{"train.batch_stats_steps": 60})
    jax.tree.map(assert_array_equal, before["params"], after["params"])

    dense = after["params"]["Dense_0"]
    hidden = (x @ dense["kernel"] + dense["bias"]).reshape(-1, 2)
    statistics = after["batch_stats"]["BatchNorm_0"]
    assert_allclose(statistics["mean"], hidden.mean(axis=0), rtol=1e-4)
    assert_allclose(statistics["var"], hidden.var(axis=0), rtol=1e-3)
    assert not np.allclose(before["batch_stats"]["BatchNorm_0"]["mean"], hidden.mean(axis=0), rtol=1e-4)


def test_a_stateful_model_gets_every_chunk_in_turn():
    _, variables = trained_variables(Stateful, **{"train.carry": 4, "train.steps": 31, "train.batch_stats_steps": 20})
    expected = 0
    for chunk_number in [0, 1, 2] * 20:
        expected = (expected + chunk_number) / 2
    assert variables["batch_stats"]["BatchNorm_0"]["mean"] == pytest.approx(expected, abs=1e-5)
