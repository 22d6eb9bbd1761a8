import datetime
import unicodedata

import numpy as np
import openpyxl
import pytest

from eegjax import DataWarning, UserError, read_recording
from eegjax.data.datasets.folder import read_folder
from eegjax.data.labels.marks import annotated, seizures_of
from eegjax.data.labels.vocabulary import Meaning, Vocabulary

pytestmark = pytest.mark.usefixtures("quiet")


def paired(*marks):
    return sorted(seizures_of("x", annotated(marks, Vocabulary()), 1000, "").events)


def seizures(folder, **options):
    return {record.name: list(record.events) for record in read_folder(folder, **options).records}


@pytest.mark.parametrize("text", ["Seizure", "SZ", "sz_foc_ia", "ictal", "fnsz", "focal onset seizure", "Seizure #2"])
def test_texts_that_are_seizures(text):
    assert Vocabulary().meaning(text) == Meaning.SEIZURE


@pytest.mark.parametrize(
    "text",
    [
        *("no seizure", "non-seizure", "Not a seizure", "seizure-free", "seizure: no", "interictal", "post-ictal"),
        *("non-epileptic seizure", "PNES", "seizure?", "possible seizure", "r/o seizure", "seizure button test"),
        *("bckg", "artifact", "eyes closed", "size check", "", "Anfall", "nesz"),
    ],
)
def test_texts_that_are_not(text):
    assert not Vocabulary().meaning(text).is_seizure


@pytest.mark.parametrize("length", [0, 0.004, 1])
@pytest.mark.parametrize(
    ("start", "end"),
    [
        ("seizure onset", "seizure offset"),
        ("SzOnset", "SzEnd"),
        ("Start of seizure", "End of seizure"),
        ("sz on", "sz off"),
        ("Seizure", "seizure stops"),
        ("seizure begins", "END"),
        ("Seizure: start", "Seizure: end"),
    ],
)
def test_markers_pair_however_worded_and_however_short(start, end, length):
    marks = [(10, length, start), (20, 0, "nurse"), (50, length, end), (300, length, start), (301.5, length, end)]
    assert paired(*marks) == paired(*marks[::-1]) == [(10, 40), (300, 1.5)]


@pytest.mark.parametrize(
    ("marks", "message"),
    [
        ([(10, 0, "sz start"), (300, 0, "sz start"), (330, 0, "sz end")], "one seizure or two"),
        ([(10, 0, "sz end")], "no mark starts"),
        ([(10, 0, "sz start")], "no duration or end"),
    ],
)
def test_markers_that_do_not_pair_are_refused(marks, message):
    with pytest.raises(UserError, match=message):
        paired(*marks)


def test_texts_that_were_passed_over_are_listed_and_can_be_named(tmp_path, write_edf, command):
    write_edf(tmp_path / "a.edf", marks=[(5, 10, "Anfall"), (30, 0, "crise début"), (40, 0, "crise fin")])
    with pytest.warns(DataWarning, match="not taken for seizures: 'Anfall'"):
        assert read_recording(tmp_path / "a.edf").events == ()
    code, _, errors = command("prepare", "edf", tmp_path, f"--out={tmp_path / 's.h5'}")
    assert code == 2
    assert "'Anfall' (1)" in errors
    assert "--seizure_labels" in errors
    assert command("prepare", "edf", tmp_path, "--seizure_labels=anfall", f"--out={tmp_path / 's.h5'}")[0] == 0
    out = command("inspect", tmp_path / "s.h5")[1]
    assert "its annotations" in out
    assert "crise fin" in out
    assert seizures(tmp_path, seizure_labels=["anfall", "crise"]) == {"a": [(5, 10), (30, 10)]}


