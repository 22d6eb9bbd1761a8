"""Losses, optimisers, schedules, augmentations and modules of one's own."""

import functools

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from numpy.testing import assert_allclose
from scipy.special import log_softmax, softmax
from sklearn.metrics import log_loss

import eegjax
from eegjax import UserError
from eegjax.learners.supervised import host_of
from eegjax.models import MLP
from eegjax.preprocessing import mixup
from eegjax.runs.packaging import package_model
from eegjax.runs.plan import make_plan
from eegjax.training import cross_entropy, focal_loss
from eegjax.training.samplers import BatchSampler

LOGITS, LABELS = np.random.default_rng(0).normal(0, 2, (40, 3)).astype("f"), np.arange(40) % 3


def fitted(config):
    plan = make_plan(config)
    (result,) = eegjax.fit(plan.learner, plan.folds, plan.steps(plan.folds[0]), progress=False, **plan.fit_arguments)
    assert result.failure is None
    return package_model(plan, result)


def params_of(config):
    return fitted(config).network.weights["variables"]["params"]


def test_the_built_in_losses_follow_their_equations():
    weights, one_hot, log_p = np.array([1, 5, 0.5]), np.eye(3)[LABELS], log_softmax(LOGITS, -1)
    theirs = log_loss(LABELS, softmax(LOGITS, -1), sample_weight=weights[LABELS], normalize=False)
    assert cross_entropy(LOGITS, LABELS, class_weights=tuple(weights)).sum() == pytest.approx(theirs, rel=1e-5)
    balanced = cross_entropy(LOGITS, LABELS, class_weights="balanced", class_shares=1 / (3 * weights))
    assert balanced.sum() == pytest.approx(theirs, rel=1e-5)
    assert_allclose(cross_entropy(LOGITS, LABELS, label_smoothing=0.3), -((0.7 * one_hot + 0.1) * log_p).sum(1), 1e-5)
    own = log_p[np.arange(40), LABELS]
    assert_allclose(focal_loss(LOGITS, LABELS, gamma=1.5), -((1 - np.exp(own)) ** 1.5) * own, atol=1e-5)
    assert_allclose(focal_loss(LOGITS, one_hot, gamma=0), -own, atol=1e-5)
    assert np.isfinite(jax.grad(lambda x: focal_loss(x, LABELS, gamma=0.5).sum())(100.0 * one_hot)).all()


@pytest.mark.slow
def test_mixup_blends_windows_and_labels_alike():
    x = np.broadcast_to(np.eye(3)[LABELS][:, None], (40, 5, 3))
    mixed, shares = mixup(jax.random.key(0), x, LABELS, 3, alpha=1.0)
    assert_allclose(mixed[:, 0], shares, atol=1e-6)
    assert (shares.argmax(1) == LABELS).all()
    assert 0.6 < shares.max(1).mean() < 0.95


