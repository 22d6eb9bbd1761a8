import dataclasses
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
from eegjax.models import MLP, P1DCNN, GRUClassifier, LSTMClassifier, Output
from eegjax.preprocessing.augmentation import Augmentation
from eegjax.progress import Progress
from eegjax.runs.plan import make_plan
from eegjax.runs.training import fit_folds
from eegjax.tasks.batches import BatchSampler
from eegjax.training.checkpoints import Checkpoints
from eegjax.training.feeds import Resident
from eegjax.training.folds import Course, FoldData, Job
from eegjax.training.memory import aligned
from eegjax.training.optimizers import Optimizer, sgd
from eegjax.training.packing import fitting_folds, on_one_device
from eegjax.training.pipeline import Pipeline
from eegjax.training.schedules import Schedule
from eegjax.training.signal import StreamedSignal, fit_scaling
from eegjax.training.step import Plan, TrainSpec
from eegjax.training.trainer import Trainer


def pipeline(module, length, **more):
    return Pipeline(fs=100.0, length=length, channels=1, num_classes=2, module=module, **more)


def plans(steps, batch_size):
    rows, ones = np.zeros((steps, batch_size), "i"), np.ones(steps, "f")
    return Plan(np.arange(steps), rows, rows, 0 * ones, ones > 0, ones, np.ones((steps, 2), "f"))


SIGNAL = np.random.default_rng(0).normal(size=(3000, 1)).astype("f")
NOISE = (Component.of(Augmentation(("white",))),)
CNN = TrainSpec(pipeline=pipeline(Component.of(P1DCNN, variant="M6"), 64), batch_size=4, augmentations=NOISE)
GRU = TrainSpec(
    pipeline=pipeline(Component.of(GRUClassifier, units=4), 24, carry=8),
    batch_size=4,
    optimizer=Optimizer(clip_norm=1.0),
)
FOUR, IN_PIECES = BatchSampler(size=4), BatchSampler(size=4, steps_per_batch=3)


def jobs(count, schedule, **more):
    """Of unequal size, so that with epochs they take unequal numbers of steps."""
    starts = [np.arange(10 + 4 * i) * 50 + i for i in range(count)]
    folds = [FoldData(each, np.arange(len(each)) % 2, *fit_scaling("none", [])) for each in starts]
    return [
        Job(f"f{i}", i, len(data.starts), lambda data=data: data, Course(schedule=schedule, **more))
        for i, data in enumerate(folds)
    ]


def weights(trainer, some_jobs, devices=1, signal=SIGNAL):
    return {each.job.name: each.weights for each in trainer.train(signal, some_jobs, jax.devices()[:devices])}


def test_folds_do_not_depend_on_the_device_count():
    trainer = Trainer(program=CNN, steps_per_call=4)
    one, two, four = (weights(trainer, jobs(5, Schedule(epochs=2, batches=FOUR)), devices) for devices in (1, 2, 4))
    chex.assert_trees_all_equal(one, two, four)
    assert [one[f"f{i}"]["variables"]["batch_stats"]["ConvBlock_0"]["norm"]["steps"] for i in range(5)] == [
        5,
        7,
        9,
        11,
        13,
    ]


def test_carried_state_equals_a_plain_loop_of_truncated_backpropagation():
    schedule = Schedule(steps=7, batches=IN_PIECES, learning_rate=0.01)
    (job,) = jobs(1, schedule)
    model, optimizer = GRU.pipeline.model, optax.chain(optax.clip_by_global_norm(1), optax.adam(0.01))
    first = jax.jit(GRU.first_state)(jax.random.fold_in(jax.random.PRNGKey(0), 0), 0.0, 1.0, 0.01)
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
    trained = weights(Trainer(program=GRU, steps_per_call=2), [job])
    chex.assert_trees_all_close(trained["f0"]["variables"]["params"], params, atol=1e-5)


