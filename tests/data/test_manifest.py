"""A ward's folder with planted faults: `inspect` names them, the user corrects the tables, and `prepare` obeys."""

import csv
import datetime
import json

import edfio
import numpy as np
import pytest
from numpy.testing import assert_allclose

import eegjax
from eegjax import UserError
from eegjax.data.datasets import catalog
from eegjax.data.datasets.folder import open_folder, read_folder
from eegjax.data.datasets.marked_seizures import MarkedSeizures
from eegjax.data.formats.signal_files import OpenedFile
from eegjax.data.labels.vocabulary import Vocabulary

pytestmark = pytest.mark.usefixtures("quiet")


def noise(day):
    return np.random.default_rng(day).normal(0, 20, (60 * 32, 3))


def write(path, day, labels=("C3", "C4", "Cz"), gains=(1, 1, 1), marks=(), code="X"):
    path.parent.mkdir(parents=True, exist_ok=True)
    signals = [
        edfio.EdfSignal(x * gain, 32, label=label, physical_dimension="uV", physical_range=(-99 * size, 99 * size))
        for x, gain, label in zip(noise(day).T, gains, labels)
        if (size := gain or 1)
    ]
    edfio.Edf(
        signals,
        patient=edfio.Patient(code=code),
        recording=edfio.Recording(startdate=datetime.date(2021, 3, day)),
        annotations=[edfio.EdfAnnotation(*mark) for mark in marks],
    ).write(path)


@pytest.fixture
def ward(tmp_path):
    folder = tmp_path / "ward"
    write(folder / "007/a.edf", 1, marks=[(5, 20, "Seizure"), (40, 0, "eyes closed")], code="MRN-5")
    write(folder / "007/huge.edf", 2, gains=(1000,) * 3)
    write(folder / "Zoë/flat.edf", 3, gains=(1, 1, 0), code="MRN-5")
    write(folder / "Zoë/renamed.edf", 4, labels=("C3", "EEG C4x", "Cz"))
    write(folder / "ben/faint.edf", 5, gains=(0.05,) * 3, marks=[(10, 10, "seizure?")])
    return folder


def rows_of(path):
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def edit(path, first_cell, **cells):
    """Changes the row that begins with `first_cell`, or adds one. Without cells, it deletes the row."""
    rows = rows_of(path)
    key = next(iter(rows[0]))
    row = next((row for row in rows if row[key] == first_cell), None)
    if row is None:
        rows.append(row := {key: first_cell})
    row.update(cells)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]), delimiter="\t")
        writer.writeheader()
        writer.writerows(each for each in rows if cells or each is not row)


@pytest.fixture
def manifest(ward, command):
    """The ward's manifest, with its one undecided row decided."""
    folder = ward.with_name("manifest")
    assert command("inspect", ward, f"--manifest={folder}")[0] == 0
    edit(folder / "seizures.tsv", "ben/faint.edf", use="no")
    return folder


def test_inspect_names_every_fault(ward, command):
    description = json.loads(command("inspect", ward, "--json")[1])
    notes = " ".join(description["notes"])
    assert "huge: the signal looks too large" in notes
    assert "in faint (" in notes
    assert "Cz in flat" in notes
    assert "missing from Zoë/renamed.edf: C4" in notes
    assert "'007' and 'Zoë' may be one person, since their headers name the same patient" in notes
    assert [entry["row"] for entry in description["undecided"]] == ["ben/faint.edf, 'seizure?' at 10 s"]
    assert "flat Cz" in command("inspect", ward)[1]


def test_prepare_stops_writes_the_manifest_and_goes_on_after_one_edit(ward, command, tmp_path):
    store, offered = tmp_path / "s.h5", tmp_path / "s-manifest"
    code, _, errors = command("prepare", "edf", ward, f"--out={store}")
    assert (code, store.exists()) == (2, False)
    assert "'seizure?' at 10 s" in errors
    assert command("prepare", "edf", ward, f"--manifest={offered}", f"--out={store}")[0] == 2

    edit(offered / "seizures.tsv", "ben/faint.edf", use="yes")
    edited = (offered / "seizures.tsv").read_bytes()
    assert command("prepare", "edf", ward, f"--out={store}")[0] == 2
    assert "is not overwritten" in " ".join(command("inspect", ward, f"--manifest={offered}")[1].split())
    assert (offered / "seizures.tsv").read_bytes() == edited
    assert command("prepare", "edf", ward, f"--manifest={offered}", f"--out={store}")[0] == 0
    assert eegjax.open_store(store).records[-1].events == ((10, 10),)


