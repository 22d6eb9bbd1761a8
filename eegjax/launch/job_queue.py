"""The record of the Slurm jobs that were submitted from a folder, and their state in the queue."""

import getpass
import json
import subprocess
from pathlib import Path
from typing import NamedTuple

from eegjax.errors import UserError
from eegjax.files import write_json

_LISTING = "jobs.json"
_ENDED = ("COMPLETED", "CANCELLED", "FAILED", "TIMEOUT", "NODE_FAIL", "OUT_OF_MEMORY", "BOOT_FAIL", "DEADLINE")


class Submitted(NamedTuple):
    job: str
    folds: dict[str, list[str]]  # the job's folds, by the folder of their run; empty for the job that writes the report


def slurm_folder(workdir: Path) -> Path:
    return workdir / ".slurm"


def log_of(workdir: Path, job: str) -> Path:
    return slurm_folder(workdir) / f"{job}_0_log.out"


def submitted(workdir: Path) -> list[Submitted]:
    """Returns the jobs that were submitted from `workdir`, oldest first."""
    path = slurm_folder(workdir) / _LISTING
    return [Submitted(*entry) for entry in json.loads(path.read_text(encoding="utf-8"))] if path.exists() else []


def record_submitted(workdir: Path, jobs: list[Submitted]) -> None:
    write_json(slurm_folder(workdir) / _LISTING, [*submitted(workdir), *jobs])


def active(workdir: Path) -> dict[str, str]:
    """Returns "running" or "queued" for each active job. It asks `squeue`, since not every cluster has `sacct`."""
    jobs = {entry.job for entry in submitted(workdir)}
    if not jobs:
        return {}
    try:
        listing = call_slurm(
            "squeue", "--noheader", "--array", "--all", f"--user={getpass.getuser()}", "--format=%i %T %j"
        )
    except FileNotFoundError:  # The folder has been copied to a machine without Slurm.
        return {}
    rows = [line.split(maxsplit=2) for line in listing.splitlines()]
    return {
        job: "running" if state in ("RUNNING", "COMPLETING") else "queued"
        for job, state, name in (row for row in rows if len(row) == 3)
        if job in jobs and name.startswith("eegjax") and state not in _ENDED
    }


def call_slurm(*words: str) -> str:
    """Runs one of Slurm's commands, and returns its output."""
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    if done.returncode:
        raise UserError(f"Slurm's {words[0]} failed: {done.stderr.strip()}")
    return done.stdout
