"""Taking a work folder for a run: a new one, or one that holds the same config, data and code."""

import contextlib
import dataclasses
import datetime
import importlib.metadata
import itertools
import platform
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax

import eegjax
from eegjax.config.comparing import described, differing_keys, flatten
from eegjax.errors import FolderTakenError, some, warn
from eegjax.files import plain, refuse_foreign, write_json
from eegjax.run_folder import RunFolder
from eegjax.runs import job_queue
from eegjax.runs.locks import held, locked
from eegjax.runs.plan import RunPlan
from eegjax.runs.shares import Share

_LOADED_AGAIN = ("model.module", "features.function")


@contextlib.contextmanager
def entered(workdir: Path, marker: str, share: Share, *, to_submit: bool = False) -> Iterator[None]:
    """Locks a new folder, or one that `marker` shows to be a run's or a sweep's, for this share."""
    refuse_foreign(workdir, marker)
    with locked(workdir, share.lock):
        if share.is_whole and set(held(workdir)) - {share.index}:
            raise FolderTakenError(f"Shards are writing to {workdir}. Wait for them, or choose another --workdir.")
        if not to_submit and (jobs := job_queue.active(workdir)):
            raise FolderTakenError(f"The Slurm jobs {some(jobs)} are writing to {workdir}. Wait, or cancel them.")
        yield


def claim(folder: RunFolder, plan: RunPlan) -> None:
    """Takes the folder for a new run, or for the rest of the same one."""
    about = plain(_about(plan))
    if (folder.path / "config.json").exists():
        _check_same(folder, about)
        if set(about["folds"]) - set((stored := folder.about()).get("folds", about["folds"])):
            write_json(folder.path / "config.json", {**stored, "folds": about["folds"]})
    else:
        folder.write("config.json", about)
    for key, code in plan.parts.code.items():
        name = key.partition(".")[0] if key.endswith((".module", ".function")) else key.partition(".")[2]
        loads = code.copy_to(folder.path / "code" / name, to_load=key in _LOADED_AGAIN)
        if not loads and code.has_file:
            warn(
                f"{code.name} cannot be loaded from a copy of its code, so this run's models will need the "
                "original. If its file was edited since it was imported, this run trains the code as imported."
            )


def fresh_folder(name: str) -> Path:
    """Makes a new folder under runs/."""
    stem = f"{name.replace('/', '_')}-{datetime.datetime.now():%Y%m%d-%H%M%S}"
    for attempt in itertools.count(1):
        path = Path("runs") / (stem if attempt == 1 else f"{stem}-{attempt}")
        with contextlib.suppress(FileExistsError):
            path.mkdir(parents=True)
            break
    return path


def _about(plan: RunPlan) -> dict[str, Any]:
    dataset = plan.task.dataset
    versions = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "flax", "optax", "numpy")}
    data = {name: getattr(dataset, name) for name in ("title", "kind", "simulated", "fingerprint", "fs", "channels")}
    return {
        "config": described(plan.config),
        "data": {**data, "records": len(plan.task.used)},
        "folds": [fold.name for fold in plan.folds],
        "code": {key: dataclasses.asdict(code) for key, code in plan.parts.code.items()},
        "first_model": plan.fine_tuning and plan.fine_tuning.fingerprint,
        "versions": {"eegjax": eegjax.__version__, "python": platform.python_version(), **versions},
        "devices": [device.device_kind for device in jax.devices()],
    }


def _check_same(folder: RunFolder, about: Mapping[str, Any]) -> None:
    stored = folder.about()
    there, here = flatten(stored["config"]), flatten(about["config"])
    keys = differing_keys(there, here)
    changes = [f"{key} is {there.get(key)} there and {here.get(key)} here" for key in keys]
    if stored["data"]["fingerprint"] != about["data"]["fingerprint"]:
        sides = (f"{data['title']} ({data['fingerprint'][:12]})" for data in (stored["data"], about["data"]))
        changes.insert(0, "the data is {} there and {} here".format(*sides))
    if stored.get("first_model") != about["first_model"] and "train.init_from" not in keys:
        changes.append("the model in train.init_from has changed")
    for key, code in about["code"].items():
        if "code" not in stored:
            warn(f"{folder.path} has no fingerprint of {code['name']}. If that has changed, choose another --workdir.")
        elif (before := stored["code"].get(key)) and before["fingerprint"] != code["fingerprint"] and key not in keys:
            other_python = f", or Python has ({before['python']} then)" if before["python"] != code["python"] else ""
            changes.append(f"the code of {key} ({code['name']}) has changed since{other_python}")
    if changes:
        raise FolderTakenError(f"{folder.path} holds another run: {some(changes)}. Choose another --workdir.")
