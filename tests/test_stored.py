"""Files in each released format keep opening, and mean what they meant.

All of them come from SIMULATED noise. stored/v1 holds a store, a small model of each config, one run folder, and the
probabilities that the models gave when they were written. The folders stored/v2* hold runs of a user's own code,
unfinished runs, the baseline models and pickled classifiers. stored/v3 holds a store with types of seizures, and a run
on it. stored/v3-unfinished holds runs that were stopped, and what each gave undisturbed, as does stored/v3-recipes.
stored/v4 holds a manifest with its recordings, a run on them, and a stopped run of a user's own learner.
Never write these files again: add a folder.
"""

import dataclasses
import json
import pickle
import shutil
from pathlib import Path

import flax.linen as nn
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import eegjax
import eegjax.preprocessing
from eegjax.run_folder import RunFolder

V1 = Path(__file__).parent / "stored/v1"
V2 = V1.with_name("v2")
EXPECTED = json.loads((V1 / "expected.json").read_text())

_SMALL_LSTM = {"model.units": 4, "model.dense": 4, "train.batch_size": 8, "eval.robustness": False}


@pytest.mark.parametrize("name", EXPECTED)
def test_a_stored_model_gives_the_same_probabilities(name):
    windows = eegjax.open_store(V1 / "store.h5").records[0].read(0, 512).reshape(4, 128, 2)
    assert_allclose(eegjax.load_detector(V1 / f"models/{name}.npz").predict(windows)[:, 1], EXPECTED[name], atol=1e-4)


def test_a_stored_store_is_whole():
    store = eegjax.open_store(V1 / "store.h5")
    assert store.fingerprint == json.loads((V1 / "run/config.json").read_text())["data"]["fingerprint"]
    record = store.records[1].load()
    assert (record.name, record.subject, record.fs, record.channels) == ("night1", "s1", 128, ("C3", "C4"))
    assert (record.duration, record.events) == (8, (eegjax.Event(2, 3),))


def test_a_stored_run_reports_and_detects(command, tmp_path):
    folder = shutil.copytree(V1 / "run", tmp_path / "run")
    code, out, _ = command("report", folder)
    score = json.loads((folder / "metrics.json").read_text())["headline"]["mean"]
    assert code == 0
    assert f"by window: {score:.1f}" in out
    assert "SIMULATED" in (folder / "report.html").read_text("utf-8")
    assert eegjax.load_detector(folder).channels == ("C3", "C4")


@pytest.mark.slow
def test_an_unfinished_run_of_version_1_resumes(tmp_path):
    """It has one finished fold, and one at step 20 of 40. predictions.csv is what version 1 gave undisturbed."""
    stored = V1.with_name("v1-unfinished")
    folder, steps = shutil.copytree(stored / "run", tmp_path / "run"), []
    keys = {"data.path": V1 / "store.h5", "window.length": 1, "split.per_subject": False, "model.width": 4}
    keys.update({"train.steps": 40, "train.steps_per_call": 10, "train.clip_norm": 1, "train.weight_decay": 0.1})
    config = eegjax.load_config("birjandtalab_mlp:smoke", {**keys, "train.schedule": "cosine"})
    eegjax.run(config, folder, callback=lambda entry: steps.append((entry["fold"], entry["step"])))
    assert steps == [("fold-001", 30), ("fold-001", 40)]
    ours, theirs = (
        np.loadtxt(each / "predictions.csv", delimiter=",", skiprows=1, usecols=(3, 7)) for each in (folder, stored)
    )
    assert_allclose(ours, theirs, atol=1e-4)


@pytest.mark.slow
def test_an_unfinished_run_keeps_the_defaults_that_it_began_with(tmp_path, no_report):
    stored = V1.with_name("v1-other-defaults")
    folder = shutil.copytree(stored / "run", tmp_path / "run")
    keys = {"data.path": V1 / "store.h5", "window.length": 128, "model.segment": 16}
    with pytest.warns(eegjax.DataWarning, match="defaults that it began with: .*scaling.gain=1"):
        eegjax.run(eegjax.load_config("hussein_lstm:smoke", {**keys, **_SMALL_LSTM}), folder)
    ours, theirs = (
        np.loadtxt(each / "predictions.csv", delimiter=",", skiprows=1, usecols=(3, 7)) for each in (folder, stored)
    )
    assert_allclose(ours, theirs, atol=1e-4)


