"""Tasks of the user's own: label functions, seizure types and forecasting. All data here is SIMULATED."""

import csv

import numpy as np
import pytest

import eegjax
from eegjax import Event, UserError
from eegjax.components import Component
from eegjax.data.recording import Source
from eegjax.evaluation.forecasts import Alarms, forecast_scores
from eegjax.tasks.forecasting import Forecast, preictal

pytestmark = pytest.mark.usefixtures("quiet")
FORECAST = {"labels.function": "preictal", "labels.horizon": 40, "labels.lead": 10, "labels.gap": 20}


def halves(record, starts, length, middle=30):
    """Labels each half of a record, and leaves out its first ten seconds."""
    return [None if start < 10 else "early" if start + length <= middle else "late" for start in starts]


def test_folds_and_a_run_follow_the_users_function(tiny, tmp_path, no_report):
    config = tiny({"labels.function": halves, "labels.middle": 20})
    (fold,) = eegjax.folds(config)
    assert fold.classes == ("early", "late")
    assert fold.test.starts.min() == 10
    assert (fold.test.y == (fold.test.starts >= 20)).all()

    assert eegjax.run(config, tmp_path)["classes"] == ["early", "late"]
    with (tmp_path / "predictions.csv").open() as file:
        assert [row["label"] for row in csv.DictReader(file)] == [fold.classes[y] for y in fold.test.y]
    with pytest.raises(UserError, match=r"labels\.middle is 20 there and 30 here"):
        eegjax.run(tiny({"labels.function": halves, "labels.middle": 30}), tmp_path)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda record, starts, length: ["a"], "returned 1 labels"),
        (lambda record, starts, length: ["a"] * len(starts), "a classifier needs two"),
        (lambda record, starts, length: starts / 7, "class name or None"),
        ("event_typs", "Did you mean event_types"),
    ],
)
def test_a_faulty_function_is_explained(tiny, function, message):
    with pytest.raises(UserError, match=message):
        eegjax.folds(tiny({"labels.function": function}))


def test_each_type_of_seizure_is_a_class(tiny, recording_of):
    events = [Event(10, 10, "focal"), Event(40, 10, "absence")]
    recordings = [recording_of(name, events=events) for name in "abcd"]
    (fold,) = eegjax.folds(tiny({"labels.function": "event_types"}, recordings))
    starts = fold.test.starts
    expected = np.select([(starts >= 10) & (starts < 20), (starts >= 40) & (starts < 50)], ["focal", "absence"], "")
    assert fold.classes == ("background", "absence", "focal")
    assert [fold.classes[y] for y in fold.test.y] == [name or "background" for name in expected]


def test_preictal_windows_lie_in_the_horizon_and_far_from_other_seizures(recording_of):
    record = Source.of(recording_of("a", seconds=300, events=[(100, 10), (160, 10)]))
    starts = np.arange(0, 300, 10)
    names = preictal(record, starts, 10, horizon=40, lead=10, gap=20)
    assert starts[names == "preictal"].tolist() == [50, 60, 70, 80, 130, 140]
    assert starts[names == "interictal"].tolist() == [0, 10, 20, 30, 40, *range(190, 300, 10)]


def test_an_overlap_costs_only_the_windows_whose_label_depends_on_it(recording_of):
    """The last file starts 20 s before the one before it ends, so its seizure may truly be up to 20 s later."""
    spans = {"a": ("10:00:00", []), "b": ("10:01:40", [(10, 5)]), "y": ("20:00:00", []), "z": ("20:01:20", [(15, 5)])}
    recordings = [
        recording_of(name, seconds=100, events=events, subject="p", start_time=f"2021-03-01 {start}")
        for name, (start, events) in spans.items()
    ]
    records = [Source.of(recording) for recording in recordings]
    forecast, starts = Forecast(horizon=40, lead=10, gap=20, records=records), np.arange(0, 100, 5)

    def windows_of(record, name):
        return starts[forecast.labels(record, starts, 5) == name].tolist()

    assert windows_of(records[0], "preictal") == list(range(60, 100, 5))
    assert windows_of(records[2], "preictal") == [65, 70, 75, 80]
    assert windows_of(records[2], "interictal") == list(range(0, 45, 5))
    assert starts[forecast.is_in_doubt(records[2], starts, 5)].tolist() == [45, 50, 55, 60]

    with pytest.warns(eegjax.DataWarning, match="4 windows of y"):
        eegjax.windows(recordings, 5, labels=Component.of(preictal, horizon=40, lead=10, gap=20))


@pytest.mark.parametrize("group", ["window", "record"])
def test_the_lead_up_to_one_seizure_stays_in_one_fold_even_across_files(tiny, recording_of, group):
    """Each seizure comes 25 s into a file, so its lead-up begins in the file before."""
    recordings = [
        recording_of(
            f"part{minute:02d}",
            events=[(25, 5)] if minute % 3 == 2 else [],
            subject="a",
            start_time=f"2020-01-01 10:{minute:02d}:00",
        )
        for minute in range(12)
    ]
    config = tiny({**FORECAST, "split.group": group, "split.max_folds": None}, recordings)
    for fold in eegjax.folds(config):
        train, test = ({int(name[4:]) // 3 for name in side.records[side.y == 1]} for side in (fold.train, fold.test))
        assert train
        assert test
        assert not train & test


def test_forecast_scores_equal_a_count_by_hand(recording_of):
    record = Source.of(recording_of("a", seconds=1000, events=[(300, 10), (800, 10)]))
    times = np.arange(1000.0)
    # The alarm at 270 s is right. That at 500 s is false, and the one at 510 s falls within its warning.
    alarms = Alarms(record, times, is_on=np.isin(times, [270, 500, 510]))
    scores = forecast_scores(Forecast(horizon=40, lead=10, gap=20), [alarms], hop=1)["pooled"]
    scored_seconds = 1000 - 2 * 39
    assert (scores["seizures"], scores["forecast"], scores["false_forecasts"]) == (2, 1, 1)
    # In the 41 decisions before each seizure's lead time, a forecast could not have been false.
    assert scores["false_forecasts_per_hour"] == pytest.approx(3600 / (scored_seconds - 2 * 41))
    assert scores["time_in_warning"] == pytest.approx(100 * (21 + 40) / scored_seconds)


@pytest.mark.slow
@pytest.mark.parametrize("planted", [True, False])
def test_a_forecaster_beats_chance_only_if_the_signal_changes_before_seizures(tiny, recording_of, tmp_path, planted):
    recordings = []
    for number in range(12):
        onset = 150 + 10 * number
        recording = recording_of(f"night{number}", seconds=400, events=[(onset, 10)])
        before = slice((onset - 50) * 64, onset * 64)
        recording.signal[before] += planted * 25 * np.sin(np.arange(50 * 64) * 2 * np.pi * 20 / 64)[:, None]
        recordings.append(recording)
    keys = {**FORECAST, "eval.events": True, "split.max_folds": None, "train.steps": 200, "eval.metric": "auc"}
    metrics = eegjax.run(tiny(keys, recordings), tmp_path)
    scores = metrics["forecasts"]["pooled"]
    assert scores["seizures"] == 12
    assert "By chance" in (tmp_path / "report.html").read_text(encoding="utf-8")
    if planted:
        assert metrics["headline"]["mean"] > 95
        assert scores["p_value"] == 1 / 1000  # None of the 999 shifted copies does as well.
    else:
        assert metrics["headline"]["mean"] == pytest.approx(50, abs=8)
        assert scores["p_value"] > 0.05
