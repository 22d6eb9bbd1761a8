"""A subject's files lie on one clock, and seizures belong to that timeline."""

import datetime

import numpy as np
import pytest

from eegjax import UserError
from eegjax.data.datasets.folder import read_folder
from eegjax.tasks.forecasting import Forecast, preictal

pytestmark = pytest.mark.usefixtures("quiet")
EVENING = datetime.datetime(2021, 3, 1, 22)


def after(seconds, start=EVENING):
    return start + datetime.timedelta(seconds=seconds)


def label_at_the_end_of_the_first(records):
    return preictal(records[0], np.array([105]), 5, horizon=40, lead=10, gap=20, records=records)[0]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ([(110, 30, "Seizure")], [(-10, 30, "Seizure")]),
        ([(110, 30, "Seizure")], []),
        ([], [(-10, 30, "Seizure")]),
        ([(110, 0, "sz onset")], [(20, 0, "sz end")]),
    ],
)
def test_a_seizure_goes_on_in_the_next_file_and_counts_once(tmp_path, write_edf, first, second):
    write_edf(tmp_path / "p/a.edf", marks=first, start=after(0))
    write_edf(tmp_path / "p/b.edf", marks=second, start=after(120))
    records = read_folder(tmp_path).records
    assert [record.events for record in records] == [((110, 10),), ((0, 20),)]
    assert np.ravel(Forecast(records=records).seizures(records[0])).tolist() == [110, 140]


def test_a_seizure_that_no_file_goes_on_with_is_undecided(tmp_path, write_edf):
    write_edf(tmp_path / "p/a.edf", marks=[(110, 30, "Seizure")], start=after(0))
    write_edf(tmp_path / "p/b.edf", start=after(900))
    with pytest.raises(UserError, match=r"a\.edf.* from 110 to 140 s lies outside"):
        read_folder(tmp_path)


def test_a_seizure_outlives_a_file_that_is_left_out(tmp_path, write_edf):
    write_edf(tmp_path / "p/a.edf", start=after(0))
    write_edf(tmp_path / "p/b.edf", ["C3"], marks=[(10, 10, "Seizure")], start=after(120))
    records = read_folder(tmp_path, channels="C3,C4", need_seizures=False).records
    assert [record.name for record in records] == ["a"]
    assert label_at_the_end_of_the_first(records) == "preictal"


@pytest.mark.parametrize(
    "times",
    [("1920-05-04T10:00:00", "1920-05-04T10:02:00"), ("2021-10-31T02:59:00+02:00", "2021-10-31T02:01:00+01:00")],
    ids=["local", "across the end of summer time"],
)
def test_acq_time_is_the_start_of_an_anonymised_file(tmp_path, write_edf, times):
    scans = "filename\tacq_time\n"
    for run, time in enumerate(times):
        write_edf(tmp_path / f"sub-1/eeg/sub-1_run-{run}_eeg.edf", marks=[(10, 10, "Seizure")] * run)
        scans += f"eeg/sub-1_run-{run}_eeg.edf\t{time}\n"
    assert label_at_the_end_of_the_first(read_folder(tmp_path).records) == "interictal"
    (tmp_path / "sub-1/sub-1_scans.tsv").write_text(scans)
    assert label_at_the_end_of_the_first(read_folder(tmp_path).records) == "preictal"


@pytest.mark.parametrize(("second_start", "is_dated"), [(120, True), (3000, False), (-3000, False)])
def test_the_first_of_january_is_true_only_for_files_that_follow_on(tmp_path, write_edf, second_start, is_dated):
    new_year = datetime.datetime(2016, 1, 1, 5)
    write_edf(tmp_path / "p/run1.edf", start=new_year)
    write_edf(tmp_path / "p/run2.edf", marks=[(10, 10, "Seizure")], start=after(second_start, new_year))
    assert [record.start is not None for record in read_folder(tmp_path).records] == [is_dated] * 2


def test_a_time_of_day_after_a_splice_is_undecided(tmp_path, write_edf):
    write_edf(tmp_path / "a.edf", marks=[(60, 0, "EDGE boundary")], start=EVENING)
    (tmp_path / "seizures.csv").write_text("file,onset (clock),duration\na,22:00:10,5\n")
    assert read_folder(tmp_path).records[0].events == ((10, 5),)
    (tmp_path / "seizures.csv").write_text("file,onset (clock),duration\na,22:01:10,5\n")
    with pytest.raises(UserError, match="unknown time is missing from the file at 60 s"):
        read_folder(tmp_path)
