"""`fit` with learners that know nothing of EEG. The references are plain loops and NumPy."""

import csv
import itertools
import os
import signal
import subprocess
import sys
from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import eegjax
from benchmarks.programs import first_call
from eegjax.progress import Progress
from eegjax.training.compilation import compile_effort
from eegjax.training.memory import empty_aligned
from eegjax.training.program import parallel_steps, steps_on_one_device
from eegjax.training.rounds import place_signal

OPTIMIZER = optax.adam(0.05)


def regression(seed=0, count=40):
    x = np.random.default_rng(seed).normal(size=(count, 3))
    return {"a": x, "b": x @ [1.0, -2.0, 3.0]}


def init(key, batch):
    weights = jax.random.normal(key, batch["a"].shape[1:])
    return {"weights": weights, "moments": OPTIMIZER.init(weights)}


def step(state, batch, key):
    def loss(weights):
        noisy = batch["a"] + 0.01 * jax.random.normal(key, batch["a"].shape)
        return jnp.mean((noisy @ weights - batch["b"]) ** 2)

    value, grads = jax.value_and_grad(loss)(state["weights"])
    updates, moments = OPTIMIZER.update(grads, state["moments"])
    return {"weights": state["weights"] + updates, "moments": moments}, {"loss": value}


def predict(state, batch):
    return batch["a"] @ state["weights"]


LINEAR = eegjax.Learner(init=jax.jit(init), step=jax.jit(step), predict=jax.jit(predict))
COUNTER = eegjax.Learner(init=lambda key, batch: 0, step=lambda count, batch, key: (count + 1, {}))


def fit(*arguments, **options):
    return eegjax.fit(*arguments, **{"progress": False, "batch_size": 4, **options})


def states(fitted):
    return [fold.state for fold in fitted]


class InterruptedAt:
    def __init__(self, step):
        self.step = step

    def __call__(self, entry):
        if entry["step"] >= self.step:
            raise KeyboardInterrupt


@pytest.fixture(scope="module")
def ramps():
    """Windows of 8 samples without a seizure. A sample is 1000 times its record's index, plus its own."""
    recordings = [
        eegjax.Recording(
            np.c_[1000 * n + np.arange(200.0), np.zeros(200)], 4, ["C3", "C4"], name=f"r{n}", subject="ba"[n % 2]
        )
        for n in range(4)
    ]
    return eegjax.windows(recordings, length=2, stride=1, labels=None)


def test_fit_equals_a_plain_loop():
    data = regression()
    rows = np.random.default_rng(1).integers(40, size=(30, 4))
    _, fitted = fit(
        LINEAR._replace(sampler=lambda fold: lambda steps: rows[steps]), [data, data], 30, seed=7, steps_per_call=8
    )

    init_key, train_key = jax.random.split(jax.random.fold_in(jax.random.key(7), 1))
    state, losses = init(init_key, data), []
    for number, chosen in enumerate(rows):
        batch = {name: array[chosen] for name, array in data.items()}
        state, logs = LINEAR.step(state, batch, jax.random.fold_in(train_key, number))
        losses.append(logs["loss"])
    chex.assert_trees_all_close(fitted.state, state, rtol=1e-4)
    assert list(fitted.history) == ["loss"]
    assert_allclose(fitted.history["loss"], losses, rtol=1e-4)
    many = regression(count=1000)
    assert_allclose(fitted.predict(many), many["a"] @ fitted.state["weights"], atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"devices": 1},
        {"devices": 3, "steps_per_call": 5},
        {"devices": 2, "folds_per_device": 2},
        {"devices": 4, "devices_per_fold": 2},
    ],
    ids=str,
)
def test_a_fold_does_not_depend_on_where_it_runs(options):
    folds, steps = [regression(seed, count=10 + seed) for seed in range(5)], [3, 12, 7, 12, 9]
    placed = fit(LINEAR, folds, steps, **{**options, "devices": jax.devices()[: options["devices"]]})
    assert [len(fold.history["loss"]) for fold in placed] == steps
    chex.assert_trees_all_close(states(placed), states(fit(LINEAR, folds, steps)), atol=1e-5)