def test_a_run_and_read_recording_refuse_and_detect_warns(ward):
    for read in (lambda: eegjax.windows(ward, 2), lambda: eegjax.read_recording(ward / "ben/faint.edf")):
        with pytest.raises(UserError, match=r"faint\.edf, 'seizure\?' at 10 s"):
            read()
    opened = OpenedFile(ward / "ben/faint.edf")
    with pytest.warns(eegjax.DataWarning, match=r"'seizure\?' at 10 s"):
        assert MarkedSeizures([ward]).of(opened, opened.source()) == ()


def test_every_edit_is_obeyed(ward, manifest):
    edit(manifest / "recordings.tsv", "007/huge.edf", scale="0,001", start="2021-03-01T01:01:00+01:00")
    edit(manifest / "recordings.tsv", "Zoë/flat.edf", subject="'007", bad_channels="Cz", start="")
    edit(manifest / "recordings.tsv", "ben/faint.edf", use="no")
    edit(manifest / "channels.tsv", "EEG C4x", name="C4")
    edit(manifest / "seizures.tsv", "007/a.edf", onset="6,5", duration="3", type="no seizure")
    edit(manifest / "seizures.tsv", "Zoë/renamed.edf", onset="0:00:30", duration="10", use="YES")
    dataset = read_folder(ward, manifest=manifest)
    assert dataset.channels == ("C3", "C4")
    assert [(each.name, each.subject, each.start_time, each.events) for each in dataset.records] == [
        ("a", "007", "2021-03-01 00:00:00", (eegjax.Event(6.5, 3, "no seizure"),)),
        ("huge", "007", "2021-03-01 00:01:00", ()),
        ("flat", "007", None, ()),
        ("renamed", "Zoë", "2021-03-04 00:00:00", ((30, 10),)),
    ]
    for day, record in enumerate(dataset.records, 1):
        assert_allclose(record.load().signal, noise(day)[:, :2], atol=0.01)

    edit(manifest / "channels.tsv", "C3", type="ECG")
    assert read_folder(ward, manifest=manifest).channels == ("C4",)


@pytest.mark.parametrize(("encoding", "separator"), [("utf-16", "\t"), ("cp1252", ";"), ("utf-8-sig", ",")])
def test_tables_read_alike_however_they_are_saved(ward, manifest, encoding, separator):
    def fingerprint():
        return catalog.load_dataset("", str(ward), manifest=str(manifest)).fingerprint

    before = fingerprint()
    for path in manifest.glob("*.tsv"):
        rows = rows_of(path)
        with path.open("w", newline="", encoding=encoding, errors="replace") as file:
            writer = csv.DictWriter(file, list(rows[0])[::-1], delimiter=separator, quoting=csv.QUOTE_ALL)
            writer.writeheader()
            writer.writerows([*rows[::-1], {}])
    assert fingerprint() == before


def test_the_cached_store_follows_the_manifest(ward, manifest):
    def first_sample():
        return catalog.load_dataset("", str(ward), manifest=str(manifest)).records[0].read(0, 1)

    before = first_sample()
    edit(manifest / "recordings.tsv", "007/a.edf", scale="-2")
    assert_allclose(first_sample(), -2 * before)


def test_a_file_that_the_tables_do_not_list_is_named(ward, manifest):
    write(ward / "ben/later.edf", 9)
    with pytest.warns(eegjax.DataWarning, match="does not list them: ben/later.edf"):
        assert len(read_folder(ward, manifest=manifest).records) == 5


def test_a_file_that_could_not_be_read_does_not_pass_for_seizure_free(ward, command, tmp_path):
    (ward / "ben/faint.edf").write_bytes(b"cut short")
    assert command("inspect", ward, f"--manifest={tmp_path / 'm'}")[0] == 0
    edit(tmp_path / "m/recordings.tsv", "ben/faint.edf", use="no")
    assert len(read_folder(ward, manifest=tmp_path / "m").records) == 4
    write(ward / "ben/faint.edf", 5, marks=[(10, 10, "seizure")])
    edit(tmp_path / "m/recordings.tsv", "ben/faint.edf", use="yes")
    with pytest.raises(UserError, match="its seizures were not read"):
        read_folder(ward, manifest=tmp_path / "m")


