"""No cap loses a seizure, copies stay together, and data that a run leaves out does not affect it."""

import csv
import dataclasses
import datetime

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.metrics import roc_auc_score

import eegjax
from eegjax import DataWarning, Recording, UserError
from eegjax.evaluation.baselines import sample_rows
from eegjax.runs.plan import make_plan
from eegjax.tasks.classes import choose_classes

pytestmark = pytest.mark.usefixtures("no_report")
ALL_FOLDS = {"split.max_folds": None}


def sides(config):
    return [
        (fold.train.records.tolist(), fold.train.starts.tolist(), fold.test.records.tolist(), fold.test.starts.tolist())
        for fold in eegjax.folds(config)
    ]


@pytest.fixture(scope="module")
def uneven(recording_of):
    kinds = [{}] * 3 + [{"events": ()}] * 5 + [{"events": [(9.3, 1)]}] * 2 + [{"seconds": 1, "events": [(0, 1)]}]
    return [recording_of(f"{s}{i:02d}", subject=s, **kind) for s in "ab" for i, kind in enumerate(kinds)]


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"split.scheme": "leave_one_out"},
        {"split.group": "subject"},
        {"split.per_subject": True, "data.balance": True},
    ],
)
def test_each_recording_is_scored_once_whatever_the_cap(tiny, uneven, keys):
    plan = make_plan(tiny({**ALL_FOLDS, "data.background_hours": 0.005, **keys}, uneven))
    assert sorted(np.concatenate([fold.test_records for fold in plan.folds])) == list(range(22))
    assert not any(set(fold.test_records) & set(plan.task.pieces.record[fold.train.pieces]) for fold in plan.folds)


def test_event_scores_count_the_seizures_of_recordings_without_a_window(tiny, uneven, tmp_path):
    config = tiny({**ALL_FOLDS, "data.background_hours": 0.005, "eval.events": True}, uneven)
    events = eegjax.run(config, tmp_path)["events"]["pooled"]
    assert (events["seizures"], events["detected"], round(events["hours"] * 3600)) == (12, 6, 1202)


def test_a_cap_does_not_move_the_chronological_split(tiny, uneven):
    keys = {**ALL_FOLDS, "split.scheme": "chronological", "split.first_hours": 0.03, "split.step_hours": 0.03}
    plan = make_plan(tiny({**keys, "data.background_hours": 0.02}, uneven))
    assert np.concatenate([fold.test_records for fold in plan.folds]).tolist() == [*range(2, 11), *range(13, 22)]


@pytest.mark.parametrize("seed", range(5))
def test_every_seizure_that_can_hold_a_window_is_trained_and_tested_on(tiny, recording_of, seed):
    random = np.random.default_rng(seed)
    events = [[(20 * i + random.uniform(0, 6), random.uniform(4.1, 12)) for i in range(5)] for _ in range(2)]
    recordings = [recording_of(f"r{i}", 100, each) for i, each in enumerate(events)]
    keys = {"window.length": 4, "window.train_stride": 7, "data.balance": True, "data.background_hours": 0.008}
    for fold in eegjax.folds(tiny({**ALL_FOLDS, **keys, "seed": seed}, recordings)):
        for side in (fold.train, fold.test):
            starts = side.starts[side.y == 1, None]
            onsets, lengths = np.array(events[int(side.records[0][1])]).T
            inside = (starts > onsets - 0.01) & (starts + 4 < onsets + lengths + 0.01)
            assert inside.any(0).all()
            assert inside.any(1).all()
        assert np.diff(fold.test.starts).min() >= 4


def test_a_baselines_sample_keeps_the_rare_class_whole():
    labels = np.repeat([0, 1], [5000, 7])
    assert np.bincount(labels[sample_rows(labels, 100, 0)]).tolist() == [93, 7]