def test_a_run_of_version_2_loads_its_own_code_and_reports(command, tmp_path):
    folder = shutil.copytree(V2 / "run", tmp_path / "run")
    windows = eegjax.open_store(V1 / "store.h5").records[0].read(0, 512).reshape(4, 128, 2)
    expected = json.loads((V2 / "expected.json").read_text())
    assert_allclose(eegjax.load_detector(folder).predict(windows)[:, 1], expected, atol=1e-4)
    assert command("report", folder)[0] == 0


def test_an_unfinished_run_of_version_2_resumes(tmp_path, no_report):
    folder, steps = shutil.copytree(V2 / "unfinished", tmp_path / "run"), []
    keys = {"data.path": V1 / "store.h5", "window.length": 1, "split.per_subject": False, "model.width": 4}
    config = eegjax.load_config("birjandtalab_mlp:smoke", {**keys, "train.steps": 40, "train.steps_per_call": 10})
    eegjax.run(config, folder, callback=lambda entry: steps.append(entry["step"]))
    ours, theirs = (np.loadtxt(each / "predictions.csv", delimiter=",", skiprows=1, usecols=7) for each in (folder, V2))
    assert steps == [30, 40]
    assert_allclose(ours, theirs, atol=1e-4)


def assert_same_predictions(folder, stored, atol=1e-4):
    ours, theirs = (
        np.loadtxt(each / "predictions.csv", delimiter=",", skiprows=1, usecols=7) for each in (folder, stored)
    )
    assert_allclose(ours, theirs, atol=atol)


def resume(stored, tmp_path, keys):
    """Finishes a stored run whose second fold stopped at step 20 of 40, and compares it with the undisturbed run."""
    folder = shutil.copytree(stored / "run", tmp_path / "run")
    common = {"data.path": V1 / "store.h5", "window.length": 1, "split.per_subject": False, "eval.baselines": ()}
    config = eegjax.load_config("birjandtalab_mlp:smoke", {**common, "train.steps": 40, **keys})
    config.train.steps_per_call = 10
    steps = []
    eegjax.run(config, folder, callback=lambda entry: steps.append(entry["step"]))
    assert steps == [30, 40]
    assert_same_predictions(folder, stored)


@pytest.mark.slow
def test_an_unfinished_run_of_the_users_own_code_resumes(tmp_path, monkeypatch, no_report):
    stored = V1.with_name("v2-own-code")
    monkeypatch.syspath_prepend(shutil.copytree(stored / "project", tmp_path / "project"))
    keys = {"model.module": "own_parts.Net", "loss.function": "own_parts.loss", "augment.function": "own_parts.augment"}
    resume(stored, tmp_path, keys)


@pytest.mark.slow
def test_an_unfinished_cnn_with_optax_and_a_renamed_augmentation_resumes(tmp_path, no_report):
    keys = {"model.module": "eegjax.models.P1DCNN", "features.function": None, "scaling.method": "rms"}
    keys.update({"augment.function": eegjax.preprocessing.other_settings, "augment.artefact_share": 0})
    resume(V1.with_name("v2-cnn"), tmp_path, {**keys, "train.optimizer": "optax.adamw"})


@pytest.mark.slow
@pytest.mark.parametrize("name", ["EEGNet", "ShallowFBCSPNet", "Deep4Net", "EEGConformer", "PieceVote"])
def test_a_stored_baseline_gives_the_same_probabilities(name):
    stored = V1.with_name("v2-models")
    windows = eegjax.open_store(V1 / "store.h5").records[0].read(0, 512).reshape(4, 128, 2)
    expected = json.loads((stored / "expected.json").read_text())[name]
    detector = eegjax.load_detector(stored / f"{name}.npz")
    assert_allclose(detector.predict(windows)[:, 1], expected, atol=1e-4)
    assert_allclose(softmax(detector.apply(windows), -1)[:, 1], expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["by_name", "by_config"])
def test_a_pickled_classifier_predicts_and_fits_again(name):
    stored = V1.with_name("v2-classifier")
    windows = eegjax.open_store(V1 / "store.h5").records[0].read(0, 512).reshape(4, 128, 2)
    expected = json.loads((stored / "expected.json").read_text())[name]
    classifier = pickle.loads((stored / f"{name}.pickle").read_bytes())
    assert isinstance(classifier, eegjax.Classifier)
    assert_allclose(classifier.predict_proba(windows)[:, 1], expected, atol=1e-4)
    x = np.random.default_rng(0).normal(0, 20, (16, 128, 2))
    classifier.fit(x, ["background", "seizure"] * 8)
    assert_allclose(classifier.predict_proba(windows)[:, 1], expected, atol=1e-3)


