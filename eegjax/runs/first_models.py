"""Reading the weights that `train.init_from` names, from a trained model, the states of a `fit` or a plain file."""

import dataclasses
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from flax import traverse_util

from eegjax.components import frozen
from eegjax.detection.loading import load_models
from eegjax.detection.trained_model import Network, Provenance, TrainedModel
from eegjax.errors import UserError, short_list
from eegjax.files import check_version, read_arrays
from eegjax.run_folder import RunFolder
from eegjax.training import saved_states

UNKNOWN_DATA = "unknown data"
_SUPERVISED = "weights/variables"  # where the state of `supervised` has its Flax variables
_UNKNOWN = Provenance(
    data=UNKNOWN_DATA, simulated=False, subject=None, usual=(), trained_on=(), trained_subjects=(), tested_on=()
)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class FirstModel:
    """Weights to start from, and what is known of them. Only a trained model has a network and a threshold."""

    variables: Mapping[str, np.ndarray]  # by paths such as "params/Dense_0/kernel"
    scaling: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)  # `shift` and `scale`, if it has them
    provenance: Provenance = _UNKNOWN
    classes: tuple[str, ...] = ()
    channels: tuple[str, ...] = ()
    fs: float | None = None
    network: Network | None = None
    threshold: float | None = None


def load_first_models(text: str) -> list[FirstModel]:
    """Reads `PATH`, or `PATH::PART` for the arrays under one path. A folder gives one model for each of its folds."""
    name, _, part = text.partition("::")
    path = Path(name).expanduser()
    states = sorted((path / "states").glob("[!.]*.npz")) if not (path / "models").is_dir() else []
    if states:
        if (path / "config.json").exists():
            RunFolder(path).metrics()  # This refuses a run that is unfinished.
        return [_from_state(file, part) for file in states]
    if (path / "checkpoints").is_dir() and not (path / "config.json").exists():
        raise UserError(f"{path} holds a fit that has finished no fold. Call fit again to finish it.")
    if path.is_file() and path.suffix.lower() == ".safetensors":
        return [_from_arrays(_read_safetensors(path), part, path)]
    if path.is_file() and (arrays := _read_plain_arrays(path)) is not None:
        return [_from_arrays(arrays, part, path)]
    if path.is_file() and read_arrays(path, ())[0].get("format") == saved_states.FORMAT:
        return [_from_state(path, part)]
    if part:
        raise UserError(f"{path} is a trained model, so train.init_only chooses its parts. Leave out '::{part}'.")
    return [_from_model(model) for model in load_models(path)]


def _from_model(model: TrainedModel) -> FirstModel:
    network = model.network
    return FirstModel(
        variables=traverse_util.flatten_dict(network.weights["variables"], sep="/"),
        scaling={name: network.weights[name] for name in ("shift", "scale")},
        provenance=model.provenance,
        classes=network.classes,
        channels=network.channels,
        fs=network.pipeline.fs,
        network=network,
        threshold=model.alarm.threshold,
    )


def _from_state(path: Path, part: str) -> FirstModel:
    metadata, arrays = read_arrays(path)
    check_version(path, metadata.get("version"), saved_states.VERSION)
    values = frozen(metadata)
    known = {field.name: values[field.name] for field in dataclasses.fields(Provenance) if field.name in values}
    return dataclasses.replace(
        _from_arrays(_under("state", arrays), part, path),
        provenance=dataclasses.replace(_UNKNOWN, **known),
        **{name: values[name] for name in ("classes", "channels", "fs") if name in values},
    )


def _from_arrays(arrays: Mapping[str, np.ndarray], part: str, path: Path) -> FirstModel:
    """Finds the Flax variables among arrays, which may also be a supervised learner's state or bare parameters."""
    part = part.strip("/")
    if _under(f"{_SUPERVISED}/{part}", arrays):
        part = f"{_SUPERVISED}/{part}"
    chosen = _under(part, arrays) if part else arrays
    if not chosen:
        raise UserError(f"{path} has no arrays under '{part}'. It has {short_list(_parts_of(list(arrays)), 20)}.")
    if _under(f"{_SUPERVISED}/params", chosen):
        chosen = _under("weights", chosen)
    # Any part of a supervised learner's model was trained on input with that learner's scaling.
    scaling = _scaling_in(_under("weights", arrays)) if part.startswith(_SUPERVISED) else {}
    if _under("variables/params", chosen):
        scaling = _scaling_in(chosen)
        chosen = _under("variables", chosen)
    # A state often keeps all of `module.init(...)` under the name "params".
    if _under("params/params", chosen):
        chosen = _under("params", chosen)
    if not _under("params", chosen):
        chosen = {f"params/{name}": array for name, array in chosen.items()}
    return FirstModel(variables=chosen, scaling=scaling)


def _scaling_in(weights: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: weights[name] for name in ("shift", "scale")} if {"shift", "scale"} <= set(weights) else {}


def _under(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name.removeprefix(f"{prefix}/"): array for name, array in arrays.items() if name.startswith(f"{prefix}/")}


def _parts_of(paths: Sequence[str]) -> list[str]:
    return list(dict.fromkeys("/".join(path.split("/")[:2]) for path in paths))


def _with_slashes(arrays: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Accepts paths that are joined by dots, as Hugging Face writes them."""
    has_slashes = any("/" in name for name in arrays)
    return {(name if has_slashes else name.replace(".", "/")).strip("/"): np.asarray(arrays[name]) for name in arrays}


def _read_plain_arrays(path: Path) -> dict[str, np.ndarray] | None:
    """Reads an .npz file, unless eegjax wrote it."""
    try:
        with np.load(path, allow_pickle=False) as file:
            return None if "about" in file else _with_slashes(dict(file))
    except (ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise UserError(
            f"{path} is no model, and no .npz or .safetensors file of arrays. Pickled objects are not read, so save "
            "variables with np.savez(path, **flax.traverse_util.flatten_dict(variables, sep='/'))."
        ) from error


def _read_safetensors(path: Path) -> dict[str, np.ndarray]:
    from safetensors import SafetensorError
    from safetensors.flax import load_file

    try:
        return _with_slashes(load_file(path))
    except SafetensorError as error:
        raise UserError(f"{path} is damaged, or is no safetensors file: {error}") from error
