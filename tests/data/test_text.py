import numpy as np
import pytest
from numpy.testing import assert_allclose

from eegjax import DataWarning, Event, UserError, read_recording
from eegjax.data.labels.tables import labels_from, read_table
from eegjax.data.labels.vocabulary import Vocabulary

SIGNAL = "C3,C4\n1.5,-2\n3,4.25\n"
TABLE = "file,subject,onset,offset\na.edf,Zoë,70,110.5\nb.edf,Al,,\n"


def seizures_by_row(path, **options):
    table = read_table(path, Vocabulary(), **options)
    return [(row.file, row.subject, labels_from(table, [row], 3600, None).events) for row in table.rows]


def saved_forms(text):
    semicolons = text.replace(",", ";").replace(".5", ",5").replace(".25", ",25")
    return {
        "plain": text.encode(),
        "BOM and CRLF": text.replace("\n", "\r\n").encode("utf-8-sig"),
        "CR": text.replace("\n", "\r").encode(),
        "UTF-16": text.replace(",", "\t").encode("utf-16"),
        "UTF-16 without a mark": text.encode("utf-16-be"),
        "code page": text.encode("cp1252"),
        "semicolons": f"sep=;\n{semicolons}".encode(),
        "title and blank rows": ("Export of 2020\n\n" + text.replace("\n", "\n\n") + ",,,\n").encode(),
        "spaces": text.replace(",", " , ").encode(),
        "quoted": "\n".join('"' + line.replace(",", '","') + '"' for line in text.split()).encode(),
        "trailing separator": text.replace("\n", ",\n").encode(),
    }


@pytest.mark.parametrize("form", saved_forms(SIGNAL))
def test_signals_read_alike(tmp_path, form):
    (tmp_path / "x.csv").write_bytes(saved_forms(SIGNAL)[form])
    recording = read_recording(tmp_path / "x.csv", fs=100)
    assert (recording.channels, recording.signal.tolist()) == (("C3", "C4"), [[1.5, -2], [3, 4.25]])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Time (s),C3 (mV)\n0,0.001\n0.01,0.002\n", [[1], [2]]),
        ("time,C3\ns,mV\n0,0.001\n0.01,0.002\n", [[1], [2]]),
        (",C3\n0,5\n1,6\n", [[5], [6]]),
        ("timestamp,C3\n2020-01-01 10:00:00.00,5\n2020-01-01 10:00:00.01,6\n", [[5], [6]]),
        ("  1.0   2.0\n  3e1   4\n", [[1, 2], [30, 4]]),
        ("EEG\n1,5\n2,5\n", [[1.5], [2.5]]),
        ("1,5\n2\n", [[1.5], [2]]),
        ("rate,256\ntime,C3\n-,-\n0,5\n", [[5]]),
        ("time,C3,C4\n(s),(mV),(counts)\n0,0.001,2\n", [[1, 2]]),
        ("C3;C4;C5\n1.000,5;1\xa0000,5;1,000.5\n", [[1000.5] * 3]),
        ("C3,C4,note\n1,2,eyes open\n3,4,\n", [[1, 2], [3, 4]]),
    ],
)
def test_signal_layouts(tmp_path, text, expected, quiet):
    (tmp_path / "x.txt").write_text(text, encoding="utf-8")
    assert_allclose(read_recording(tmp_path / "x.txt", fs=100).signal, np.array(expected), rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no row of numbers"),
        ("a,b\n1,2\n3,\n", "line 3: a value is missing"),
        ("a,b\n1,x\n3,4\n", "line 2: 'x' is not a number"),
        ("a,b\n#DIV/0!,2\n3,4\n", "line 2: '#DIV/0!' is not a number"),
        ("a,b\n1,2\n#N/A,4\n5,6\n", "line 3: '#N/A' is not a number"),
        ("a,b\n1,2\n3,4,5\n", "line 3 has more"),
        ("a,b\n1,2\n3,NaN\n", "sample 2 is NaN"),
        ("1,5\n2,5\n", "decimal comma"),
        ("a,b\n(1.5),(2.5)\n3,4\n", r"line 2: '\(1.5\)' is not a number"),
        ("a,b\n" + "1,2\n" * 1500 + "3,x\n", "line 1502: 'x' is not a number"),
    ],
)
def test_bad_signals_are_explained(tmp_path, text, message):
    (tmp_path / "x.csv").write_text(text)
    with pytest.raises(UserError, match=message):
        read_recording(tmp_path / "x.csv", fs=100)


def test_text_needs_a_rate_unless_it_is_bonn(tmp_path):
    for name in ("Z001.txt", "mine.txt"):
        (tmp_path / name).write_text("1\n2\n")
    assert read_recording(tmp_path / "Z001.txt").fs == 173.61
    with pytest.raises(UserError, match="sampling rate"):
        read_recording(tmp_path / "mine.txt")


@pytest.mark.parametrize(
    "data",
    [
        *saved_forms(TABLE).values(),
        "Patient ID\tFILE NAME\tStart (s)\tDuration\nZoë\ta.edf\t0:01:10\t00:40,5\nAl\tb.edf\tn/a\tn/a\n".encode(),
        "file,subject,onset_ms,offset [ms],label\na.edf,Zoë,70000,110500,seizure\nb.edf,Al,0,9,bckg\n".encode(),
    ],
)
def test_tables_read_alike(tmp_path, data, quiet):
    (tmp_path / "t.csv").write_bytes(data)
    assert seizures_by_row(tmp_path / "t.csv") == [("a.edf", "Zoë", (Event(70, 40.5),)), ("b.edf", "Al", ())]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a.edf,s,soon,3", "line 2: the onset 'soon'"),
        ("a.edf,s,nan,3", "line 2: a seizure needs an onset"),
        ("a.edf,s,5,3", "line 2: the seizure at 5 s"),
        ("a.edf,s,5,", "line 2: a seizure needs"),
        (",s,1,2", "line 2 names no file"),
        ("a.edf,s,1,5,2,5", "line 2 has more cells"),
    ],
)
def test_bad_tables_are_explained(tmp_path, rows, message):
    (tmp_path / "t.csv").write_text(f"file,subject,onset,offset\n{rows}\n")
    with pytest.raises(UserError, match=message):
        seizures_by_row(tmp_path / "t.csv")


def test_szcores_sample(real_data):
    rows = seizures_by_row(real_data / "edf-formats/szcore/sample.tsv", with_files=False)
    assert [events for *_, events in rows] == [((36.89, 200.32),), ((304.56, 121.14),), ((1023.45, 24.14),)]


@pytest.mark.parametrize("other", ["label", "Sample Index", "Time Stamp", "ECG", "SpO2", "counter", "y"])
def test_columns_that_are_no_eeg_stay_out_and_are_named(tmp_path, other):
    random = np.random.default_rng(0)
    rows = np.c_[random.normal(0, 20, (300, 2)), np.arange(300) // 100]
    np.savetxt(tmp_path / "x.csv", rows, delimiter=",", header=f"C3,C4,{other}", comments="")
    with pytest.warns(DataWarning, match=other):
        assert read_recording(tmp_path / "x.csv", fs=100).channels == ("C3", "C4")


def test_volts_without_a_unit_get_a_warning(tmp_path):
    np.savetxt(tmp_path / "x.csv", np.random.default_rng(0).normal(0, 2e-5, 300), header="C3", comments="")
    with pytest.warns(DataWarning, match="volts"):
        read_recording(tmp_path / "x.csv", fs=100)
