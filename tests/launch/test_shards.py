import collections
import itertools
import os
import signal
import subprocess
import sys
import threading

import filelock
import pytest

import eegjax
from eegjax.errors import FolderTakenError
from eegjax.launch.gpus import divide_gpus
from eegjax.launch.locks import locked
from eegjax.launch.requeue import requeue_on_signal
from eegjax.launch.shards import Shard, scheduled_shard
from eegjax.launch.slurm import sbatch_options
from eegjax.progress import Progress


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
def test_the_shard_comes_from_the_scheduler(environment, variables, expected):
    environment(**variables)
    assert scheduled_shard() == Shard(*expected)


@pytest.mark.parametrize(("variables", "message"), [({}, "No job of Slurm"), (array(7, 1, 7, 3), "has gaps")])
def test_a_shard_is_never_guessed(environment, variables, message):
    environment(**variables)
    with pytest.raises(eegjax.UserError, match=message):
        scheduled_shard()


@pytest.mark.parametrize(("given", "kept"), [("0", "0"), ("3", "3"), ("0,1,2,3", "1,3")])
def test_a_task_keeps_a_gpu_that_it_can_see(environment, given, kept):
    variables = environment(SLURM_LOCALID=1, SLURM_GTIDS="4,5", CUDA_VISIBLE_DEVICES=given)
    divide_gpus()
    assert variables["CUDA_VISIBLE_DEVICES"] == kept


@pytest.mark.parametrize("launcher", ["srun", "mpich", "open mpi"])
@pytest.mark.parametrize("own_fraction", [None, 0.9])
def test_the_tasks_of_a_node_use_every_gpu_and_reserve_no_more_than_all_of_one(environment, launcher, own_fraction):
    for tasks, gpus in itertools.product(range(2, 8), range(1, 5)):
        reserved = collections.Counter()
        for rank in range(tasks):
            given = {
                "srun": {"SLURM_LOCALID": rank, "SLURM_GTIDS": ",".join(map(str, range(tasks)))},
                "mpich": {"MPI_LOCALRANKID": rank, "MPI_LOCALNRANKS": tasks},
                "open mpi": {"OMPI_COMM_WORLD_LOCAL_RANK": rank, "OMPI_COMM_WORLD_LOCAL_SIZE": tasks},
            }[launcher]
            if own_fraction:
                given["XLA_PYTHON_CLIENT_MEM_FRACTION"] = own_fraction
            variables = environment(CUDA_VISIBLE_DEVICES=",".join(map(str, range(gpus))), **given)
            divide_gpus()
            fraction = float(variables.get("XLA_PYTHON_CLIENT_MEM_FRACTION", 0.75))
            reserved.update(dict.fromkeys(variables["CUDA_VISIBLE_DEVICES"].split(","), fraction))
        assert len(reserved) == gpus
        assert max(reserved.values()) <= 1


def test_sbatch_options_are_merged_with_ours():
    given = {"gres": "lscratch:10", "--dependency": "afterok:7", "J": "mine", "time": "2:00:00", "qos": "long"}
    settings = eegjax.Slurm(gpus="a100:2", options=given)
    options = sbatch_options(settings, name="eegjax", after=["8", "9"])
    assert options["gres"] == "gpu:a100:2,lscratch:10"
    assert options["dependency"] == "afterany:8:9,afterok:7"
    assert (options["job_name"], options["qos"], settings.minutes) == ("eegjax-mine", "long", 120)


@pytest.mark.parametrize(
    "settings",
    [
        {"gpus": 1, "options": {"gres": "gpu:2"}},
        {"gpus": 1, "options": {"gpus-per-node": 2}},
        {"partition": "a", "options": {"p": "b"}},
        {"memory_gb": 4, "options": {"mem_per_cpu": "1G"}},
        {"time": 5, "options": {"time": 9}},
        {"options": {"array": "0-3"}},
        {"options": {"signal": "USR1@5"}},
        {"options": {"no-requeue": True}},
        {"options": {"ntasks": 2}},
    ],
)
def test_an_sbatch_option_that_would_replace_ours_is_refused(settings):
    with pytest.raises(eegjax.UserError, match="sbatch option"):
        eegjax.Slurm(**settings)


@pytest.mark.parametrize("has_unsaved_work", [False, True])
def test_a_warning_requeues_while_the_main_thread_is_busy_but_waits_for_a_checkpoint(monkeypatch, has_unsaved_work):
    requeued = threading.Event()
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setattr(
        "eegjax.launch.requeue.call_slurm", lambda *words: words == ("scontrol", "requeue", "7") and requeued.set()
    )
    progress = Progress()
    progress.has_unsaved_work = has_unsaved_work
    handlers = {number: signal.getsignal(number) for number in (signal.SIGUSR2, signal.SIGTERM)}
    try:
        with requeue_on_signal(progress, signal.SIGUSR2, seconds_to_save=60):
            signal.raise_signal(signal.SIGUSR2)
            if has_unsaved_work:
                assert not requeued.wait(0.3)
                progress.has_unsaved_work = False
            assert requeued.wait(30)
            assert progress.stop_requested
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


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
    assert code == 2
    assert message in errors
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_damaged_compiled_program_is_replaced(tmp_path):
    script = "from eegjax.launch.devices import set_up_jax; set_up_jax(); import jax; jax.jit(jax.numpy.sin)(1.0)"

    def errors():
        variables = {**os.environ, "EEGJAX_CACHE": str(tmp_path)}
        return subprocess.run([sys.executable, "-c", script], env=variables, capture_output=True, check=True).stderr

    errors()
    (entry,) = tmp_path.glob("compiled/jit_sin*-cache")
    entry.write_bytes(b"cut")
    assert b"Error reading" not in errors()
    assert entry.stat().st_size > 100
