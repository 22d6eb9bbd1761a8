"""The context network of pretrained-v3, in files and in streams."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import eegjax
from eegjax.data.montages import neighbour_weights
from eegjax.detection.context import read_windows
from eegjax.models.context_net import _sums

CHANNELS = ["F7-T7", "T7-P7", "F8-T8", "T8-P8"]


def detector_with(look_ahead, **settings):
    detector = eegjax.load_detector("pretrained-v3")
    for name, value in {"look_ahead": look_ahead, **settings}.items():
        setattr(detector, name, value)
    return detector


def noise(seconds, seed=0):
    return np.random.default_rng(seed).normal(0, 20, (seconds * 64, len(CHANNELS))).astype("f")


def probabilities(detector, signal, channels=CHANNELS):
    return detector.detect(eegjax.Recording(signal, 64, channels)).probabilities


def test_a_pair_with_the_same_electrode_cannot_confirm_it_and_a_far_pair_hardly_can():
    of_t7 = neighbour_weights(["F7-T7", "T7-P7", "C3-P3", "T8-P8", "X1-X2"])[1, 0]
    assert of_t7[0] == of_t7[1] == 0
    assert of_t7[2] > of_t7[4] > of_t7[3] > 0


@pytest.mark.parametrize(("skip", "reach"), [(0, 0), (0, 1), (0, 6), (2, 3), (7, 60)])
def test_sums_over_the_past_and_the_future_equal_a_loop(skip, reach):
    x = np.random.default_rng(0).normal(size=(70, 2)).astype("f")
    past, future = _sums(x, skip=skip, reach=reach)
    assert_allclose(past, [x[max(0, row - reach) : max(0, row - skip)].sum(0) for row in range(70)], atol=1e-5)
    assert_allclose(future, [x[row + skip + 1 : row + reach + 1].sum(0) for row in range(70)], atol=1e-5)


@pytest.mark.slow
def test_windows_that_share_their_frames_get_what_version_2_gives_to_each():
    signal = noise(20)
    signal[: 12 * 64, 0] = 0
    windows = np.stack([signal[64 * start :][:512] for start in range(13)])
    old, new = eegjax.load_detector("pretrained-v2"), detector_with(False)
    network = new.models[0].network
    readings = read_windows(network.pipeline, network.weights, signal[None], np.ones((13, 4), bool))
    assert_allclose(expit(readings.logit[:, 0]), old.predict(windows)[:, 1], rtol=1e-3)
    assert_allclose(expit(readings.logit_alone[:, 2]), old.predict(windows[..., 2:3])[:, 1], rtol=1e-3)
    assert_array_equal(new.predict(windows), old.predict(windows))
    assert new.threshold == old.threshold


@pytest.mark.parametrize("look_ahead", [False, True])
def test_a_decision_reads_as_far_ahead_as_the_stream_says(look_ahead, quiet):
    detector, signal = detector_with(look_ahead), noise(200)
    changed = np.concatenate([signal[: 150 * 64], 5 * noise(50, seed=1)])
    found = detector.detect(eegjax.Recording(signal, 64, CHANNELS))
    differs = found.probabilities != probabilities(detector, changed)
    reach = detector.stream(64, CHANNELS).look_ahead_seconds
    assert reach == (80 if look_ahead else 0)
    assert 150 < found.times[differs][0] + reach <= 160
    assert found.times[0] == (4 if look_ahead else 8)


@pytest.mark.slow
@pytest.mark.parametrize(("look_ahead", "hop"), [(False, 1), (True, 1), (False, 0.5), (True, 3)])
def test_a_stream_gives_the_decisions_of_the_file(look_ahead, hop, quiet):
    detector, random = detector_with(look_ahead, hop=hop), np.random.default_rng(0)
    signal = noise(500) * random.uniform(0.3, 3, 50).repeat(640)[:, None]
    signal[5000:7000, 1] = 0
    found, stream = detector.detect(eegjax.Recording(signal, 64, CHANNELS)), detector.stream(64, CHANNELS)
    updates = [*map(stream.push, np.split(signal, np.sort(random.integers(0, len(signal), 40)))), stream.close()]
    assert_allclose(np.concatenate([update.times for update in updates]), found.times)
    assert_allclose(np.concatenate([update.probabilities for update in updates]), found.probabilities, rtol=1e-3)


def test_no_context_reaches_across_a_gap(quiet):
    detector, signal = detector_with(True), noise(120)
    found = detector.detect(eegjax.Recording(signal, 64, CHANNELS, gaps=[(50, 60)]))
    assert_allclose(found.probabilities[found.times > 60], probabilities(detector, signal[60 * 64 :]), rtol=1e-4)


def test_a_model_without_a_context_network_refuses_to_look_ahead(command, write_edf, tmp_path):
    path = write_edf(tmp_path / "night.edf", CHANNELS, fs=64)
    assert command("detect", "pretrained-v2", path, "--look_ahead", f"--out={tmp_path / 'out'}")[0] == 2
    detector = eegjax.load_detector("pretrained-v2")
    detector.look_ahead = True
    with pytest.raises(eegjax.UserError, match="no context network"):
        detector.detect(path)


def test_the_command_looks_ahead_and_says_so(command, write_edf, tmp_path, quiet):
    path = write_edf(tmp_path / "night.edf", CHANNELS, fs=64)
    assert command("detect", "pretrained", path, "--look_ahead", f"--out={tmp_path / 'out'}")[0] == 0
    table = np.loadtxt(tmp_path / "out/night_probabilities.csv", delimiter=",", skiprows=1)
    assert_allclose(table[:, 1], detector_with(True).detect(path).probabilities, atol=1e-6)
    assert json.loads((tmp_path / "out/night_summary.json").read_text())["look_ahead"]


@pytest.mark.slow
@pytest.mark.parametrize("look_ahead", [False, True])
def test_a_rhythm_is_a_seizure_with_a_field_and_none_under_one_electrode(real_data, look_ahead, quiet):
    """The model has trained on both people."""
    detector = detector_with(look_ahead)
    patient = eegjax.read_recording(real_data / "chbmit-excerpt/chb05/chb05_13.edf")
    rhythm = patient.signal[20 * 256 : 45 * 256 : 2, patient.channels.index("F3-C3")]
    adult = eegjax.read_recording(sorted((real_data / "awake-eeg").rglob("adult*.edf"))[0])

    def events_with(weights):
        signal = adult.signal[: 120 * 128].copy()
        for site, weight in weights.items():
            (column,) = (index for index, name in enumerate(adult.channels) if site in name)
            signal[60 * 128 : 85 * 128, column] += weight * rhythm
        return detector.detect(eegjax.Recording(signal, 128, adult.channels)).events

    assert events_with({"C3": 1, "F3": 0.6, "P3": 0.5, "Cz": 0.5, "Fz": 0.3, "Pz": 0.3, "F7": 0.3, "Fp1": 0.2})
    assert not events_with({"C3": 1})


@pytest.mark.parametrize("look_ahead", [False, True])
def test_a_clip_of_ten_seconds_is_judged(real_data, look_ahead, quiet):
    detector = detector_with(look_ahead)
    patient = eegjax.read_recording(real_data / "chbmit-excerpt/chb05/chb05_13.edf")
    for start, num_events in ((30, 1), (patient.duration - 10, 0)):
        clip = patient.signal[round(start * 256) :][: 10 * 256]
        assert len(detector.detect(eegjax.Recording(clip, 256, patient.channels)).events) == num_events


@pytest.mark.parametrize("look_ahead", [False, True])
def test_eight_seconds_of_a_seizure_are_found_within_background(real_data, look_ahead, quiet):
    patient = eegjax.read_recording(real_data / "chbmit-excerpt/chb05/chb05_13.edf")
    before, after = np.split(patient.signal[-60 * 256 :], 2)
    signal = np.concatenate([before, patient.signal[30 * 256 : 38 * 256], after])
    (event,) = detector_with(look_ahead).detect(eegjax.Recording(signal, 256, patient.channels)).events
    assert 28 < event.onset < 42
