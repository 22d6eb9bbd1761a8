"""The detector uses every electrode, says when and where a seizure was, and says where it could not look."""

import csv
import json
import warnings

import edfio
import numpy as np
import pytest

import eegjax
from eegjax import DataWarning, UserError
from eegjax.data.channels import MONTAGES
from eegjax.data.datasets.simulator import _background
from eegjax.data.montages import _distance, covering_pairs

FS = 128
TEN_TWENTY = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()  # noqa: SIM905
HEADSET = ["AF3", "F7", "F3", "FC5", "T7", "P7", "O1", "O2", "P8", "T8", "FC6", "F4", "F8", "AF4"]
TRANSVERSE = "F7-F3 F3-Fz Fz-F4 F4-F8 T7-C3 C3-Cz Cz-C4 C4-T8 P7-P3 P3-Pz Pz-P4 P4-P8".split()  # noqa: SIM905
FOCAL = [
    (TEN_TWENTY, "T8"),
    (TEN_TWENTY, "C3"),
    (TRANSVERSE, "T7"),
    (HEADSET, "FC5"),
    (["Fp1", "Fp2", "T7", "C3", "C4", "T8", "O1", "O2"], "T8"),
]


def focal_recording(channels, focus, onset=40, duration=30, seconds=100, spread=0.0):
    """Returns SIMULATED EEG with a seizure under one electrode. A neighbour gets the share `spread` of it."""
    random = np.random.default_rng(0)
    names = dict.fromkeys(name for channel in channels for name in channel.split("-"))
    voltages = {name: 15 * _background(random, seconds * FS, FS, slope=1.5, alpha=0.3) for name in names}
    # The rhythm slows from 6 to 3 Hz, and wavers a little as real ones do.
    frequency = np.linspace(6, 3, duration * FS) + 0.4 * np.sin(1.7 * np.arange(duration * FS) / FS)
    phase = 2 * np.pi * np.cumsum(frequency) / FS
    for name, voltage in voltages.items():
        amplitude = 120 * spread ** (_distance(name.upper(), focus) / _distance("C3", "CZ"))
        voltage[onset * FS : (onset + duration) * FS] += amplitude * (np.sin(phase) + 0.4 * np.cos(2 * phase))
    pairs = [channel.partition("-") for channel in channels]
    signal = [voltages[active] - voltages.get(reference, 0) for active, _, reference in pairs]
    return eegjax.Recording(np.stack(signal, axis=1), FS, channels)


def write(recording, path):
    signals = [
        edfio.EdfSignal(x.astype(float), FS, label=label, physical_dimension="uV")
        for x, label in zip(recording.signal.T, recording.channels)
    ]
    edfio.Edf(signals).write(path)
    return path


@pytest.fixture
def detector():
    return eegjax.load_detector("pretrained")


@pytest.mark.parametrize("seed", range(20))
def test_the_pairs_cover_any_set_of_electrodes(seed):
    random = np.random.default_rng(seed)
    sites = random.choice(sorted({*TEN_TWENTY, *HEADSET}), random.integers(1, 20), replace=False).tolist()
    pairs = covering_pairs(sites, MONTAGES["bipolar18"])
    assert {name.upper() for pair in pairs for name in pair.split("-")} == {site.upper() for site in sites}


@pytest.mark.slow
@pytest.mark.parametrize(("channels", "focus"), FOCAL)
def test_a_focal_rhythm_needs_a_field_in_any_montage(detector, channels, focus, quiet):
    (event,) = detector.detect(focal_recording(channels, focus, spread=0.5)).events
    assert 40 < event.onset < 70
    assert not detector.detect(focal_recording(channels, focus)).events


@pytest.mark.slow
@pytest.mark.parametrize(("channels", "focus"), FOCAL)
def test_version_2_finds_and_places_a_focal_seizure_in_any_montage(channels, focus, quiet):
    detector = eegjax.load_detector("pretrained-v2")
    recording = focal_recording(channels, focus)
    found = detector.detect(recording)
    assert found.events
    assert all(40 < event.onset < 70 for event in found.events)
    assert found.estimated_onsets[0] == pytest.approx(40, abs=6)
    assert found.event_channels[0]
    assert all(focus.upper() in pair.upper().split("-") for pair in found.event_channels[0])

    stream = detector.stream(FS, channels)
    streamed = np.concatenate([stream.push(recording.signal).probabilities, stream.close().probabilities])
    assert streamed == pytest.approx(found.probabilities, abs=1e-4)


@pytest.mark.slow
def test_the_released_model_names_the_electrodes_that_it_cannot_use():
    with pytest.warns(DataWarning, match="does not use .*FC5"):
        eegjax.load_detector("pretrained-v1").detect(focal_recording(HEADSET, "FC5"))


@pytest.mark.slow
def test_version_2_finds_a_seizure_of_eight_seconds(quiet):
    detector = eegjax.load_detector("pretrained-v2")
    (event,) = detector.detect(focal_recording(TEN_TWENTY, "T8", duration=8)).events
    assert 40 < event.onset < 52


