import csv
import json
import re
import shutil
from pathlib import Path

import flax.linen as nn
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn import calibration, metrics

import eegjax
from eegjax.evaluation import ranking
from eegjax.evaluation.statistics import holm
from eegjax.training.rounds import Loop

GRID = {"train.learning_rate": [1e-7, 0.03], "train.steps": [20, 30]}


@pytest.fixture(scope="module")
def swept(tiny, tmp_path_factory):
    folder = tmp_path_factory.mktemp("swept")
    config = tiny({"split.max_folds": None, "eval.metric": "accuracy"})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("eegjax.reporting.page._pictures", lambda run: {})
        return folder, pd.DataFrame(eegjax.sweep(config, GRID, folder, seeds=[0, 1]))


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_results_are_a_data_frame_and_seeds_are_averaged(swept):
    folder, frame = swept
    assert frame.equals(pd.DataFrame(eegjax.results(folder)))
    assert frame.failure.isna().all()
    means = frame.groupby(list(GRID)).score.mean()
    assert [float(row["mean"]) for row in rows_of(folder / "means.csv")] == pytest.approx(list(means), abs=0.051)


def test_the_page_has_curves_a_heat_map_and_links(swept):
    folder, frame = swept
    links = re.findall(r'href="([^"]+)"', (folder / "report.html").read_text())
    assert len(links) == len(frame)
    assert all((folder / link.replace("%3D", "=")).is_file() for link in links)
    for kind in ("png", "pdf"):
        assert sorted(path.stem for path in folder.glob(f"figures/*.{kind}")) == ["curve_0", "heat_map_0"]


def test_a_pairs_difference_and_interval_equal_scipys(swept):
    folder, frame = swept
    pairs = rows_of(folder / "pairs.csv")

    def right_by_record(rate):
        chosen = frame[(frame["train.learning_rate"] == rate) & (frame["train.steps"] == 20)]
        table = pd.concat(pd.read_csv(Path(path) / "predictions.csv") for path in chosen.workdir)
        return (table.label == table.predicted).groupby(table.record).mean() * 100

    difference = right_by_record(0.03) - right_by_record(1e-7)
    test = stats.ttest_1samp(difference, 0)
    assert len(pairs) == 6
    assert float(pairs[1]["difference"]) == pytest.approx(difference.mean(), abs=0.01)
    assert (float(pairs[1]["95% from"]), float(pairs[1]["to"])) == pytest.approx(test.confidence_interval(), abs=0.01)
    assert float(pairs[1]["p"]) == pytest.approx(test.pvalue, abs=1e-4)
    assert float(pairs[0]["p"]) > 0.05


def test_runs_on_other_folds_are_not_paired(tiny, tmp_path, no_report):
    eegjax.sweep(tiny({"split.max_folds": None}), {"split.folds": [2, 3]}, tmp_path)
    assert (tmp_path / "comparison.csv").exists()
    assert not (tmp_path / "pairs.csv").exists()


@pytest.mark.slow
def test_each_fold_picks_on_its_validation_groups_and_is_scored_on_its_test(tiny, tmp_path, command, no_report):
    config = tiny({"split.max_folds": None, "split.folds": 3, "eval.metric": "accuracy"})
    *points, selected = eegjax.sweep(config, {"train.learning_rate": [1e-7, 0.03]}, tmp_path, select=True)
    runs = [json.loads((Path(point["workdir"]) / "metrics.json").read_text()) for point in points]
    tests = []
    for fold in range(3):
        best = max(runs, key=lambda run: run["validation"][f"fold-{fold:03d}"]["score"])
        tests.append(best["levels"]["window"]["each"][str(fold)]["accuracy"])
    assert selected["score"] == pytest.approx(np.mean(tests))

    # A point that is perfect on the test data, but poor on validation data, is still not picked.
    runs[1]["validation"]["fold-000"]["score"] = 0
    (Path(points[1]["workdir"]) / "metrics.json").write_text(json.dumps(runs[1]))
    command("report", tmp_path)
    assert ["0.03" in row["picked"] for row in rows_of(tmp_path / "selection.csv")[:3]] == [False, True, True]


