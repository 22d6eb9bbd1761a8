import csv
import dataclasses
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import eegjax
from eegjax.config.validation import resolve
from eegjax.data.datasets import catalog
from eegjax.data.store import save_store
from eegjax.preprocessing import EEG_BANDS, band_power, causal_low_pass
from eegjax.runs.plan import make_plan
from eegjax.sweeps.reproduction import Reproduction

pytestmark = pytest.mark.usefixtures("quiet")


def table(folder, name):
    with (folder / "tables" / f"{name}-1.csv").open() as file:
        return list(csv.reader(file))[1:]


@pytest.mark.parametrize(
    ("paper", "recipe", "runs"),
    [
        ("ullah", "paper", 38),
        ("hussein", "paper", 133),
        ("talathi", "author", 2),
        ("birjandtalab", "author", 3),
        ("abdelhameed", "paper", 13),
    ],
)
def test_a_run_that_several_tables_need_is_made_once(tmp_path, paper, recipe, runs):
    reproduction = Reproduction.of(paper, recipe, {}, tmp_path)
    assert len({point.folder for point in reproduction.points}) == runs


def test_husseins_noise_figures_can_take_a_coarser_grid(tmp_path):
    reproduction = Reproduction.of("hussein", "default", {"options.matched_snrs_db": (-20, 0)}, tmp_path)
    (figure,) = reproduction.chosen(only=["fig7"], skip=[])
    configs = {label: outcome.config for label, outcome in reproduction.outcomes(figure).items()}
    assert set(configs) == {(kind, snr) for kind in ("muscle", "eye", "white") for snr in (-20, 0)}
    for (kind, snr), config in configs.items():
        assert (config.augment.noise, config.augment.min_snr_db, config.augment.max_snr_db) == ((kind,), snr, snr)
        assert (config.eval.noise, config.eval.snr_db) == (kind, snr)


@pytest.mark.slow
def test_ours_stands_beside_the_papers_and_the_rest_is_marked(command, small_bonn, bonn_run, tmp_path):
    words = ("reproduce", "ullah", "--recipe=smoke", f"--config.data.path={small_bonn}", f"--workdir={tmp_path}")
    code, out, _ = command(*words, "--only=table4,fig3")
    assert code == 0
    assert out.index("needs about") < out.index("Point 1 of 1")
    (row,) = eegjax.results(bonn_run)
    first, second, *_ = table(tmp_path, "table8")
    assert first[1].startswith(f"{row['score']:.1f} ±")
    assert first[2] == "99.1"
    assert second[:3] == ["AB-CD", "not run", "99.9"]
    page = (tmp_path / "report.html").read_text()
    assert "NOT RUN" in page
    assert "SIMULATED" in page
    assert (tmp_path / "figures/fig3-1.png").exists()
    assert "finished already" in command(*words, "--only=table5")[1]
    assert "has no table9" in command(*words, "--only=table9")[2]
    assert "differs in train.steps" in command(*words, "--only=table5", "--config.train.steps=7")[2]


@pytest.mark.slow
def test_husseins_noise_figures_give_the_papers_values_and_bounds(command, small_bonn, tmp_path):
    flags = [f"--config.data.path={small_bonn}", "--config.options.matched_snrs_db=-20", f"--workdir={tmp_path}"]
    assert command("reproduce", "hussein", "--recipe=smoke", "--only=fig7", *flags)[0] == 0
    ((snr, *cells),) = table(tmp_path, "fig7")
    assert float(snr) == -20
    assert cells[0::2] == [f"{run['score']:.1f}" for run in eegjax.results(tmp_path) if run["score"] is not None]
    assert cells[1::2] == ["70.9", "over 94", "53.5"]
    assert (tmp_path / "figures/fig7-1.png").exists()


