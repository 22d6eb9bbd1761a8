import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import eegjax
from eegjax.detection import loading
from eegjax.detection.loading import PRETRAINED_NAMES
from eegjax.files import read_arrays


@pytest.mark.parametrize("name", PRETRAINED_NAMES)
def test_it_is_small_and_names_no_bonn_data_and_no_path(name):
    path = Path(loading.__file__).with_name(f"{name}.npz")
    metadata = json.dumps(read_arrays(path)[0])
    assert path.stat().st_size < 2 * 2**20
    assert "Bonn" not in metadata
    assert '"/' not in metadata


@pytest.mark.slow
def test_channels_are_a_set_in_which_a_flat_one_is_absent():
    detector = eegjax.load_detector("pretrained")
    x = np.random.default_rng(0).normal(0, 30, (4, detector.window, 5)).astype("f")
    padded = np.concatenate([x[..., ::-1] + 1000, np.full_like(x, 7)], -1)
    assert_allclose(detector.apply(padded), detector.apply(x), atol=1e-2)


def test_it_finds_a_seizure_that_it_trained_on_and_is_quiet_before(real_data):
    recording = eegjax.read_recording(real_data / "chbmit-excerpt/chb05/chb05_13.edf")
    detector, (seizure,) = eegjax.load_detector("pretrained"), recording.events
    found = detector.detect(recording).events
    assert found
    assert all(seizure.onset < event.onset < seizure.offset for event in found)
    assert not detector.detect(sorted((real_data / "awake-eeg").rglob("adult*.edf"))[0]).events


@pytest.mark.parametrize("kind", ["noise", "hum", "steps"])
def test_what_is_no_eeg_raises_no_alarm(kind, quiet):
    random, t = np.random.default_rng(0), np.arange(300 * 256)[:, None] / 256
    extra = {"noise": 0, "hum": 300 * np.sin(100 * np.pi * t), "steps": 400 * (t % 7 < 3)}[kind]
    signal = random.normal(0, 20, (len(t), 4)) + extra * random.normal(size=4)
    recording = eegjax.Recording(signal, 256, ["F7-T7", "T7-P7", "F8-T8", "T8-P8"])
    assert not eegjax.load_detector("pretrained").detect(recording).events


@pytest.mark.slow
def test_its_export_takes_any_channels(command, tmp_path):
    x = np.random.default_rng(0).normal(0, 30, (3, 512, 5)).astype("f")
    code, _, errors = command("export", "pretrained", f"--out={tmp_path / 'model.jax'}")
    assert (code, "no context network" in errors) == (0, True)
    # The export runs the network of pretrained-v2, so it must state that model's alarm settings.
    description, alone = json.loads((tmp_path / "model.jax.json").read_text()), eegjax.load_detector("pretrained-v2")
    for setting in ("hop", "smoothing", "threshold", "hysteresis", "least_duration", "merge"):
        assert description[setting] == getattr(alone, setting)
    exported = jax.export.deserialize(bytearray((tmp_path / "model.jax").read_bytes()))
    assert_allclose(exported.call(x), eegjax.load_detector("pretrained").predict(x), atol=1e-4)
