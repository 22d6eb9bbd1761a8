"""`windows`, `split`, `fit` and `evaluate` together, and a config that names a learner of the user's own."""

import collections
import functools
import json

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.metrics import accuracy_score

import eegjax
from eegjax.files import read_arrays
from eegjax.models import MLP
from eegjax.preprocessing import band_power
from eegjax.training.program import parallel_steps

pytestmark = pytest.mark.usefixtures("no_report")


def running_mean(decay=0.5, predicts=None):
    """Learns the mean power of the windows, and calls a window ictal if it has more."""

    def power(batch):
        return jnp.log(batch["x"].var(axis=(1, 2)))

    def step(mean, batch, key):
        error = power(batch).mean() - mean["power"]
        return {"power": mean["power"] + decay * error}, {"loss": error**2}

    def predict(mean, batch):
        score = 10 * (power(batch) - mean["power"])
        return jnp.stack([0 * score, score], axis=-1) if predicts == "logits" else score

    return eegjax.Learner(lambda key, batch: {"power": 0.0}, step, predict if predicts else None)


@pytest.fixture(scope="module")
def folds(tiny):
    return eegjax.split(eegjax.windows(tiny().data.path, length=2), by="subject", folds=3)


def own_config(tiny, **keys):
    config = eegjax.base_config()
    fixed = {"data.path": str(tiny().data.path), "window.unit": "seconds", "window.length": 2, "train.steps": 20}
    config.update_from_flattened_dict(
        {**fixed, "split.group": "subject", "split.folds": 3, "learner.function": running_mean}
    )
    config.update_from_flattened_dict(keys)
    return config


def test_the_five_calls_give_what_a_run_gives(tiny, folds, tmp_path):
    keys = {"learner.function": None, "model.module": MLP, "features.function": band_power, "scaling.method": "feature"}
    of_run = eegjax.run(own_config(tiny, **keys, **{"eval.baselines": ("knn",)}), tmp_path, progress=False)
    fitted = eegjax.fit(eegjax.supervised(MLP, features=band_power, scaling="feature"), folds, 20, progress=False)
    metrics = eegjax.evaluate(fitted, baselines=["knn"])
    assert set(metrics) == set(of_run)
    for key in ("headline", "levels", "baselines", "events", "parameters", "training", "notes"):
        assert metrics[key] == of_run[key], key


def test_evaluate_agrees_with_scikit_learn_and_finds_the_events(folds):
    fitted = eegjax.fit(running_mean(predicts="logits"), folds, 20, progress=False)
    metrics = eegjax.evaluate(fitted, threshold=0.5)
    expected = [100 * accuracy_score(fold.test.y, fold.predict(fold.test).argmax(-1)) for fold in fitted]
    assert metrics["headline"]["mean"] == pytest.approx(np.mean(expected))
    assert metrics["events"]["pooled"]["sensitivity"] == 100
    assert metrics["events"]["pooled"]["false_alarms_per_day"] == 0


def test_a_scanned_recording_gives_each_window_its_own_start_and_frames_are_averaged(folds):
    def predict(state, batch):
        is_inside = (batch["start"] >= 20) & (batch["start"] < 39)
        return jnp.tile(20 * jax.nn.one_hot(1 * is_inside, 2)[:, None], (1, 3, 1))

    fitted = eegjax.fit(running_mean()._replace(predict=predict), folds, 1, progress=False)
    metrics = eegjax.evaluate(fitted, threshold=0.5, detection={"smoothing": 1})
    assert (metrics["headline"]["mean"], metrics["events"]["pooled"]["median_delay"]) == (100, 2)


@pytest.mark.parametrize(
    ("predicts", "choose", "message"),
    [
        (None, lambda folds: folds, "no predict"),
        ("scores", lambda folds: folds, r"logits of shape \(batch, 2\)"),
        ("logits", lambda folds: [folds[0].train], "no test windows"),
        ("logits", lambda folds: [folds[0], folds[0]], "each only once"),
    ],
)
def test_what_cannot_be_scored_is_refused(folds, predicts, choose, message):
    with pytest.raises(eegjax.UserError, match=message):
        eegjax.evaluate(eegjax.fit(running_mean(predicts=predicts), choose(folds), 1, progress=False))