@pytest.mark.parametrize(
    ("table", "row", "cells", "message"),
    [
        ("recordings", "007/a.edf", {"start": "3/1/21 22:00"}, "line 2: the start '3/1/21 22:00'"),
        ("recordings", "007/a.edf", {"scale": "1,000"}, "line 2: the scale '1,000' could be 1 or 1000"),
        ("seizures", "007/a.edf", {"onset": "1.500", "duration": "2,5"}, "the onset '1.500' could be 1.5 or 1500"),
        ("recordings", "007/a.edf", {"scale": "mV"}, "line 2: the scale 'mV'"),
        ("recordings", "007/a.edf", {"bad_channels": "C5"}, "line 2: 007/a.edf has no channel 'C5'"),
        ("recordings", "007/a.edf", {"use": "maybe"}, "line 2: the use is 'maybe'"),
        ("recordings", "007/a.edf", {"file": "007/b.edf"}, "no recording '007/b.edf'. Did you mean 007/a.edf"),
        ("recordings", "007/a.edf", {"file": "007/huge.edf"}, "line 3 is a second row"),
        ("recordings", "007/a.edf", {}, "recordings.tsv does not list 007/a.edf"),
        ("channels", "C3", {"name": "Cz"}, "one name to C3, Cz"),
        ("channels", "C3", {"type": "egg"}, "line 2: 'egg' is no type"),
        ("seizures", "007/a.edf", {"duration": ""}, "line 2: a seizure needs an onset and a duration"),
        ("seizures", "007/a.edf", {"onset": "5000"}, "line 2: the seizure from 5000 to 5020 s lies outside"),
    ],
)
def test_a_cell_that_cannot_be_obeyed_is_named(ward, manifest, table, row, cells, message):
    edit(manifest / f"{table}.tsv", row, **cells)
    with pytest.raises(UserError, match=message):
        read_folder(ward, manifest=manifest)


def test_edits_that_were_saved_under_another_name_are_not_missed(ward, manifest):
    (manifest / "seizures.xlsx").write_bytes(b"PK")
    with pytest.raises(UserError, match=r"seizures\.xlsx is not read"):
        read_folder(ward, manifest=manifest)


@pytest.mark.parametrize("kind", ["", "focal", "seizure"])
@pytest.mark.parametrize("remark", ["not a seizure", "PNES", "possible seizure", "Rejected", "artefact"])
def test_a_remark_against_a_row_is_never_passed_over(kind, remark, tmp_path):
    write(tmp_path / "a.edf", 1)
    rows = ["file,onset,offset,type,comment", f"a.edf,5,10,{kind},left arm jerks", f"a.edf,30,40,{kind},{remark}"]
    (tmp_path / "seizures.csv").write_text("\n".join(rows))
    first, second = open_folder(tmp_path, Vocabulary()).manifest.seizures
    assert first.use == "yes"
    assert second.use != "yes"


def test_labels_that_are_saved_after_the_manifest_are_named(command, tmp_path):
    write(tmp_path / "eeg/a.edf", 1, marks=[(5, 20, "Seizure")], labels=("EEG C3", "EEG C4", "EEG Cz"))
    write(tmp_path / "eeg/b.edf", 2, labels=("EEG C3", "EEG C4", "EEG Cz"))
    command("inspect", tmp_path / "eeg", f"--manifest={tmp_path / 'tables'}")
    assert "seizure-free" in rows_of(tmp_path / "tables/recordings.tsv")[1]["note"]
    edit(tmp_path / "tables/recordings.tsv", "a.edf", bad_channels="c3")
    assert not any("NOT" in note for note in read_folder(tmp_path / "eeg", manifest=tmp_path / "tables").notes)

    for name in ("b_events.tsv", "a_events (1).tsv"):
        (tmp_path / "eeg" / name).write_text("onset\tduration\teventType\n10\t5\tsz\n")
    dataset = read_folder(tmp_path / "eeg", manifest=tmp_path / "tables")
    assert len(dataset.channels) == 2
    assert any("NOT read" in note and "b_events.tsv" in note for note in dataset.notes)
    assert any("a browser" in note and "a_events (1).tsv" in note for note in dataset.notes)
