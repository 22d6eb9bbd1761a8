"""Locks that keep two commands from writing the same folds."""

import contextlib
import errno
import os
from collections.abc import Iterator
from pathlib import Path

import filelock

from eegjax.errors import FolderTakenError

_WAIT_SECONDS = 0.5  # Another process may hold a lock for a moment, only to test it.


@contextlib.contextmanager
def locked(folder: Path, shard: int | None) -> Iterator[None]:
    """Holds the lock of one shard. The operating system releases it if this process dies.

    A Slurm task passes None and takes no lock, because the queue shows that it is at work.
    """
    folder.mkdir(parents=True, exist_ok=True)
    if shard is None:
        yield
        return
    path, note = folder / f".lock-{shard}", folder / f".holder-{shard}"
    job, restarts = os.environ.get("SLURM_JOB_ID"), os.environ.get("SLURM_RESTART_COUNT", "0")
    with contextlib.suppress(OSError):
        # NFS keeps the lock of a node that has died. Slurm restarts a job only after its previous attempt has ended, so
        # a lock from an earlier attempt of this job is stale.
        held_by, _, attempt = note.read_text().partition(" ")
        if job and held_by == job and attempt != restarts:
            path.unlink()
    lock = filelock.FileLock(path)
    try:
        lock.acquire(timeout=_WAIT_SECONDS)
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


def locked_shards(folder: Path) -> list[int]:
    """Returns the indices of the shards that are at work in `folder`."""
    shards = []
    for path in folder.glob(".lock-*"):
        try:
            with filelock.FileLock(path, timeout=0):
                pass
        except filelock.Timeout:
            shards.append(int(path.name.rpartition("-")[2]))
        except OSError as error:
            # A lock cannot be tested without the right to write, as on a disk that is mounted read-only.
            if error.errno not in (errno.EROFS, errno.EACCES, errno.EPERM):
                raise
    return sorted(shards)
