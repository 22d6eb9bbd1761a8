import dataclasses
import itertools
import re
from unittest import mock

import chex
import flax.linen as nn
import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import eegjax
from eegjax.components import Component
from eegjax.data.recording import Source
from eegjax.learners.optimizers import Optimizer, sgd
from eegjax.learners.pipeline import Pipeline
from eegjax.learners.scaling import ScalingFitter, fit_scaling
from eegjax.learners.schedules import Schedule
from eegjax.learners.step import TrainSpec
from eegjax.models import MLP, P1DCNN, GRUClassifier, LSTMClassifier, Output
from eegjax.preprocessing.augmentation import Augmentation
from eegjax.progress import Progress
from eegjax.runs.plan import make_plan
from eegjax.runs.training import train_folds
from eegjax.training.checkpoints import Checkpoints
from eegjax.training.compilation import compile_effort
from eegjax.training.feeds import DeviceFeed
from eegjax.training.folds import FoldData, FoldJob
from eegjax.training.memory import empty_aligned
from eegjax.training.packing import folds_that_fit, parallel_steps, steps_on_one_device
from eegjax.training.samplers import BatchSampler
from eegjax.training.signal import StreamedSignal, TrainingSignal
from eegjax.training.trainer import Trainer


def pipeline(module, length, **more):
    return Pipeline(fs=100.0, length=length, channels=1, num_classes=2, module=module, **more)


SIGNAL = np.random.default_rng(0).normal(size=(3000, 1)).astype("f")
NOISE = (Component.of(Augmentation(("white",))),)
CNN = TrainSpec(pipeline=pipeline(Component.of(P1DCNN, variant="M6"), 64), batch_size=4, augmentations=NOISE)
GRU = TrainSpec(
    pipeline=pipeline(Component.of(GRUClassifier, units=4), 24, carry=8),
    batch_size=4,
    optimizer=Optimizer(clip_norm=1.0),
)
FOUR, IN_CHUNKS = BatchSampler(size=4), BatchSampler(size=4, steps_per_batch=3)


def jobs(count, schedule, **more):
    """Of unequal size, so that with epochs they take unequal numbers of steps."""
    starts = [np.arange(10 + 4 * i) * 50 + i for i in range(count)]
    folds = [FoldData(each, np.arange(len(each)) % 2, *fit_scaling("none", [])) for each in starts]
    return [
        FoldJob(
            name=f"f{i}", number=i, num_windows=len(data.starts), load=lambda data=data: data, schedule=schedule, **more
        )
        for i, data in enumerate(folds)
    ]


def weights(trainer, some_jobs, devices=1, signal=SIGNAL):
    return {each.job.name: each.finish()[0] for each in trainer.train(signal, some_jobs, jax.devices()[:devices])}


@pytest.mark.slow
def test_folds_do_not_depend_on_the_device_count():
    trainer = Trainer(spec=CNN, steps_per_call=4)
    one, two, four = (weights(trainer, jobs(5, Schedule(epochs=2, batches=FOUR)), devices) for devices in (1, 2, 4))
    chex.assert_trees_all_equal(one, two, four)
    assert [one[f"f{i}"]["variables"]["batch_stats"]["ConvBlock_0"]["norm"]["steps"] for i in range(5)] == [
        5,
        7,
        9,
        11,
        13,
    ]


