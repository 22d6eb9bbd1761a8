import csv
import json
import shutil
import subprocess
import sys

import pytest

from eegjax.data.labels.szcore import EVENTS_COLUMNS


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--config.train.stpes=5", "Did you mean train.steps?"),
        ("--config.train.steps=many", "train.steps must be a whole number"),
        ("--config.train.steps=0", "must be at least 1"),
        ("--config.split.group=patient", "Choose from window, record, twin, subject"),
        ("--config.split.folds=61", "there are 60"),
        ("--config.data.classes=AB-XE", "'X' is not one of"),
        ("--config.data.path=nowhere", "no file or folder nowhere"),
        ("--config.data.channels=Cz", "lacks Cz"),
        ("--config.model.varient=M1", "Did you mean variant?"),
        ("--config.model.variant=M9", "Choose from M1"),
        ("--config.model.dropout=half", "model.dropout must be"),
        ("--config.model.module=no.such.Net", "Cannot import"),
        ("--config.window.length=8", "too short"),
        ("--config.window.length=2000", "window.piece is shorter"),
        ("--config.options.scheme=3", "schemes are 1 and 2"),
        ("--config.filter.high=100", "Nyquist"),
        ("--config.train.carry=80", "has no initial_state"),
        ("--config.eval.metric=brier", "Choose from accuracy"),
        ("--config=ullah_p1dcnn:papr", "no variant 'papr'"),
        ("--config=ullah", "no config 'ullah'"),
        ("--wrokdir=x", "unrecognized arguments"),
    ],
)
def test_a_mistake_is_one_message_before_anything_is_written(command, small_bonn, tmp_path, monkeypatch, flag, message):
    monkeypatch.chdir(tmp_path)
    code, out, errors = command("run", "--config=ullah_p1dcnn:smoke", f"--config.data.path={small_bonn}", flag)
    assert (code, out, errors.count("\n")) == (2, "", 1)
    assert message in errors
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_missing_data_stops_a_run_unless_the_simulator_is_asked_for(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code, _, errors = command("run", "--config=ullah_p1dcnn:smoke")
    assert code == 2
    assert "z.zip" in errors
    assert "--config.data.simulated=True" in errors
    code, out, _ = command("run", "--config=ullah_p1dcnn:smoke", "--or_simulate")
    assert code == 0
    assert "on SIMULATED Bonn (95% interval" in out
    (folder,) = (tmp_path / "runs").iterdir()
    for name in ("config.json", "metrics.json", "report.html", "predictions.csv"):
        assert "SIMULATED" in (folder / name).read_text()


@pytest.mark.slow
def test_a_diverging_run_has_no_score(command, small_bonn, tmp_path):
    flags = (f"--config.data.path={small_bonn}", "--config.train.learning_rate=1e38", f"--workdir={tmp_path}")
    code, out, _ = command("run", "--config=ullah_p1dcnn:smoke", *flags)
    assert code == 1
    assert "fold-001 failed and has no score: the loss was not finite at step" in out
    assert "headline" not in json.loads((tmp_path / "metrics.json").read_text())


def test_help_and_the_readers_do_not_import_jax():
    script = "import sys, eegjax.cli.inspect, eegjax.cli.prepare, eegjax.cli.score; assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_detect_and_score_agree_with_the_runs_own_event_scores(command, scalp_run, scalp_folder, tmp_path):
    store = tmp_path / "chb01.h5"
    assert command("prepare", "chbmit", scalp_folder, "--cases=chb01", f"--out={store}")[0] == 0
    assert json.loads(command("inspect", store, "--json")[1])["seizures"] == 3
    assert "4 records of 1 subject," in command("inspect", store)[1]
    code, out, _ = command("detect", scalp_run, scalp_folder / "chb01", "--held_out", f"--out={tmp_path / 'out'}")
    assert code == 0
    assert "not a medical device" in out
    assert len(list((tmp_path / "out").glob("chb*"))) == 4 * 5
    scored = json.loads(command("score", store, tmp_path / "out", "--json")[1])["subjects"]["chb01"]
    assert scored == pytest.approx(json.loads((scalp_run / "metrics.json").read_text())["events"]["subjects"]["chb01"])

    (tmp_path / "out/chb01_02_events.tsv").unlink()
    code, _, errors = command("score", store, tmp_path / "out")
    assert code == 2
    assert "'chb01_02' has no events file" in errors


def test_one_bad_file_does_not_stop_the_others_and_labels_are_not_overwritten(
    command, scalp_run, scalp_folder, tmp_path
):
    (tmp_path / "a.edf").write_text("nonsense")
    for name in ("b.edf", "c.edf"):
        shutil.copy(scalp_folder / "chb01/chb01_04.edf", tmp_path / name)
    (tmp_path / "b_events.tsv").write_text("my own labels")
    code, _, errors = command("detect", scalp_run, tmp_path, "--threshold=1", f"--out={tmp_path}")
    assert code == 1
    assert "a.edf is not an EDF" in errors
    assert "b_events.tsv exists" in errors
    assert (tmp_path / "b_events.tsv").read_text() == "my own labels"
    with (tmp_path / "c_events.tsv").open() as file:
        rows = list(csv.reader(file, delimiter="\t"))
    assert rows == [list(EVENTS_COLUMNS), ["0.00", "150.00", "bckg", "n/a", "n/a", "2000-01-01 00:07:30", "150.00"]]


def test_score_pairs_bids_folders(command, tmp_path):
    for name, row in (
        ("marks/sub-1/eeg/sub-1_events.tsv", "100\t20"),
        ("found/sub-1/eeg/sub-1_eeg_events.tsv", "107\t5"),
    ):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(f"onset\tduration\teventType\trecordingDuration\n{row}\tsz\t600\n")
    scores = json.loads(command("score", tmp_path / "marks", tmp_path / "found", "--json")[1])
    assert scores["subjects"]["sub-1"]["median_delay"] == 7


@pytest.mark.parametrize(
    ("config", "sweep", "points"),
    [
        ("ullah_p1dcnn", "models", 16),
        ("ullah_p1dcnn", "groupings", 16),
        ("hussein_lstm", "problems", 4),
        ("hussein_lstm", "splits", 7),
        ("hussein_lstm", "segment", 13),
        ("hussein_lstm", "noise", 108),
        ("talathi_gru", "repeats", 5),
        ("birjandtalab_mlp", "depths", 3),
        ("abdelhameed_sdcae", "models", 12),
    ],
)
def test_named_sweeps_list_their_points(command, config, sweep, points):
    code, out, _ = command("sweep", f"--config={config}:paper", f"--sweep={sweep}", "--dry_run")
    assert code == 0
    assert len(set(out.splitlines())) == points + 1


@pytest.mark.slow
def test_a_sweep_shares_its_program_and_goes_on_after_a_failed_point(command, small_bonn, bonn_run, tmp_path):
    from eegjax.training.program import parallel_steps

    words = ("sweep", "--config=ullah_p1dcnn:smoke", f"--config.data.path={small_bonn}", f"--workdir={tmp_path}")
    parallel_steps.cache_clear()
    code, out, _ = command(*words, "--grid=data.classes=A-X,AB-CD-E", "--seeds=0,1")
    assert code == 1
    assert "data.classes=A-X, seed=1 failed" in out
    assert parallel_steps.cache_info().misses == 1
    first, second = (file.read_text() for file in sorted(tmp_path.glob("*/predictions.csv")))
    assert first == (bonn_run / "predictions.csv").read_text() != second
    assert "differs in" in command(*words, "--seeds=5")[2]


@pytest.mark.slow
def test_the_audit(command, scalp_folder, tmp_path):
    flags = (
        f"--config.data.path={scalp_folder}",
        "--config.split.max_folds=None",
        "--config.eval.baselines=",
        "--config.window.length=4",
    )
    code, out, _ = command("sweep", "--config=birjandtalab_mlp:smoke", "--sweep=audit", *flags, f"--workdir={tmp_path}")
    assert code == 0
    assert "control is at chance" in out
    with (tmp_path / "comparison.csv").open() as file:
        groups = [row["split"].split(" by ")[1].split(",")[0] for row in csv.DictReader(file)]
    assert groups == ["window", "record", "record", "subject", "record"]
