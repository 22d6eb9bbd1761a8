"""Free text adds, ends and removes no seizure silently. The type of a seizure is kept."""

import pickle
import weakref

import pytest

import eegjax
from eegjax import DataWarning, Event, UserError
from eegjax.data.datasets.folder import read_folder


@pytest.fixture
def events_with_table(tmp_path, write_edf):
    def read(text, name="seizures.csv"):
        write_edf(tmp_path / "a.edf")
        (tmp_path / name).write_text(text, encoding="utf-8")
        (record,) = read_folder(tmp_path).records
        return record.events

    return read


@pytest.mark.parametrize("text", ["Seizure no. 3", "SZ No 12", "seizure nr 2", "ＳＥＩＺＵＲＥ", "Seizure, no aura"])
def test_a_number_or_a_remark_does_not_negate_a_seizure(text, write_edf, tmp_path, quiet):
    assert eegjax.read_recording(write_edf(tmp_path / "a.edf", marks=[(10, 20, text)])).events == ((10, 20),)


@pytest.mark.parametrize("text", ["ｎｏ seizure", "no seizure 2", "seizure medication given", "seizure diary reviewed"])
def test_a_text_that_only_mentions_a_seizure_adds_none(text, write_edf, tmp_path, quiet):
    assert eegjax.read_recording(write_edf(tmp_path / "a.edf", marks=[(10, 20, text)])).events == ()


@pytest.mark.parametrize("remark", ["end of photic stimulation", "lights off", "nurse stops the video"])
def test_the_end_of_something_else_does_not_end_a_seizure(remark, write_edf, tmp_path, quiet):
    marks = [(10, 0, "seizure onset"), (20, 0, remark), (50, 0, "seizure end")]
    assert eegjax.read_recording(write_edf(tmp_path / "a.edf", marks=marks)).events == ((10, 40),)


def test_remarks_in_a_list_of_seizures_remove_no_row(events_with_table):
    text = "file,onset,offset,description\na.edf,10,20,right frontal\na.edf,40,50,longest seizure of the night\n"
    assert events_with_table(text) == ((10, 10), (40, 10))


def test_a_row_that_denies_its_seizure_is_left_out_and_named(events_with_table):
    with pytest.warns(DataWarning, match="line 3 is not taken for a seizure"):
        events = events_with_table("file,onset,offset,comment\na.edf,10,20,\na.edf,40,50,not a seizure\n")
    assert events == ((10, 10),)


def test_an_event_is_still_a_pair():
    event = pickle.loads(pickle.dumps(Event(1, 2, label="focal")))
    onset, duration = event
    assert (onset, duration, event.label) == (1, 2, "focal")
    assert Event(1, 2) == (1, 2)
    assert event != Event(1, 2, label="absence")


@pytest.mark.parametrize(
    ("name", "text", "label"),
    [
        ("seizures.csv", "file,onset,offset,seizure type\na.edf,10,20,focal aware\n", "focal aware"),
        ("seizures.csv", "file,onset,offset,type\na.edf,10,20,absence\n", "absence"),
        ("a_events.tsv", "onset\tduration\teventType\n10\t10\tsz_foc_ia\n", "sz_foc_ia"),
        ("a_events.tsv", "onset\tduration\teventType\n10\t10\tsz\n", None),
        ("a.tse", "version = tse_v1.0.0\n\n0 10 bckg 1\n10 20 gnsz 1\n20 120 bckg 1\n", "gnsz"),
    ],
)
def test_readers_keep_the_type(events_with_table, name, text, label):
    (event,) = events_with_table(text, name)
    assert (*event, event.label) == (10, 10, label)


def test_a_store_keeps_the_type_and_inspect_shows_it(recording_of, tmp_path, command):
    eegjax.write_store(tmp_path / "s.h5", [recording_of("a", events=[Event(5, 5, "tonic"), Event(30, 5)])])
    (record,) = eegjax.open_store(tmp_path / "s.h5").records
    assert [event.label for event in record.load().events] == ["tonic", None]
    assert "tonic" in command("inspect", tmp_path / "s.h5")[1]


def test_write_store_holds_one_recording_at_a_time(recording_of, tmp_path):
    signals = []

    def recordings():
        for name in "abcd":
            assert sum(signal() is not None for signal in signals) <= 1
            recording = recording_of(name)
            signals.append(weakref.ref(recording.signal))
            yield recording

    eegjax.write_store(tmp_path / "lazy.h5", recordings())
    eegjax.write_store(tmp_path / "list.h5", [recording_of(name) for name in "abcd"])
    assert eegjax.open_store(tmp_path / "lazy.h5").fingerprint == eegjax.open_store(tmp_path / "list.h5").fingerprint


@pytest.mark.parametrize("error", [RuntimeError, UserError])
def test_a_failure_halfway_leaves_no_store(recording_of, tmp_path, error):
    def recordings():
        yield recording_of("a")
        if error is RuntimeError:
            raise RuntimeError("The disk is gone.")
        yield recording_of("a")

    with pytest.raises(error):
        eegjax.write_store(tmp_path / "s.h5", recordings())
    assert list(tmp_path.iterdir()) == []
