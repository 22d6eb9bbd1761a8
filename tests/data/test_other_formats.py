import importlib.util
import struct

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from eegjax import UserError, read_recording
from eegjax.data.datasets.folder import read_folder
from eegjax.data.formats.signal_files import open_recording

FS, LABELS = 100, ("C3", "CZ", "C4")
DIGITS = np.random.default_rng(0).integers(-500, 500, (30 * FS, 3))
STEP = 6399.902 / 65535  # µV, as in Nihon Kohden's files


def raw():
    made = mne.io.RawArray(DIGITS.T * STEP * 1e-6, mne.create_info(LABELS, FS, "eeg"), verbose="error")
    return made.set_annotations(mne.Annotations([10], [8], ["seizure"]))


def exported(name):
    def write(folder):
        mne.export.export_raw(folder / name, raw(), verbose="error")
        return folder / name

    return write


def fif(folder):
    raw().save(folder / "x.fif", verbose="error")
    return folder / "x.fif"


def persyst(folder):
    (folder / "x.dat").write_bytes(DIGITS.astype("<i2").tobytes())
    (folder / "x.lay").write_text(
        f"[FileInfo]\nFile=x.dat\nFileType=Interleaved\nSamplingRate={FS}\nHeaderLength=0\nCalibration={STEP}\n"
        "WaveformCount=3\nDataType=0\n[ChannelMap]\nC3-Ref=1\nCz-Ref=2\nC4-Ref=3\n[Patient]\nFirst=\nLast=\nSex=\n"
        "Hand=\nID=\nBirthDate=01/02/80\nTestDate=01/02/2020\nTestTime=10:00:00\n[Comments]\n10.0,8.0,0,100,Seizure\n"
    )
    return folder / "x.lay"


def nicolet(folder):
    (folder / "x.data").write_bytes(DIGITS.astype("<i2").tobytes())
    (folder / "x.head").write_text(
        f"start_ts=2020-01-02 10:00:00.000\nnum_samples={len(DIGITS)}\nsample_freq={FS}\nconversion_factor={STEP}\n"
        f"num_channels=3\nelec_names=[C3,CZ,C4]\npat_id=1\nadm_id=1\nrec_id=1\nduration_in_sec=30\nsample_bytes=2\n"
    )
    (folder / "x_events.tsv").write_text("onset\tduration\teventType\n10\t8\tsz\n")
    return folder / "x.data"


def nihon_kohden(folder):
    def laid_out(size, fields):
        data = bytearray(size)
        for place, value in fields.items():
            data[place : place + len(value)] = value
        return bytes(data)

    version, block = b"EEG-1100C V01.00", 0x17FE
    header = {0: version, 0x81: version, 0x91: struct.pack("<BI", 1, 0x400), 0x411: struct.pack("<BI", 1, block)}
    header |= {block: b"\1", block + 0x1A: struct.pack("<HI", FS, 300), block + 0x26: b"\3"}
    header |= {block + 0x27 + 10 * place: bytes([code]) for place, code in enumerate((4, 17, 5))}
    samples = np.c_[DIGITS + 32768, np.zeros(len(DIGITS))].astype("<u2").tobytes()
    (folder / "x.EEG").write_bytes(laid_out(block + 0x27 + 30, header) + samples)
    log = {0: version, 0x91: struct.pack("<BI", 1, 0x400), 0x401: version, 0x412: b"\2"}
    log |= {0x414: b"Sz start", 0x414 + 20: b"000010", 0x414 + 45: b"Sz end", 0x414 + 65: b"000018"}
    (folder / "x.LOG").write_bytes(laid_out(0x500, log))
    return folder / "x.EEG"


WRITERS = {
    "BrainVision": exported("x.vhdr"),
    "EEGLAB": exported("x.set"),
    "FIF": fif,
    "Persyst": persyst,
    "Nicolet": nicolet,
    "Nihon Kohden": nihon_kohden,
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_microvolts_and_seizures_in_any_chunk(tmp_path, name):
    path = WRITERS[name](tmp_path)
    recording = read_recording(path)
    assert (recording.channels, recording.fs, recording.events) == (LABELS, FS, ((10, 8),))
    assert_allclose(recording.signal, DIGITS * STEP, atol=0.01)
    assert_allclose(open_recording(path, ["C3-C4"]).read(700, 900)[:, 0], DIGITS[700:900] @ [STEP, 0, -STEP], atol=0.01)
    assert [(record.name, record.events) for record in read_folder(tmp_path).records] == [("x", ((10, 8),))]


@pytest.mark.parametrize("name", WRITERS)
def test_damage_and_a_missing_extra_are_explained(tmp_path, monkeypatch, name):
    path = WRITERS[name](tmp_path)
    (path.with_suffix(".head") if name == "Nicolet" else path).write_bytes(b"nonsense " * 50)
    with pytest.raises(UserError, match=f"cannot be read as {name}"):
        read_recording(path)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(UserError, match=f"is a {name} file, which needs MNE: pip install"):
        read_recording(path)


def pause_in_persyst(path):
    path.write_text(f"{path.read_text()}[SampleTimes]\n0=36000.000\n{5 * FS}=36035.000\n{99 * FS}=50000\n")


def pause_in_brainvision(path):
    markers = path.with_suffix(".vmrk")
    head, _, rest = markers.read_text(encoding="utf-8").partition("\nMk1=")
    segments = f"Mk1=New Segment,,1,1,0,20200102100000000000\nMk2=New Segment,,{5 * FS + 1},1,0,20200102100035000000"
    markers.write_text(f"{head}\n{segments}\nMk3={rest.splitlines()[-1].rpartition('=')[2]}\n", encoding="utf-8")


@pytest.mark.parametrize(("name", "pause"), [("Persyst", pause_in_persyst), ("BrainVision", pause_in_brainvision)])
@pytest.mark.parametrize("table", [None, "file,onset (clock),duration\nx,10:00:40,8", "file,onset,offset\nx,10,18"])
def test_a_pause_is_a_gap_and_labels_stay_on_their_samples(tmp_path, name, pause, table, quiet):
    pause(WRITERS[name](tmp_path))
    if table:
        (tmp_path / "seizures.csv").write_text(table)
    (record,) = read_folder(tmp_path).records
    assert (record.duration, record.gaps, record.events) == (60, ((5, 35),), ((40, 8),))
    assert_allclose(record.read(40 * FS, 48 * FS), DIGITS[10 * FS : 18 * FS] * STEP, atol=0.01)
