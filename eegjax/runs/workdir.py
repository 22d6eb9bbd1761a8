"""Opening a work directory: locking it, and checking that any run already in it has the same config, data and code."""

import contextlib
import datetime
import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from eegjax.config.comparison import differing_keys, flatten
from eegjax.errors import FolderTakenError, short_list
from eegjax.files import refuse_foreign, to_json_types, write_json
from eegjax.launch import job_queue
from eegjax.launch.locks import locked, locked_shards
from eegjax.launch.shards import Shard
from eegjax.run_folder import VERSION, RunFolder
from eegjax.runs.description import describe_run, git_state
from eegjax.runs.fold_table import write_table
from eegjax.runs.identity import check_same_code, keep_code, probe_run
from eegjax.runs.plan import RunPlan


def new_workdir(name: str) -> Path:
    """Makes a new folder under runs/, named after `name` and the time."""
    stem = f"{name.replace('/', '_')}-{datetime.datetime.now():%Y%m%d-%H%M%S}"
    for attempt in itertools.count(1):
        path = Path("runs") / (stem if attempt == 1 else f"{stem}-{attempt}")
        with contextlib.suppress(FileExistsError):
            path.mkdir(parents=True)
            break
    return path


@contextlib.contextmanager
def lock_workdir(workdir: Path, marker: str, shard: Shard, *, to_submit: bool = False) -> Iterator[None]:
    """Locks a work directory for one shard.

    Args:
        workdir: A folder that is new, empty, or holds the file `marker`.
        marker: "config.json" for a run, or "sweep.json" for a sweep.
        shard: The shard that is going to write.
        to_submit: Whether the caller only submits Slurm jobs, which it may do while earlier ones are active.
    """
    refuse_foreign(workdir, marker)
    with locked(workdir, shard.lock):
        if shard.is_whole and set(locked_shards(workdir)) - {shard.index}:
            raise FolderTakenError(f"Shards are writing to {workdir}. Wait for them, or choose another --workdir.")
        if not to_submit and (jobs := job_queue.active(workdir)):
            raise FolderTakenError(f"The Slurm jobs {short_list(jobs)} are writing to {workdir}. Wait, or cancel them.")
        yield


def register_run(folder: RunFolder, plan: RunPlan) -> None:
    """Writes a new run's config.json and copies its code. If the folder has a run, checks that it is this one."""
    metadata = to_json_types(describe_run(plan))
    stored = folder.metadata() if (folder.path / "config.json").exists() else None
    if stored:
        _check_same_run(folder.path, stored, metadata)
    probe = probe_run(plan)
    if stored:
        check_same_code(folder, plan, probe)
        # Setting train.final adds a fold to a run that may already have begun.
        if set(metadata["folds"]) - set(stored.get("folds", metadata["folds"])):
            write_json(folder.path / "config.json", {**stored, "folds": metadata["folds"]})
    else:
        folder.write("config.json", {**metadata, "git": git_state(plan)})
    keep_code(folder, plan, probe)
    if not folder.table_path.exists():
        write_table(folder.table_path, plan.all_folds, format="eegjax-windows", version=VERSION)


def _check_same_run(workdir: Path, stored: Mapping[str, Any], current: Mapping[str, Any]) -> None:
    there = flatten(stored["config"])
    here = flatten(current["config"])
    keys = differing_keys(there, here)
    changes = []
    if stored["data"]["fingerprint"] != current["data"]["fingerprint"]:
        changes.append(f"the data is {_data_name(stored['data'])} there and {_data_name(current['data'])} here")
    changes += [f"{key} is {there.get(key)} there and {here.get(key)} here" for key in keys]
    if stored.get("first_model") != current["first_model"] and "train.init_from" not in keys:
        changes.append("the model in train.init_from has changed")
    if not changes and stored.get("labels", current["labels"]) != current["labels"]:
        changes.append("the windows have other labels now")
    if changes:
        raise FolderTakenError(f"{workdir} holds another run: {short_list(changes)}. Choose another --workdir.")


def _data_name(data: Mapping[str, Any]) -> str:
    return f"{data['title']} ({data['fingerprint'][:12]})"