@pytest.mark.slow
def test_carried_state_equals_a_plain_loop_of_truncated_backpropagation():
    schedule = Schedule(steps=7, batches=IN_CHUNKS, learning_rate=0.01)
    (job,) = jobs(1, schedule)
    model, optimizer = GRU.pipeline.model, optax.chain(optax.clip_by_global_norm(1), optax.adam(0.01))
    first = jax.jit(GRU.init)(jax.random.fold_in(jax.random.PRNGKey(0), 0), 0.0, 1.0, 0.01)
    params = first.weights["variables"]["params"]
    moments = optimizer.init(params)

    @jax.jit
    def step(params, moments, state, x, labels):
        def loss(params):
            output = model.clone(cpu_form=False).apply({"params": params}, x, state=state)
            return optax.softmax_cross_entropy_with_integer_labels(output.logits, labels).mean(), output.state

        gradient, state = jax.grad(loss, has_aux=True)(params)
        updates, moments = optimizer.update(gradient, moments)
        return optax.apply_updates(params, updates), moments, state

    for index, rows in enumerate(schedule.batches.rows(job.load().labels, np.arange(7), 0, 0)):
        if index % 3 == 0:
            state, windows, labels = (
                model.initial_state(4),
                SIGNAL[job.load().starts[rows, None] + np.arange(24)],
                job.load().labels[rows],
            )
        params, moments, state = step(params, moments, state, np.split(windows, 3, 1)[index % 3], labels)
    trained = weights(Trainer(spec=GRU, steps_per_call=2), [job])
    chex.assert_trees_all_close(trained["f0"]["variables"]["params"], params, atol=1e-5)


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
    spec = TrainSpec(pipeline=pipeline(Component.of(ChunkCounter), 24, carry=8), batch_size=4000, carry_reset=chance)
    counts, others = spec.run(spec.init(jax.random.PRNGKey(0), 0.0, 1.0, 0.01), SIGNAL, spec.example_inputs(3))[
        0
    ].carried
    assert_allclose([np.mean(counts == count) for count in (1, 2, 3)], shares, atol=0.025)
    assert (others == counts[:, None, None]).all()


@pytest.mark.parametrize("damaged", [False, True])
def test_a_stop_in_the_middle_of_a_window_resumes_exactly(tmp_path, damaged, quiet):
    class Stopper(Progress):
        def update(self, task, done, total):
            self.stop_requested = done >= 4

    spec = dataclasses.replace(GRU, carry_reset=0.3)
    trainer = Trainer(spec=spec, steps_per_call=2)
    one = jobs(1, Schedule(steps=7, batches=IN_CHUNKS), checkpoints=Checkpoints(tmp_path, 1e9))
    expected = weights(trainer, one)
    # On a TPU pod, a fold may be on any host.
    with pytest.raises(KeyboardInterrupt), mock.patch("jax.process_index", return_value=3):
        weights(dataclasses.replace(trainer, progress=Stopper()), one)
    if damaged:
        (tmp_path / "f0/4.npz").write_bytes(b"")
    seen = []
    progress = type("Recorder", (Progress,), {"update": lambda _, task, done, total: seen.append(done)})()
    chex.assert_trees_all_equal(weights(dataclasses.replace(trainer, progress=progress), one), expected)
    assert seen[0] == (0 if damaged else 4)


def test_a_loss_that_is_not_finite_stops_only_its_fold():
    signal = np.concatenate([SIGNAL, np.full((64, 1), np.nan, "f")])
    schedule = Schedule(steps=8, batches=FOUR)
    good, bad = jobs(2, schedule)
    bad.load().starts[3] = 3000
    step = 1 + (schedule.batches.rows(bad.load().labels, np.arange(8), 0, 1) == 3).any(1).argmax()
    spec = TrainSpec(pipeline=pipeline(Component.of(MLP), 64), batch_size=4)
    failures = [each.failure for each in Trainer(spec=spec).train(signal, [good, bad])]
    assert failures == [None, f"the loss was not finite at step {step}"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "leaky"), [("ullah_p1dcnn", False), ("birjandtalab_mlp", False), ("birjandtalab_mlp", True)]
)
def test_test_records_change_no_weight_scale_or_threshold(small_bonn, name, leaky):
    overrides = {"data.path": small_bonn, "split.per_subject": False, "scaling.fit_on": "all" if leaky else "train"}
    plan = make_plan(eegjax.load_config(f"{name}:smoke", overrides))
    records, tested = plan.task.dataset.records, set(plan.task.pieces.record[plan.folds[0].test])
    changed = [
        dataclasses.replace(record, read=lambda a, b, r=record: 9 * r.read(a, b) ** 2) if index in tested else record
        for index, record in enumerate(records)
    ]
    task = dataclasses.replace(plan.task, dataset=dataclasses.replace(plan.task.dataset, records=changed))
    (before, other_before), (after, other_after) = (
        [
            (model.network.weights, model.alarm.threshold, model.provenance.usual)
            for _, _, model, _ in train_folds({each: plan.folds})
        ]
        for each in (plan, dataclasses.replace(plan, task=task))
    )

    def same(first, second):
        return jax.tree.all(jax.tree.map(np.array_equal, first, second))

    assert same(before, after) != leaky
    assert not same(other_before, other_after)  # the other fold trains on those records


