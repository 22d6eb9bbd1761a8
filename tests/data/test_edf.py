import edfio
import numpy as np
import pyedflib
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import resample_poly

from eegjax import DataWarning, Event, UserError, read_recording
from eegjax.data.channel_types import labels_of
from eegjax.data.channels import combine, find_derivations
from eegjax.data.formats.signal_files import OpenedFile, open_recording

X = np.random.default_rng(0).normal(0, 50, (1000, 2)).round(1)
# Offsets in the header of a file of two signals.
RECORDS, SECONDS, SIGNALS, UNIT, PHYSICAL_MIN, DIGITAL_MIN, PER_RECORD = 236, 244, 252, 448, 464, 496, 688


def edf_bytes(labels=("C3", "C4"), x=X, unit="uV", scale=1.0, **options):
    signals = [
        edfio.EdfSignal(
            column / scale, 100, label=label, physical_dimension=unit, physical_range=(-400 / scale, 400 / scale)
        )
        for label, column in zip(labels, x.T)
    ]
    return edfio.Edf(signals, **options).to_bytes()


def patched(data, offset, field):
    return data[:offset] + field + data[offset + len(field) :]


@pytest.fixture
def read(tmp_path):
    def read(data, name="a.edf", **options):
        (tmp_path / name).write_bytes(data)
        return read_recording(tmp_path / name, **options)

    return read


