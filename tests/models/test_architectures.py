from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from eegjax import models
from eegjax.models import lstm_classifier, p1dcnn
from eegjax.models.layers.pooling import mean_pool
from eegjax.models.p1dcnn import ConvBlock
from eegjax.usercode.imports import import_object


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


@pytest.mark.slow
def test_a_standardizing_autoencoder_encodes_the_z_scores_of_its_input():
    x = np.random.default_rng(0).normal(0.5, 0.05, (3, 16, 3)).astype(np.float32)
    z_scores = (x - x.mean()) / np.sqrt(x.var() + 1e-5)
    plain, standardizing = (models.SDCAE(2, "mlp", False, standardize=each) for each in (False, True))

    def logits(model, x):
        output, _ = jax.jit(lambda: model.init_with_output(jax.random.key(0), x, train=True))()
        return output.logits

    assert_allclose(logits(standardizing, x), logits(plain, z_scores), atol=1e-4)


@pytest.mark.parametrize("channels", [1, 2, 23, 40])
@pytest.mark.parametrize(
    "model",
    [
        models.P1DCNN(3),
        models.LSTMClassifier(3),
        models.GRUClassifier(3),
        models.MLP(3),
        models.SDCAE(3),
        models.SDCAE(3, "mlp", False),
        models.PieceVote(3),
        models.EEGNet(3),
        models.ShallowFBCSPNet(3),
        models.Deep4Net(3),
        models.EEGConformer(3, layers=1),
        models.RhythmDeepSet(3, fs=64, members=1),
    ],
    ids=lambda model: type(model).__name__,
)
def test_every_model_keeps_the_contract_at_any_channel_count(model, channels):
    x = jnp.zeros((2, 450, channels))
    output = as_output(jax.eval_shape(lambda: model.init_with_output(jax.random.key(0), x, train=True)[0]))
    assert output.logits.shape == (2, 3)
    assert output.reconstruction is None or output.reconstruction.shape == x.shape


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (models.P1DCNN(3), (8, 131, 2)),
        (models.LSTMClassifier(3, 4, units=6), (4, 40, 2)),
        (models.GRUClassifier(3, 6), (4, 20, 2)),
        (models.SDCAE(2), (4, 32, 23)),
        (models.ShallowFBCSPNet(3, filters=3), (3, 131, 5)),
        (models.EEGNet(3, filters=2, taps=8), (3, 70, 3)),
    ],
    ids=["p1dcnn", "lstm", "gru", "sdcae", "shallow", "eegnet"],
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
        # Flax keeps running statistics in float32.
        assert_allclose(ours, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("module", "name", "old", "new"),
    [
        (p1dcnn, "P1DCNN", "activation=nn.relu", "activation=nn.elu"),
        (p1dcnn, "P1DCNN", "glorot_uniform()", "he_normal()"),
        (lstm_classifier, "LSTMClassifier", "jnp.tanh(cell)", "nn.relu(cell)"),
    ],
)
def test_an_edited_copy_of_a_model_runs_as_edited_in_both_forms(tmp_path, module, name, old, new):
    (tmp_path / "mine.py").write_text(Path(module.__file__).read_text("utf-8").replace(old, new), "utf-8")
    edited = import_object(f"{tmp_path}/mine.py:{name}")
    x = np.random.default_rng(0).normal(size=(2, 40, 1)).astype("f")
    kinds = (edited(2, cpu_form=True), edited(2, cpu_form=False), getattr(module, name)(2))
    fast, plain, original = jax.jit(lambda: [each.init_with_output(jax.random.key(0), x)[0] for each in kinds])()
    assert_allclose(fast, plain, atol=1e-5)
    assert not np.allclose(fast, original, atol=1e-3)


def test_a_model_says_what_shape_it_takes():
    with pytest.raises(AssertionError, match=r"\(batch, time, channel\)"):
        shapes(models.SDCAE(2), 4, 128)


def test_eegnet_mixes_its_channels_first_to_the_same_effect():
    """The paper filters each channel, normalises, and only then mixes."""
    model, x = models.EEGNet(2, filters=2, taps=7), np.random.default_rng(0).normal(0, 300, (3, 40, 3)).astype(np.int16)
    variables = random_variables(model, x)
    _, seen = jax.jit(
        lambda: model.apply(
            jax.tree.map(np.zeros_like, variables) | {"params": variables["params"]},
            x,
            True,
            mutable=["batch_stats"],
            rngs={"dropout": jax.random.key(0)},
        )
    )()
    p = variables["params"]
    padded = np.pad(x.astype(float), ((0, 0), (3, 3), (0, 0)))
    filtered = np.lib.stride_tricks.sliding_window_view(padded, 7, axis=1) @ p["temporal_kernel"][:, 0]
    z = (filtered - filtered.mean((0, 1, 2))) / np.sqrt(filtered.var((0, 1, 2)) + 1e-3)
    spatial = p["spatial_kernel"][:, 0] / np.maximum(np.linalg.norm(p["spatial_kernel"][:, 0], axis=0), 1)
    normalised = z * p["temporal_norm"]["scale"] + p["temporal_norm"]["offset"]
    mixed = np.einsum("btcf,cfd->btfd", normalised, spatial.reshape(3, 2, 2)).reshape(-1, 4)
    stats = seen["batch_stats"]["spatial_norm"]
    assert_allclose([stats["mean"], stats["variance"]], [mixed.mean(0), mixed.var(0)], atol=1e-4)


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


def test_the_baselines_have_their_papers_parameters():
    # Lawhern's Table 3 has 1,716 and 796 for these.
    assert sum(sizes(models.EEGNet(4, taps=32), 1, 256, 22).values()) == 1716
    assert sum(sizes(models.EEGNet(4, filters=4, taps=32), 1, 256, 22).values()) == 796


def test_mean_pooling_is_flaxs():
    x = np.random.default_rng(0).normal(size=(2, 200, 3)).astype("f")
    assert_allclose(mean_pool(x, 75, 15), nn.avg_pool(x, (75,), (15,)), atol=1e-6)


def test_pieces_vote_from_a_zero_state():
    model, x = models.PieceVote(3, piece=10, units=4), np.random.default_rng(0).normal(0, 3, (20, 50, 1)).astype("f")
    variables = random_variables(model, x)
    output, alone = jax.jit(model.apply)(variables, x), {"params": variables["params"]["GRUClassifier_0"]}
    assert_allclose(output.members[3], models.GRUClassifier(3, 4).apply(alone, x[:, 30:40]).logits, atol=1e-5)
    votes = np.eye(3)[output.members.argmax(-1)].sum(0)
    assert (votes[np.arange(20), output.logits.argmax(-1)] == votes.max(-1)).all()


@pytest.mark.parametrize("model", [models.LSTMClassifier(3, units=6), models.GRUClassifier(3, 6)], ids=["lstm", "gru"])
def test_recurrent_models_take_bfloat16(model):
    x = np.random.default_rng(0).normal(size=(4, 20, 1)).astype("f")
    variables = random_variables(model, x)
    halved, whole = (as_output(model.apply(variables, each)).logits for each in (x.astype(jnp.bfloat16), x))
    assert_allclose(halved, whole, atol=0.02)
