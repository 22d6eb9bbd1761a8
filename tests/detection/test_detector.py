import dataclasses
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import resample_poly

import eegjax
from eegjax import DataWarning, UserError
from eegjax.detection.stream import Stream, Update
from eegjax.detection.windowing import StreamSettings
from eegjax.evaluation.alarms import AlarmRules


@pytest.fixture(scope="module")
def recording(scalp_folder):
    return eegjax.read_recording(scalp_folder / "chb01/chb01_01.edf")


def joined(updates):
    return Update(*map(np.concatenate, zip(*updates)))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_any_chunking_gives_what_numpy_gives_on_the_whole(seed):
    random = np.random.default_rng(seed)
    fs = random.choice([100, 250, 64, 500])
    settings = StreamSettings(100.0, *random.integers(1, 80, 2).tolist(), int(random.integers(1, 5)), AlarmRules(0.5))
    x = random.normal(size=(10 * fs + seed, 1)).astype("f")

    def probability(windows):
        return 0.5 + 0.4 * np.tanh(windows[:, 0] - windows[:, -1] + windows.mean(1))

    stream = Stream(probability, settings, fs=float(fs), available=["a"], wanted=["a"])
    result = joined([*map(stream.push, np.split(x, np.sort(random.integers(0, len(x), 40)))), stream.close()])
    whole = eegjax.preprocessing.resample(x, fs, 100)
    starts = np.arange(0, len(whole) - settings.length + 1, settings.hop)
    raw = probability(whole[starts[:, None] + np.arange(settings.length)])[:, 0]
    assert_allclose(result.times, (starts + settings.length) / 100)
    assert_allclose(result.smoothed, [raw[: i + 1][-settings.smoothing :].mean() for i in range(len(raw))], atol=1e-5)
    assert_array_equal(result.onsets, result.times[np.diff(result.alarms.astype(int), prepend=0) == 1])


