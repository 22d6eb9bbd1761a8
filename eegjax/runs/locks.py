"""Keeping two commands from writing the same folds."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import filelock

from eegjax.errors import FolderTakenError

_PATIENCE_SECONDS = 0.5  # `held` takes a lock for a moment to test it


@contextlib.contextmanager
def locked(folder: Path, share: int | None) -> Iterator[None]:
    """Holds a share's lock, which the system drops when this process ends. A Slurm task, None, has its queue."""
    folder.mkdir(parents=True, exist_ok=True)
    if share is None:
        yield
        return
    path, note = folder / f".lock-{share}", folder / f".holder-{share}"
    job, restarts = os.environ.get("SLURM_JOB_ID"), os.environ.get("SLURM_RESTART_COUNT", "0")
    with contextlib.suppress(OSError):
        # NFS keeps the lock of a node that died. Slurm restarts a job only when its last attempt is gone.
        held_by, _, attempt = note.read_text().partition(" ")
        if job and held_by == job and attempt != restarts:
            path.unlink()
    lock = filelock.FileLock(path)
    try:
        lock.acquire(timeout=_PATIENCE_SECONDS)
    except filelock.Timeout:
        raise FolderTakenError(
            f"Another run is writing to {folder}. Wait for it, or choose another --workdir. If its machine has died, "
            f"delete {path}."
        ) from None
    try:
        if job:
            note.write_text(f"{job} {restarts}")
        yield
    finally:
        note.unlink(missing_ok=True)
        lock.release()


def held(folder: Path) -> list[int]:
    """The shares that are at work in `folder`."""
    shares = []
    for path in folder.glob(".lock-*"):
        try:
            with contextlib.suppress(PermissionError), filelock.FileLock(path, timeout=0):
                pass
        except filelock.Timeout:
            shares.append(int(path.name.rpartition("-")[2]))
    return sorted(shares)
