"""The supervised learner under `fit`."""

import dataclasses
import functools
import re
from unittest import mock

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from numpy.testing import assert_allclose

import eegjax
from benchmarks.programs import first_call, first_call_of
from eegjax import models
from eegjax.learners.supervised import host_of
from eegjax.models import MLP, P1DCNN, GRUClassifier, LSTMClassifier, Output
from eegjax.preprocessing.augmentation import Augmentation
from eegjax.runs.plan import make_plan
from eegjax.training.packing import folds_that_fit
from eegjax.training.program import parallel_steps, steps_on_one_device
from eegjax.training.samplers import BatchSampler

SIGNAL = np.random.default_rng(0).normal(0, 10, (3000, 1))
RECORDING = eegjax.Recording(SIGNAL, 100, ["C3"], events=[(2, 4), (15, 8)])
CNN = {"module": P1DCNN(2, variant="M6"), "augment": Augmentation(("white",))}
GRU = {"module": GRUClassifier(2, units=4), "carry": 8, "clip_norm": 1.0, "gain": 0.1}


def windows(length=64):
    return eegjax.windows([RECORDING], length, unit="samples")


def uneven(count, length=64):
    """Returns folds of unequal size, and an unequal number of steps for each."""
    everything = windows(length)
    return [everything.take(np.arange(10 + 4 * number)) for number in range(count)], [5 + 2 * n for n in range(count)]


def fit(*arguments, **options):
    return eegjax.fit(*arguments, **{"batch_size": 4, "steps_per_call": 4, "progress": False, **options})


def weights(*arguments, **options):
    return [fold.state.weights for fold in fit(*arguments, **options)]


@pytest.mark.slow
def test_folds_do_not_depend_on_the_device_count():
    learner = eegjax.supervised(**CNN)
    one, two, four = (weights(learner, *uneven(5), devices=jax.devices()[:count]) for count in (1, 2, 4))
    chex.assert_trees_all_equal(one, two, four)
    assert [each["variables"]["batch_stats"]["ConvBlock_0"]["norm"]["steps"] for each in one] == [5, 7, 9, 11, 13]


@pytest.mark.slow
def test_carried_state_equals_a_plain_loop_of_truncated_backpropagation():
    data = windows(24)
    model, optimizer = GRU["module"], optax.chain(optax.clip_by_global_norm(1), optax.adam(0.01))
    params = model.init(jax.random.split(jax.random.fold_in(jax.random.key(0), 0))[0], data.x[:2, :8])["params"]
    moments = optimizer.init(params)

    @jax.jit
    def step(params, moments, state, x, labels):
        def loss(params):
            output = model.clone(cpu_form=False).apply({"params": params}, x, state=state)
            return optax.softmax_cross_entropy_with_integer_labels(output.logits, labels).mean(), output.state

        gradient, state = jax.grad(loss, has_aux=True)(params)
        updates, moments = optimizer.update(gradient, moments)
        return optax.apply_updates(params, updates), moments, state

    for index, rows in enumerate(BatchSampler(size=4, steps_per_batch=3).rows(data.y, np.arange(7), 0, 0)):
        if index % 3 == 0:
            state, x, labels = model.initial_state(4), data.x[rows] / 10, data.y[rows]
        params, moments, state = step(params, moments, state, np.split(x, 3, 1)[index % 3], labels)
    (trained,) = weights(eegjax.supervised(**GRU, learning_rate=0.01), [data], 7)
    chex.assert_trees_all_close(trained["variables"]["params"], params, atol=1e-5)


class ChunkCounter(nn.Module):
    @nn.nowrap
    def initial_state(self, batch_size):
        return jax.numpy.zeros(batch_size), jax.numpy.zeros((batch_size, 2, 3))

    @nn.compact
    def __call__(self, x, train=False, state=None):
        return Output(nn.Dense(2)(x[:, 0]), state=jax.tree.map(lambda count: count + 1, state))


@pytest.mark.slow
@pytest.mark.parametrize(("chance", "shares"), [(0, [0, 0, 1]), (0.25, [1 / 4, 3 / 16, 9 / 16]), (1, [1, 0, 0])])
def test_each_window_forgets_its_whole_state_with_the_given_chance(chance, shares):
    learner = eegjax.supervised(ChunkCounter, carry=8, carry_reset=chance)._replace(finish=None)
    counts, others = fit(learner, [windows(24)], 3, batch_size=4000)[0].state.carried
    assert_allclose([np.mean(counts == count) for count in (1, 2, 3)], shares, atol=0.025)
    assert (others == counts[:, None, None]).all()