class PieceCounter(nn.Module):
    @nn.nowrap
    def initial_state(self, batch_size):
        return jax.numpy.zeros(batch_size), jax.numpy.zeros((batch_size, 2, 3))

    @nn.compact
    def __call__(self, x, train=False, state=None):
        return Output(nn.Dense(2)(x[:, 0]), state=jax.tree.map(lambda count: count + 1, state))


@pytest.mark.parametrize(("chance", "shares"), [(0, [0, 0, 1]), (0.25, [1 / 4, 3 / 16, 9 / 16]), (1, [1, 0, 0])])
def test_each_window_forgets_its_whole_state_with_the_given_chance(chance, shares):
    program = TrainSpec(pipeline=pipeline(Component.of(PieceCounter), 24, carry=8), batch_size=4000, carry_reset=chance)
    counts, others = program.run(program.first_state(jax.random.PRNGKey(0), 0.0, 1.0, 0.01), SIGNAL, plans(3, 4000))[
        0
    ].carried
    assert_allclose([np.mean(counts == count) for count in (1, 2, 3)], shares, atol=0.025)
    assert (others == counts[:, None, None]).all()


@pytest.mark.parametrize("damaged", [False, True])
def test_a_stop_in_the_middle_of_a_window_resumes_exactly(tmp_path, damaged, quiet):
    class Stopper(Progress):
        def update(self, task, done, total):
            self.stop_requested = done >= 4

    program = dataclasses.replace(GRU, carry_reset=0.3)
    trainer = Trainer(program=program, steps_per_call=2)
    one = jobs(1, Schedule(steps=7, batches=IN_PIECES), checkpoints=Checkpoints(tmp_path, 1e9))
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
    program = TrainSpec(pipeline=pipeline(Component.of(MLP), 64), batch_size=4)
    failures = [each.failure for each in Trainer(program=program).train(signal, [good, bad])]
    assert failures == [None, f"the loss was not finite at step {step}"]


@pytest.mark.parametrize(
    ("name", "leaky"), [("ullah_p1dcnn", False), ("birjandtalab_mlp", False), ("birjandtalab_mlp", True)]
)
def test_test_records_change_no_weight_scale_or_threshold(small_bonn, name, leaky):
    overrides = {"data.path": small_bonn, "split.per_subject": False, "scaling.fit_on": "all" if leaky else "train"}
    plan = make_plan(eegjax.load_config(f"{name}:smoke", overrides))
    records, tested = plan.task.dataset.records, set(plan.task.segments.record[plan.folds[0].test])
    changed = [
        dataclasses.replace(record, read=lambda a, b, r=record: 9 * r.read(a, b) ** 2) if index in tested else record
        for index, record in enumerate(records)
    ]
    task = dataclasses.replace(plan.task, dataset=dataclasses.replace(plan.task.dataset, records=changed))
    (before, other_before), (after, other_after) = (
        [(model.weights, model.threshold, model.usual) for _, model, _ in fit_folds(each, plan.folds)]
        for each in (plan, dataclasses.replace(plan, task=task))
    )

    def same(first, second):
        return jax.tree.all(jax.tree.map(np.array_equal, first, second))

    assert same(before, after) != leaky
    assert not same(other_before, other_after)  # the other fold trains on those records


@pytest.mark.parametrize(("method", "axes"), [("channel", (0, 1)), ("feature", 0)])
def test_scaling_fitted_in_batches_equals_numpy(method, axes):
    x = np.random.default_rng(0).normal(3, 2, (50, 4, 3)).astype("f")
    x[..., 2] = 0.1
    shift, scale = fit_scaling(method, np.array_split(x, 3))
    assert_allclose(shift, x.mean(axes), rtol=1e-5)
    assert_allclose(scale, np.where(np.ptp(x, axes) > 0, x.std(axes), 1), rtol=1e-5)
    assert_allclose(fit_scaling("rms", [x]), (0, np.sqrt(np.mean(x**2))), rtol=1e-5)
    assert_allclose(fit_scaling("minmax", [x]), (x.min(), np.ptp(x)), rtol=1e-5)


