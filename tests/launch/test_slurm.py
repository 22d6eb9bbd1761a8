"""On a real Slurm. These submit jobs, so they run only with EEGJAX_TEST_SLURM=1."""

import os
import subprocess
import time

import numpy as np
import pytest

import eegjax

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(os.environ.get("EEGJAX_TEST_SLURM") != "1", reason="submits to Slurm"),
]


@pytest.fixture(scope="module")
def keys(small_bonn):
    settings = {"data.path": small_bonn, "split.per_subject": False, "split.folds": 2, "eval.baselines": ""}
    return {**settings, "train.steps": 40_000, "train.steps_per_call": 2000, "train.checkpoint_seconds": 1e9}


@pytest.fixture(scope="module")
def expected(keys, tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    eegjax.run(eegjax.load_config("birjandtalab_mlp", keys), folder)
    return probabilities(folder)


def probabilities(folder):
    return np.loadtxt(folder / "predictions.csv", delimiter=",", skiprows=1, usecols=7)


def slurm(*words):
    return subprocess.run(words, capture_output=True, text=True, check=True).stdout


def until(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def until_ended():
    until(lambda: not slurm("squeue", "--noheader", "--me", "--name=eegjax,eegjax-report"))


def test_a_task_that_times_out_requeues_and_a_cancelled_one_is_submitted_again(keys, expected, command, tmp_path):
    flags = [f"--config.{key}={value}" for key, value in keys.items()]
    words = ("sweep", "--config=birjandtalab_mlp", *flags, "--seeds=0", f"--workdir={tmp_path}", "--launch=slurm")
    code, out, _ = command(*words, "--time=0:10:00", "--array_width=1")
    assert code == 0
    assert "2 folds as 2 tasks" in out
    assert "Nothing is missing" in command(*words)[1]
    first, second = (row["note"].removeprefix("job ") for row in eegjax.status(tmp_path))
    assert "Slurm jobs" in command(*words[:-1])[2]
    slurm("scancel", second)

    until(lambda: list(tmp_path.glob("*/logs/fold-000.csv")))
    assert [row["state"] for row in eegjax.status(tmp_path)] == ["running", "failed"]
    slurm("scancel", "--signal=USR2", first)  # as Slurm does before the time is up
    until(lambda: "PENDING" in slurm("squeue", "--noheader", f"--jobs={first}", "--format=%T"))
    assert list(tmp_path.glob("*/checkpoints/fold-000/*.npz"))
    slurm("scontrol", "update", f"JobId={first}", "StartTime=now")

    code, out, _ = command("status", tmp_path)
    assert code == 1
    assert "ended without a result" in out
    assert "1 fold as 1 task" in command(*words)[1]
    until_ended()
    assert probabilities(tmp_path / "000-seed=0") == pytest.approx(expected, abs=1e-3)
    assert "2 done" in command("status", tmp_path)[1]
    assert (tmp_path / "comparison.csv").exists()


def test_a_config_from_python_gives_the_local_predictions(keys, expected, tmp_path):
    config = eegjax.load_config("birjandtalab_mlp", keys)
    assert len(eegjax.run(config, tmp_path, launch=eegjax.Slurm(folds_per_task=2))["jobs"]) == 2
    until_ended()
    assert probabilities(tmp_path) == pytest.approx(expected, abs=1e-3)
    with pytest.raises(eegjax.UserError, match=r"Slurm refused.*partition"):
        eegjax.run(config, tmp_path.with_name("other"), launch=eegjax.Slurm(partition="nowhere"))