def test_a_baselines_auc_comes_from_its_scores(tiny, recording_of, tmp_path):
    def distinct(labels, probabilities):
        return len(np.unique(probabilities[:, 1]))

    metrics = (distinct, lambda labels, p: 100 * roc_auc_score(labels, p[:, 1]), lambda labels, p, k: k)
    keys = {"eval.baselines": "svm,knn,trees_bands", "eval.extra_metrics": metrics, "eval.metric_args.k": 3}
    result = eegjax.run(tiny(keys, [recording_of(f"r{i}", amplitude=8) for i in range(4)]), tmp_path)
    for scores in (each["mean"] for each in result["baselines"].values()):
        assert scores["distinct"] > 2
        assert scores["lambda"] > scores["balanced_accuracy"]
        assert scores["lambda_2"] == 3


@pytest.mark.parametrize("group", ["record", "subject"])
def test_copies_stay_on_one_side(tiny, recording_of, group):
    originals = [recording_of(f"r{i}", subject=f"p{i}") for i in range(4)]
    copies = [dataclasses.replace(r, name=f"{r.name} again", subject=f"q{i}") for i, r in enumerate(originals)]
    copies[0] = dataclasses.replace(copies[0], signal=copies[0].signal[: 50 * 64])
    config = tiny({**ALL_FOLDS, "split.group": group, "split.scheme": "leave_one_out"}, originals + copies)
    assert [set(fold.test.records) for fold in eegjax.folds(config)] == [{f"r{i}", f"r{i} again"} for i in range(4)]
    assert "r0 again = r0" in str(make_plan(config).notes)


def test_a_subject_that_is_left_out_changes_nothing(tiny, recording_of):
    kept = [recording_of(f"b{i}", subject="b") for i in range(3)]
    keys = {**ALL_FOLDS, "split.per_subject": True, "data.background_hours": 0.01}
    assert sides(tiny(keys, [recording_of("a0", subject="a"), *kept])) == sides(tiny(keys, kept))


@pytest.mark.parametrize("group", ["twin", "subject"])
def test_unused_records_change_no_group(tiny, recording_of, group):
    used = [recording_of(f"r{i}", 8, (), label="xy"[i % 2], subject=i) for i in range(6)]
    unused = [recording_of("stub", 0.03, (), label="x"), recording_of("other", 8, (), label="z")]
    keys = {**ALL_FOLDS, "split.group": group, "split.scheme": "leave_one_out", "data.classes": "x-y"}
    assert sides(tiny(keys, unused + used)) == sides(tiny(keys, used))
    assert len(sides(tiny(keys, used))) == 6


def test_validation_data_without_a_seizure_sets_no_threshold(tiny, recording_of, tmp_path):
    recordings = [recording_of(f"r{i}", events=[(20, 20)] if i < 2 else []) for i in range(5)]
    keys = {"split.scheme": "leave_one_out", "split.validation_share": 0.2}
    notes = eegjax.run(tiny(keys, recordings), tmp_path)["notes"]
    assert "The validation data has no 'seizure', so the threshold was fitted on training data (fold-000)." in notes


@pytest.mark.slow
def test_best_learns_from_batches_of_one(tiny, tmp_path):
    keys = {"data.path": tiny().data.path, "train.batch_size": 1, "train.steps": 300, "augment.noise": ()}
    config = eegjax.load_config("best:smoke", {**keys, "split.max_folds": 1, "eval.events": False})
    assert eegjax.run(config, tmp_path)["headline"]["mean"] > 90


@pytest.mark.parametrize(("factor", "word"), [(1e-6, "like volts"), (1e-3, "like millivolts"), (0, "is flat")])
def test_signal_that_is_not_in_microvolts_is_named(tiny, recording_of, factor, word):
    recordings = [dataclasses.replace(r, signal=factor * r.signal) for r in map(recording_of, "ab")]
    with pytest.warns(DataWarning, match=word):
        assert word in make_plan(tiny({}, recordings)).notes[0]