def test_a_stop_in_the_middle_of_a_window_resumes_exactly(tmp_path):
    def interrupt(entry):
        raise KeyboardInterrupt

    arguments = (eegjax.supervised(**GRU, carry_reset=0.3), [windows(24)], 7)
    with pytest.raises(KeyboardInterrupt):
        fit(*arguments, workdir=tmp_path, callback=interrupt)
    entries = []
    chex.assert_trees_all_equal(weights(*arguments, workdir=tmp_path, callback=entries.append), weights(*arguments))
    assert [entry["step"] for entry in entries] == [7]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "leaky"), [("ullah_p1dcnn", False), ("birjandtalab_mlp", False), ("birjandtalab_mlp", True)]
)
def test_test_records_change_no_weight_scale_or_threshold(small_bonn, tmp_path, monkeypatch, no_report, name, leaky):
    overrides = {"data.path": small_bonn, "split.per_subject": False, "scaling.fit_on": "all" if leaky else "train"}
    config = eegjax.load_config(f"{name}:smoke", overrides)
    plan = make_plan(config)
    dataset, tested = plan.task.dataset, set(plan.folds[0].test.records)
    changed = [
        dataclasses.replace(record, read=lambda a, b, r=record: 9 * r.read(a, b) ** 2)
        if record.name in tested
        else record
        for record in dataset.records
    ]

    def trained(folder):
        eegjax.run(config, folder, progress=False)
        found = [member.models[0] for member in eegjax.load_detector(folder).members]
        return [(model.network.weights, model.alarm.threshold, model.provenance.usual) for model in found]

    before, other_before = trained(tmp_path / "before")
    monkeypatch.setattr("eegjax.runs.plan.load_data", lambda *_, **__: dataclasses.replace(dataset, records=changed))
    after, other_after = trained(tmp_path / "after")

    def same(first, second):
        return jax.tree.all(jax.tree.map(np.array_equal, first, second))

    assert same(before, after) != leaky
    assert not same(other_before, other_after)  # the other fold trains on those records


@pytest.mark.parametrize("method", ["channel", "feature", "rms", "minmax"])
def test_each_folds_scaling_equals_numpys_despite_an_offset(method, quiet):
    signal = np.random.default_rng(0).normal(3000, 2, (2800, 3))
    signal[:, 2] = 0.1
    everything = eegjax.windows([eegjax.Recording(signal, 4, ["a", "b", "c"], events=[(400, 50)])], length=1)
    learner = eegjax.supervised(MLP, scaling=method)
    for data in (everything.take(np.arange(500)), everything.take(np.arange(300, 700)), everything.batch([0, 5, 410])):
        x = (data["x"] if isinstance(data, dict) else data.x).astype(float)
        axes = (0, 1) if method == "channel" else 0
        z_score = (x.mean(axes), np.where(np.ptp(x, axes) > 0, x.std(axes), 1))
        expected = {"rms": (0, np.sqrt(np.mean(x**2))), "minmax": (x.min(), np.ptp(x))}.get(method, z_score)
        constants = first_call(learner, data, 1).fold.entries["constants"]
        assert_allclose([constants.shift, constants.scale], expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("arguments", "length"), [(CNN, 64), (GRU, 24)], ids=["cnn", "gru"])
def test_folds_that_share_a_device_get_the_same_weights(arguments, length):
    learner, folds = eegjax.supervised(**arguments, optimizer="sgd"), uneven(7, length)
    packed = weights(learner, *folds, devices=jax.devices()[:2], folds_per_device=3)
    chex.assert_trees_all_close(packed, weights(learner, *folds), atol=1e-5)


class WithBatchNorm(nn.Module):
    @nn.compact
    def __call__(self, x, train):
        x = nn.relu(nn.BatchNorm(use_running_average=not train)(nn.Conv(32, (9,))(x)))
        return nn.Dense(2)(nn.Dropout(0.2, deterministic=not train)(x.mean(1)))


SHARDED = [
    WithBatchNorm,
    *(pytest.param(each, marks=pytest.mark.slow) for each in (P1DCNN, LSTMClassifier, models.EEGNet)),
]


@pytest.mark.parametrize("module", SHARDED)
def test_a_sharded_batch_gives_the_same_weights_for_a_share_of_the_work(module):
    learner, folds = eegjax.supervised(module, "sgd", scaling="rms"), [windows(128)] * 2
    sharded = weights(learner, folds, 4, batch_size=32, devices_per_fold=2)
    chex.assert_trees_all_close(sharded, weights(learner, folds, 4, batch_size=32), atol=1e-5, rtol=1e-5)

    def flops_on_each_device(count):
        call = first_call(learner, folds[0], 4, batch_size=256, devices_per_fold=count)
        mesh = jax.sharding.Mesh(np.array([jax.devices()[:count]]), ("fold", "batch"))
        return (
            parallel_steps(call.program, mesh, packed=False)
            .lower(*call.arguments(1))
            .compile()
            .cost_analysis()["flops"]
        )

    assert flops_on_each_device(4) < 0.3 * flops_on_each_device(1)