@pytest.mark.parametrize("labels", ["seizure", None])
def test_data_without_any_seizure_gives_folds_but_no_classifier(recording_of, labels):
    recordings = [recording_of(name, events=(), subject=name) for name in "abcd"]
    folds = eegjax.split(eegjax.windows(recordings, length=2, labels=labels), by="subject", folds=2)
    assert [(len(fold.train), len(fold.test)) for fold in folds] == [(60, 60)] * 2
    assert (folds[0].train.y is None) == (labels is None)
    fitted = eegjax.fit(running_mean(predicts="logits"), folds, 20, progress=False)
    assert fitted[0].state["power"] == pytest.approx(np.log(400), abs=0.05)
    for score in (lambda: eegjax.evaluate(fitted), lambda: eegjax.fit(eegjax.supervised(MLP), folds, 1)):
        with pytest.raises(eegjax.UserError, match=r"no labels|of class 'seizure'"):
            score()


@pytest.mark.parametrize("keys", [{"labels.function": None}, {"learner.predicts": "scores"}], ids=str)
def test_a_run_of_a_learner_without_logits_has_states_and_no_score(tiny, tmp_path, keys):
    metrics = eegjax.run(own_config(tiny, **keys), tmp_path, progress=False)
    assert "headline" not in metrics
    assert not (tmp_path / "predictions.csv").exists()
    about, arrays = read_arrays(tmp_path / "states/fold-002.npz")
    assert (about["loss_names"], arrays["losses"].shape) == (["loss"], (20, 2))
    assert 6 < arrays["state/power"] < 7
    assert {row["state"] for row in eegjax.status(tmp_path)} == {"done"}
    with pytest.raises(eegjax.UserError, match="learner of your own"):
        eegjax.load_detector(tmp_path)


def test_a_run_of_a_learner_with_logits_is_scored_in_shards_as_evaluate_scores_it(tiny, folds, tmp_path):
    config = own_config(tiny, **{"learner.predicts": "logits", "learner.decay": 0.3})
    eegjax.run(config, tmp_path, shard="0/2", progress=False)
    metrics = eegjax.run(config, tmp_path, shard="1/2", progress=False)
    expected = eegjax.evaluate(eegjax.fit(running_mean(0.3, "logits"), folds, 20, progress=False))
    assert (metrics["levels"], metrics["events"]) == (expected["levels"], expected["events"])


def test_the_keys_of_the_supervised_learner_are_reported_beside_an_own_one(tiny, tmp_path):
    with pytest.warns(eegjax.DataWarning, match="filter.low, train.learning_rate have no effect"):
        eegjax.run(own_config(tiny, **{"train.learning_rate": 0.1, "filter.low": 1}), tmp_path, progress=False)


@pytest.mark.slow
def test_a_learner_is_swept_and_its_seeds_compile_once(tiny, tmp_path, monkeypatch):
    monkeypatch.undo()
    misses = parallel_steps.cache_info().misses
    config = own_config(tiny, **{"split.folds": 4, "split.group": "record"})
    rows = eegjax.sweep(config, {"learner.decay": [0.01, 0.5]}, tmp_path, seeds=[0, 1], progress=False)
    assert parallel_steps.cache_info().misses == misses + 2
    assert [(row["learner.decay"], row["score"], row["failure"]) for row in rows[::2]] == [
        (0.01, None, None),
        (0.5, None, None),
    ]
    assert "not scored" in (tmp_path / "comparison.csv").read_text()
    assert len(list(tmp_path.glob("*/figures/losses.png"))) == 4