@pytest.mark.parametrize("memory_gb", [None, 0], ids=["in memory", "streamed"])
def test_a_batch_of_windows_says_where_each_came_from(ramps, memory_gb):
    def check(state, batch, key):
        assert set(batch) == {"x", "record", "subject", "start", "step"}
        expected = 1000 * batch["record"][:, None] + 4 * batch["start"][:, None] + jnp.arange(8)
        wrong = (batch["x"][..., 0] != expected).sum() + (batch["subject"] != 1 - batch["record"] % 2).sum()
        return state.at[batch["record"]].add(1), {"wrong": wrong, "step": batch["step"]}

    folds = eegjax.split(ramps, by="subject", folds=2)
    for fold in fit(
        eegjax.Learner(lambda key, batch: jnp.zeros(4), check), folds, 49, memory_gb=memory_gb, steps_per_call=10
    ):
        assert not fold.history["wrong"].any()
        assert_array_equal(fold.history["step"], np.arange(49))
        # Two passes over the two training records of 49 windows each, and none over the test records.
        assert_array_equal(fold.state, [0 if name in fold.test.records else 98 for name in ramps.record_names])


@pytest.mark.parametrize("kind", ["small", "large", "streamed", "dict"])
def test_a_transform_replaces_the_signal(ramps, kind):
    def transform(x, fs):
        return jnp.tile(x[:, :1, 0], (1, 100 if kind == "large" else 1)) + (fs or 4)

    def check(state, batch, key):
        assert "x" not in batch
        return state, {"wrong": (batch["features"][:, 0] != 1000 * batch["record"] + 4 * batch["start"] + 4).sum()}

    learner = COUNTER._replace(
        step=check,
        transform=transform,
        predict=lambda state, batch: {"first": batch["features"][:, 0] - batch["constants"]},
        prepare=lambda fold: max(batch["features"].max() for batch in fold.batches(fold.train)),
    )
    data = ramps.batch(np.arange(len(ramps))) if kind == "dict" else ramps
    (fitted,) = fit(learner, [data], 20, memory_gb=0 if kind == "streamed" else None)
    assert not fitted.history["wrong"].any()
    assert_array_equal(fitted.predict(data)["first"], ramps.x[:, 0, 0] - 3192)
    assert (first_call(learner, ramps, 2).program.slices.name == "features") == (kind != "large")


def test_rates_seeds_and_steps_share_one_program(ramps):
    traces = []

    def add(total, batch, key):
        traces.append(batch["constants"]["info"].channels)
        return total + batch["rate"] * batch["constants"]["factor"], {}

    def learner(factor):
        return base._replace(prepare=lambda fold: {"factor": factor, "info": fold.info})

    base = eegjax.Learner(lambda key, batch: 0.0, add, schedule=lambda fold: lambda steps: {"rate": steps / fold.steps})
    fitted = fit([learner(1.0), learner(10.0), learner(100.0)], [ramps] * 3, [3, 5, 9], seed=[0, 1, 2])
    assert_allclose(states(fitted), [1, 20, 400], rtol=1e-6)
    assert_allclose(fitted[0].history["rate"], [0, 1 / 3, 2 / 3])
    assert traces == [("C3", "C4")]


def test_folds_of_different_shapes_may_be_listed_together():
    learner = eegjax.Learner(
        lambda key, batch: jnp.zeros(batch["x"].shape[1:]), lambda total, batch, key: (total + batch["x"][0], {})
    )
    fitted = fit(learner, [{"x": np.ones((5, 2))}, {"x": np.ones((3, 4))}, {"x": 2 * np.ones((9, 2))}], 3)
    assert [state.tolist() for state in states(fitted)] == [[3, 3], [3, 3, 3, 3], [6, 6]]


def test_a_changed_global_takes_effect_in_the_next_call():
    settings = {"increment": 1}
    learner = COUNTER._replace(step=lambda count, batch, key: (count + settings["increment"], {}))
    (before,) = fit(learner, [regression()], 3)
    settings["increment"] = 2
    assert (before.state, fit(learner, [regression()], 3)[0].state) == (3, 6)


def keyed_step(state, batch, key):
    own_key, drawn = jax.random.split(state["key"])
    total = state["total"] + (jax.random.normal(drawn) + batch["b"].sum()).astype(jnp.bfloat16)
    return {**state, "key": own_key, "total": total}, {"loss": total}


KEYED = eegjax.Learner(
    init=jax.jit(lambda key, batch: {"key": key, "total": jnp.zeros((), jnp.bfloat16), "best": jnp.inf}),
    step=jax.jit(keyed_step),
)