@pytest.mark.parametrize("program", [CNN, GRU], ids=["cnn", "gru"])
def test_folds_that_share_a_device_get_the_same_weights(program):
    some = jobs(7, Schedule(epochs=1, batches=IN_PIECES if program is GRU else FOUR))
    trainer = Trainer(
        program=dataclasses.replace(program, optimizer=Optimizer(make=Component.of(sgd))), steps_per_call=4
    )
    packed = weights(dataclasses.replace(trainer, folds_per_device=3), some, devices=2)
    chex.assert_trees_all_close(packed, weights(trainer, some), atol=1e-5)


def test_as_many_folds_share_a_device_as_its_memory_holds():
    def fitting(program, gigabytes):
        state = jax.jit(program.first_state)(jax.random.PRNGKey(0), 0.0, 1.0, 0.01)
        device = mock.Mock(memory_stats=lambda: {"bytes_limit": gigabytes * 1e9})
        return fitting_folds(program, state, plans(3, 4), device, taken=10**6)

    assert 1 == fitting(GRU, 0.001) < fitting(GRU, 0.0012) < fitting(GRU, 16) == 32
    assert fitting(TrainSpec(pipeline=pipeline(Component.of(WithConvolution), 24), batch_size=4), 16) == 1


class WithConvolution(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.Conv(2, (3,))(x).mean(1)


@pytest.mark.parametrize("folds_per_device", [1, 2])
def test_streamed_signal_gives_the_same_weights(folds_per_device):
    some, trainer = jobs(5, Schedule(epochs=2, batches=FOUR)), Trainer(program=CNN, steps_per_call=4)
    trainer = dataclasses.replace(trainer, folds_per_device=folds_per_device)
    streamed = StreamedSignal([Source.of(eegjax.Recording(SIGNAL, 100, ["a"]))], 64)
    chex.assert_trees_all_close(weights(trainer, some, 2, streamed), weights(trainer, some, 2), rtol=0, atol=0)


def test_cpu_devices_share_one_copy_of_the_signal():
    array = aligned((1000, 3))
    held, _ = Resident(array, jax.devices(), 1).next([], 4)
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
    program = make_plan(eegjax.load_config(name, keys)).spec
    program = dataclasses.replace(program, pipeline=program.pipeline.plain_form())
    state = jax.eval_shape(program.first_state, jax.random.PRNGKey(0), 0.0, 1.0, 0.01)
    assert {leaf.dtype for leaf in jax.tree.leaves(state.weights)} == {np.dtype("float32")}
    signal, operations = np.zeros((5000, program.pipeline.channels), "f"), []
    for folds in (2, 16):
        stacked = jax.tree.map(
            lambda leaf, folds=folds: jax.ShapeDtypeStruct((folds, *leaf.shape), leaf.dtype),
            (state, plans(3, program.batch_size)),
        )
        traced = jax.jit(on_one_device(program, packed=True)).trace(stacked[0], signal, stacked[1])
        texts = [traced.lower(lowering_platforms=(platform,)).as_text() for platform in ("cuda", "tpu")]
        operations.append([text.count(" = ") for text in texts])
        for text in texts:
            assert "stablehlo.while" in text and "bf16" in text and "stablehlo.convolution" not in text
            assert not [word for word in ("callback", "stablehlo.send", "stablehlo.recv", "outfeed") if word in text]
    assert np.all(np.less_equal(operations[1], operations[0]))


@pytest.mark.parametrize(
    "module", [Component.of(LSTMClassifier, units=4), Component.of(WithConvolution)], ids=["lstm", "own"]
)
def test_bfloat16_rounds_the_steps_and_no_more(module):
    program = TrainSpec(pipeline=pipeline(module, 64), batch_size=4, optimizer=Optimizer(make=Component.of(sgd)))
    exact, rounded = (
        next(Trainer(program=each).train(SIGNAL, jobs(1, Schedule(steps=5, batches=FOUR)))).losses[:, 1]
        for each in (program, dataclasses.replace(program, bfloat16=True))
    )
    assert 0 < np.abs(exact - rounded).max() < 0.02
