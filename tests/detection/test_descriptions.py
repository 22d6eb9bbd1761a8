"""A model says what it was trained on and what its alarms are for, and an export says what format it is."""

import dataclasses
import json
from pathlib import Path

import mne
import numpy as np
import pytest

import eegjax
from eegjax.detection.descriptions import alarm_label, training_data
from eegjax.detection.trained_model import TrainedModel

STORED = Path(__file__).parent.parent / "stored/v1/models/birjandtalab_mlp.npz"


def with_classes(*classes):
    model = TrainedModel.load(STORED)
    return dataclasses.replace(model, network=dataclasses.replace(model.network, classes=classes, positive=1))


@pytest.mark.parametrize("name", ["seizure", "ictal", "focal", "fnsz", "E", "DE"])
def test_these_classes_are_seizures(name):
    assert alarm_label(with_classes("other", name).network) == "seizure"


@pytest.mark.parametrize("name", ["preictal", "pre-ictal", "Pre_seizure", "artefact", "REM", "CD", "1"])
def test_any_other_class_keeps_its_name(name):
    assert alarm_label(with_classes("other", name).network) == name


def test_forecasts_are_never_given_as_seizures(command, write_edf, tmp_path, quiet):
    with_classes("interictal", "preictal").save(model := tmp_path / "model.npz")
    path = write_edf(tmp_path / "night.edf", fs=64, seconds=20)
    for out in ("found", "found.tsv"):
        code, _, errors = command("detect", model, path, f"--out={tmp_path / out}")
        assert (code, "forecaster" in errors, (tmp_path / out).exists()) == (2, True, False)

    detector = eegjax.load_detector(model)
    detector.threshold = 0
    with pytest.warns(eegjax.DataWarning, match="forecaster"):
        assert list(detector.detect(path).to_mne().description) == ["preictal"]
    with pytest.warns(eegjax.DataWarning, match="forecaster"):
        detector.stream()
    assert "forecaster" in command("export", model, f"--out={tmp_path / 'model.v2'}")[2]
    assert json.loads((tmp_path / "model.v2.json").read_text())["alarm_label"] == "preictal"


def test_the_mean_of_folds_names_the_data_of_all():
    model = TrainedModel.load(STORED)
    folds = [
        dataclasses.replace(model, provenance=dataclasses.replace(model.provenance, data=data))
        for data in ("boston + siena", "boston + bonn")
    ]
    assert training_data(folds) == "boston + siena + bonn"


@pytest.mark.parametrize("name", ["m.onnx", "m.TFLITE", "m.pt", "m.npz", "m.onnx.gz"])
def test_an_export_is_not_named_as_another_format(name, command, tmp_path):
    code, _, errors = command("export", "pretrained", f"--out={tmp_path / name}")
    assert (code, "jax.export" in errors, list(tmp_path.iterdir())) == (2, True, [])


def test_annotations_fall_on_the_events_samples_in_a_cropped_raw(quiet):
    detector = eegjax.load_detector(STORED)
    detector.threshold, fs = 1e-3, round(detector.fs)
    signal = np.random.default_rng(0).normal(0, 20e-6, (2, 60 * fs))
    signal[:, 30 * fs : 40 * fs] = 0  # No alarm is possible here, so there are two events.
    raw = mne.io.RawArray(signal, mne.create_info(["C3", "C4"], fs, "eeg"), verbose=False)
    raw.set_meas_date(1e9).crop(tmin=10)
    found = detector.detect(eegjax.Recording.from_mne(raw))
    raw.set_annotations(found.to_mne())
    assert len(found.events) == 2
    np.testing.assert_allclose(eegjax.Recording.from_mne(raw).events, found.events, atol=1e-5)
    assert len(dataclasses.replace(found, events=()).to_mne()) == 0