@pytest.mark.slow
def test_a_released_fine_tuning_run_goes_on_from_the_model_that_it_began_with(recording_of, tmp_path, no_report):
    """The run was stopped before its first checkpoint. predictions.csv is what that release gave undisturbed."""
    stored = V1.with_name("v2-tune")
    folder = shutil.copytree(stored / "run", tmp_path / "run")
    nights = [recording_of(f"night{number}", subject="a") for number in range(3)]
    eegjax.write_store(tmp_path / "s.h5", [dataclasses.replace(night, channels=["C3-P3", "C4-P4"]) for night in nights])
    keys = {"data.path": tmp_path / "s.h5", "train.steps": 4, "train.batch_size": 4, "train.final": False}
    with pytest.warns(eegjax.DataWarning, match="defaults that it began with: .*pretrained-v1"):
        eegjax.run(eegjax.load_config("detector:tune", {**keys, "augment.artefact_share": 0}), folder)
    assert_same_predictions(folder, stored)


@pytest.mark.slow
def test_a_released_autoencoder_run_goes_on_with_its_own_recipe(tmp_path, no_report):
    """The run was stopped before its first checkpoint. predictions.csv is what that release gave undisturbed."""
    stored = V1.with_name("v2-autoencoder")
    folder = shutil.copytree(stored / "run", tmp_path / "run")
    config = eegjax.load_config("abdelhameed_sdcae:smoke", {"data.path": V1 / "store.h5"})
    with pytest.warns(eegjax.DataWarning, match="defaults that it began with: window.length=1"):
        eegjax.run(config, folder)
    # Adam's first steps magnify the rounding of gradients near zero, and today's kernels round differently.
    assert_same_predictions(folder, stored, atol=2e-3)


class ReleasedAutoencoder(nn.Module):
    """It takes the arguments that the autoencoder's config passed in the last release."""

    num_classes: int
    head: str
    decoder: bool

    @nn.compact
    def __call__(self, x, train=False):
        return nn.Dense(self.num_classes)(x.mean(axis=1))


def test_a_users_module_need_not_take_an_argument_that_a_config_has_gained(tmp_path, no_report):
    config = eegjax.load_config("abdelhameed_sdcae:smoke", {"data.path": V1 / "store.h5"})
    config.model.module = ReleasedAutoencoder
    with pytest.warns(eegjax.DataWarning, match="model.standardize has no effect"):
        eegjax.run(config, tmp_path / "run")
    assert (tmp_path / "run/metrics.json").exists()


def test_a_users_function_that_takes_any_argument_gets_the_new_ones(tmp_path, no_report):
    def autoencoder(num_classes, **arguments):
        return ReleasedAutoencoder(num_classes, arguments["head"], decoder=arguments["standardize"])

    config = eegjax.load_config("abdelhameed_sdcae:smoke", {"data.path": V1 / "store.h5"})
    config.model.module = autoencoder
    eegjax.run(config, tmp_path / "run")
    assert (tmp_path / "run/metrics.json").exists()


def test_a_store_with_types_and_its_run_of_version_3_open_whole(command, tmp_path):
    stored = V1.with_name("v3")
    store = eegjax.open_store(stored / "store.h5")
    assert [event.label for event in store.records[0].events] == ["absence", "focal"]
    folder = shutil.copytree(stored / "run", tmp_path / "run")
    detector = eegjax.load_detector(folder)
    assert detector.classes == ("background", "absence", "focal")
    windows = store.records[0].read(0, 768).reshape(12, 64, 2)
    assert_allclose(detector.predict(windows), json.loads((stored / "expected.json").read_text()), atol=1e-4)
    assert command("report", folder)[0] == 0