@pytest.mark.filterwarnings("error::eegjax.DataWarning")
@pytest.mark.parametrize("learner", [LINEAR, KEYED], ids=["optax", "keys and bfloat16"])
def test_interrupted_training_resumes_exactly(tmp_path, learner):
    folds = [regression(0), regression(1)]
    whole = fit(learner, folds, 12, steps_per_call=3, workdir=tmp_path / "whole")
    # On a TPU pod, a fold may be on any host.
    with pytest.raises(KeyboardInterrupt), mock.patch("jax.process_index", return_value=3):
        fit(learner, folds, 12, steps_per_call=3, workdir=tmp_path, callback=InterruptedAt(6))
    entries = []
    resumed = fit(learner, folds, 12, steps_per_call=3, workdir=tmp_path, callback=entries.append)
    again = fit(learner, folds, 12, workdir=tmp_path, callback=entries.append)
    assert [entry["step"] for entry in entries] == [9, 9, 12, 12]
    for one, *others in zip(whole, resumed, again):
        assert all(jax.tree.all(jax.tree.map(lambda a, b: (a == b).all(), one.state, other.state)) for other in others)
        chex.assert_trees_all_equal(one.history, *(other.history for other in others))
    assert (tmp_path / "logs/fold-001.csv").read_text() == (tmp_path / "whole/logs/fold-001.csv").read_text()


@pytest.mark.slow
def test_training_resumes_after_a_kill(tmp_path, pytestconfig):
    program = """
import os, runpy, sys
here = runpy.run_path(sys.argv[1])
here["fit"](here["LINEAR"], [here["regression"]()], 12, steps_per_call=3, workdir=sys.argv[2], checkpoint_seconds=0,
            callback=lambda entry: entry["step"] == 9 and os.kill(os.getpid(), 9))
"""
    done = subprocess.run(
        [sys.executable, "-c", program, __file__, tmp_path], cwd=pytestconfig.rootpath, env=os.environ
    )
    assert done.returncode == -signal.SIGKILL
    entries = []
    resumed = fit(LINEAR, [regression()], 12, steps_per_call=3, workdir=tmp_path, callback=entries.append)
    assert [entry["step"] for entry in entries] == [9, 12]
    chex.assert_trees_all_equal(states(resumed), states(fit(LINEAR, [regression()], 12, steps_per_call=3)))
    with (tmp_path / "logs/fold-000.csv").open() as file:
        assert [row["step"] for row in csv.DictReader(file)] == ["3", "6", "9", "12"]


def test_a_checkpoint_names_its_leaves_and_training_can_go_on_for_longer(tmp_path):
    fit(LINEAR, [regression()], 6, workdir=tmp_path, steps_per_call=3)
    with np.load(tmp_path / "checkpoints/fold-000/6.npz") as file:
        assert {"state/weights", "state/moments/0/mu", "history/loss"} <= set(file)
    longer = fit(LINEAR, [regression()], 12, workdir=tmp_path, steps_per_call=3)
    chex.assert_trees_all_equal(states(longer), states(fit(LINEAR, [regression()], 12, steps_per_call=3)))


def test_a_damaged_checkpoint_starts_again(tmp_path):
    fit(COUNTER, [regression()], 3, workdir=tmp_path)
    (tmp_path / "checkpoints/fold-000/3.npz").write_bytes(b"")
    with pytest.warns(eegjax.DataWarning, match="fold-000 starts again"):
        assert fit(COUNTER, [regression()], 3, workdir=tmp_path)[0].state == 3


