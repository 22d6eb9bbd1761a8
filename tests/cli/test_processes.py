"""Real processes: signals, kills and two hosts on loopback."""

import signal
import socket
import subprocess
import sys
import time

import pytest

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def start(small_bonn):
    processes = []

    def start(workdir, *flags, command="run"):
        words = [
            sys.executable,
            "-m",
            "eegjax",
            command,
            "--config=birjandtalab_mlp",
            f"--workdir={workdir}",
            "--cpu_devices=1",
        ]
        settings = {
            "data.path": small_bonn,
            "split.per_subject": False,
            "split.folds": 3,
            "eval.baselines": "",
            "train.steps": 6000,
            "train.steps_per_call": 2000,
            "train.checkpoint_seconds": 0,
        }
        words += [f"--config.{key}={value}" for key, value in settings.items()]
        processes.append(
            subprocess.Popen([*words, *flags], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        )
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.communicate()


@pytest.fixture(scope="module")
def expected(start, tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    finish(start(folder), 0)
    return (folder / "predictions.csv").read_text()


def finish(process, code):
    output, _ = process.communicate(timeout=300)
    assert process.returncode == code, output
    assert "Traceback" not in output, output
    return output


def wait_for(folder, pattern, process):
    deadline = time.monotonic() + 300
    while not list(folder.glob(pattern)):
        assert process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline, process.communicate()[0]
        time.sleep(0.005)


def two_hosts(start, folder, *flags, **options):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"--coordinator=127.0.0.1:{probe.getsockname()[1]}"
    return [start(folder, address, "--num_processes=2", f"--process_id={i}", *flags, **options) for i in range(2)]


def test_a_run_that_is_stopped_and_killed_ends_as_an_undisturbed_one(start, expected, tmp_path):
    for fold, number in enumerate((signal.SIGTERM, signal.SIGKILL, signal.SIGINT)):
        process = start(tmp_path)
        # This also matches a checkpoint that is still being written.
        wait_for(tmp_path, f"checkpoints/fold-00{fold}/*", process)
        process.send_signal(number)
        output = finish(process, -9 if number == signal.SIGKILL else 130)
        assert number == signal.SIGKILL or "run the same command" in output
    assert "2 folds finished already" in finish(start(tmp_path), 0)
    assert (tmp_path / "predictions.csv").read_text() == expected


def test_two_hosts_share_a_sweep(start, expected, tmp_path):
    first, second = two_hosts(start, tmp_path, "--seeds=0,1", command="sweep")
    assert "Kruskal" in finish(first, 0)
    assert "Kruskal" not in finish(second, 0)
    assert (tmp_path / "000-seed=0/predictions.csv").read_text() == expected


def test_a_host_outlives_its_coordinator_and_a_rerun_finishes(start, expected, tmp_path):
    first, second = two_hosts(start, tmp_path, "--host_timeout=6")
    wait_for(tmp_path, "checkpoints/fold-000/*", first)
    first.kill()
    assert "Report" not in finish(second, 0)
    assert [file.name for file in (tmp_path / "folds").iterdir()] == ["fold-001.npz"]
    assert "Report" in finish(start(tmp_path, "--shard=0/2"), 0)
    assert (tmp_path / "predictions.csv").read_text() == expected