@pytest.mark.parametrize("method", ["channel", "feature", "rms", "minmax"])
def test_each_folds_scaling_equals_numpys_despite_an_offset(method):
    windows = np.random.default_rng(0).normal(3000, 2, (700, 4, 3)).astype("f")
    windows[..., 2] = 0.1
    starts = np.arange(700) * 4
    signal = TrainingSignal(windows.reshape(-1, 3), starts, starts, length=4, precomputed=False)
    fitter = ScalingFitter(method, signal, dataclasses.replace(pipeline(Component.of(MLP), 4), channels=3))
    for rows in (slice(0, 500), slice(300, 700)):
        x = windows[rows].astype(float)
        axes = (0, 1) if method == "channel" else 0
        z_score = (x.mean(axes), np.where(np.ptp(x, axes) > 0, x.std(axes), 1))
        expected = {"rms": (0, np.sqrt(np.mean(x**2))), "minmax": (x.min(), np.ptp(x))}.get(method, z_score)
        assert_allclose(fitter.fit(starts[rows]), expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("spec", [CNN, GRU], ids=["cnn", "gru"])
def test_folds_that_share_a_device_get_the_same_weights(spec):
    some = jobs(7, Schedule(epochs=1, batches=IN_CHUNKS if spec is GRU else FOUR))
    trainer = Trainer(spec=dataclasses.replace(spec, optimizer=Optimizer(make=Component.of(sgd))), steps_per_call=4)
    packed = weights(dataclasses.replace(trainer, folds_per_device=3), some, devices=2)
    chex.assert_trees_all_close(packed, weights(trainer, some), atol=1e-5)


def test_packed_folds_do_not_each_get_a_copy_of_the_signal():
    state = jax.eval_shape(CNN.init, jax.random.PRNGKey(0), 0.0, 1.0, 0.01)
    stacked = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct((7, *leaf.shape), leaf.dtype), (state, CNN.example_inputs(3))
    )
    text = jax.jit(steps_on_one_device(CNN, packed=True)).lower(stacked[0], SIGNAL, stacked[1]).as_text()
    assert "tensor<3000x1xf32>" in text
    assert "7x3000x1" not in text


@pytest.mark.parametrize("failing_call", [0, 2])
def test_running_out_of_memory_packs_fewer_folds_and_loses_nothing(monkeypatch, failing_call):
    spec = TrainSpec(pipeline=pipeline(Component.of(MLP), 64), batch_size=4)
    some = jobs(4, Schedule(steps=8, batches=FOUR))
    expected = weights(Trainer(spec=spec, steps_per_call=2), some)
    calls = itertools.count()

    def steps_that_fail_once(*arguments, **options):
        if next(calls) == failing_call:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 1 bytes.")
        return parallel_steps(*arguments, **options)

    monkeypatch.setattr("eegjax.training.trainer.parallel_steps", steps_that_fail_once)
    with pytest.warns(eegjax.DataWarning, match="4 folds on each device ran out of memory.*2 folds"):
        found = weights(Trainer(spec=spec, steps_per_call=2, folds_per_device=4), some)
    chex.assert_trees_all_close(found, expected, atol=1e-5)


@pytest.mark.parametrize(("precision", "exact"), [("float32", True), ("device", False)])
def test_float32_products_are_exact_on_accelerators_and_testing_always_is(precision, exact):
    spec = dataclasses.replace(CNN, pipeline=CNN.pipeline.plain_form(), precision=precision)
    state = jax.eval_shape(spec.init, jax.random.PRNGKey(0), 0.0, 1.0, 0.01)

    def are_exact(function, *arguments):
        text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("tpu",)).as_text()
        return {"HIGHEST" in line for line in re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)}

    assert are_exact(spec.run, state, SIGNAL, spec.example_inputs(2)) == {exact}
    assert are_exact(spec.pipeline.probabilities, state.weights, np.zeros((4, 64, 1), "f")) == {True}


