"""Scoring models and files of predictions, and the files that a scored folder holds."""

import csv
import json
import shutil

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn import metrics as sklearn_metrics

import eegjax
from eegjax.runs.sources.tables import read_predictions

pytestmark = pytest.mark.usefixtures("quiet")


def rows_of(path, **wanted):
    with path.open(encoding="utf-8", newline="") as file:
        return [row for row in csv.DictReader(file) if wanted.items() <= row.items()]


@pytest.fixture(scope="module")
def ward(tmp_path_factory, recording_of):
    """Two people with 20 minutes each. Ann has two seizures, and Bob has one."""
    path = tmp_path_factory.mktemp("ward") / "ward.h5"
    seizures = {"ann": [eegjax.Event(100, 40, "focal"), eegjax.Event(700, 20, "absence")], "bob": [(300, 30)]}
    eegjax.write_store(
        path, [recording_of(f"{name}1", 1200, events, subject=name) for name, events in seizures.items()]
    )
    return path


@pytest.fixture
def predicted(tmp_path):
    """A row every 2 s. It misses Ann's second seizure, and raises a false alarm for Bob."""
    alarms = {"ann1": [(104, 140)], "bob1": [(300, 330), (900, 910)]}
    lines = ["record,start,duration,p_seizure"]
    for record, spans in alarms.items():
        for start in range(0, 1200, 2):
            lines.append(f"{record},{start},2,{0.9 if any(a <= start < b for a, b in spans) else 0.2}")
    path = tmp_path / "torch.csv"
    path.write_text("\n".join(lines))
    return path


def test_a_file_of_probabilities_gets_the_whole_report(ward, predicted, command, tmp_path):
    folder = tmp_path / "scored"
    code, out, _ = command("evaluate", predicted, ward, f"--workdir={folder}")
    assert code == 0
    assert "2 of 3 seizures found, with 36.0 false alarms a day" in out
    assert "It rests on 2 subjects, and an interval needs 5." in out
    errors = [
        (row["record"], row["kind"], float(row["onset"]), float(row["duration"]))
        for row in rows_of(folder / "errors.csv")
    ]
    assert errors == [("ann1", "missed", 700, 20), ("bob1", "false_alarm", 900, 10)]
    by_subject = {
        row["subject"]: float(row["value"])
        for row in rows_of(folder / "scores.csv", metric="balanced_accuracy", level="window", fold="", model="model")
    }
    assert by_subject["ann"] == pytest.approx(50 * (18 / 30 + 1))
    assert by_subject["bob"] == pytest.approx(50 * (1 + 580 / 585))
    assert [row["subject"] for row in rows_of(folder / "tables/by_subject.csv")] == ["ann", "bob"]
    (absence,) = rows_of(folder / "scores.csv", metric="sensitivity", level="event", seizure_type="absence")
    assert float(absence["value"]) == 0
    for name in ("report.html", "tables/events_by_subject.tex", "figures/errors.png", "figures/errors.pdf"):
        assert (folder / name).exists()


def test_a_given_threshold_decides_windows_and_alarms(ward, predicted):
    metrics = eegjax.evaluate(predicted, ward, threshold=0.95, subjects=["bob"])
    assert metrics["levels"]["window"]["confusion"] == [[585, 0], [15, 0]]
    assert (metrics["events"]["pooled"]["detected"], metrics["events"]["pooled"]["false_alarms"]) == (0, 0)


@pytest.mark.parametrize(
    ("row", "fault"),
    [
        ("ann2,0,2,0.5", "no record 'ann2'"),
        ("ann1,1,2,3.7", "not logits"),
        ("ann1,1,2,", "must be a number"),
        ("ann1,76800,128,0.5", "in seconds"),
        ("ann1,0,2,0.5", "the same window"),
    ],
)
def test_a_bad_row_is_refused_with_its_line(row, fault, ward, predicted):
    predicted.write_text(f"{predicted.read_text()}\n{row}")
    with pytest.raises(eegjax.UserError, match=f"line 1202: .*{fault}"):
        eegjax.evaluate(predicted, ward)


def test_a_record_without_rows_is_named_beside_each_score(ward, predicted, tmp_path, no_report):
    predicted.write_text("\n".join(line for line in predicted.read_text().splitlines() if "ann1" not in line))
    with pytest.warns(eegjax.DataWarning, match="no row for 1 record with 2 seizures"):
        eegjax.evaluate(predicted, ward, workdir=tmp_path / "scored")
    assert "ann1" in json.loads((tmp_path / "scored/config.json").read_text())["evaluated"]["left_out"]


def test_an_evaluator_gets_names_and_times_and_one_that_fails_costs_no_other_score(ward, predicted, tmp_path):
    def first_alarm(predictions):
        return [
            eegjax.Score("first_alarm", predictions.starts[rows].min(), subject=name)
            for name in np.unique(predictions.subjects)
            if (rows := (predictions.subjects == name) & (predictions.predicted == 1)).any()
        ]

    def broken(predictions):
        raise ZeroDivisionError

    metrics = eegjax.evaluate(predicted, ward, workdir=tmp_path / "scored", evaluators=[broken, first_alarm])
    rows = rows_of(tmp_path / "scored/scores.csv", metric="first_alarm")
    assert [(row["subject"], float(row["value"])) for row in rows] == [("ann", 104), ("bob", 300)]
    assert any("broken" in note and "left out" in note for note in metrics["notes"])


def test_a_runs_own_predictions_score_as_the_run_did(bonn_run):
    own = json.loads((bonn_run / "metrics.json").read_text())["headline"]
    again = eegjax.evaluate(bonn_run / "predictions.csv")["headline"]
    assert [again["mean"], *again["interval"]] == pytest.approx([own["mean"], *own["interval"]])