UNFINISHED = V1.with_name("v3-unfinished")
UNFINISHED_RUNS = json.loads((UNFINISHED / "runs.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("name", UNFINISHED_RUNS)
def test_an_unfinished_run_of_version_3_resumes(name, tmp_path, monkeypatch, no_report, quiet):
    """Its first fold has a model, its second is at step 20 of 40, and its third has not begun."""
    monkeypatch.syspath_prepend(shutil.copytree(UNFINISHED / "project", tmp_path / "project"))
    folder = shutil.copytree(UNFINISHED / name / "run", tmp_path / "run")
    keys = {"data.path": UNFINISHED / "store.h5", "split.folds": 3, "train.steps": 40, "train.steps_per_call": 10}
    config = eegjax.load_config(UNFINISHED_RUNS[name]["config"], {**keys, **UNFINISHED_RUNS[name]["keys"]})
    entries = []
    eegjax.run(config, folder, callback=entries.append)
    steps = {fold: [entry["step"] for entry in entries if entry["fold"] == fold] for fold in ("fold-001", "fold-002")}
    assert steps == {"fold-001": [30, 40], "fold-002": [10, 20, 30, 40]}
    assert_same_predictions(folder, UNFINISHED / name)


def test_pretrained_means_version_2_in_a_run_of_version_3():
    metadata = RunFolder(UNFINISHED / "fine-tuning/run").metadata()
    assert metadata["config"]["train"]["init_from"] == "pretrained-v2"


def test_a_model_of_version_3_keeps_the_notch_that_it_was_trained_with(tmp_path):
    from scipy import signal

    detector = eegjax.load_detector(UNFINISHED / "built-in/run/models/fold-000.npz")
    pipeline = dataclasses.replace(detector._network.pipeline, function=None)
    x = np.random.default_rng(0).normal(0, 20, (1, detector.window, 2))
    # That notch filtered the window and its mirror image as one period of a signal.
    periods = np.tile(np.concatenate([x, x[:, ::-1]], axis=1), (1, 21, 1))
    filtered = signal.filtfilt(*signal.iirnotch(20, 30, detector.fs), periods, axis=1)
    expected = filtered[:, 20 * detector.window : 21 * detector.window]
    assert_allclose(pipeline.features(x), expected, atol=1e-3)
    assert not np.allclose(eegjax.preprocessing.notch(x, detector.fs, 20), expected, atol=1)


RECIPES = V1.with_name("v3-recipes")
RECIPE_KEYS = json.loads((RECIPES / "runs.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("name", RECIPE_KEYS)
def test_a_run_of_a_recipe_that_was_corrected_goes_on_as_it_began(name, tmp_path, no_report):
    stored = RECIPES / name.partition(":")[0]
    folder = shutil.copytree(stored / "run", tmp_path / "run")
    config = eegjax.load_config(name, {"data.path": V1 / "store.h5", **RECIPE_KEYS[name]})
    with pytest.warns(eegjax.DataWarning, match="defaults that it began with"):
        eegjax.run(config, folder)
    assert_same_predictions(folder, stored)


V4 = V1.with_name("v4")


def test_a_manifest_and_its_run_of_version_4_open_whole(command, tmp_path):
    words = ("prepare", "edf", V4 / "eeg", f"--manifest={V4 / 'manifest'}", f"--out={tmp_path / 'store.h5'}")
    assert command(*words)[0] == 0
    store = eegjax.open_store(tmp_path / "store.h5")
    assert store.fingerprint == json.loads((V4 / "run/config.json").read_text())["data"]["fingerprint"]
    folder = shutil.copytree(V4 / "run", tmp_path / "run")
    windows = store.records[0].read(0, 256).reshape(4, 64, 2)
    assert_allclose(
        eegjax.load_detector(folder).predict(windows), json.loads((V4 / "expected.json").read_text()), atol=1e-4
    )
    (folder / "scores.csv").unlink()
    assert command("report", folder)[0] == 0
    assert (folder / "scores.csv").exists()


@pytest.mark.slow
def test_an_unfinished_run_of_a_users_learner_of_version_4_resumes(tmp_path, monkeypatch, no_report):
    monkeypatch.syspath_prepend(shutil.copytree(V4 / "project", tmp_path / "project"))
    folder = shutil.copytree(V4 / "unfinished", tmp_path / "run")
    keys = {"data.path": V1 / "store.h5", **json.loads((V4 / "keys.json").read_text())}
    steps = []
    eegjax.run(eegjax.load_config("baseline:smoke", keys), folder, callback=lambda entry: steps.append(entry["step"]))
    assert set(steps) == {30, 40}
    assert_same_predictions(folder, V4)