@pytest.mark.slow
def test_the_audit_finds_a_leak_when_only_the_person_tells_the_class(tiny, tmp_path, command):
    random = np.random.default_rng(0)
    recordings = []
    for number in range(16):
        rhythm = np.sin(2 * np.pi * np.arange(20 * 64)[:, None] / 64 * random.choice([2, 6, 10, 20], 4))
        for night in range(3):
            signal = random.normal(size=rhythm.shape) + rhythm
            names = {"name": f"{number}-{night}", "subject": f"s{number}", "label": "ab"[number % 2]}
            recordings.append(eegjax.Recording(signal, 64, ["C3", "C4", "P3", "P4"], **names))
    keys = {"split.max_folds": None, "split.folds": 4, "train.steps": 300, "eval.metric": "accuracy"}
    eegjax.sweep(tiny(keys, recordings), "audit", tmp_path)
    assert "<title>Leakage audit" in (tmp_path / "report.html").read_text()
    assert "These splits leak: by window; by record; by twin." in " ".join(command("report", tmp_path)[1].split())
    assert (tmp_path / "figures/audit.pdf").exists()


def test_a_setting_that_lost_a_fold_says_so_in_every_table(swept, tmp_path, command):
    folder = shutil.copytree(swept[0], tmp_path / "swept")
    path = min(folder.glob("*/metrics.json"))
    path.write_text(json.dumps({**json.loads(path.read_text()), "failed": {"fold-009": "the loss is not finite"}}))
    command("report", folder)
    for name in ("comparison.tex", "means.tex", "scores.csv"):
        assert "failed" in (folder / name).read_text()
    assert len(rows_of(folder / "pairs.csv")) == 3


def test_holms_correction_worked_by_hand():
    assert holm(np.array([0.04, np.nan, 0.01, 0.03, 0.9])) == pytest.approx(
        [0.09, np.nan, 0.04, 0.09, 0.9], nan_ok=True
    )


def test_calibration_equals_scikit_learns():
    random = np.random.default_rng(0)
    probabilities = random.beta(1, 4, 500)
    truth = random.random(500) < probabilities**0.7
    bins = ranking.calibration(truth, probabilities)
    np.testing.assert_allclose(
        (bins.observed, bins.predicted), calibration.calibration_curve(truth, probabilities, n_bins=10)
    )
    assert ranking.ranking_scores(truth, probabilities)["brier_score"] == pytest.approx(
        metrics.brier_score_loss(truth, probabilities)
    )


class Own(nn.Module):
    num_classes: int

    @nn.compact
    def __call__(self, x):
        return nn.Dense(self.num_classes)(x.reshape(len(x), -1))


@pytest.mark.slow
@pytest.mark.parametrize("model", [{}, {"model.module": Own}], ids=["built in", "own"])
def test_seeds_share_a_round_and_get_what_they_would_alone(tiny, tmp_path, monkeypatch, no_report, model):
    keys = {**model, "split.scheme": "holdout", "data.background_hours": 0.01}
    rounds, usual = [], Loop.train
    monkeypatch.setattr(Loop, "train", lambda *arguments: rounds.append(len(arguments[3])) or usual(*arguments))
    *_, last = eegjax.sweep(tiny(keys), workdir=tmp_path / "sweep", seeds=[0, 1, 2])
    assert rounds == [3]
    eegjax.run(tiny({**keys, "seed": 2}), tmp_path / "alone")
    assert rows_of(Path(last["workdir"]) / "predictions.csv") == rows_of(tmp_path / "alone/predictions.csv")


def test_shards_do_their_own_folds_and_the_last_reports(tiny, tmp_path, command):
    config = tiny({"split.max_folds": None, "split.folds": 3})
    assert eegjax.run(config, tmp_path / "a", shard="1/2") == {"workdir": str(tmp_path / "a")}
    assert [row["state"] for row in eegjax.status(tmp_path / "a")] == ["missing", "done", "missing"]
    assert "1 done, 2 missing" in command("status", tmp_path / "a")[1]
    assert eegjax.run(config, tmp_path / "a", shard="0/2")["headline"] == eegjax.run(config, tmp_path / "b")["headline"]
    assert {row["state"] for row in json.loads(command("status", tmp_path / "a", "--json")[1])} == {"done"}


@pytest.mark.slow
def test_a_streamed_run_equals_one_in_memory(tiny, tmp_path, no_report):
    for name, memory in (("streamed", 0), ("held", None)):
        keys = {"train.memory_gb": memory, "augment.flip": True, "split.validation_share": 0.3, "train.keep_best": True}
        eegjax.run(tiny(keys), tmp_path / name)
    assert rows_of(tmp_path / "streamed/predictions.csv") == rows_of(tmp_path / "held/predictions.csv")


def test_a_dry_run_catches_a_misspelt_model_field(command):
    code, _, errors = command("sweep", "--config=ullah_p1dcnn", "--grid=model.dropuot=0,0.5", "--dry_run")
    assert code == 2
    assert "Did you mean dropout" in errors
