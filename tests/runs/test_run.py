import csv
import errno
import json
import os
import shutil

import filelock
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import eegjax
from eegjax import UserError
from eegjax.config.validation import resolve
from eegjax.detection.export import export_models
from eegjax.detection.loading import load_models
from eegjax.files import read_arrays, write_arrays
from eegjax.progress import Progress
from eegjax.sweeps.points import sweep_points


def predictions(folder):
    with (folder / "predictions.csv").open() as file:
        return list(csv.DictReader(file))


def smoke(small_bonn, **overrides):
    return eegjax.load_config("ullah_p1dcnn:smoke", {"data.path": small_bonn, **overrides})


def test_metrics_follow_from_the_predictions(bonn_run):
    rows, metrics = predictions(bonn_run), json.loads((bonn_run / "metrics.json").read_text())
    assert list(rows[0]) == ["fold", "subject", "record", "start", "label", "predicted", "p_AB", "p_CD", "p_E"]
    assert len({(row["record"], row["start"]) for row in rows}) == len(rows) == 60 * 4
    accuracies = [100 * np.mean([r["label"] == r["predicted"] for r in rows if r["fold"] == fold]) for fold in "01"]
    assert (metrics["headline"]["mean"], metrics["headline"]["sd"]) == pytest.approx(
        (np.mean(accuracies), np.std(accuracies, ddof=1))
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hussein_lstm", "talathi_gru", "abdelhameed_sdcae"])
def test_a_smoke_run_its_detector_and_its_export_agree(name, small_bonn, tmp_path):
    metrics = eegjax.run(eegjax.load_config(f"{name}:smoke", {"data.path": small_bonn, "split.max_folds": 1}), tmp_path)
    figure = {"hussein_lstm": "robustness", "talathi_gru": "early_detection", "abdelhameed_sdcae": "reconstruction"}[
        name
    ]
    assert (tmp_path / f"figures/{figure}.png").exists()
    if name == "talathi_gru":
        curve = metrics["early_detection"]
        assert (len(curve["scores"]), curve["scores"][-1]) == (51, metrics["headline"]["mean"])
        assert curve["seconds"][9] == pytest.approx(4.6, abs=0.01)

    row, detector = predictions(tmp_path)[0], eegjax.load_detector(tmp_path)
    record = next(record for record in eegjax.open_store(small_bonn).records if record.name == row["record"])
    window, expected = record.read(0, detector.window)[None], [[float(row[f"p_{c}"]) for c in detector.classes]]
    assert_allclose(detector.predict(window), expected, atol=1e-4)
    assert detector.detect(record.load()).probabilities[0] == pytest.approx(expected[0][-1], abs=1e-4)
    export_models(load_models(tmp_path), tmp_path / "f.jax")
    assert_allclose(
        jax.export.deserialize(bytearray((tmp_path / "f.jax").read_bytes())).call(window), expected, atol=1e-4
    )


@pytest.mark.slow
def test_noise_at_test_time_is_a_point_of_the_robustness_curve(small_bonn, tmp_path):
    metrics = eegjax.run(
        smoke(small_bonn, **{"eval.robustness": True, "eval.noise": "white", "eval.snr_db": -20}), tmp_path
    )
    white = metrics["robustness"]["scores"]["white"]
    assert metrics["headline"]["mean"] == white[0] < white[-1]


@pytest.mark.slow
def test_the_baselines_are_tested_in_the_noise_too(small_bonn, tmp_path):
    def accuracies(name, **keys):
        config = smoke(small_bonn, **{"eval.baselines": ("svm_spectrum", "knn"), **keys})
        return {key: each["mean"]["accuracy"] for key, each in eegjax.run(config, tmp_path / name)["baselines"].items()}

    clean = accuracies("clean")
    assert accuracies("faint", **{"eval.noise": "white", "eval.snr_db": 150}) == clean
    loud = accuracies("loud", **{"eval.noise": "white", "eval.snr_db": -20})
    assert loud["svm_spectrum"] < clean["svm_spectrum"] - 20
    assert loud["knn"] != clean["knn"]

    # A result of version 2 holds the baselines' predictions on clean windows, so its fold is tested again.
    for path in (tmp_path / "clean/folds").glob("*.npz"):
        metadata, arrays = read_arrays(path)
        write_arrays(tmp_path / "loud/folds" / path.name, {**metadata, "version": 2}, arrays)
    assert accuracies("loud", **{"eval.noise": "white", "eval.snr_db": -20}) == loud


def test_events_and_baselines_on_continuous_recordings(scalp_run):
    metrics = json.loads((scalp_run / "metrics.json").read_text())
    assert metrics["events"]["pooled"]["seizures"] == 9
    assert metrics["events"]["pooled"]["hours"] == pytest.approx(0.5)
    assert metrics["headline"]["resampled_by"] == "subject"
    true_counts = {
        str(np.sum(each["confusion"], 1)) for each in (metrics["levels"]["window"], *metrics["baselines"].values())
    }
    assert len(true_counts) == 1
    assert list(metrics["baselines"]) == ["svm", "knn"]


def test_finished_folds_are_skipped(bonn_run, small_bonn, tmp_path):
    folder = shutil.copytree(bonn_run, tmp_path / "run")
    for name in ("models/fold-001.npz", "folds/fold-001.npz", "predictions.csv"):
        (folder / name).unlink()
    before = (folder / "models/fold-000.npz").stat().st_ino
    eegjax.run(smoke(small_bonn), folder)
    assert predictions(folder) == predictions(bonn_run)
    assert (folder / "models/fold-000.npz").stat().st_ino == before


@pytest.mark.slow
def test_robustness_can_be_added_to_a_finished_run(bonn_run, small_bonn, tmp_path):
    folder = shutil.copytree(bonn_run, tmp_path / "run")
    before = (folder / "models/fold-000.npz").stat().st_ino
    curves = eegjax.run(smoke(small_bonn, **{"eval.robustness": True}), folder)["robustness"]["scores"]
    assert np.shape(list(curves.values())) == (3, 9)
    assert (folder / "models/fold-000.npz").stat().st_ino == before


@pytest.mark.slow
@pytest.mark.parametrize("writes_before_full", [0, 2, 4, 6])
def test_a_full_disk_loses_nothing(bonn_run, small_bonn, tmp_path, monkeypatch, writes_before_full):
    allowed = iter(range(writes_before_full))

    def fsync(_):
        if next(allowed, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", fsync)
        eegjax.run(smoke(small_bonn), tmp_path)
    eegjax.run(smoke(small_bonn), tmp_path)
    assert predictions(tmp_path) == predictions(bonn_run)


def test_a_folder_in_other_use_is_refused(bonn_run, small_bonn, tmp_path):
    before = {file: file.read_bytes() for file in bonn_run.rglob("[!.]*.*")}
    with pytest.raises(UserError, match=r"train\.steps is 200 there and 5 here"):
        eegjax.run(smoke(small_bonn, **{"train.steps": 5}), bonn_run)
    eegjax.write_store(tmp_path / "other.h5", [record.load() for record in eegjax.open_store(small_bonn).records[1:]])
    with pytest.raises(UserError, match=r"the data is SIMULATED Bonn .* there and own recordings"):
        eegjax.run(smoke(tmp_path / "other.h5"), bonn_run)
    with filelock.FileLock(bonn_run / ".lock-0"), pytest.raises(UserError, match="Another run is writing"):
        eegjax.run(smoke(small_bonn), bonn_run)
    with pytest.raises(UserError, match="holds other files"):
        eegjax.run(smoke(small_bonn), tmp_path)
    assert before == {file: file.read_bytes() for file in bonn_run.rglob("[!.]*.*")}


def test_the_p1dcnn_learns_real_bonn(real_data, tmp_path):
    config = eegjax.load_config(
        "ullah_p1dcnn", {"data.path": real_data / "bonn", "train.steps": 2000, "split.max_folds": 2}
    )
    assert eegjax.run(config, tmp_path)["headline"]["mean"] > 90


@pytest.mark.parametrize(
    ("recipe", "overrides", "keys"),
    [("", {}, ["split.scheme"]), (":paper", {"split.test_share": 0.3, "split.folds": 3}, ["split.test_share"])],
)
def test_a_paper_is_not_credited_with_keys_of_another_split_scheme(recipe, overrides, keys):
    differences = resolve(eegjax.load_config(f"talathi_gru{recipe}", overrides)).paper.differences
    assert [text.split()[0] for text in differences if text.startswith("split.")] == keys


def test_the_sweep_of_segments_credits_the_paper_with_100_only_where_its_appendix_does():
    points = sweep_points("hussein_lstm", {}, "segment", {}, Progress())
    claims = {point.name: resolve(point.config).paper.scores.to_dict() for point in points}
    assert [name for name in claims if claims[name]] == ["model.segment=1", "model.segment=2"]
    assert resolve(eegjax.load_config("hussein_lstm")).paper.scores.record.accuracy == 100