@pytest.mark.parametrize("heading", ["trial_type", "value", "Event", "description", "what", "Kommentar"])
def test_the_kind_is_found_in_any_column(tmp_path, write_edf, heading):
    write_edf(tmp_path / "a.edf")
    rows = "1\t2\tartifact\n10\t20\tseizure\n40\t5\tn/a\n50\t5\tno seizure\n60\t5\tzzz\n"
    (tmp_path / "a_events.tsv").write_text(f"onset\tduration\t{heading}\n{rows}")
    assert seizures(tmp_path) == {"a": [(10, 20)]}


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ("file,onset,offset\na,1,3\na,10,30", [(1, 2), (10, 20)]),
        ("file,onset,offset,is_seizure\na,1,3,0\na,10,30,1", [(10, 20)]),
        ("file,time,event\na,10,seizure start\na,15,blink\na,30,seizure end", [(10, 20)]),
        ("file,start 1,end 1,start 2,end 2\na,1,3,10,30", [(1, 2), (10, 20)]),
        ("file,onset (min),duration (s)\na,0.5,20", [(30, 20)]),
        ("file,start,end\na,23:59:40,00:00:10", [(40, 30)]),
        ("file,start,end\na,2020-01-01 23:59:40,2020-01-02 00:00:10", [(40, 30)]),
        ("file,start (elapsed),end (elapsed)\na,00:00:10,00:00:30", [(10, 20)]),
        ("file,recording start,seizure start,seizure end\na,10:00:00,10:00:10,10:00:30", [(10, 20)]),
    ],
)
def test_layouts_of_tables(tmp_path, write_edf, table, expected):
    write_edf(tmp_path / "a.edf", start=datetime.datetime(2020, 1, 1, 23, 59))
    (tmp_path / "labels.csv").write_text(table)
    assert seizures(tmp_path) == {"a": expected}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("file,start,end\na,00:00:10,00:00:30", r"since the recording's start \(10 s\) or the time of day \(70 s\)"),
        ("file,EEG onset,clinical onset,end\na,10,15,30", "both 'EEG onset' and 'clinical onset'"),
        ("file,onset,offset,duration\na,10,30,5", "disagree"),
        ("file,onset,offset,label,type\na,10,30,seizure,bckg", "'label' says .* and 'type'"),
        ("file,onset (samples),duration\na,10,30", r"give 'onset \(samples\)' in s"),
    ],
)
def test_what_could_mean_two_things_is_refused(tmp_path, write_edf, table, message):
    write_edf(tmp_path / "a.edf", start=datetime.datetime(2020, 1, 1, 23, 59))
    (tmp_path / "labels.csv").write_text(table)
    with pytest.raises(UserError, match=message):
        seizures(tmp_path)


def test_a_workbook_with_time_cells(tmp_path, write_edf):
    write_edf(tmp_path / "007.edf", start=datetime.datetime(2020, 1, 1, 14, 0))
    write_edf(tmp_path / "12.edf")
    book = openpyxl.Workbook()
    book.active.append(["Ward 3"])
    book.active.append(["File", "Patient", "Start", "End", "Type"])
    book.active.append(["007.edf", 1, datetime.time(14, 0, 10), datetime.time(14, 0, 30), "seizure"])
    book.active.append([12, 2, 5, 7.5, "seizure"])
    book.save(tmp_path / "labels.xlsx")
    assert [(each.name, each.subject, each.events) for each in read_folder(tmp_path).records] == [
        ("007", "1", ((10, 20),)),
        ("12", "2", ((5, 2.5),)),
    ]


@pytest.mark.parametrize(
    "spelling",
    [
        "Zoë/night.edf",
        "./Zoë/night",
        "C:\\Users\\me\\eeg\\ZOË\\Night.EDF",
        "/mnt/old/Zoë/night.edf",
        unicodedata.normalize("NFD", "Zoë/night.edf"),
        "file:///data/Zo%C3%AB/night.edf",
    ],
)
def test_a_row_finds_its_file_however_the_path_is_spelt(tmp_path, write_edf, spelling):
    for subject in ("Al", "Zoë"):
        write_edf(tmp_path / subject / "night.edf")
    (tmp_path / "labels.csv").write_text(f"file,onset,offset\n{spelling},10,30", encoding="utf-8")
    assert seizures(tmp_path) == {"Al/night": [], "Zoë/night": [(10, 20)]}


@pytest.mark.parametrize("row", ["p2/night.edf,", "D:\\eeg\\p2\\night.edf,", "night.edf,p2"])
def test_a_row_never_finds_another_patients_file(tmp_path, write_edf, row):
    write_edf(tmp_path / "p1/night.edf")
    write_edf(tmp_path / "p2/day.edf")
    (tmp_path / "labels.csv").write_text(f"file,subject,onset,offset\n{row},10,30")
    with pytest.raises(UserError, match="another folder or subject"):
        seizures(tmp_path)


@pytest.mark.parametrize("seed", range(20))
def test_seizures_come_back_from_any_mixture_of_spans_and_markers(seed):
    random = np.random.default_rng(seed)
    expected = [(100 * place + int(random.integers(20)), int(random.integers(3, 60))) for place in range(8)]
    marks = [(random.uniform(0, 900), random.uniform(0, 9), text) for text in ("blink", "no seizure", "post-ictal")]
    for onset, length in expected:
        as_markers = [(onset, random.choice([0, 1]), "sz onset"), (onset + length, 0, "sz end")]
        marks += as_markers if random.random() < 0.5 else [(onset, length, "seizure")]
    assert paired(*(marks[index] for index in random.permutation(len(marks)))) == expected