@pytest.mark.slow
def test_as_many_folds_share_a_device_as_its_memory_holds():
    def fitting(spec, gigabytes, platform="gpu"):
        state = jax.jit(spec.init)(jax.random.PRNGKey(0), 0.0, 1.0, 0.01)
        device = mock.Mock(platform=platform, memory_stats=lambda: {"bytes_limit": gigabytes * 1e9})
        return folds_that_fit(spec, state, 3, device, signal_bytes=10**6)

    assert 1 == fitting(GRU, 0.001) < fitting(GRU, 0.0012) < fitting(GRU, 16) == 32
    with_convolution = TrainSpec(pipeline=pipeline(Component.of(WithConvolution), 24), batch_size=4)
    assert fitting(with_convolution, 16, platform="gpu") == 1
    assert fitting(with_convolution, 16, platform="tpu") == 32


class WithConvolution(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.Conv(2, (3,))(x).mean(1)


@pytest.mark.slow
@pytest.mark.parametrize("folds_per_device", [1, 2])
def test_streamed_signal_gives_the_same_weights(folds_per_device):
    some, trainer = jobs(5, Schedule(epochs=2, batches=FOUR)), Trainer(spec=CNN, steps_per_call=4)
    trainer = dataclasses.replace(trainer, folds_per_device=folds_per_device)
    streamed = StreamedSignal([Source.of(eegjax.Recording(SIGNAL, 100, ["a"]))], 64)
    chex.assert_trees_all_close(weights(trainer, some, 2, streamed), weights(trainer, some, 2), rtol=0, atol=0)


def test_cpu_devices_share_one_copy_of_the_signal():
    array = empty_aligned((1000, 3))
    held, _ = DeviceFeed(array, jax.devices(), 1).next([], 4)
    assert {shard.data.unsafe_buffer_pointer() for shard in held.addressable_shards} == {array.ctypes.data}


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
    spec = make_plan(eegjax.load_config(name, keys)).spec
    spec = dataclasses.replace(spec, pipeline=spec.pipeline.plain_form())
    state = jax.eval_shape(spec.init, jax.random.PRNGKey(0), 0.0, 1.0, 0.01)
    assert {leaf.dtype for leaf in jax.tree.leaves(state.weights)} == {np.dtype("float32")}
    signal, operations = np.zeros((5000, spec.pipeline.channels), "f"), []
    for folds in (2, 16):
        stacked = jax.tree.map(
            lambda leaf, folds=folds: jax.ShapeDtypeStruct((folds, *leaf.shape), leaf.dtype),
            (state, spec.example_inputs(3)),
        )
        traced = jax.jit(steps_on_one_device(spec, packed=True)).trace(stacked[0], signal, stacked[1])
        texts = [traced.lower(lowering_platforms=(platform,)).as_text() for platform in ("cuda", "tpu")]
        operations.append([text.count(" = ") for text in texts])
        for text in texts:
            assert "stablehlo.while" in text
            assert "bf16" in text
            assert not [word for word in ("callback", "stablehlo.send", "stablehlo.recv", "outfeed") if word in text]
    assert np.all(np.less_equal(operations[1], operations[0]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "module", [Component.of(LSTMClassifier, units=4), Component.of(WithConvolution)], ids=["lstm", "own"]
)
def test_bfloat16_rounds_the_steps_and_no_more(module):
    spec = TrainSpec(pipeline=pipeline(module, 64), batch_size=4, optimizer=Optimizer(make=Component.of(sgd)))
    exact, rounded = (
        next(Trainer(spec=each).train(SIGNAL, jobs(1, Schedule(steps=5, batches=FOUR)))).finish()[1].losses[:, 1]
        for each in (spec, dataclasses.replace(spec, precision="bfloat16"))
    )
    assert 0 < np.abs(exact - rounded).max() < 0.02


@pytest.mark.parametrize(("platform", "steps", "effort"), [("tpu", 8000, -1), ("tpu", 10**6, 0), ("gpu", 8000, 0)])
def test_only_a_short_run_on_a_tpu_compiles_with_less_effort(platform, steps, effort):
    with compile_effort(platform, steps):
        assert jax.config.jax_exec_time_optimization_effort == effort
    assert jax.config.jax_exec_time_optimization_effort == 0