CLEAN = edf_bytes()
ORDINARY = {
    "record count -1": patched(CLEAN, RECORDS, b"-1      "),
    "surplus bytes": CLEAN + b"\0" * 256,
    "Latin-1 patient": patched(CLEAN, 8, "Müller".encode("latin-1")),
    "Latin-1 micro": patched(CLEAN, UNIT, b"\xb5V      " * 2),
    "UTF-8 micro": patched(CLEAN, UNIT, "µV     μV     ".encode()),
    "mV": edf_bytes(unit="mV", scale=1e3),
    "V": edf_bytes(unit="V", scale=1e6),
    "half-second records": edf_bytes(data_record_duration=0.5),
    "NUL padding": patched(patched(CLEAN, SECONDS, b"1" + b"\0" * 7), 256, b"C3" + b"\0" * 14),
    "decimal comma": patched(CLEAN, PHYSICAL_MIN, b"-400,0  "),
    "no date": patched(CLEAN, 168, b" " * 16),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("quirk", ORDINARY)
def test_ordinary_quirks_read_as_a_clean_file(read, quirk):
    recording = read(ORDINARY[quirk], "A.EDF")
    assert (recording.fs, recording.channels) == (100, ("C3", "C4"))
    assert_allclose(recording.signal, X, atol=0.02)


@pytest.mark.parametrize(
    ("data", "warning", "samples"),
    [(CLEAN[:-100], "claims 10 data records and holds 9", 900), (edf_bytes(unit=""), "µV is assumed", 1000)],
    ids=["cut", "blank unit"],
)
def test_doubtful_files_read_with_a_warning(read, data, warning, samples):
    with pytest.warns(DataWarning, match=warning):
        assert_allclose(read(data).signal, X[:samples], atol=0.02)


BROKEN = {
    "is empty": b"",
    "not an EDF": b"<html>" * 100,
    "no whole data record": CLEAN[:800],
    "header is not": CLEAN[:500],
    "9999 signals": patched(CLEAN, SIGNALS, b"9999"),
    "GiB": patched(patched(CLEAN, RECORDS, b"99999999"), PER_RECORD, b"99999   "),
    "record duration is 'abc'": patched(CLEAN, SECONDS, b"abc"),
    "limit of 100000 Hz": patched(CLEAN, SECONDS, b"0.000001"),
    "days": patched(CLEAN, SECONDS, b"99999999"),
}


@pytest.mark.parametrize("message", BROKEN)
def test_broken_files_are_explained(read, message):
    with pytest.raises(UserError, match=f"a.edf.*{message}"):
        read(BROKEN[message])


@pytest.mark.filterwarnings("error")
def test_only_the_channels_used_are_judged(read):
    data = patched(CLEAN, DIGITAL_MIN + 8, b"32767   ")
    assert_allclose(read(data, channels=["C3"]).signal, X[:, :1], atol=0.02)
    with pytest.raises(UserError, match="range for C4"):
        read(data, channels=["C3-C4"])


def test_mixed_rates_and_any_stretch_equal_scipy(tmp_path):
    signals = [
        edfio.EdfSignal(x, fs, label=str(fs), physical_dimension="uV") for x, fs in ((X[:, 0], 100), (X[:400, 1], 40))
    ]
    edfio.Edf(signals).write(tmp_path / "a.edf")
    with pytest.warns(DataWarning, match="mixes rates"):
        whole = read_recording(tmp_path / "a.edf").signal
    assert_allclose(whole[:, 1], resample_poly(X[:400, 1], 5, 2, padtype="edge"), atol=0.02)
    assert read_recording(tmp_path / "a.edf", ["40"]).fs == 40
    source, expected = open_recording(tmp_path / "a.edf", fs=256), resample_poly(whole, 64, 25, padtype="edge")
    for start, stop in np.sort(np.random.default_rng(0).choice(2561, (20, 2), replace=False)):
        # SciPy's phases differ in gain by a few parts in 10,000.
        assert_allclose(source.read(start, stop), expected[start:stop], atol=0.05)
        assert_allclose(source.read(start, stop), source.read(0, 2560)[start:stop], atol=1e-4)


def test_gaps_keep_their_time(read):
    data = edf_bytes(annotations=[edfio.EdfAnnotation(0.5, 1, "seizure")]).replace(b"EDF+C", b"EDF+D")
    for second in (9, 8, 7, 6):
        data = data.replace(f"+{second}\x14\x14\0\0".encode(), f"+{second + 20}\x14\x14\0".encode())
    with pytest.warns(DataWarning, match="1 gap, the first at 6 s"):
        recording = read(data)
    assert (recording.duration, recording.gaps, recording.events) == (30, ((6, 26),), (Event(0.5, 1),))
    assert_allclose(recording.signal, np.concatenate([X[:600], np.zeros((2000, 2)), X[600:]]), atol=0.02)


def test_seizures_from_annotations(read):
    notes = [
        (1, 1, "Seizure é"),
        (2.5, 1, "post-ictal"),
        (4, None, "SZ onset"),
        (6, None, "sz end"),
        (8, 1, "no seizure"),
    ]
    data = edf_bytes(annotations=[edfio.EdfAnnotation(*note) for note in notes])
    assert read(data.replace("é".encode(), b"\xe9 ")).events == (Event(1, 1), Event(4, 2))


@pytest.mark.parametrize(
    ("available", "wanted", "expected"),
    [
        (["EEG Fp1-REF", "EEG T3-REF"], "fp1-T7", [1, -1]),
        (["Fp1-Avg", "F7-Avg"], "EEG FP1-LE", [1, 0]),
        (["T7-P7", "T7-P7"], "P7-T7", [-1, 0]),
        (["P3", "01"], "P3-O1", [1, -1]),
        (["F7-CS2", "FP1-CS2"], "FP1-F7", [-1, 1]),
        (["FP1-F7", "F7-T3"], "FP1-T7", [1, 1]),
        (["-", "T8-P8-0"], "T4-T6", [0, 1]),
        (["FP1-REF", "F7-LE"], "FP1-F7", None),
        (["FP1-F7", "F7-T7"], "FP1", None),
    ],
)
def test_channels_by_label(available, wanted, expected):
    recipes = find_derivations(available, [wanted])
    assert (recipes[0] and combine(np.eye(2), recipes)[:, 0].tolist()) == expected


def test_other_peoples_files_equal_pyedflib(real_data, quiet):
    files = sorted((real_data / "edf-formats").rglob("*.[eb]df"))
    assert len(files) == 15
    for path in files:
        if "Hypnogram" in path.name:
            with pytest.raises(UserError, match="no signal"):
                read_recording(path)
            continue
        with pyedflib.EdfReader(str(path)) as reader:
            labels = tuple(label for label in reader.getSignalLabels() if label != "EDF Annotations")
            assert labels_of(OpenedFile(path).channels) == labels
            for index, label in enumerate(labels):
                recording = read_recording(path, [label])
                expected = reader.readSignal(index) * {"mV": 1e3, "V": 1e6}.get(reader.getPhysicalDimension(index), 1)
                assert recording.fs == pytest.approx(reader.getSampleFrequency(index))
                assert_allclose(recording.signal[:, 0], expected, rtol=1e-6, atol=1e-6)


def test_szcores_referential_file_gives_the_bipolar_montage(real_data, quiet):
    path = real_data / "edf-formats/szcore/unipolar.edf"
    referential = read_recording(path, ["F7", "T3"]).signal
    assert_array_equal(read_recording(path, "bipolar18").signal[:, 1], referential[:, 0] - referential[:, 1])


@pytest.mark.parametrize("change", ["replaced", "cut", "deleted"])
def test_a_file_that_changes_while_it_is_read_is_named(tmp_path, change):
    path = tmp_path / "a.edf"
    path.write_bytes(CLEAN)
    source = open_recording(path)
    assert_allclose(source.read(0, 10), X[:10], atol=0.02)
    if change == "replaced":
        (tmp_path / "new").write_bytes(edf_bytes(("C4", "C3")))
        (tmp_path / "new").replace(path)
    elif change == "cut":
        path.write_bytes(CLEAN[:-400])
    else:
        path.unlink()
    with pytest.raises(UserError, match=f"a.edf {'vanished' if change == 'deleted' else 'changed'} while"):
        source.read(0, 10)


def test_an_annotation_of_single_channels_counts_once(read):
    notes = [edfio.EdfAnnotation(1, 5, f"fnsz@@{label}") for label in ("C3", "C4")]
    assert [(*event, event.label) for event in read(edf_bytes(annotations=notes)).events] == [(1, 5, "fnsz")]
