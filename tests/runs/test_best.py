"""The recommended config, from its defaults to detecting on other channels."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import roc_auc_score

import eegjax
from eegjax import DataWarning, Recording

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def run(scalp_folder, tmp_path_factory):
    overrides = {"data.path": scalp_folder, "split.max_folds": 1, "train.batch_size": 16, "train.steps": 200}
    return Path(eegjax.run(eegjax.load_config("best:smoke", overrides), tmp_path_factory.mktemp("best"))["workdir"])


@pytest.fixture(scope="module")
def recording(scalp_folder):
    return eegjax.read_recording(scalp_folder / "chb01/chb01_01.edf", "bipolar18")


def test_defaults_follow_the_data_and_overrides_win(small_bonn, scalp_folder):
    def window(overrides):
        config = eegjax.load_config("best", overrides)
        return config.window.length, config.window.unit, config.split.folds

    assert window({}) == window({"data.path": small_bonn, "data.dataset": "chbmit"}) == (1024, "samples", 10)
    assert window({"data.path": scalp_folder}) == window({"data.dataset": "chbmit"}) == (2, "seconds", 5)
    assert window({"window.length": "4", "data.path": scalp_folder, "split.folds": 10}) == (4, "seconds", 10)


def test_it_learns_simulated_seizures(run):
    assert json.loads((run / "metrics.json").read_text())["headline"]["mean"] > 85


def test_order_and_extra_channels_change_nothing(run, recording):
    detector = eegjax.load_detector(run)
    signal = np.column_stack([recording.signal[:, ::-1], 9 * recording.signal[:, 0]])
    other = Recording(signal, 256, [*recording.channels[::-1], "T7-FT9"])
    assert_allclose(detector.detect(other).probabilities, detector.detect(recording).probabilities, atol=1e-5)


def test_missing_channels_are_as_flat_ones_and_unknown_names_as_known_ones(run, recording):
    detector, few = eegjax.load_detector(run), recording.signal[:, :6]
    with pytest.warns(DataWarning, match="trained on 18 channels, and runs on 6"):
        missing = detector.detect(Recording(few, 256, recording.channels[:6]))
    with pytest.warns(DataWarning, match=r"runs on 6 \(FP1-F7, a, b"):
        unknown = detector.detect(Recording(few[:, [0, 0, 1, 2, 3, 4, 5]], 256, ["ECG", "FP1-F7", *"abcde"]))
    with pytest.warns(DataWarning, match="The stream is unlike"):
        stream = detector.stream(256, list("abcdef"))
    streamed = np.concatenate([stream.push(chunk).probabilities for chunk in np.array_split(few, 7)])
    flat = detector.predict(np.pad(few.reshape(-1, 512, 6), ((0, 0), (0, 0), (0, 12))))[:, 1]
    assert_allclose(missing.probabilities[::2], flat, atol=1e-5)
    assert_allclose([unknown.probabilities, streamed], [missing.probabilities] * 2, atol=1e-5)
    (seizure,) = recording.events
    assert roc_auc_score((seizure.onset < missing.times - 1) & (missing.times - 1 < seizure.offset), streamed) > 0.8


def test_its_export_takes_any_number_of_channels(run, recording, command, tmp_path):
    assert command("export", run, f"--out={tmp_path / 'model.jax'}")[0] == 0
    exported = jax.export.deserialize(bytearray((tmp_path / "model.jax").read_bytes()))
    for channels in (1, 6):
        windows = recording.signal[: 64 * 512, :channels].reshape(64, 512, channels)
        assert_allclose(exported.call(windows), eegjax.load_detector(run).predict(windows), atol=1e-4)


def test_it_learns_the_five_sets_of_real_bonn(real_data, tmp_path):
    overrides = {"data.path": real_data / "bonn", "data.classes": "A-B-C-D-E", "train.steps": 600}
    assert (
        eegjax.run(eegjax.load_config("best:smoke", {**overrides, "split.max_folds": 1}), tmp_path)["headline"]["mean"]
        > 85
    )
