import os

import edfio
import numpy as np
import pytest

from eegjax import UserError
from eegjax.data.datasets.folder import read_folder


def write(path, labels=("C3", "C4"), fs=100, annotations=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    x = np.random.default_rng(0).normal(size=20 * fs)
    signals = [edfio.EdfSignal(x, fs, label=label, physical_dimension="uV") for label in labels]
    edfio.Edf(signals, annotations=annotations).write(path)


def listing(dataset):
    return [(record.name, record.subject, list(record.events)) for record in dataset.records]


def test_bids_events_and_annotations(tmp_path):
    write(tmp_path / "sub-01/eeg/sub-01_run-0_eeg.edf")
    (tmp_path / "sub-01/eeg/sub-01_run-0_events.tsv").write_text("onset\tduration\teventType\n2\t3\tsz_foc_ia\n")
    write(tmp_path / "anna/night.EDF", ("EEG C4-REF", "EEG C3-REF", "ECG"), 200, [edfio.EdfAnnotation(5, 4, "Seizure")])
    write(tmp_path / "anna/day.edf", ("C3", "C4", "O1"))
    dataset = read_folder(tmp_path)
    assert listing(dataset) == [
        ("day", "anna", []),
        ("night", "anna", [(5, 4)]),
        ("sub-01_run-0_eeg", "sub-01", [(2, 3)]),
    ]
    assert (dataset.channels, dataset.fs) == (("C3", "C4"), 100)
    assert [note.rpartition(": ")[2] for note in dataset.notes] == ["ECG.", "O1.", "anna.", "day.", "night."]


def test_a_table_with_windows_paths_and_repeated_names(tmp_path):
    for name in ("a/1.edf", "b/1.edf", "b/2.edf"):
        write(tmp_path / name)
    (tmp_path / "seizures.csv").write_text("file,subject,onset,duration\nD:\\eeg\\a\\1.EDF,A,1,2\nb/1,B,3,4\n")
    dataset = read_folder(tmp_path)
    assert listing(dataset) == [("a/1", "A", [(1, 2)]), ("b/1", "B", [(3, 4)]), ("2", "B", [])]
    assert dataset.notes[0].endswith("taken as seizure-free: 2.")


def test_a_file_without_a_wanted_channel_is_listed_with_its_seizures(tmp_path):
    write(tmp_path / "a.edf")
    write(tmp_path / "b.edf", ("C3",))
    (tmp_path / "labels.csv").write_text("file,onset,offset\na,1,2\nb,3,9\n")
    assert read_folder(tmp_path, channels=["C3-C4"]).notes == [
        "b is left out: it lacks C3-C4. It holds 1 seizure (3–9 s)."
    ]


def test_text_recordings(tmp_path):
    (tmp_path / "a.csv").write_text("C3\n" + "1\n2\n" * 500)
    (tmp_path / "labels.csv").write_text("file,onset,offset\na.csv,1,2\n")
    assert listing(read_folder(tmp_path, fs=100)) == [("a", None, [(1, 1)])]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("nihgt.edf,A,1,2", "line 2: 'nihgt.edf' is not in .* Did you mean night"),
        ("night.edf,A,15,30", "night.edf, .* line 2: the seizure from 15 to 30 s lies outside"),
        ("night.edf,A,1,2\nnight.edf,B,4,5", "more than one subject"),
        ("", "No seizure is marked"),
    ],
)
def test_wrong_labels_are_named(tmp_path, rows, message):
    write(tmp_path / "night.edf")
    (tmp_path / "seizures.csv").write_text(f"file,subject,onset,offset\n{rows}\n")
    with pytest.raises(UserError, match=message):
        read_folder(tmp_path)


def test_a_row_for_one_subject_leaves_the_others_their_folders(tmp_path):
    for name in ("p1_2025/night.edf", "p1_2025/day/nap.edf", "p2/night.edf"):
        write(tmp_path / name)
    (tmp_path / "seizures.csv").write_text("file,subject,onset,offset\np1_2025/night.edf,p1,2,5\n")
    assert [record.subject for record in read_folder(tmp_path).records] == ["p1", "p1", "p2"]


def test_the_listings_of_a_folder_do_not_grow_with_its_files(tmp_path, monkeypatch):
    def count_listings(num_files):
        for number in range(num_files):
            write(tmp_path / f"sub-{number}_eeg.edf", annotations=[edfio.EdfAnnotation(5, 4, "Seizure")])
        listed = []
        scandir, listdir = os.scandir, os.listdir
        with monkeypatch.context() as patch:
            patch.setattr(os, "scandir", lambda path: listed.append(path) or scandir(path))
            patch.setattr(os, "listdir", lambda path: listed.append(path) or listdir(path))
            read_folder(tmp_path)
        return len(listed)

    assert 0 < count_listings(2) == count_listings(12)