@pytest.mark.parametrize(
    ("keys", "optimizer"),
    [
        (
            {"train.optimizer": "optax.lion", "train.optimizer_args.b2": "0.9", "train.clip_norm": 0.1},
            optax.chain(optax.clip_by_global_norm(0.1), optax.lion(3e-3, b2=0.9)),
        ),
        (
            {"train.optimizer": optax.adam, "train.weight_decay": 0.5, "train.schedule": "optax.cosine_decay_schedule"},
            optax.adamw(optax.cosine_decay_schedule(3e-3, 30), weight_decay=0.5),
        ),
        ({"train.optimizer": optax.rmsprop(0.01)}, optax.rmsprop(0.01)),
        (
            {"train.optimizer": "sgd", "train.schedule": lambda step: 0.1 if step < 10 else 0.01},
            optax.sgd(optax.piecewise_constant_schedule(0.1, {10: 0.1}), 0.9),
        ),
    ],
)
def test_training_equals_a_plain_optax_loop(tiny, keys, optimizer):
    def squared(logits, labels, scale):
        return scale * (jax.nn.softmax(logits)[:, 1] - labels) ** 2

    config = tiny({**keys, "loss.function": squared, "loss.scale": 3, "scaling.method": "none", "model.depth": 0})
    plan, (fold,) = make_plan(config), eegjax.folds(config)
    x, y, model = plan.spec.pipeline.features(fold.train.x), fold.train.y, MLP(2, depth=0)
    key = jax.random.split(jax.random.fold_in(jax.random.PRNGKey(0), 0))[0]
    params = model.init(key, x)["params"]
    state, update = optimizer.init(params), jax.jit(optimizer.update)
    gradient = jax.jit(jax.grad(lambda params, x, y: squared(model.apply({"params": params}, x), y, 3).mean()))
    for rows in BatchSampler(size=config.train.batch_size, balance=True).rows(y, np.arange(30), 0, 0):
        updates, state = update(gradient(params, x[rows], y[rows]), state, params)
        params = optax.apply_updates(params, updates)
    chex.assert_trees_all_close(params_of(config), params, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"train.optimizer": "optax.noisy_sgd", "train.optimizer_args.key": 0, "train.learning_rate": 0.1},
        {"train.optimizer": "optax.polyak_sgd"},
        {"train.optimizer": "optax.lbfgs", "train.learning_rate": 1},
        {"augment.function": "mixup", "augment.flip": True, "loss.function": "focal", "loss.class_weights": "balanced"},
    ],
)
def test_unusual_parts_learn(tiny, keys):
    losses = fitted(tiny(keys)).history.losses[:, 1]
    assert losses[-5:].mean() < 0.7 * losses[0]


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"train.schedule": "thirds"}, optax.piecewise_constant_schedule(3e-3, {10: 0.1, 20: 0.1})),
        (
            {"train.schedule": "optax.warmup_cosine_decay_schedule", "train.warmup_share": 0.2},
            optax.warmup_cosine_decay_schedule(0, 3e-3, 6, 30),
        ),
        (
            {
                "train.schedule": "optax.piecewise_constant_schedule",
                "train.schedule_args.boundaries_and_scales": "{5: 2}",
            },
            optax.piecewise_constant_schedule(3e-3, {5: 2}),
        ),
        ({"train.schedule": optax.cosine_onecycle_schedule(30, 0.1)}, optax.cosine_onecycle_schedule(30, 0.1)),
        ({"train.schedule": lambda step, total_steps: step / total_steps}, lambda step: step / 30),
    ],
)
def test_schedules_give_optaxs_rates(tiny, keys, expected):
    rates = host_of(make_plan(tiny(keys)).learner).rates.rates(np.arange(30), 30)
    assert_allclose(rates, [expected(step) for step in range(30)], rtol=1e-5)


def test_a_loss_gets_each_windows_subject_and_its_input(tiny, recording_of):
    """Each subject's signal has its own offset, so the loss is zero only if the subjects are the right ones."""
    recordings = [recording_of(f"{s}{i}", subject=s) for s in "cab" for i in range(2)]
    for each in recordings:
        each.signal[:] += 1000 * "abc".index(each.subject)

    def loss(logits, labels, x, subjects, output):
        return jnp.abs(jnp.round(x.mean((1, 2)) / 1000) - subjects) + jnp.abs(output.logits - logits).sum(1)

    keys = {"loss.function": loss, "features.function": None, "scaling.method": "none"}
    assert not fitted(tiny(keys, recordings)).history.losses[:, 1].any()


def test_an_augmentation_changes_training_alone(tiny):
    def swapped(key, x, labels):
        return x, 1 - labels

    model, (fold,) = fitted(tiny({"augment.function": swapped})), eegjax.folds(tiny())
    assert np.mean(model.network.probabilities([fold.test.x])[:, 0].argmax(1) == fold.test.y) < 0.05


class Sowing(nn.Module):
    num_classes: int

    @nn.compact
    def __call__(self, x):
        hidden = nn.Dense(4)(x.reshape(len(x), -1))
        self.sow("losses", "activity", jnp.abs(hidden))
        return nn.Dense(self.num_classes)(hidden)


class Block(nnx.Module):
    def __init__(self, in_features, rngs):
        self.linear, self.norm = nnx.Linear(in_features, 8, rngs=rngs), nnx.BatchNorm(8, rngs=rngs)

    def __call__(self, x):
        x = self.norm(self.linear(x))
        self.sow("losses", "activity", 0.01 * jnp.abs(x))
        return nnx.relu(x)


class NnxNet(nnx.Module):
    def __init__(self, num_classes, input_shape, rate=0.1, *, rngs):
        self.blocks = nnx.List([Block(input_shape[0] * input_shape[1], rngs)])
        self.dropout, self.head = nnx.Dropout(rate, rngs=rngs), nnx.Linear(8, num_classes, rngs=rngs)

    def __call__(self, x):
        return self.head(self.dropout(self.blocks[0](x.reshape(len(x), -1))))