@pytest.mark.slow
def test_a_stream_equals_the_file_and_decides_as_soon_as_it_can(scalp_run, scalp_folder, recording):
    detector = eegjax.load_detector(scalp_run)
    found = detector.detect(scalp_folder / "chb01/chb01_01.edf")
    stream = detector.stream(recording.fs, recording.channels)
    updates = [stream.push(second) for second in np.split(recording.signal, 150)]
    assert [update.times.tolist() for update in updates[:6]] == [[], [], [], [4], [], [6]]
    assert_allclose(joined(updates).probabilities, found.probabilities, atol=1e-5)
    assert joined(updates).onsets.tolist() == [event.onset for event in found.events]
    assert any(0 <= event.onset - recording.events[0].onset <= 15 for event in found.events)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_stream_with_dropouts_equals_a_recording_with_gaps(seed, quiet):
    random, names, fs = np.random.default_rng(seed), ["C3-P3", "C4-P4", "ECG"], [64, 250][seed % 2]
    detector = eegjax.load_detector("pretrained")
    detector.threshold = 0
    signal = random.normal(0, 20, (80 * fs, 3))
    gaps = [(20 * fs + seed, 31 * fs), (50 * fs, 50 * fs + 1)]
    found = detector.detect(eegjax.Recording(signal, fs, names, gaps=np.array(gaps) / fs))

    signal[:, 2] = np.nan  # The model does not use this channel.
    for start, stop in gaps:
        signal[start:stop, seed % 2] = [np.nan, np.inf][seed // 2]
    stream = detector.stream(fs, names)
    with pytest.warns(DataWarning, match=f"dropout number 1 at 20.* in {names[seed % 2]}\\."):
        pushed = [stream.push(chunk) for chunk in np.split(signal, np.sort(random.integers(0, len(signal), 9)))]
    pushed.append(stream.close())
    stream = detector.stream(fs, names)
    start, stop = gaps[0]
    skipped = [
        stream.push(signal[:start]),
        stream.skip((stop - start) / fs),
        stream.push(signal[stop:]),
        stream.close(),
    ]
    for result in (joined(pushed), joined(skipped)):
        assert_allclose(result.times, found.times)
        assert_allclose(result.smoothed, found.smoothed, atol=1e-4)
        assert_allclose(result.onsets, [event.onset for event in found.events])
        assert len(result.onsets) == 3


def test_channel_order_and_rate_do_not_matter(scalp_run, recording):
    detector = eegjax.load_detector(scalp_run)
    other = eegjax.Recording(resample_poly(recording.signal[:, ::-1], 2, 1), 512, recording.channels[::-1])
    assert_allclose(detector.detect(other).probabilities, detector.detect(recording).probabilities, atol=0.05)


def test_nothing_is_decided_across_a_gap(scalp_run, recording):
    times = eegjax.load_detector(scalp_run).detect(dataclasses.replace(recording, gaps=[(11, 101)])).times
    assert times[:6].tolist() == [4, 6, 8, 10, 105, 107]


def test_a_recording_raises_no_alarm_while_all_its_channels_are_flat(scalp_run, recording, quiet):
    signal, detector = recording.signal[: 20 * 256].copy(), eegjax.load_detector(scalp_run)
    signal[: 10 * 256] = 12.5
    signal[:, 0] = 0
    detector.threshold = 1e-30
    found = detector.detect(eegjax.Recording(signal, 256, recording.channels))
    assert_array_equal(found.probabilities > 0, found.times >= 12)
    assert [event.onset for event in found.events] == [12]


def test_a_single_channel_model_runs_on_each_channel_or_on_one(bonn_run, recording, quiet):
    detector = eegjax.load_detector(bonn_run / "models/fold-000.npz")
    pair = eegjax.Recording(recording.signal[:5000, :2], 256, recording.channels[:2])
    with pytest.warns(DataWarning, match="unlike the training data .*each of these 2"):
        both = detector.detect(pair)
    each = [detector.detect(pair, channel=label).probabilities for label in pair.channels]
    assert_allclose(both.probabilities, np.max(each, 0), atol=1e-6)


def test_volts_mistaken_for_microvolts_get_a_warning(scalp_run, recording):
    with pytest.warns(DataWarning, match="its sd is"):
        eegjax.load_detector(scalp_run).detect(dataclasses.replace(recording, signal=recording.signal * 1e-6))


def test_bad_input_is_explained(scalp_run, recording):
    detector = eegjax.load_detector(scalp_run)
    for call, message in [
        (lambda: detector.detect(eegjax.Recording(recording.signal[:500], 256, recording.channels)), "too short"),
        (
            lambda: detector.detect(eegjax.Recording(recording.signal[:, :2], 256, recording.channels[:2])),
            "lacks T7-P7",
        ),
        (lambda: detector.stream().skip(-1), "at least 0"),
        (lambda: detector.stream().push(np.zeros((18, 5))), r"shape \(time, 18\).*skip"),
        (lambda: eegjax.load_detector(scalp_run / "metrics.json"), "not written by eegjax"),
        (lambda: eegjax.load_detector(scalp_run / "examples.npz"), "not a trained model"),
    ]:
        with pytest.raises(UserError, match=message):
            call()


@pytest.mark.slow
def test_an_export_runs_without_eegjax(scalp_run, recording, command, tmp_path):
    windows = recording.signal[: 3 * 1024, :18].reshape(3, 1024, 18)
    np.save(tmp_path / "x.npy", windows)
    assert command("export", scalp_run, f"--out={tmp_path / 'model.jax'}")[0] == 0
    script = """
import pathlib, sys, jax, numpy as np
model = jax.export.deserialize(bytearray(pathlib.Path("model.jax").read_bytes()))
np.save("p.npy", model.call(np.load("x.npy")))
assert not {"eegjax", "flax"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert_allclose(np.load(tmp_path / "p.npy"), eegjax.load_detector(scalp_run).predict(windows), atol=1e-5)
