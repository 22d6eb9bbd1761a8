import datetime
import json
import shutil

import mne
import mne_bids
import numpy as np
import pytest
from numpy.testing import assert_allclose

import eegjax
from eegjax.data.datasets.folder import read_folder

pytestmark = pytest.mark.usefixtures("quiet")
VOLTS = np.random.default_rng(0).normal(0, 2e-5, (5, 3000))


@pytest.fixture(params=["BrainVision", "EDF"])
def tree(tmp_path, request):
    """By mne-bids. O1 is an EOG channel by its type alone, and P3 is bad."""
    for subject in ("01", "02"):
        info = mne.create_info(["C3", "C4", "P3", "O1", "Cz"], 100, ["eeg", "eeg", "eeg", "eog", "eeg"])
        raw = mne.io.RawArray(VOLTS, info, verbose="error").set_meas_date(0)
        raw.info["bads"] = ["P3"]
        raw.set_annotations(mne.Annotations([2, 10], [1, 8], ["stimulus", "seizure"]))
        path = mne_bids.BIDSPath(subject=subject, session="1", task="rest", datatype="eeg", root=tmp_path / "bids")
        mne_bids.write_raw_bids(raw, path, allow_preload=True, format=request.param, verbose="error")
    return tmp_path / "bids"


def listing(folder):
    return [(record.subject, record.channels, record.events) for record in read_folder(folder).records]


EXPECTED = [(subject, ("C3", "C4", "Cz"), ((10, 8),)) for subject in ("sub-01", "sub-02")]


def test_types_bad_channels_and_events(tree):
    dataset = read_folder(tree)
    assert listing(tree) == EXPECTED
    assert_allclose(dataset.records[0].load().signal, VOLTS[[0, 1, 4]].T * 1e6, atol=0.01)
    assert all(text in " ".join(dataset.notes) for text in ("marked bad: P3", "of type EOG: O1", "'stimulus' (2)"))


def test_only_raw_eeg_is_read(tree, write_edf):
    shutil.copytree(tree / "sub-01", tree / "derivatives/clean/sub-01")
    for name in ("sourcedata/old.edf", "sub-01/ses-1/emg/sub-01_emg.edf", "sub-01/ses-1/eeg/sub-01_physio.edf"):
        write_edf(tree / name)
    assert listing(tree) == EXPECTED
    assert all(text in " ".join(read_folder(tree).notes) for text in ("derivatives/", "sourcedata/", "sub-01_physio"))


def test_sidecars_are_inherited_and_the_lowest_wins(tree):
    for file in sorted(tree.rglob("*_channels.tsv")):
        file.replace(tree / "task-rest_channels.tsv")
    (tree / "task-other_channels.tsv").write_text("name\ttype\nC3\tECG\n")
    for file in (*tree.glob("sub-01/**/*_events.tsv"), *tree.rglob("*_events.json")):
        file.unlink()
    (tree / "task-rest_events.tsv").write_text("onset\tduration\tvalue\n1\t3\t7\n20\t4\t9\n")
    (tree / "task-rest_events.json").write_text(json.dumps({"value": {"Levels": {"7": "blink", "9": "seizure"}}}))
    assert listing(tree) == [(*EXPECTED[0][:2], ((20, 4),)), EXPECTED[1]]


def test_links_are_followed_and_a_missing_target_is_named(tree):
    annex = tree / ".git/annex"
    annex.mkdir(parents=True)
    for number, file in enumerate(sorted([*tree.rglob("*_eeg.e*"), *tree.rglob("*_eeg.v*")])):
        file.rename(annex / f"MD5E-{number}{file.suffix}")
        file.symlink_to(annex / f"MD5E-{number}{file.suffix}")
    assert listing(tree) == EXPECTED
    target = next(tree.glob("sub-02/**/*_eeg.e*")).readlink()
    target.unlink()
    dataset = read_folder(tree)
    assert len(dataset.records) == 1
    assert target.name in " ".join(dataset.notes)


def test_sessions_keep_their_order_whatever_their_dates(tmp_path, write_edf, tiny, no_report):
    for session, year in (("2", 1999), ("9", 1985), ("10", 1990)):
        path = tmp_path / f"bids/sub-1/ses-{session}/eeg/sub-1_ses-{session}_eeg.edf"
        write_edf(path, marks=[(20, 20, "seizure")], start=datetime.datetime(year, 1, 1))
    keys = {"data.path": tmp_path / "bids", "split.scheme": "chronological", "split.per_subject": True}
    folds = eegjax.folds(tiny({**keys, "split.first_hours": 0, "split.step_hours": 0, "split.max_folds": None}))
    assert [sorted(set(fold.test.records)) for fold in folds] == [["sub-1_ses-9_eeg"], ["sub-1_ses-10_eeg"]]
