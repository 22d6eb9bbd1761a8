import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy.special import expit

from eegjax.models import GRU, LSTM, Bidirectional

X = np.random.default_rng(0).normal(size=(3, 7, 2)).astype(np.float32)
FORMS = pytest.mark.parametrize("cpu_form", [False, True])


def random_variables(layer, dtype=np.float32):
    random = np.random.default_rng(1)
    shapes = jax.eval_shape(layer.init, jax.random.key(0), X)
    return jax.tree.map(lambda leaf: random.normal(0, 0.5, leaf.shape).astype(dtype), shapes)


@FORMS
def test_lstm_follows_equations_b1_to_b10(cpu_form):
    layer = LSTM(4, cpu_form=cpu_form)
    variables = random_variables(layer)
    p = variables["params"]
    (Wz, Wi, Wf, Wo), (Rz, Ri, Rf, Ro), (bz, bi, bf, bo) = (
        np.split(p[k], 4, -1) for k in ("kernel", "recurrent_kernel", "bias")
    )
    Pi, Pf, Po = p["peepholes"]
    c = y = np.zeros((3, 4))
    expected = []
    for x in X.swapaxes(0, 1):
        z = np.tanh(x @ Wz + y @ Rz + bz)
        i = expit(x @ Wi + y @ Ri + Pi * c + bi)
        f = expit(x @ Wf + y @ Rf + Pf * c + bf)
        c = z * i + c * f
        y = np.tanh(c) * expit(x @ Wo + y @ Ro + Po * c + bo)
        expected.append(y)
    outputs, state = layer.apply(variables, X)
    assert_allclose(outputs, np.stack(expected, 1), atol=1e-5)
    assert_allclose(state, (c, y), atol=1e-5)
    assert_allclose(layer.clone(average=True).apply(variables, X)[0], np.mean(expected, 0), atol=1e-5)


@FORMS
def test_gru_resets_before_the_recurrent_product(cpu_form):
    layer = GRU(4, projection=5, cpu_form=cpu_form)
    variables = random_variables(layer)
    p = variables["params"]
    (Wz, Wr, W), (Uz, Ur, U), (bz, br, b) = (np.split(p[k], 3, -1) for k in ("kernel", "recurrent_kernel", "bias"))
    h, expected = np.zeros((3, 4)), []
    for x in (X @ p["projection_kernel"] + p["projection_bias"]).swapaxes(0, 1):
        z, r = expit(x @ Wz + h @ Uz + bz), expit(x @ Wr + h @ Ur + br)
        h = z * h + (1 - z) * np.tanh(x @ W + (r * h) @ U + b)
        expected.append(h)
    assert_allclose(layer.apply(variables, X)[0], np.stack(expected, 1), atol=1e-5)


def test_lstm_with_zero_peepholes_is_flaxs_cell():
    p = {**random_variables(LSTM(4))["params"], "peepholes": np.zeros((3, 4), np.float32)}
    cell = {}
    for gate, kernel, recurrent, bias in zip(
        "gifo", *(np.split(p[k], 4, -1) for k in ("kernel", "recurrent_kernel", "bias"))
    ):
        cell.update({f"i{gate}": {"kernel": kernel}, f"h{gate}": {"kernel": recurrent, "bias": bias}})
    expected = nn.RNN(nn.LSTMCell(4)).apply({"params": {"cell": cell}}, X)
    assert_allclose(LSTM(4).apply({"params": p}, X)[0], expected, atol=1e-5)
    del p["peepholes"]
    assert_allclose(LSTM(4, peepholes=False).apply({"params": p}, X)[0], expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "layer", [LSTM(3), LSTM(3, peepholes=False, average=True), GRU(3), LSTM(3, cpu_form=False), GRU(3, cpu_form=False)]
)
def test_gradients_match_finite_differences(layer):
    variables = random_variables(layer, np.float64)
    with jax.enable_x64():
        x = jnp.asarray(X, float)
        apply = jax.jit(layer.apply)
        check_grads(apply, (variables, x, apply(variables, x)[1]), order=1, modes=["rev"])


@pytest.mark.parametrize("layer", [LSTM(4), GRU(4)])
def test_state_carries_from_piece_to_piece(layer):
    variables = random_variables(layer)
    first, state = layer.apply(variables, X[:, :3])
    second, _ = layer.apply(variables, X[:, 3:], state)
    assert_allclose(np.concatenate([first, second], 1), layer.apply(variables, X)[0], atol=1e-6)


def test_bidirectional_aligns_the_two_directions():
    layer = Bidirectional(GRU(4), GRU(4))
    variables = random_variables(layer)
    outputs, _ = layer.apply(variables, X)
    ahead, _ = GRU(4).apply({"params": variables["params"]["forward"]}, X)
    behind, _ = GRU(4).apply({"params": variables["params"]["backward"]}, X[:, ::-1])
    assert_allclose(outputs, np.concatenate([ahead, behind[:, ::-1]], -1), atol=1e-6)
