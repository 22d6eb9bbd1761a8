import dataclasses
import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from eegjax import Event, Recording, UserError, open_store, write_store
from eegjax.data.recording import Source
from eegjax.data.store import Dataset, save_store


def recordings():
    random = np.random.default_rng(0)
    return [
        Recording(random.normal(size=(300 + i, 2)), 100, ["C3", "C4"], [(1, 1)], f"ré/{i}", "Zoë") for i in range(3)
    ]


def test_round_trip_and_plain_hdf5(tmp_path):
    write_store(tmp_path / "a.h5", recordings())
    for stored, original in zip(open_store(tmp_path / "a.h5").records, recordings(), strict=True):
        assert (stored.name, stored.subject, stored.events) == (original.name, "Zoë", (Event(1, 1),))
        assert_array_equal(stored.load().signal, original.signal)
    with h5py.File(tmp_path / "a.h5", locking=False) as file:
        assert_array_equal(file["signal"], np.concatenate([each.signal for each in recordings()]))
    assert [path.name for path in tmp_path.iterdir()] == ["a.h5"]


def test_an_interrupted_store_keeps_finished_records_and_does_not_pass_for_whole(tmp_path):
    reads = []

    def dataset(fail_at):
        def source(index, recording):
            def read(start, stop):
                if index == fail_at:
                    raise KeyboardInterrupt
                reads.append(index)
                return recording.signal[start:stop]

            return dataclasses.replace(Source.of(recording), read=read, stamp="same")

        return Dataset("other", "t", [source(*pair) for pair in enumerate(recordings())])

    with pytest.raises(KeyboardInterrupt):
        save_store(tmp_path / "a.h5", dataset(2))
    for name, message in (("a.h5", "interrupted"), ("a.h5.partial", "unfinished")):
        with pytest.raises(UserError, match=message):
            open_store(tmp_path / name)
    save_store(tmp_path / "a.h5", dataset(None))
    assert reads == [0, 1, 2]
    write_store(tmp_path / "b.h5", recordings())
    assert open_store(tmp_path / "a.h5").fingerprint == open_store(tmp_path / "b.h5").fingerprint


def test_other_content_is_not_overwritten_unasked(tmp_path):
    write_store(tmp_path / "a.h5", recordings())
    write_store(tmp_path / "a.h5", recordings())
    with pytest.raises(UserError, match="holds something else"):
        write_store(tmp_path / "a.h5", recordings()[:2])
    write_store(tmp_path / "a.h5", recordings()[:2], overwrite=True)
    assert len(open_store(tmp_path / "a.h5").records) == 2


def test_newer_foreign_and_cut_files_are_explained(tmp_path):
    write_store(tmp_path / "new.h5", recordings())
    (tmp_path / "cut.h5").write_bytes((tmp_path / "new.h5").read_bytes()[:-100])
    with h5py.File(tmp_path / "new.h5", "r+") as file:
        file.attrs["version"] = 99
    h5py.File(tmp_path / "other.h5", "w").close()
    for name, message in (("new", "Upgrade"), ("other", "not a store"), ("cut", "damaged")):
        with pytest.raises(UserError, match=message):
            open_store(tmp_path / f"{name}.h5")


@pytest.mark.parametrize(
    ("signal", "events", "message"),
    [
        (np.zeros((2, 300)), [], r"\(time, channel\)"),
        (np.zeros((0, 2)), [], "empty"),
        (np.zeros((300, 2)), [(2, 5)], "outside the recording"),
        (np.r_[np.zeros((150, 2)), [[0, np.nan]]], [], "channel b is NaN or infinite at 1.50 s"),
    ],
)
def test_bad_arrays_are_explained(tmp_path, signal, events, message):
    with pytest.raises(UserError, match=message):
        write_store(tmp_path / "a.h5", [Recording(signal, 100, ["a", "b"], events)])


def test_from_a_cropped_mne_raw():
    mne = pytest.importorskip("mne")
    volts = np.random.default_rng(0).normal(0, 5e-5, (3, 1000))
    raw = mne.io.RawArray(volts, mne.create_info(["C3", "ECG", "C4"], 100, ["eeg", "ecg", "eeg"]), verbose=False)
    raw.set_annotations(mne.Annotations([5, 8], [2, 1], ["seizure", "blink"]))
    recording = Recording.from_mne(raw.crop(2))
    assert (recording.channels, recording.events) == (("C3", "C4"), (Event(3, 2),))
    assert_allclose(recording.signal, volts[[0, 2], 200:].T * 1e6, rtol=1e-6)


@pytest.mark.parametrize("when", ["before opening", "after a first read"])
def test_damaged_samples_are_named_and_preparing_again_mends_them(tmp_path, when):
    path = tmp_path / "a.h5"
    write_store(path, recordings())
    records = open_store(path).records
    if when == "after a first read":
        records[1].read(0, 5)
    with path.open("r+b") as file:
        file.seek(path.read_bytes().index(recordings()[1].signal[-4:].tobytes()))
        file.write(bytes(4))
    os.utime(path, ns=(0, 0))
    assert_array_equal(records[0].read(0, 5), recordings()[0].signal[:5])
    with pytest.raises(UserError, match=r"a\.h5 is damaged: the samples of ré/1"):
        records[1].read(0, 5)
    write_store(path, recordings())
    assert_array_equal(open_store(path).records[1].load().signal, recordings()[1].signal)


def test_a_stored_store_of_version_3_is_whole():
    """It was prepared from SIMULATED noise in three dated files, of which the second lacks a channel."""
    store = open_store(Path(__file__).parents[1] / "stored/store-v3/store.h5")
    first, last = store.records
    assert store.channel_types == {"T3": "seeg", "T4": "seeg"}
    assert (first.name, first.start_time, first.clock) == ("a", "2021-03-01 21:00:00", "UTC")
    assert (first.events, first.outside_events) == ((Event(6, 2, "focal"),), ((6, 4), (11, 2)))
    assert (last.start - first.start, last.events, last.load().signal.shape) == (16, (), (128, 2))
