import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import resample_poly

import eegjax
from eegjax.data.datasets.folder import read_folder
from eegjax.data.resampling import read_resampled
from eegjax.preprocessing import resample


@pytest.mark.parametrize(
    "labels",
    [
        ("C3:A2", "P3:A2"),
        ("POL C3", "POL P3"),
        ("EEG C3-REF", "EEG P3-REF"),
        ("c3-m2", "P3-A2"),
        ("C3_Avg", "P3_Avg"),
        ("C3..", "P3.."),
    ],
)
def test_spellings_give_the_same_pair(tmp_path, write_edf, labels):
    path = write_edf(tmp_path / "a.edf", labels)
    both = eegjax.read_recording(path).signal
    assert_allclose(eegjax.read_recording(path, ["C3-P3"]).signal[:, 0], both[:, 0] - both[:, 1], atol=1e-4)


def test_electrodes_against_different_references_give_no_pair(tmp_path, write_edf):
    with pytest.raises(eegjax.UserError, match="lacks C3-C4"):
        eegjax.read_recording(write_edf(tmp_path / "a.edf", ("C3:A2", "C4:A1")), ["C3-C4"])


def test_channels_that_are_no_eeg_stay_out_and_are_named(tmp_path, write_edf):
    others = ("EEG EKG1-REF", "SpO2", "POL $A1", "PHOTIC-REF", "EMG chin", "DC01")
    write_edf(tmp_path / "a.edf", ("C3", *others, "C4"), marks=[(1, 5, "seizure")])
    dataset = read_folder(tmp_path)
    assert dataset.channels == ("C3", "C4")
    assert all(label in " ".join(dataset.notes) for label in others)


@pytest.mark.parametrize("fs", [173.61, 200, 250, 500, 512])
def test_an_offset_does_not_become_ripple(tmp_path, fs):
    signal = np.random.default_rng(0).normal(0, 20, (round(10 * fs), 1)).astype("f")
    assert_allclose(resample(signal + 30_000, fs, 256) - 30_000, resample(signal, fs, 256), atol=0.05)

    first = eegjax.Recording(signal[:, :1], 256, ["a"], name="first")
    shifted = eegjax.Recording(signal + 30_000, fs, ["a"], name="shifted", gaps=[(4, 5)])
    plain = eegjax.Recording(signal, fs, ["a"], name="plain", gaps=[(4, 5)])
    eegjax.write_store(tmp_path / "s.h5", [first, shifted, plain])
    _, one, other = eegjax.open_store(tmp_path / "s.h5").records
    for start, stop in one.stretches():
        assert_allclose(one.read(start, stop) - 30_000, other.read(start, stop), atol=0.05)


@pytest.mark.parametrize("down", [2, 3, 4, 16, 125])
def test_any_stretch_at_a_whole_fraction_of_the_rate_equals_scipys(down):
    random = np.random.default_rng(down)
    signal = random.normal(5, 20, (int(random.integers(60, 90) * down + random.integers(down)), 3)).astype("f")
    expected = resample_poly(signal.astype(float), 1, down, padtype="edge")
    for start, stop in [(0, len(expected)), (7, 8), *np.sort(random.choice(len(expected), (5, 2), replace=False))]:
        found = read_resampled(lambda first, last: signal[first:last], len(signal), 1, down, start, stop)
        assert_allclose(found, expected[start:stop], atol=1e-4)


def test_depth_contacts_are_never_taken_for_scalp_electrodes(tmp_path, write_edf):
    labels = [f"{name}{number}" for name in "AMTP" for number in range(1, 9)]
    path = write_edf(tmp_path / "a.edf", labels, seconds=5)
    contacts = dict(zip(labels, eegjax.read_recording(path).signal.T, strict=True))
    pairs = [("T7", "T8"), ("T3", "T4"), ("M1", "M2"), ("P7", "P8")]
    found = eegjax.read_recording(path, ["-".join(pair) for pair in pairs]).signal
    assert_allclose(found.T, [contacts[first] - contacts[second] for first, second in pairs], atol=1e-4)

    # The types outlive the labels that showed them.
    eegjax.write_store(tmp_path / "s.h5", [eegjax.read_recording(path, ["T3", "T5"])])
    with pytest.raises(eegjax.UserError, match="T7-P7"):
        eegjax.windows(tmp_path / "s.h5", 1, labels=None, channels=["T7-P7"])


def test_stated_references_and_bad_channels_hold_for_every_reader(tmp_path, write_edf):
    path = write_edf(tmp_path / "sub-1/eeg/sub-1_eeg.edf", ("C3", "P3", "C4", "O1", "ECG"), seconds=5)
    rows = "C3\tEEG\tA2\tgood\nP3\tEEG\tA2\tgood\nC4\tEEG\tA1\tgood\nO1\tEEG\tA2\tbad\n"
    path.with_name("sub-1_channels.tsv").write_text(f"name\ttype\treference\tstatus\n{rows}")
    with pytest.warns(eegjax.DataWarning, match=r"O1 \(marked bad\), ECG"):
        assert eegjax.read_recording(path).channels == ("C3", "P3", "C4")
    assert read_folder(tmp_path, need_seizures=False).channels == ("C3", "P3", "C4")
    assert eegjax.read_recording(path, ["C3-P3"]).channels == ("C3-P3",)
    with pytest.raises(eegjax.UserError, match="lacks C3-C4"):
        eegjax.read_recording(path, ["C3-C4"])


def test_no_subject_is_dropped_unasked(tmp_path, write_edf, quiet):
    for subject, labels in {"a": ("L", "X"), "b": ("L", "X"), "c": ("R", "X"), "d": ("L", "R")}.items():
        write_edf(tmp_path / subject / "night.edf", labels, seconds=10, marks=[(1, 5, "seizure")])
    with pytest.raises(eegjax.UserError, match=r"(?s)nothing of c.*nothing of d"):
        read_folder(tmp_path)
    dataset = read_folder(tmp_path, channels="X")
    assert [record.subject for record in dataset.records] == ["a", "b", "c"]
    assert "nothing is left of these subjects: d" in " ".join(dataset.notes)
