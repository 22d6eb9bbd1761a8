import os
import subprocess
import sys

import filelock
import pytest

import eegjax
from eegjax.errors import FolderTakenError
from eegjax.launch.locks import locked
from eegjax.launch.shards import Shard, keep_to_own_gpus, scheduled_share


@pytest.fixture
def environment(monkeypatch):
    def only(**variables):
        monkeypatch.setattr(os, "environ", {name: str(value) for name, value in variables.items()})
        return os.environ

    return only


def array(task, first, last, count, step=1):
    ends = {"ID": task, "MIN": first, "MAX": last, "COUNT": count, "STEP": step}
    return {f"SLURM_ARRAY_TASK_{end}": value for end, value in ends.items()}


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"SLURM_PROCID": 1, "SLURM_STEP_NUM_TASKS": 4}, (1, 4)),
        ({"SLURM_JOB_ID": 7, "SLURM_PROCID": 0, "SLURM_NTASKS": 4}, (0, 1)),
        ({"OMPI_COMM_WORLD_RANK": 2, "OMPI_COMM_WORLD_SIZE": 3, "SLURM_PROCID": 0, "SLURM_STEP_NUM_TASKS": 1}, (2, 3)),
        (array(3, 1, 4, 4), (2, 4)),
        ({**array(20, 0, 30, 4, step=10), "SLURM_PROCID": 1, "SLURM_STEP_NUM_TASKS": 2}, (5, 8)),
    ],
)
def test_the_share_comes_from_the_scheduler(environment, variables, expected):
    environment(**variables)
    assert scheduled_share() == Shard(*expected)


@pytest.mark.parametrize(("variables", "message"), [({}, "No job of Slurm"), (array(7, 1, 7, 3), "has gaps")])
def test_a_share_is_never_guessed(environment, variables, message):
    environment(**variables)
    with pytest.raises(eegjax.UserError, match=message):
        scheduled_share()


@pytest.mark.parametrize(("given", "kept"), [("0", "0"), ("3", "3"), ("0,1,2,3", "1,3")])
def test_a_task_keeps_a_gpu_that_it_can_see(environment, given, kept):
    variables = environment(SLURM_LOCALID=1, SLURM_GTIDS="4,5", CUDA_VISIBLE_DEVICES=given)
    keep_to_own_gpus()
    assert variables["CUDA_VISIBLE_DEVICES"] == kept


def test_a_requeued_job_takes_over_its_own_lock_and_no_other(tmp_path, environment):
    (tmp_path / ".holder-0").write_text("41 0")
    with filelock.FileLock(tmp_path / ".lock-0"):
        for job, restarts in ((42, 1), (41, 0)):
            environment(SLURM_JOB_ID=job, SLURM_RESTART_COUNT=restarts)
            with pytest.raises(FolderTakenError), locked(tmp_path, 0):
                pass
        environment(SLURM_JOB_ID=41, SLURM_RESTART_COUNT=1)
        with locked(tmp_path, 0):
            assert (tmp_path / ".holder-0").read_text() == "41 1"


@pytest.mark.parametrize(
    ("time", "minutes"), [(90, 90), ("30:30", 31), ("2:00:00", 120), ("1-12", 2160), ("1-0:30", 1470)]
)
def test_times_mean_what_they_do_to_sbatch(time, minutes):
    assert eegjax.Slurm(time=time).minutes == minutes


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--shard=2/2"], "count from 0 to 1"),
        (["--shard=half"], "is not I/N"),
        (["--partition=gpu"], "needs --launch=slurm"),
        (["--launch=slurm", "--time=soon"], "is not minutes"),
        (["--launch=slurm", "--account=a\nb"], "cannot stand in a job script"),
    ],
)
def test_wrong_flags_are_explained(command, tmp_path, flags, message):
    code, _, errors = command("run", "--config=best", f"--workdir={tmp_path}", *flags)
    assert code == 2 and message in errors and not list(tmp_path.iterdir())


def test_a_damaged_compiled_program_is_replaced(tmp_path):
    script = "from eegjax.launch.devices import set_up_jax; set_up_jax(); import jax; jax.jit(jax.numpy.sin)(1.0)"

    def errors():
        variables = {**os.environ, "EEGJAX_CACHE": str(tmp_path)}
        return subprocess.run([sys.executable, "-c", script], env=variables, capture_output=True, check=True).stderr

    errors()
    (entry,) = tmp_path.glob("compiled/jit_sin*-cache")
    entry.write_bytes(b"cut")
    assert b"Error reading" not in errors() and entry.stat().st_size > 100