@pytest.mark.parametrize(
    ("grouping", "labels", "expected"),
    [
        ("AB-CD-E", ["seizure", "non-seizure", "sleep"], ["non-seizure", "sleep", "seizure"]),
        ("AB-CD-E", ["10", "2", "-1"], ["-1", "2", "10"]),
        ("A-C-E", ["A", "B"], ["A", "B"]),
        ("pre-ictal+inter-ictal-ictal", ["ictal", "pre-ictal", "inter-ictal"], ["pre-ictal+inter-ictal", "ictal"]),
        ("a-b - c", ["a", "b-c", "a-b", "c"], ["a-b", "c"]),
        ("AB-E", ["A", "B", "E", "artefact"], ["AB", "E"]),
    ],
)
def test_labels_of_ones_own(grouping, labels, expected):
    assert list(choose_classes(grouping, labels, is_bonn=False)[0]) == expected


def test_classes_that_could_be_read_two_ways_are_refused():
    with pytest.raises(UserError, match="could be"):
        choose_classes("a-b-c", ["a", "b-c", "a-b", "c"], is_bonn=False)


def test_a_recordings_fields_come_in_one_form():
    signal, zone = np.ones((100, 2)), datetime.timezone(datetime.timedelta(hours=2))
    signal[20:30] = np.nan
    about = {"gaps": np.array([[7, 8], [2, 3], [2.5, 4]]), "start_time": datetime.datetime(2020, 1, 2, 3, tzinfo=zone)}
    made = Recording(signal, np.int64(10), np.array([1, 2]), None, 7, np.float64(0), np.int8(0), **about)
    assert (made.name, made.subject, made.label, made.channels, made.events) == ("7", "0", "0", ("1", "2"), ())
    assert (made.gaps, made.start_time, type(made.fs)) == (((2, 4), (7, 8)), "2020-01-02 01:00:00", float)
    assert_array_equal(made.signal[20:30], 0)


@pytest.mark.parametrize(
    "field",
    [
        {"subject": float("nan")},
        {"label": ["a"]},
        {"name": ""},
        {"fs": "fast"},
        {"events": (1, 2)},
        {"gaps": [(5, 2)]},
        {"gaps": [(5, 50)]},
        {"start_time": "01/02/2020"},
        {"signal": np.ones(100, complex)},
        {"channels": {"C3"}},
    ],
)
def test_a_field_that_makes_no_sense_is_refused(field):
    with pytest.raises(UserError, match=next(iter(field)).rstrip("s")):
        Recording(**{"signal": np.ones(100), "fs": 10, "channels": ["C3"], **field})


def test_a_tilde_is_the_home_folder(tiny, recording_of, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text("def power(x):\n    return x.std(1)\n")
    eegjax.write_store("~/s.h5", map(recording_of, "ab"))
    eegjax.run(tiny({"data.path": "~/s.h5", "features.function": "~/mine.py:power"}), "~/run")
    assert len(eegjax.open_store("~/s.h5").records) == 2
    assert not (tmp_path / "~").exists()


@pytest.mark.parametrize("scheme", ["chronological", "leave_one_out", "kfold"])
def test_the_audit_has_no_point_that_cannot_run(tiny, uneven, scheme):
    from eegjax.progress import SILENT
    from eegjax.sweeps.points import sweep_points

    keys = {"data.path": tiny({}, uneven[:4] + uneven[11:15]).data.path, "window.length": 2, "split.scheme": scheme}
    keys.update({"split.first_hours": 0.02, "split.per_subject": False, "split.folds": 10})
    plans = [make_plan(point.config) for point in sweep_points("birjandtalab_mlp", keys, "audit", {}, SILENT)]
    assert {plan.config.split.group for plan in plans} == {"window", "record", "subject"}
    assert max(len(plan.folds) for plan in plans) <= 20


def test_folds_are_those_of_the_run(tiny, tmp_path):
    eegjax.run(tiny(ALL_FOLDS), tmp_path)
    with (tmp_path / "predictions.csv").open() as file:
        rows = [(row["subject"], row["record"], float(row["start"]), row["label"]) for row in csv.DictReader(file)]
    config = tiny({**ALL_FOLDS, "model.module": None})
    tests = [(fold.test, np.array(fold.classes)) for fold in eegjax.folds(config)]
    assert rows == [row for t, classes in tests for row in zip(t.subjects, t.records, t.starts, classes[t.y])]
