import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from eegjax import models
from eegjax.models.layers.convolution import ConvBlock


def shapes(model, *shape):
    return jax.eval_shape(model.init, jax.random.key(0), jnp.zeros(shape))


def sizes(model, *shape):
    leaves = jax.tree.leaves_with_path(shapes(model, *shape)["params"])
    return {jax.tree_util.keystr(path): leaf.size for path, leaf in leaves}


def random_variables(model, x):
    random = np.random.default_rng(0)
    variables = shapes(model, *x.shape)
    scaled = jax.tree.map(
        lambda a: random.normal(0, (a.size / a.shape[-1]) ** -0.5, a.shape).astype("f"), variables["params"]
    )
    return {**jax.tree.map(lambda a: np.ones(a.shape, "f"), variables), "params": scaled}


def as_output(result):
    return result if isinstance(result, models.Output) else models.Output(result)


@pytest.mark.parametrize(
    ("variants", "two_classes", "three_classes"),
    [("12", 21_366, 21_387), ("34", 41_106, 41_147), ("56", 8326, 8347), ("78", 14_946, 14_987)],
)
def test_p1dcnn_has_the_parameters_of_table_3(variants, two_classes, three_classes):
    for number in variants:
        for classes, expected in ((2, two_classes), (3, three_classes)):
            counts = sizes(models.P1DCNN(classes, f"M{number}"), 1, 512, 1)
            assert sum(size for name, size in counts.items() if "norm" not in name) == expected


def test_recurrent_models_have_the_papers_parameters():
    lstm = sizes(models.LSTMClassifier(3), 1, 4096, 1)
    assert sum(size for name, size in lstm.items() if "LSTM" in name) == 26_800
    gru = sizes(models.GRUClassifier(3), 1, 80, 1)
    parts = [
        sum(size for name, size in gru.items() if part in name) for part in ("GRU_0", "projection", "GRU_1", "Dense")
    ]
    assert parts == [30_600, 10_100, 10_100 + 60_300, 303]


def test_autoencoder_has_the_papers_layers():
    counts = sizes(models.SDCAE(2, "mlp"), 1, 512, 23)
    convolutions = [sum(size for name, size in counts.items() if f"Conv2D_{i}" in name) for i in range(8)]
    widths = [1, 32, 32, 64, 64, 64, 32, 32, 1]
    assert convolutions == [(6 * widths[i] + 1) * widths[i + 1] for i in range(8)]
    assert counts["['Dense_0']['kernel']"] == 32 * 1 * 64 * 50  # a latent of 32 × 1 × 64 for 2 s


@pytest.mark.parametrize("channels", [1, 2, 5, 18, 23, 40])
@pytest.mark.parametrize(
    "model",
    [
        models.P1DCNN(3),
        models.LSTMClassifier(3),
        models.GRUClassifier(3),
        models.MLP(3),
        models.SDCAE(3),
        models.SDCAE(3, "mlp", False),
    ],
    ids=lambda model: type(model).__name__,
)
def test_every_model_keeps_the_contract_at_any_channel_count(model, channels):
    x = jnp.zeros((2, 250, channels))
    output = as_output(jax.eval_shape(lambda: model.init_with_output(jax.random.key(0), x, train=True)[0]))
    assert output.logits.shape == (2, 3)
    assert output.reconstruction is None or output.reconstruction.shape == x.shape


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (models.P1DCNN(3), (8, 131, 2)),
        (models.LSTMClassifier(3, 4, units=6), (4, 40, 2)),
        (models.GRUClassifier(3, 6), (4, 20, 2)),
        (models.SDCAE(2), (4, 32, 23)),
    ],
    ids=["p1dcnn", "lstm", "gru", "sdcae"],
)
def test_cpu_form_equals_the_plain_form_in_values_and_gradients(model, shape):
    x = np.random.default_rng(1).normal(size=shape)
    variables = jax.tree.map(np.float64, random_variables(model, x))

    def results(form):
        def loss(params, x):
            options = {"mutable": ["batch_stats"], "rngs": {"dropout": jax.random.key(0)}}
            output, updated = form.apply({**variables, "params": params}, x, True, **options)
            return sum(jnp.sin(leaf).sum() for leaf in jax.tree.leaves(output)), (output, updated)

        return jax.jit(lambda v, x: (jax.grad(loss, has_aux=True)(v["params"], x), form.apply(v, x)))(variables, x)

    with jax.enable_x64():  # in float32, rounding flips ReLUs and maxima
        fast, plain = (jax.tree.leaves(results(model.clone(cpu_form=form))) for form in (True, False))
    assert len(fast) == len(plain)
    for ours, expected in zip(fast, plain):
        assert_allclose(ours, expected, atol=1e-7)


def test_conv_block_is_flaxs_convolution_batch_norm_and_relu():
    x = np.random.default_rng(1).normal(size=(8, 50, 2)).astype("f")
    block = ConvBlock(4, 5, 3)
    p = random_variables(block, x)["params"]
    fresh = block.init(jax.random.key(0), x)["batch_stats"]
    y, updated = block.apply({"params": p, "batch_stats": fresh}, x, True, mutable=["batch_stats"])
    convolved = nn.Conv(4, (5,), 3, "VALID").apply({"params": {"kernel": p["kernel"], "bias": p["bias"]}}, x)
    norm = {"params": {"scale": p["norm"]["scale"], "bias": p["norm"]["offset"]}}
    expected = nn.relu(nn.BatchNorm(use_running_average=False).apply(norm, convolved, mutable=True)[0])
    assert_allclose(y, expected, atol=1e-4)
    # After one step the running statistics are that batch's.
    assert_allclose(block.apply({"params": p, **updated}, x), expected, atol=1e-4)