def test_a_run_resumes_with_its_own_table_of_folds(tiny, tmp_path, monkeypatch):
    config = own_config(tiny, **{"learner.predicts": "logits", "eval.events": False})
    eegjax.run(config, tmp_path / "whole", progress=False)
    eegjax.run(config, tmp_path / "run", shard="0/3", progress=False)
    monkeypatch.setattr(
        "eegjax.tasks.schemes._Splitter._k_folds", lambda self, rows, ids, strata: list(ids[[1, 2, 0], None])
    )
    assert [fold.test.subjects[0] for fold in eegjax.split(eegjax.windows(config.data.path, 2), "subject", 3)] == [
        "b",
        "c",
        "a",
    ]
    with pytest.warns(eegjax.DataWarning, match="keeps its windows and folds"):
        eegjax.run(config, tmp_path / "run", progress=False)
    assert (tmp_path / "run/predictions.csv").read_text() == (tmp_path / "whole/predictions.csv").read_text()


@pytest.mark.parametrize("name", ["folds/fold-000.npz", "models/fold-000.npz", "windows.npz"])
def test_a_damaged_file_is_made_again(tiny, tmp_path, name):
    before = eegjax.run(tiny(), tmp_path, progress=False)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:100])
    assert [row["state"] for row in eegjax.status(tmp_path)] == ["missing" if "folds" in name else "done"]
    with pytest.warns(eegjax.DataWarning, match="damaged, so it is made again"):
        assert eegjax.run(tiny(), tmp_path, progress=False) == before
    assert read_arrays(tmp_path / name)[0]["version"] == 4


class WithSections(nn.Module):
    num_classes: int
    head: dict

    @nn.compact
    def __call__(self, x):
        return nn.Dense(self.num_classes)(nn.Dense(self.head["widths"][1])(x.mean(axis=1)))


def test_a_mapping_reaches_the_model_and_comes_back_from_its_file(tiny, tmp_path):
    config = tiny({"model.module": WithSections})
    config.model.head = {"widths": collections.UserDict({1: 5})}
    eegjax.run(config, tmp_path, progress=False)
    assert eegjax.load_detector(tmp_path).module.head == {"widths": {1: 5}}


@pytest.mark.slow
def test_a_sweep_over_functions_has_the_same_names_in_every_process(tiny, tmp_path):
    def grid():
        return {"features.function": [lambda x: x[:, :4], lambda x: x[:, :8]]}

    kept = grid()
    first = eegjax.sweep(tiny({"train.steps": 2}), kept, tmp_path, progress=False)
    assert [row["run"].rpartition(".")[2] for row in first] == ["<lambda>>", "<lambda>> #2"]
    # An earlier release wrote the addresses into sweep.json.
    listed = json.loads((tmp_path / "sweep.json").read_text())
    for point, function in zip(listed["points"], kept["features.function"]):
        point["name"] = f"features.function={function}"
    (tmp_path / "sweep.json").write_text(json.dumps(listed))
    again = eegjax.sweep(tiny({"train.steps": 2}), grid(), tmp_path, progress=False)
    assert [row["workdir"] for row in again] == [row["workdir"] for row in first]


@pytest.mark.slow
@pytest.mark.parametrize(("fs", "seconds"), [(200, 5), (100, 3), (32, 8), (173.61, 1)])
def test_best_adapts_to_short_clips_and_low_rates(tmp_path, fs, seconds, quiet):
    random = np.random.default_rng(0)
    clips = [
        eegjax.Recording(
            random.normal(0, 20 + 60 * (n % 2), (round(fs * seconds) + n % 3, 1)),
            fs,
            ["EEG"],
            name=f"c{n}",
            label="AB"[n % 2],
        )
        for n in range(16)
    ]
    eegjax.write_store(tmp_path / "s.h5", clips)
    metrics = eegjax.run(
        eegjax.load_config("best:smoke", {"data.path": tmp_path / "s.h5"}), tmp_path / "run", progress=False
    )
    assert np.sum(metrics["levels"]["record"]["confusion"]) == 16
    assert metrics["headline"]["mean"] > 80


@pytest.mark.parametrize("name", ["50%jitter", "back\\slash"])
def test_a_workdir_that_slurm_would_read_as_a_pattern_is_refused(tiny, tmp_path, name):
    for launch in (functools.partial(eegjax.run, tiny()), functools.partial(eegjax.sweep, tiny(), {"seed": [0]})):
        with pytest.raises(eegjax.UserError, match="part of a pattern"):
            launch(tmp_path / name, launch="slurm")
    assert not list(tmp_path.iterdir())