def test_a_model_on_new_people_scores_as_scikit_learn_says_and_finds_the_events_of_detect(ward, tmp_path, no_report):
    metrics = eegjax.evaluate("pretrained", ward, workdir=tmp_path / "scored")
    assert not any(note.startswith("LEAK") for note in metrics["notes"])
    rows = rows_of(tmp_path / "scored/predictions.csv")
    labels, called = ([row[column] for row in rows] for column in ("label", "predicted"))
    assert metrics["headline"]["mean"] == pytest.approx(100 * sklearn_metrics.balanced_accuracy_score(labels, called))

    detector = eegjax.load_detector("pretrained")
    found = 0
    for recording in eegjax.open_store(ward).records:
        alarms = detector.detect(recording.load()).events
        found += sum(any(a.onset < e.offset + 60 and a.offset > e.onset - 30 for a in alarms) for e in recording.events)
    assert metrics["events"]["pooled"]["detected"] == found


@pytest.mark.slow
def test_a_model_that_has_seen_a_subject_says_leak_even_under_another_name(
    scalp_run, scalp_folder, tmp_path, no_report
):
    def leaks(data, subject):
        metrics = eegjax.evaluate(scalp_run / "models/fold-000.npz", data, subjects=[subject], events=False)
        return [note for note in metrics["notes"] if note.startswith("LEAK")]

    (tested,) = json.loads((scalp_run / "metrics.json").read_text())["tested"]["0"]["subjects"]
    seen = min({"chb01", "chb02"} - {tested})
    assert not leaks(scalp_folder, tested)
    assert seen in " ".join(leaks(scalp_folder, seen))
    (tmp_path / "copy/zoe").mkdir(parents=True)
    (tmp_path / "copy/zoe/seizures.csv").write_text("file,onset,duration\nnight.edf,50,20")
    shutil.copy(min((scalp_folder / seen).glob("*.edf")), tmp_path / "copy/zoe/night.edf")
    assert "by their name or samples" in " ".join(leaks(tmp_path / "copy", "zoe"))


def test_a_run_folder_is_never_overwritten(bonn_run, ward, predicted):
    with pytest.raises(eegjax.UserError, match="holds a run"):
        eegjax.evaluate(predicted, ward, workdir=bonn_run)


def test_a_table_of_folds_is_obeyed_and_a_dry_run_prints_it(tiny, command, tmp_path):
    table = tmp_path / "folds.csv"
    table.write_text("subject,fold\nc,0\na,1\nb,1\n")
    config = tiny({"split.table": table, "split.max_folds": None})
    sides = [(set(fold.train.subjects), set(fold.test.subjects)) for fold in eegjax.folds(config)]
    assert sides == [({"a", "b"}, {"c"}), ({"c"}, {"a", "b"})]

    flags = [f"--config.data.path={config.data.path}", f"--config.split.table={table}", "--config.window.length=2"]
    flags += ["--config.split.per_subject=false", f"--workdir={tmp_path / 'run'}"]
    code, out, _ = command("run", "--config=birjandtalab_mlp", *flags, "--dry_run")
    assert code == 0
    assert "fold-001 test 80 40 4 a, b" in " ".join(out.split())
    assert not (tmp_path / "run").exists()

    table.write_text("subject,fold,side\na,0,test\na,0,train\n")
    with pytest.raises(eegjax.UserError, match="line 3: a is on two sides"):
        list(eegjax.folds(config))


class Overflowing(nn.Module):
    """Its softplus overflows in loud noise."""

    @nn.compact
    def __call__(self, x):
        return nn.Dense(2)(jnp.log(1 + jnp.exp(x.var(axis=1) / 400)))


@pytest.mark.slow
def test_a_test_in_noise_that_fails_keeps_the_clean_scores(tiny, tmp_path, no_report):
    keys = {"model.module": Overflowing, "features.function": None, "scaling.method": "none"}
    clean = eegjax.run(tiny(keys), tmp_path)
    noisy = eegjax.run(tiny({**keys, "eval.robustness": True}), tmp_path)
    assert noisy["headline"] == clean["headline"]
    assert [score is None for score in noisy["robustness"]["scores"]["white"][::8]] == [True, False]
    assert any("noise" in note for note in noisy["notes"])


def test_false_alarms_count_against_the_time_that_the_rows_cover(ward, predicted):
    header, *lines = predicted.read_text().splitlines()
    predicted.write_text("\n".join([header, *(line for line in lines if float(line.split(",")[1]) >= 600)]))
    events = eegjax.evaluate(predicted, ward)["events"]["pooled"]
    assert (events["hours"], events["false_alarms_per_day"]) == pytest.approx((1 / 3, 72))
    assert (events["detected"], events["seizures"]) == (0, 3)


@pytest.mark.parametrize(
    "text",
    [
        'Our model\nRecord,Start,Duration,P seizure\nann1,"1,150",2.5,0.9\n',
        "sep=;\r\nrecord;start;duration;p_seizure\r\nann1.edf;1.150;2,5;0,9\r\n",
    ],
)
def test_a_file_from_a_spreadsheet_reads_the_same(text, ward, tmp_path):
    (tmp_path / "p.csv").write_text(text, encoding="utf-8-sig", newline="")
    table = read_predictions(tmp_path / "p.csv", eegjax.open_store(ward))
    assert [*table.starts, *table.durations, table.probabilities[0, 1]] == [1150, 2.5, 0.9]
