import dataclasses
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import eegjax
from eegjax.evaluation.events import count_events, event_scores
from eegjax.evaluation.predictions import FoldPredictions
from eegjax.evaluation.rows import event_rows
from eegjax.evaluation.run_events import RunEvents
from eegjax.files import read_arrays
from eegjax.preprocessing import resample
from eegjax.reporting.score_tables import cannot_measure
from eegjax.runs.plan import make_plan
from eegjax.training.samplers import BatchSampler, window_weights

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quiet")]


@pytest.fixture(scope="module")
def sources(tmp_path_factory, recording_of):
    """Two clinics with other rates and channels, and people without seizures."""
    folder = tmp_path_factory.mktemp("sources")

    def made(subject, fs, channels, events=((100, 20),)):
        one = recording_of(subject, seconds=400, events=events, subject=subject)
        signal = np.c_[one.signal[:, 0], -one.signal[:, 1], 0.3 * one.signal[::-1, 0]][:, : len(channels)]
        return dataclasses.replace(one, signal=resample(signal, 64, fs), fs=fs, channels=channels)

    eegjax.write_store(folder / "one.h5", [made(name, 64, ("C3-P3", "C4-P4")) for name in "abc"])
    eegjax.write_store(folder / "two.h5", [made(name, 100, ("C3", "P3", "O1")) for name in "def"])
    eegjax.write_store(folder / "well.h5", [made(name, 128, ("C3", "P3"), ()) for name in "ghi"])
    return [str(folder / f"{name}.h5") for name in ("one", "two", "well")]


@pytest.fixture(scope="module")
def config(sources):
    keys = {"data.sources": sources, "split.max_folds": None, "split.folds": 3, "augment.artefact_share": 0}
    return eegjax.load_config("detector:smoke", keys)


@pytest.fixture(scope="module")
def metrics(config, tmp_path_factory):
    return eegjax.run(config, tmp_path_factory.mktemp("runs") / "sources")


def test_each_source_is_left_out_in_turn_at_one_rate_and_montage(sources):
    keys = {"data.sources": sources, "split.group": "source", "split.scheme": "leave_one_out", "split.max_folds": None}
    folds = list(eegjax.folds(eegjax.load_config("detector", keys)))
    present = {}
    for fold in folds:
        (source,) = set(fold.test.sources)
        assert fold.fs == 64
        assert set(fold.train.sources) == {"one", "two", "well"} - {source}
        present[source] = {name for name, sd in zip(fold.channels, fold.test.x.std((0, 1))) if sd}
    assert present == {"one": {"C3-P3", "C4-P4"}, "two": {"C3-P3", "P3-O1"}, "well": {"C3", "P3"}}


def test_sources_and_subjects_are_drawn_by_their_weights():
    sources, subjects = np.repeat([0, 0, 1], [900, 90, 10]), np.repeat([0, 1, 2], [900, 90, 10])
    labels = np.zeros(1000, int)
    weights = window_weights(
        labels, sources=sources, source_weights=np.array([1.0, 3.0]), subjects=subjects, by_class=False
    )
    rows = BatchSampler().rows(labels, np.arange(1000), 0, 0, weights)
    assert np.bincount(subjects[rows].ravel()) / rows.size == pytest.approx([1 / 8, 1 / 8, 3 / 4], abs=0.01)


def test_the_report_has_the_control_the_interval_the_sources_and_the_curve(metrics):
    events = metrics["events"]
    assert list(events["sources"]) == ["one", "two", "well"]
    assert events["pooled"]["hours"] == 1
    assert events["always_on"]["pooled"]["background_in_alarm"] == 100
    page = (Path(metrics["workdir"]) / "report.html").read_text()
    assert "always on" in page
    assert "95% interval" in page
    assert "Figure: events" in page


def test_a_folds_threshold_comes_from_the_other_folds_alone(config, metrics):
    plan = make_plan(config)
    results = {
        f.name: FoldPredictions(*read_arrays(Path(metrics["workdir"]) / f"folds/{f.name}.npz")) for f in plan.folds
    }

    def thresholds(level_of_first):
        for place, (_, arrays) in enumerate(results.values()):
            if "traces/test/smoothed" in arrays:
                arrays["traces/test/smoothed"][:] = 0.9 if place else level_of_first
        events = RunEvents(plan.task.dataset.records, plan.folds, results, plan.evaluation.event_settings)
        return [choice.threshold for choice in events.choices.values()]

    quiet, loud = thresholds(0.1), thresholds(0.99)
    assert 0.9 < quiet[0] == loud[0] < 0.93
    assert all(each > 0.99 for each in loud[1:])
    saved = [eegjax.load_detector(f"{metrics['workdir']}/models/{name}.npz").threshold for name in results]
    assert saved == [metrics["events"]["thresholds"][name] for name in results]


def test_false_alarms_have_a_poisson_interval():
    alarms = [eegjax.Event(1000 * number, 5) for number in (1, 2, 3)]
    pooled = event_scores([count_events("a", [], alarms, 43_200)])["pooled"]
    low, high = pooled["false_alarms_per_day_from"] / 2, pooled["false_alarms_per_day_to"] / 2
    assert (stats.poisson.sf(2, low), stats.poisson.cdf(3, high)) == pytest.approx((0.025, 0.025))


def test_data_on_which_an_alarm_that_is_always_on_does_as_well_is_called_out():
    seizure = [eegjax.Event(20, 40)]
    assert "cannot measure a detector" in cannot_measure(
        event_rows(event_scores([count_events("a", seizure, seizure, 100)]))
    )
    assert not cannot_measure(event_rows(event_scores([count_events("a", seizure, seizure, 3600)])))


def test_subjects_of_one_name_join_sources_unless_they_are_declared_distinct(tiny, recording_of, tmp_path):
    for hospital in ("oslo", "lima"):
        recordings = [recording_of(f"{hospital}{number}", subject=f"0{number}") for number in (1, 2)]
        eegjax.write_store(tmp_path / f"{hospital}.h5", recordings)
    keys = {"data.path": None, "data.sources": [tmp_path / "oslo.h5", tmp_path / "lima.h5"], "split.max_folds": None}
    keys.update({"split.group": "source", "split.scheme": "leave_one_out"})
    with (
        pytest.warns(eegjax.DataWarning, match="one person: 01, 02"),
        pytest.raises(eegjax.UserError, match="distinct"),
    ):
        eegjax.folds(tiny(keys))
    folds = eegjax.folds(tiny({**keys, "data.distinct_subjects": True}))
    assert sorted(sorted(set(fold.test.subjects)) for fold in folds) == [
        ["lima::01", "lima::02"],
        ["oslo::01", "oslo::02"],
    ]


def test_a_folds_model_names_only_the_source_that_it_trained_on(tiny, recording_of, tmp_path, no_report):
    for hospital in ("oslo", "lima"):
        recordings = [recording_of(f"{hospital}{number}", subject=f"{hospital}{number}") for number in (1, 2)]
        eegjax.write_store(tmp_path / f"{hospital}.h5", recordings, title=hospital)
    keys = {"data.path": None, "data.sources": [tmp_path / "oslo.h5", tmp_path / "lima.h5"], "split.group": "source"}
    metrics = eegjax.run(tiny({**keys, "split.scheme": "leave_one_out"}), tmp_path / "run")
    (tested,) = metrics["tested"]["0"]["sources"]
    about, _ = read_arrays(tmp_path / "run/models/fold-000.npz")
    assert {tested, about["data"]} == {"oslo", "lima"}