@pytest.mark.parametrize(("precision", "exact"), [("float32", True), ("device", False)])
def test_float32_products_are_exact_on_accelerators_and_testing_always_is(precision, exact):
    learner = eegjax.supervised(P1DCNN(2, variant="M6", cpu_form=False), precision=precision)
    call = first_call(learner, windows(), 2)

    def are_exact(function, *arguments):
        text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("tpu",)).as_text()
        return {"HIGHEST" in line for line in re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)}

    assert are_exact(call.program.run, *call.arguments()) == {exact}
    assert are_exact(learner.predict, call.state, {"x": np.zeros((4, 64, 1), "f"), **call.fold.entries}) == {True}


@pytest.mark.slow
def test_as_many_folds_share_a_device_as_its_memory_holds():
    def fitting(arguments, gigabytes, platform="gpu"):
        call = first_call(eegjax.supervised(**arguments), windows(24), 3, batch_size=4)
        device = mock.Mock(platform=platform, memory_stats=lambda: {"bytes_limit": gigabytes * 1e9})
        return folds_that_fit(call.program, call.state, call.fold, call.inputs, device=device, signal_bytes=10**6)

    assert 1 == fitting(GRU, 0.001) < fitting(GRU, 0.0012) < fitting(GRU, 16) == 32
    assert fitting({"module": WithConvolution}, 16, platform="gpu") == 1
    assert fitting({"module": WithConvolution}, 16, platform="tpu") == 32


class WithConvolution(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.Conv(2, (3,))(x).mean(1)


@pytest.mark.slow
@pytest.mark.parametrize("folds_per_device", [1, 2])
def test_streamed_signal_gives_the_same_weights(folds_per_device):
    arguments = (eegjax.supervised(**CNN), *uneven(5))
    options = {"folds_per_device": folds_per_device, "devices": jax.devices()[:2]}
    chex.assert_trees_all_equal(weights(*arguments, **options, memory_gb=0), weights(*arguments, **options))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *(f"{paper}:paper" for paper in ("ullah_p1dcnn", "hussein_lstm", "talathi_gru", "birjandtalab_mlp")),
        *("abdelhameed_sdcae:paper", "best", "detector"),
        *(f"baseline:{model}" for model in ("eegnet", "shallow", "deep4", "conformer")),
    ],
)
def test_packed_folds_lower_for_accelerators_in_bfloat16(name, scalp_folder):
    keys = {"data.path": scalp_folder, "data.subjects": (), "data.montage": "bipolar18", "split.folds": 2}
    keys.update({"train.precision": "bfloat16", **({"model.layers": 1} if "conformer" in name else {})})
    config = eegjax.load_config(name, keys)
    if make_plan(config).spec.pipeline.module.takes("cpu_form"):
        config.model.cpu_form = False
    call = first_call_of(make_plan(config))
    assert {leaf.dtype for leaf in jax.tree.leaves(call.state.weights)} == {np.dtype("float32")}
    operations = []
    for folds in (2, 16):
        traced = jax.jit(steps_on_one_device(call.program, packed=True)).trace(*call.arguments(folds))
        texts = [traced.lower(lowering_platforms=(platform,)).as_text() for platform in ("cuda", "tpu")]
        operations.append([text.count(" = ") for text in texts])
        for text in texts:
            assert "stablehlo.while" in text
            assert "bf16" in text
            assert not [word for word in ("callback", "stablehlo.send", "stablehlo.recv", "outfeed") if word in text]
    assert np.all(np.less_equal(operations[1], operations[0]))


@pytest.mark.slow
@pytest.mark.parametrize("module", [LSTMClassifier(2, units=4), WithConvolution], ids=["lstm", "own"])
def test_bfloat16_rounds_the_steps_and_no_more(module):
    exact, rounded = (
        fit(eegjax.supervised(module, "sgd", scaling="rms", precision=precision), [windows()], 5)[0].history["loss"]
        for precision in ("float32", "bfloat16")
    )
    assert 0 < np.abs(exact - rounded).max() < 0.02


def test_a_made_optimiser_equals_its_maker_and_learners_of_any_rate_share_their_functions():
    data = windows()
    makers = [eegjax.supervised(MLP, optax.adam, learning_rate=rate) for rate in (0.01, 0.1)]
    made = [eegjax.supervised(MLP, optax.adam(rate)) for rate in (0.01, 0.1)]
    assert makers[0].step is makers[1].step
    chex.assert_trees_all_close(weights(makers, [data] * 2, 3), weights(made, [data] * 2, 3), atol=1e-5)