@pytest.mark.parametrize(("seconds", "gaps"), [(9, []), (100, [(9, 60)])])
def test_a_stretch_too_short_for_an_alarm_is_named(detector, seconds, gaps):
    signal = focal_recording(TRANSVERSE, "T7").signal[: seconds * FS]
    with pytest.warns(DataWarning, match="[Nn]o alarm was possible"):
        found = detector.detect(eegjax.Recording(signal, FS, TRANSVERSE, gaps=gaps))
    assert not found.allowed[found.times < 10].any()


def test_the_outputs_name_the_model_the_channels_and_the_onset(command, tmp_path):
    path = write(focal_recording(TEN_TWENTY, "T8", spread=0.5), tmp_path / "night.edf")
    code, out, _ = command("detect", "pretrained", path, f"--out={tmp_path / 'out'}", "--false_alarms_per_day=12")
    summary = json.loads((tmp_path / "out/night_summary.json").read_text())
    with (tmp_path / "out/night_events.tsv").open() as file:
        (row,) = csv.DictReader(file, delimiter="\t")
    assert code == 0
    assert f"A threshold of {summary['threshold']:.3g} gave" in out
    assert summary["model"] == "pretrained-v3"
    assert summary["events"][0]["estimated_onset"] < float(row["onset"])
    assert {"F8-T8", "T8-P8"} <= set(row["channels"].split(","))
    assert not {"F7-T7", "T7-P7"} & set(row["channels"].split(","))
    assert "pretrained-v3" in (tmp_path / "out/night_review.html").read_text(encoding="utf-8")


def test_a_lower_rate_of_false_alarms_takes_a_higher_threshold(detector, quiet):
    thresholds = []
    for rate in (100, 30, 10):
        detector.false_alarms_per_day = rate
        thresholds.append(detector.threshold)
    assert thresholds[0] < thresholds[1] < thresholds[2]
    released = eegjax.load_detector("pretrained-v1")
    released.false_alarms_per_day = 10
    with pytest.raises(UserError, match="no measured rates"):
        released.detect(focal_recording(TRANSVERSE, "T7"))


@pytest.mark.parametrize("has_summary", [True, False])
def test_a_review_that_rejected_every_event_is_kept(command, tmp_path, has_summary):
    path = write(focal_recording(TRANSVERSE, "T7", spread=0.5), tmp_path / "night.edf")
    words = ("detect", "pretrained", path, f"--out={tmp_path / 'out'}")
    assert command(*words)[0] == 0
    assert command(*words)[0] == 0
    if not has_summary:
        (tmp_path / "out/night_summary.json").unlink()
    events = tmp_path / "out/night_events.tsv"
    review = events.read_text().splitlines()[0] + "\n0.00\t100.00\tbckg\tn/a\tn/a\t1985-01-01 00:00:00\t100.00\n"
    events.write_text(review)
    assert command(*words)[0] == 2
    assert events.read_text() == review


@pytest.mark.parametrize("container", [list, tuple, np.array, iter])
def test_a_stream_takes_lists_empty_chunks_and_any_sequence_of_names(detector, container, quiet):
    recording = focal_recording(TRANSVERSE, "T7", spread=0.5)
    stream = detector.stream(FS, container(TRANSVERSE))
    chunks = [[], recording.signal[:5000].tolist(), np.zeros(0), recording.signal[5000:]]
    onsets = [onset for chunk in chunks for onset in stream.push(chunk).onsets]
    (event,) = detector.detect(recording).events
    assert onsets == [event.onset]


@pytest.mark.slow
@pytest.mark.parametrize(("gain", "message"), [(1e-6, "volts"), (0, "no alarm was possible")])
def test_a_stream_warns_of_what_a_file_warns_of(detector, gain, message):
    signal = gain * focal_recording(TRANSVERSE, "T7").signal
    with warnings.catch_warnings(record=True, action="always") as from_file:
        detector.detect(eegjax.Recording(signal, FS, TRANSVERSE))
    with warnings.catch_warnings(record=True, action="always") as from_stream:
        stream = detector.stream(FS, TRANSVERSE)
        stream.push(signal[: 20 * FS])
        stream.close()
    for caught in (from_file, from_stream):
        assert any(message in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_tuning_takes_one_patient_without_a_name_and_uses_all_electrodes(tmp_path, no_report, quiet):
    nights = [focal_recording(HEADSET, "FC5", onset=30 + night) for night in range(3)]
    eegjax.write_store(
        tmp_path / "s.h5",
        [
            eegjax.Recording(recording.signal, FS, HEADSET, [(30 + night, 30)], name=f"night{night}")
            for night, recording in enumerate(nights)
        ],
    )
    keys = {"data.path": tmp_path / "s.h5", "train.steps": 4, "augment.artefact_share": 0}
    config = eegjax.load_config("detector:tune", keys)
    assert eegjax.run(config, tmp_path / "run")["events"]["pooled"]["detected"] == 2
    tuned = eegjax.load_detector(tmp_path / "run")
    assert set(tuned.channels) == set(eegjax.load_detector("pretrained").detect(nights[0]).channels)