@pytest.mark.parametrize(
    ("marks", "message"),
    [
        ([(700, 0, "Seizure"), (720, 0, "T electrographic end")], "unless 'T electrographic end' at 720 s"),
        ([(700, 0, "Seizure"), (720, 0, "back to herself")], "unless 'back to herself'"),
        ([(700, 1, "Seizure"), (720, 0, "Event over")], "unless 'Event over'"),
        ([(10, 0, "sz onset"), (30, 0, "Event over"), (200, 0, "Seizure"), (230, 0, "sz end")], "unless 'Event over'"),
        ([(10, 20, "possible seizure")], "leave open"),
        ([(10, 20, "tonic clonic")], "leave open"),
        ([(10, 20, "mother mentions seizure")], "only a remark"),
    ],
)
def test_a_note_that_may_change_a_label_is_undecided(marks, message):
    with pytest.raises(UserError, match=message):
        paired(*marks)


def test_notes_that_cannot_change_a_label_are_not():
    assert paired((10, 30, "habitual seizure"), (90, 30, "Seizure left arm jerking")) == [(10, 30), (90, 30)]
    assert paired((700, 0, "Seizure"), (720, 0, "eyes closed")) == [(700, 300)]
    assert paired((10, 30, "Seizure with head turning"), (15, 5, "seizure?"), (90, 0, "nurse")) == [(10, 30)]


@pytest.mark.parametrize(
    ("name", "table", "message"),
    [
        ("labels.csv", "file,onset,offset,rater\nsub-1,20,50,A\nsub-1,10,45,B", "rater A marked it, and B did not"),
        ("labels.csv", "file,onset,offset,rater\nsub-1,20,50,A\nsub-1,,,B", "rater A marked it, and B did not"),
        ("labels.csv", "file,onset,offset,type\nsub-1,5,9,GTC\nsub-1,20,50,CPS", "'CPS' at 20 s"),
        ("seizures.csv", "file,onset,offset,type\nsub-1,5,9,seizure\nsub-1,20,50,spasms", "'spasms' at 20 s"),
        ("seizures.csv", "file,onset,offset,confirmed\nsub-1,5,9,no", "'confirmed' says 'no'"),
        ("seizures.csv", "file,onset,offset,comment\nsub-1,5,9,uncertain", "'uncertain' at 5 s"),
        ("seizures.csv", "file;onset (ms);duration\nsub-1;1,500;9", "could be 0.0015 s or 1.5 s"),
        ("sub-1_events.tsv", "onset\tduration\tstim_file\n10\t5\tflash.png", "nothing in its BIDS events file"),
        ("sub-1_events.tsv", "onset\tduration\ttrial_type\n10\t5\tspell", "nothing in its table names a seizure"),
        ("sub-1_events.tsv", "onset\tduration\teventType\n10\t5\tsz\n15\t105\tunreviewed", "was not reviewed"),
        ("sub-1_events.tsv", "onset\tduration\teventType\n0\t120\tunreviewed", "was not reviewed"),
    ],
)
def test_a_row_that_may_change_a_label_is_undecided(tmp_path, write_edf, name, table, message):
    write_edf(tmp_path / "sub-1.edf")
    (tmp_path / name).write_text(table)
    with pytest.raises(UserError, match=message):
        seizures(tmp_path)


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ("file,onset,offset,rater\na,20,50,A\na,20,50,B", [(20, 30)]),
        ("file,onset,offset,type\na,5,9,artifact\na,20,50,focal", [(20, 30)]),
        ("file;onset (ms);duration\na;1.500;9\na;20000,0;5", [(1.5, 9), (20, 5)]),
        ("file;onset;duration\na;70,125;9", [(70.125, 9)]),
        ("file,onset (clock),duration\na,23:59:10,5\na,24:00:20,5", [(10, 5), (80, 5)]),
    ],
)
def test_rows_that_a_rule_accounts_for_are_read(tmp_path, write_edf, table, expected):
    write_edf(tmp_path / "a.edf", start=datetime.datetime(2020, 1, 1, 23, 59))
    (tmp_path / "seizures.csv").write_text(table)
    assert seizures(tmp_path) == {"a": expected}
