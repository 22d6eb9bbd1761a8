import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from eegjax import Event, UserError
from eegjax.data.clocks import clock_of
from eegjax.data.recording import Source
from eegjax.data.store import Dataset
from eegjax.tasks.folds import Split
from eegjax.tasks.labeling import label_seizures, record_labeler, seizure_labeler
from eegjax.tasks.sampling import Sampling, make_task
from eegjax.tasks.schemes import make_folds
from eegjax.tasks.windows import WindowSizes
from eegjax.training.samplers import BatchSampler

TEN = WindowSizes(10, 10, 10, 10)


def source(name, seconds, events=(), **about):
    return Source(name, 1.0, ("C3",), seconds, None, tuple(Event(*event) for event in events), **about)


def patients(*seizures, records=6):
    """Records of an hour, the first `n` of each patient with a seizure of 60 s."""
    sources = [
        source(f"p{p}r{r}", 3600, [(100, 60)] * (r < n), subject=f"p{p}")
        for p, n in enumerate(seizures)
        for r in range(records)
    ]
    return Dataset("other", "test", sources)


def bonn_task():
    records = [source(f"{label}{i}", 4097, label=label) for label in "ABCDE" for i in range(100)]
    classes = {"AB": "AB", "CD": "CD", "E": "E"}
    return make_task(
        Dataset("bonn", "test", records), WindowSizes(512, 64, 1024, 256), record_labeler(classes, positive=2), 0
    )


def folds_with_tests(task, split):
    folds, left_out = make_folds(task, split)
    return [fold for fold in folds if len(fold.test)], left_out


