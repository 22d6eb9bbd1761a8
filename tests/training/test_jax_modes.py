"""eegjax works with JAX as researchers set it up: in 64-bit mode, and under `jit`, `vmap` and `grad`."""

import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import eegjax
from benchmarks.programs import first_call_of
from eegjax import preprocessing, training
from eegjax.runs.plan import make_plan

KEY = jax.random.key(0)
SIGNALS = np.random.default_rng(0).normal(0, 20, (3, 256, 2)).astype("f")
LABELS = np.array([0, 1, 1])
# Each function maps a batch of windows to an array.
CALLS = {
    "segment": lambda x: preprocessing.segment(x, 64, 32),
    "zscore": preprocessing.zscore,
    "minmax": preprocessing.minmax,
    "welch": lambda x: preprocessing.welch(x, 128, 64)[1],
    "band_power": lambda x: preprocessing.band_power(x, 128, log=True),
    "band_pass": lambda x: preprocessing.band_pass(x, 128, 1, 30),
    "notch": lambda x: preprocessing.notch(x, 128, 50),
    "causal_low_pass": lambda x: preprocessing.causal_low_pass(x, 128, 30),
    "resample": lambda x: preprocessing.resample(x, 128, 96),
    "add_noise": lambda x: preprocessing.add_noise(KEY, x, 128, "muscle", 0),
    "mixup": lambda x: preprocessing.mixup(KEY, x, LABELS, 2)[0],
    "vary_recording_conditions": lambda x: preprocessing.vary_recording_conditions(
        KEY, x, LABELS, 64, artefact_share=0, one_channel=0.3, more_channels=0.3, brief_seizures=0.5
    )[0],
}


def test_no_preprocessing_function_is_forgotten_here():
    assert set(preprocessing.__all__) == {*CALLS, "EEG_BANDS", "other_settings"}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_preprocessing_works_under_jit_vmap_and_grad(name):
    function = CALLS[name]
    with_flat_channel = SIGNALS * np.float32([1, 0])
    mapped = jax.jit(jax.vmap(function))(np.stack([SIGNALS, with_flat_channel]))
    assert_allclose(mapped[0], jax.jit(function)(SIGNALS), rtol=1e-3, atol=1e-2)
    gradient = jax.jit(jax.grad(lambda x: (function(x) ** 3).mean()))
    assert gradient(SIGNALS).any()
    assert np.isfinite(gradient(with_flat_channel)).all()


@pytest.mark.slow
@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize("arguments", [{}, {"label_smoothing": 0.1, "class_weights": np.float32([1, 2, 3])}])
@pytest.mark.parametrize("name", training.__all__)
def test_a_loss_gives_the_same_for_one_example_as_for_a_batch(name, arguments, soft):
    loss = getattr(training, name)
    logits = SIGNALS[:, :3, 0] / 20
    labels = np.eye(3, dtype="f")[LABELS] if soft else LABELS
    one_by_one = jax.vmap(jax.value_and_grad(lambda x, y, traced: loss(x, y, **traced)), in_axes=(0, 0, None))
    values, gradients = jax.jit(one_by_one)(logits, labels, arguments)
    assert_allclose(values, loss(logits, labels, **arguments), atol=1e-5)
    assert_allclose(gradients, jax.grad(lambda x: loss(x, labels, **arguments).sum())(logits), atol=1e-5)


SLOW_CONFIGS = [
    *("ullah_p1dcnn:smoke", "hussein_lstm:smoke", "talathi_gru:smoke", "abdelhameed_sdcae:smoke"),
    *("best:smoke", "detector:smoke", "baseline:eegnet", "baseline:shallow", "baseline:deep4", "baseline:conformer"),
]


@pytest.mark.slow
@pytest.mark.parametrize("name", SLOW_CONFIGS)
def test_every_built_in_config_traces_in_64_bit_mode(name, tiny):
    """Types that do not match fail when a program is traced, so it need not be compiled."""
    keys = {"data.path": tiny().data.path, "window.unit": "seconds", "window.length": 8, "window.piece": None}
    keys.update({"split.folds": 2, "augment.noise": ("white",), "eval.robustness": False})
    with jax.enable_x64(), warnings.catch_warnings(action="ignore", category=eegjax.DataWarning):
        plan = make_plan(eegjax.load_config(name, keys))
        spec, call = plan.spec, first_call_of(plan)
        state, losses = jax.eval_shape(call.program.run, *call.arguments())
        probabilities = jax.eval_shape(spec.pipeline.probabilities, state.weights, np.zeros((4, 512, 2), "f"))
    assert losses["loss"].shape == call.inputs.active.shape
    assert probabilities.shape == (4, spec.pipeline.num_chunks, 2)


@pytest.mark.parametrize(
    "config", ["birjandtalab_mlp:smoke", pytest.param("talathi_gru:smoke", marks=pytest.mark.slow)]
)
def test_training_works_in_64_bit_mode(config):
    x = np.random.default_rng(0).normal(0, 20, (8, 512, 2))
    overrides = {"train.steps": 2, "train.batch_size": 2}
    with jax.enable_x64():
        probabilities = eegjax.Classifier(config, fs=128, overrides=overrides).fit(x, [0, 1] * 4).predict_proba(x)
    assert_allclose(probabilities.sum(axis=1), 1, atol=1e-5)
