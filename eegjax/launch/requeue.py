"""Requeuing a Slurm task when it is warned of its time limit, or preempted.

Python runs a signal handler only between statements of the main thread, and compiling or testing can keep that thread
busy for longer than Slurm waits. So a second thread watches for the signals. Every file is written atomically, which
makes it safe to requeue at any moment. The thread waits only while the trainer has steps to save.
"""

import contextlib
import os
import signal
import socket
import threading
import time
from collections.abc import Iterator

from eegjax.launch.job_queue import call_slurm
from eegjax.progress import Progress

_MAX_REQUEUES = 1000
_POLL_SECONDS = 0.05


@contextlib.contextmanager
def requeue_on_signal(progress: Progress, warning: int, seconds_to_save: float) -> Iterator[None]:
    """Requeues this job if the signal `warning` arrives during the block, or if Slurm preempts the job.

    Args:
        progress: Is asked to stop, so that the trainer writes its checkpoints.
        warning: The signal by which Slurm warns of the time limit.
        seconds_to_save: The longest wait for those checkpoints.
    """
    reader, writer = socket.socketpair()
    writer.setblocking(False)

    def watch() -> None:
        # Python writes the number of each signal to the socket at once, whatever the main thread is doing.
        while received := reader.recv(1):
            if received[0] in (warning, signal.SIGTERM):
                progress.stop_requested = True
                _wait_until_saved(progress, seconds_to_save)
                if received[0] == warning or _is_preempted():
                    _requeue()
                return

    def request_stop(number: int, frame: object) -> None:
        progress.stop_requested = True

    watcher = threading.Thread(target=watch, daemon=True)
    previous_fd = signal.set_wakeup_fd(writer.fileno())
    signal.signal(warning, request_stop)
    signal.signal(signal.SIGTERM, request_stop)
    watcher.start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(previous_fd)
        writer.close()
        watcher.join()
        reader.close()


def _wait_until_saved(progress: Progress, seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while progress.has_unsaved_work and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)


def _requeue() -> None:
    if int(os.environ.get("SLURM_RESTART_COUNT", 0)) < _MAX_REQUEUES:
        print("Requeuing this task, which will go on from its checkpoints.", flush=True)
        call_slurm("scontrol", "requeue", os.environ["SLURM_JOB_ID"])


def _is_preempted() -> bool:
    """Asks Slurm whether this job is being preempted, since `scancel` sends the same SIGTERM."""
    job = os.environ["SLURM_JOB_ID"]
    preempt_time = call_slurm("squeue", "--noheader", "--states=all", f"--jobs={job}", "--Format=PreemptTime")
    return preempt_time.strip()[:1].isdigit()