def adding(number=1.0, array=(1.0, 2.0), constant=1.0, rate=1.0, size=2):
    table = np.array(array, np.float32)
    return eegjax.Learner(
        init=lambda key, batch: jnp.zeros(size),
        step=lambda state, batch, key: (state + number + jnp.dot(table, batch["a"][0, :2]), {}),
        prepare=lambda fold: constant,
        schedule=lambda fold: lambda steps: {"rate": rate * steps},
    )


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"seed": 1}, "seed has changed"),
        ({"batch_size": 2}, "batch has changed"),
        ({"steps": 2}, "3 steps already"),
        ({"folds": [regression(1)]}, "data has changed"),
        ({"learner": adding(number=1.0001)}, "step or transform has changed"),
        ({"learner": adding(array=(2.0, 1.0))}, "step or transform has changed"),
        ({"learner": adding(constant=-1.0)}, "other constants"),
        ({"learner": adding(rate=2.0)}, "schedule of rate"),
        ({"learner": adding(size=3)}, "another learner"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_checkpoint_of_other_training_is_refused(tmp_path, change, reason):
    arguments = {"folds": [regression()], "steps": 3, "workdir": tmp_path}
    (first,) = fit(adding(), **arguments)
    with pytest.raises(eegjax.UserError, match=reason):
        fit(**{"learner": adding(), **arguments, **change})
    assert_array_equal(fit(adding(), **arguments)[0].state, first.state)


@pytest.mark.parametrize("interrupted", [False, True])
@pytest.mark.parametrize("steps_per_call", [2, 200])
def test_patience_stops_at_the_best_step_and_finish_comes_last(tmp_path, steps_per_call, interrupted):
    learner = COUNTER._replace(validate=lambda fold: {"score": -abs(fold.state - 10)}, finish=lambda fold: -fold.state)
    options = {"validate_every": 5, "monitor": "score", "mode": "max", "patience": 2, "steps_per_call": steps_per_call}
    if interrupted:
        with pytest.raises(KeyboardInterrupt):
            fit(learner, [regression()], 100, **options, workdir=tmp_path, callback=InterruptedAt(15))
    (fitted,) = fit(learner, [regression()], 100, **options, workdir=tmp_path)
    assert (fitted.state, fitted.kept_step, fitted.steps_taken, fitted.stopped_by) == (-10, 10, 20, "patience")
    assert fitted.history["validation_step"].tolist() == [5, 10, 15, 20]
    with (tmp_path / "logs/fold-000.csv").open() as file:
        assert [float(row["validation_score"]) for row in csv.DictReader(file) if row["validation_score"]] == [
            -5,
            0,
            -5,
            -10,
        ]


def test_a_callback_stops_its_own_fold_and_progress_counts_all():
    seen, ended = [], []
    progress = type("Recorder", (Progress,), {"update": lambda _, task, done, total: seen.append((done, total))})()
    callbacks = [lambda entry: "stop", None]
    fitted = fit(
        COUNTER,
        [regression()] * 2,
        6,
        steps_per_call=2,
        callback=callbacks,
        progress=progress,
        on_fold_end=ended.append,
    )
    assert [(fold.state, fold.stopped_by) for fold in fitted] == [(2, "callback"), (6, None)]
    assert (seen[0], seen[-1], ended) == ((0, 12), (12, 12), fitted)


def test_a_loss_that_is_not_finite_stops_only_its_fold():
    bad = regression()
    bad["b"][5] = np.nan
    in_order = LINEAR._replace(sampler=lambda fold: lambda steps: np.tile(steps[:, None], 4))
    with pytest.warns(eegjax.DataWarning, match="fold-001 stopped"):
        fitted = fit(in_order, [regression(), bad], 8)
    assert [fold.failure for fold in fitted] == [None, "the loss was not finite at step 6"]


def test_a_state_that_is_not_finite_fails_without_a_loss():
    learner = eegjax.Learner(lambda key, batch: 1.0, lambda state, batch, key: (state * 1e30, {}))
    with pytest.warns(eegjax.DataWarning, match="not finite after step 3"):
        assert fit(learner, [regression()], 3)[0].failure


@pytest.mark.parametrize(
    ("losses", "diverged"), [([0.7, 2e10, 0.7], True), ([0.7, 9, 900], True), ([1e-4, 30, 0.5], False)]
)
def test_a_loss_that_explodes_is_warned_of(losses, diverged, recwarn):
    learner = COUNTER._replace(step=lambda count, batch, key: (count, {"loss": jnp.array(losses)[batch["step"]]}))
    (fitted,) = fit(learner, [regression()], 3)
    assert any("diverged" in str(warning.message) for warning in recwarn) == bool(fitted.notes) == diverged


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"learner": (init, step)}, "2 values for 1 fold"),
        ({"learner": COUNTER._replace(step=lambda state, batch, key: state)}, "the new state and a dict"),
        ({"learner": COUNTER._replace(step=lambda state, batch, key: (state, {"b": batch["b"]}))}, "'b' is an array"),
        ({"learner": COUNTER._replace(step=lambda state, batch, key: (state + 0.5, {}))}, "int32.. into float32"),
        ({"learner": COUNTER._replace(step=lambda state, batch, key: ([state], {}))}, "structure that init gave"),
        (
            {"learner": COUNTER._replace(sampler=lambda fold: lambda steps: np.full((len(steps), 4), -1))},
            "from 0 to 39",
        ),
        ({"learner": COUNTER._replace(schedule=lambda fold: lambda steps: {"a": steps})}, "two entries called 'a'"),
        ({"learner": COUNTER._replace(prepare=lambda fold: fold.name)}, "pytree of arrays"),
        ({"folds": []}, "one or more folds"),
        ({"folds": [{"a": np.ones(3), "b": np.ones(4)}]}, "a has 3, b has 4"),
        ({"folds": [{"a": ["one", "two"]}]}, "'a' must be an array of numbers"),
        ({"folds": [{"a": np.array([2**40])}]}, "do not fit in int32"),
        ({"folds": [{"a": np.ones(0)}]}, "no examples"),
        ({"steps": 0}, "steps is 0"),
        ({"patience": 2}, "validate function"),
        ({"monitor": "error", "patience": 2}, "'min' or its 'max'"),
        ({"devices_per_fold": 3}, "4, which does not divide among 3"),
        ({"devices_per_fold": 8, "batch_size": 8}, "only 4 devices"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistake_is_named(change, message):
    with pytest.raises(eegjax.UserError, match=message):
        fit(**{"learner": COUNTER, "folds": [regression()], "steps": 2, **change})


def test_packed_folds_do_not_each_get_a_copy_of_the_signal(ramps):
    learner = eegjax.Learner(lambda key, batch: 0.0, lambda total, batch, key: (total + batch["x"].sum(), {}))
    call = first_call(learner, ramps, 3)
    text = jax.jit(steps_on_one_device(call.program, packed=True)).lower(*call.arguments(7)).as_text()
    assert "tensor<1600xf32>" in text
    assert "7x1600" not in text


@pytest.mark.parametrize("failing_call", [0, 2])
def test_running_out_of_memory_packs_fewer_folds_and_loses_nothing(monkeypatch, failing_call):
    folds = [regression(seed) for seed in range(4)]
    expected = fit(LINEAR, folds, 8, steps_per_call=2)
    calls = itertools.count()

    def steps_that_fail_once(*arguments, **options):
        if next(calls) == failing_call:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 1 bytes.")
        return parallel_steps(*arguments, **options)

    monkeypatch.setattr("eegjax.training.rounds.parallel_steps", steps_that_fail_once)
    with pytest.warns(eegjax.DataWarning, match="4 folds on each device ran out of memory.*2 folds"):
        found = fit(LINEAR, folds, 8, steps_per_call=2, folds_per_device=4, devices=jax.devices()[:1])
    chex.assert_trees_all_close(states(found), states(expected), atol=1e-5)


def test_cpu_devices_share_one_copy_of_the_signal():
    array = empty_aligned((1000, 3))
    held = place_signal(array, jax.sharding.Mesh(np.array(jax.devices()), "fold"))
    assert {shard.data.unsafe_buffer_pointer() for shard in held.addressable_shards} == {array.ctypes.data}


@pytest.mark.parametrize(
    ("platform", "steps", "level"), [("tpu", 8000, "O1"), ("tpu", 10**6, "UNKNOWN"), ("gpu", 8000, "UNKNOWN")]
)
def test_only_a_short_run_on_a_tpu_compiles_with_less_effort(platform, steps, level):
    with compile_effort(platform, steps):
        assert jax.config.jax_optimization_level == level
    assert jax.config.jax_optimization_level == "UNKNOWN"


@pytest.mark.parametrize("devices_per_fold", [1, 2])
def test_the_steps_are_traced_for_the_first_call_alone(devices_per_fold):
    traces, seen = [], []

    def step(state, batch, key):
        traces.append(1)
        return state + batch["x"].mean(), {}

    eegjax.fit(
        eegjax.Learner(lambda key, batch: 0.0, step),
        [{"x": np.ones(8)}],
        steps=3,
        batch_size=4,
        steps_per_call=1,
        devices_per_fold=devices_per_fold,
        callback=lambda entry: seen.append(len(traces)),
        progress=False,
    )
    assert seen == [seen[0]] * 3


def test_another_transform_is_refused_even_if_its_features_are_computed_beforehand(tmp_path):
    def learner(summary):
        return COUNTER._replace(transform=lambda x, fs: summary(x, axis=1, keepdims=True))

    folds = [{"x": np.ones((8, 16), np.float32)}]
    fit(learner(jnp.mean), folds, 3, workdir=tmp_path)
    assert fit(learner(jnp.mean), folds, 4, workdir=tmp_path)[0].state == 4
    with pytest.raises(eegjax.UserError, match="transform has changed"):
        fit(learner(jnp.std), folds, 4, workdir=tmp_path)