@pytest.mark.parametrize("keeps_the_rest", [True, False])
def test_a_learner_can_build_on_supervised(keeps_the_rest):
    inner = eegjax.supervised(nn.Sequential([functools.partial(jnp.std, axis=1), nn.Dense(2)]), optax.sgd(0.01))

    def step(state, batch, key):
        trained, logs = inner.step(state[0], batch, key)
        return (trained, state[1] + 1), logs

    functions = {
        "init": lambda key, batch: (inner.init(key, batch), 0),
        "step": step,
        "predict": lambda state, batch: inner.predict(state[0], batch),
    }
    outer = inner._replace(**functions) if keeps_the_rest else eegjax.Learner(**functions)
    data = windows()
    ours, theirs = (fit(learner, [data], 5)[0] for learner in (outer, inner))
    assert ours.state[1] == 5
    assert_allclose(ours.predict(data), theirs.predict(data), atol=1e-6)


def test_dropping_the_scaling_by_accident_is_refused():
    inner = eegjax.supervised(MLP(2), optax.sgd(0.01), scaling="rms")
    with pytest.raises(eegjax.UserError, match="_replace"):
        fit(eegjax.Learner(inner.init, inner.step), [windows()], 1)


def test_training_can_start_from_a_fitted_fold_or_from_a_part_of_it():
    (first,) = weights(eegjax.supervised(MLP, scaling="rms"), [windows()], 2, seed=1)
    first_layer = first["variables"]["params"]["Dense_0"]
    for init_from, scale in [(first, first["scale"]), ({"params": {"Dense_0": first_layer}}, 1)]:
        (tuned,) = weights(eegjax.supervised(MLP, init_from=init_from, freeze="Dense_0"), [windows()], 2)
        chex.assert_trees_all_equal(tuned["variables"]["params"]["Dense_0"], first_layer)
        assert tuned["scale"] == scale
    with pytest.raises(eegjax.UserError, match=r"Dense_0/kernel is \(64, \d+\) there and \(32"):
        fit(eegjax.supervised(MLP, init_from=first), [windows(32)], 1)


class InBfloat16(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.Dense(2, dtype=jnp.bfloat16)(x.mean(1))


def test_logits_in_bfloat16_are_widened():
    assert fit(eegjax.supervised(InBfloat16), [windows()], 1)[0].predict(windows()).dtype == np.float32


class FlagAsField(nn.Module):
    deterministic: bool = True

    @nn.compact
    def __call__(self, x):
        return nn.Dense(2)(nn.Dropout(0.5, deterministic=self.deterministic)(x.mean(1)))


class NeverUpdated(nn.Module):
    @nn.compact
    def __call__(self, x, train):
        return nn.Dense(2)(nn.BatchNorm(use_running_average=True)(x.mean(1)))


@pytest.mark.parametrize(
    ("module", "message"), [(FlagAsField, "`deterministic` as a field"), (NeverUpdated, "batch stat")]
)
def test_a_module_that_never_gets_into_training_mode_is_warned_of(module, message):
    with pytest.warns(eegjax.DataWarning, match=message):
        host_of(eegjax.supervised(module)).check(windows(), batch_size=4, steps=1)


class WithPlainArray(nnx.Module):
    def __init__(self, kind, rngs):
        self.kind = kind
        self.table = jax.random.normal(rngs.params(), (1,)) if kind == "random" else jnp.ones(1)
        self.head = nnx.Linear(1, 2, rngs=rngs)

    def __call__(self, x):
        if self.kind == "changed":
            self.table = self.table + 1
        return self.head(x.mean(1) * self.table)


def test_an_nnx_array_that_would_be_lost_is_refused_and_a_fixed_one_is_not():
    def check(kind):
        return host_of(eegjax.supervised(functools.partial(WithPlainArray, kind=kind))).check(windows(), 4, 1)

    assert list(check("fixed").variables["params"]) == ["head"]
    for kind in ("random", "changed"):
        with pytest.raises(eegjax.UserError, match=r"`table`.*nnx\.Variable"):
            check(kind)


def test_a_warm_up_of_no_steps_starts_at_the_peak_and_no_rate_at_all_is_refused():
    (fitted,) = fit(eegjax.supervised(MLP, schedule=optax.warmup_constant_schedule), [windows()], 4)
    assert_allclose(fitted.history["learning_rate"], 1e-3)
    with pytest.raises(eegjax.UserError, match="rate of 0 at every step"):
        fit(eegjax.supervised(MLP, schedule=lambda step: 0.0), [windows()], 4)