def test_ullahs_folds():
    task = bonn_task()
    folds, _ = folds_with_tests(task, Split())
    assert_array_equal(np.sort(np.concatenate([fold.test.pieces for fold in folds])), np.arange(2000))
    for fold in folds:
        assert_array_equal(np.bincount(task.pieces.record[fold.test.pieces] // 100), [10 * 4] * 5)
        assert_array_equal(np.bincount(task.windows.record[task.windows_of(fold.train.pieces)] // 100), [5130] * 5)
    assert task.test_windows(np.array([1])).start.tolist() == [1024, 1280, 1536]


@pytest.mark.parametrize(
    ("share", "margin", "expected"),
    [(1, 0, [0, 0, -1, 1, -1, 0, 0]), (0.5, 0, [0, 0, 1, 1, -1, 0, 0]), (1, 10, [0, -1, -1, 1, -1, -1, 0])],
)
def test_windows_across_a_boundary(share, margin, expected):
    assert label_seizures(source("a", 70, [(25, 17)]), np.arange(0, 70, 10), 10, share, margin).tolist() == expected


def test_no_window_touches_a_gap():
    task = make_task(Dataset("other", "t", [source("a", 70, [(0, 10)], gaps=((25, 43),))]), TEN, seizure_labeler(), 0)
    assert task.pieces.start.tolist() == [0, 10, 43, 53]


def test_cap_balance_and_shuffle():
    dataset = patients(2, 3)
    capped = make_task(dataset, TEN, seizure_labeler(), 0, Sampling(background_hours=1))
    assert (np.bincount(capped.pieces.label).tolist(), capped.available.tolist()) == ([720, 30], [4290, 30])
    assert np.bincount(make_task(dataset, TEN, seizure_labeler(), 0, Sampling(balance=True)).pieces.label).tolist() == [
        30,
        30,
    ]
    shuffled = make_task(dataset, TEN, seizure_labeler(), 0, Sampling(background_hours=1, shuffle_labels=True))
    assert shuffled.pieces.label.sum() == 30
    assert (shuffled.pieces.label & capped.pieces.label).sum() < 8


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("scheme", ["kfold", "holdout", "leave_one_out"])
@pytest.mark.parametrize("group", ["record", "subject"])
def test_no_group_is_on_two_sides(group, scheme, seed):
    task = make_task(patients(2, 3, 4, 1, 2), WindowSizes(10, 5, 20, 5), seizure_labeler(), seed)
    folds, _ = folds_with_tests(task, Split(scheme=scheme, group=group, folds=3, validation_share=0.25, seed=seed))
    divisor = 6 if group == "subject" else 1
    for fold in folds:
        sides = [
            set(task.windows.record[task.windows_of(rows)] // divisor)
            for rows in (fold.train.pieces, fold.validation.pieces, fold.test.pieces)
        ]
        assert all(sides)
        assert sum(map(len, sides)) == len(set.union(*sides)) == 30 // divisor


def test_patients_with_too_few_seizures_are_reported():
    task = make_task(patients(3, 1, 0), TEN, seizure_labeler(), 0)
    folds, notes = make_folds(task, Split(per_subject=True))
    assert [(fold.name, fold.subject) for fold in folds] == [(f"fold-00{i}", "p0") for i in range(3)] + [
        ("final-000", "p0")
    ]
    assert all(task.pieces.label[fold.test.pieces].sum() == 6 for fold in folds[:3])
    assert list(notes) == ["p1", "p2"]


def test_the_chronological_split_trains_on_the_past():
    dataset = patients(3, 2, records=8)
    # Recorded in the reverse of their listed order, so the seizures come last.
    records = [
        dataclasses.replace(record, start_time=f"2020-01-{20 - i:02d}") for i, record in enumerate(dataset.records)
    ]
    task = make_task(dataclasses.replace(dataset, records=records), TEN, seizure_labeler(), 0)
    folds, notes = folds_with_tests(task, Split(scheme="chronological", per_subject=True))
    sides = [
        [sorted(set(task.pieces.record[rows])) for rows in (fold.train.pieces, fold.test.pieces)] for fold in folds
    ]
    assert sides == [[[2, 3, 4, 5, 6, 7], [1]], [[1, 2, 3, 4, 5, 6, 7], [0]]]
    assert notes == {"p1": "a chronological split needs 3 seizures, and there are 2."}


@pytest.mark.parametrize(
    ("kind", "starts"),
    [
        ("chbmit", {"chb01_03": "2076-11-06", "chb01_15": "2076-11-07", "chb21_19": "2055-08-11"}),
        ("other", {"day1": "1985-01-01 22:00:00", "day2": "1985-01-01 09:00:00", "day10": "1985-01-01 08:00:00"}),
        ("other", {"day1": "2020-01-02", "day2": None, "day10": "2020-01-01"}),
    ],
)
def test_made_up_dates_do_not_put_the_future_first(kind, starts):
    records = [source(name, 3600, [(100, 60)], subject="p", start_time=starts[name]) for name in sorted(starts)]
    # The reader of CHB-MIT gives each case a clock of its own.
    clocks = [record.name[:5] if kind == "chbmit" else clock_of(record.start_time) for record in records]
    records = [dataclasses.replace(record, clock=clock) for record, clock in zip(records, clocks)]
    task = make_task(Dataset(kind, "test", records), TEN, seizure_labeler(), 0)
    folds, _ = folds_with_tests(task, Split(scheme="chronological", per_subject=True, first_hours=1))
    tested = [{records[index].name for index in task.pieces.record[fold.test.pieces]} for fold in folds]
    assert tested == [{name} for name in list(starts)[1:]]


@pytest.mark.parametrize(
    ("split", "message"),
    [(Split(folds=501), "501 folds .* there are 500"), (Split(group="subject"), "does not name the subject")],
)
def test_impossible_splits(split, message):
    with pytest.raises(UserError, match=message):
        make_folds(bonn_task(), split)


def test_batches_are_shuffled_passes_whatever_the_calls():
    schedule, labels = BatchSampler(size=4), np.repeat([0, 1], [17, 3])
    whole = schedule.rows(labels, np.arange(5000), 0, 1)
    assert_array_equal(np.sort(whole.reshape(-1, 20)), np.tile(np.arange(20), (1000, 1)))
    assert_array_equal(schedule.rows(labels, np.arange(2040, 2060), 0, 1), whole[2040:2060])
    assert not np.array_equal(whole, schedule.rows(labels, np.arange(5000), 0, 2))
    balanced = dataclasses.replace(schedule, balance=True).rows(labels, np.arange(51), 0, 1)
    assert np.bincount(balanced.ravel()).tolist() == [6] * 17 + [34] * 3