@pytest.mark.slow
def test_what_a_model_sows_is_added_logged_and_plotted(tiny, tmp_path):
    entries = []
    eegjax.run(tiny({"model.module": Sowing}), tmp_path, callback=entries.append)
    (entry,) = entries
    assert entry["activity"] > 0
    assert entry["loss"] == pytest.approx(entry["classification"] + entry["activity"])
    assert (tmp_path / "logs/fold-000.csv").read_text().splitlines()[0].endswith(",activity,accuracy")
    assert list(eegjax.load_detector(tmp_path).variables) == ["params"]


@pytest.mark.slow
def test_an_nnx_module_trains_and_loads(tiny, tmp_path, no_report):
    entries, keys = [], {"model.module": NnxNet, "model.rate": 0.3, "train.steps": 300, "train.learning_rate": 0.02}
    assert eegjax.run(tiny(keys), tmp_path, callback=entries.append)["headline"]["mean"] > 95
    detector, (fold,) = eegjax.load_detector(tmp_path), eegjax.folds(tiny())
    layers = detector.activations(fold.test.x)
    assert entries[0]["activity"] > 0
    assert layers["blocks/0/linear"].shape == (len(fold.test), 8)
    assert detector.variables["batch_stats"]["blocks"]["0"]["norm"]["mean"].any()
    assert_allclose(softmax(detector.module(layers["input"]), -1), detector.predict(fold.test.x), atol=1e-5)


class Pair(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.Dense(2)(x[:, 0]), x


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model.module": Pair}, r"must return logits of shape \(batch, num_classes\).* a tuple of 2"),
        ({"model.module": functools.partial(nn.Dense, 2)}, r"but it returned an array of shape \(32, 5, 2\)"),
        ({"model.module": nn.Dense}, "needs a value for model.features"),
        ({"model.module": lambda: 3}, "must make a flax.linen.Module"),
        ({"features.function": lambda x: (x, x)}, "must return one array .* a tuple of 2"),
        ({"features.function": lambda x: np.abs(x)}, "must be a JAX function .*TracerArrayConversionError"),
        ({"loss.function": lambda logits: 0.0}, r"must take \(logits, labels\), but it takes \(logits\)"),
        ({"loss.function": lambda logits, labels: (logits.sum(), {})}, "must return a scalar, .* a tuple of 2"),
        ({"loss.function": lambda logits, labels: logits[:, :1] - labels}, r"an array of shape \(32, 32\)"),
        ({"loss.function": lambda logits, labels: logits.argmax(1) != labels}, "must return floats"),
        ({"loss.function": lambda logits, labels, patient: 0.0}, "needs a value for loss.patient. .* subjects"),
        ({"loss.function": "focal", "loss.gama": 1}, "Did you mean gamma"),
        ({"loss.function": "focl"}, "Did you mean focal"),
        ({"loss.class_weights": "1,2,3"}, "must be 2 numbers"),
        (
            {"loss.function": optax.softmax_cross_entropy_with_integer_labels, "augment.function": "mixup"},
            "the soft labels that the augmentation makes",
        ),
        ({"augment.function": lambda x: x}, r"must take \(key, x\)"),
        ({"augment.function": lambda key, x: x[:, 1:]}, r"of the shape that it got.* \(32, 127, 2\)"),
        ({"augment.function": lambda key, x, labels: x}, r"must return \(x, labels\)"),
        ({"augment.function": lambda key, x, labels: (x, 0.5 * labels)}, "labels as whole numbers"),
        ({"augment.alpha": 1}, "because augment.function is not set"),
        ({"train.optimizer": "optax.scale_by_adam"}, "ascends"),
        ({"train.optimizer": lambda learning_rate: 3}, "must make an optax optimiser"),
        ({"train.optimizer_args.beta": 1}, "no config key train.optimizer_args.beta"),
        ({"train.schedule": "optax.linear_schedule"}, "needs a value for train.schedule_args.end_value"),
        ({"train.schedule": lambda step: 1 - step}, "must give finite rates from 0 up"),
        ({"eval.extra_metrics": lambda labels, p: (1, 2)}, "must return one number"),
        ({"train.patience": 3}, "needs validation data"),
        ({"train.freeze": "Dense_9"}, "The paths are Dense_0/bias"),
        ({"train.freeze": "*"}, "nothing would be trained"),
    ],
)
def test_a_mistake_is_explained_before_training(tiny, tmp_path, keys, message):
    with pytest.raises(UserError, match=message):
        eegjax.run(tiny(keys), tmp_path / "run")
    assert not (tmp_path / "run").exists()