@pytest.mark.slow
def test_talathis_figures_come_from_the_authors_recipe(command, small_bonn, tmp_path):
    flags = [f"--config.{key}" for key in (f"data.path={small_bonn}", "train.steps=30", "model.units=4")]
    assert command("reproduce", "talathi", "--recipe=author", "--skip=fig4", *flags, f"--workdir={tmp_path}")[0] == 0
    assert float(table(tmp_path, "fig6")[-1][1]) == pytest.approx(eegjax.results(tmp_path)[0]["score"], abs=0.051)
    assert sorted(path.stem for path in tmp_path.glob("figures/*.png")) == ["fig1-1", "fig2-1", "fig5-1", "fig6-1"]


def test_birjandtalabs_features_are_those_of_his_equations_1_and_2():
    x = np.random.default_rng(0).normal(5, 20, (2560, 3))
    power = np.abs(np.fft.fft(x, axis=0)[:1281]) ** 2
    hertz = np.arange(1281) / 10
    expected = [power[(low <= hertz) & (hertz <= high)].sum(0) / power.sum(0) for low, high in EEG_BANDS]
    features = eegjax.load_config("birjandtalab_mlp:paper").features
    arguments = {name: value for name, value in features.items() if name != "function"}
    assert_allclose(band_power(x, 256, **arguments), expected, rtol=1e-4)


def test_the_causal_filter_is_scipys():
    x = np.random.default_rng(0).normal(size=(2, 400, 2))
    expected = signal.sosfilt(signal.butter(10, 40, fs=173.61, output="sos"), x, axis=1)
    assert_allclose(causal_low_pass(x, 173.61, 40, 10), expected, atol=1e-5)


@pytest.mark.parametrize(("group", "leaks"), [("window", True), ("record", False)])
def test_copies_are_on_both_sides_of_husseins_split_and_that_is_said(small_bonn, group, leaks):
    config = eegjax.load_config("hussein_lstm:author", {"data.path": small_bonn, "split.group": group})
    (fold,) = eegjax.folds(config)
    assert len(fold.train) + len(fold.test) == 360
    assert bool({*fold.train.records} & {*fold.test.records}) == leaks
    assert any(note.startswith("LEAK") for note in make_plan(config).notes) == leaks


def test_birjandtalabs_cases_are_chb01_to_chb23_each_with_a_model(scalp_folder, tmp_path):
    dataset, cases = (
        catalog.load_dataset("chbmit", str(scalp_folder)),
        {"chb01": "chb01", "chb02": "chb21", "chb03": "chb24"},
    )
    subjects = {"chb01": "chb01", "chb02": "chb01", "chb03": "chb24"}
    records = [
        dataclasses.replace(each, name=cases[each.subject] + each.name[5:], subject=subjects[each.subject])
        for each in dataset.records
    ]
    save_store(tmp_path / "s.h5", dataclasses.replace(dataset, records=records))
    keys = {"data.path": tmp_path / "s.h5", "split.folds": 2, "window.length": 4}
    plan = make_plan(eegjax.load_config("birjandtalab_mlp:author", keys))
    assert {fold.subject for fold in plan.folds} == {"chb01", "chb21"}
    features = 5 * len(plan.task.dataset.channels)
    width = (features + 2) // 2
    assert plan.parameters == (features + 1) * width + (width + 1) * (width + 2)


@pytest.mark.parametrize(
    "key", ["eval.level=window", "eval.metric=f_measure", "train.precision=bfloat16", "data.repeats=2"]
)
def test_every_key_that_moves_a_score_is_a_difference(key):
    name, value = key.split("=")
    (difference,) = resolve(eegjax.load_config("ullah_p1dcnn:paper", {name: value})).paper.differences
    assert difference.startswith(f"{name} = {value}")


@pytest.mark.parametrize("name", ["ullah_p1dcnn", Path(__file__).parents[2] / "experiments/ullah_p1dcnn.py"])
def test_a_run_is_titled_by_its_recipe_unless_its_model_was_replaced(name, small_bonn):
    config = eegjax.load_config(f"{name}:smoke", {"data.path": small_bonn})
    assert make_plan(config).title == "ullah_p1dcnn (smoke recipe)"
    config = eegjax.load_config(f"{name}:smoke", {"data.path": small_bonn, "model.module": "eegjax.models.MLP"})
    assert make_plan(config).title == "MLP (config ullah_p1dcnn)"
