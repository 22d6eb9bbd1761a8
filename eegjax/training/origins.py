"""Describing what a checkpoint came from, so that training never resumes with other data or another learner."""

import hashlib
import importlib.metadata
import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend import core

import eegjax
from eegjax.errors import FolderTakenError, warn
from eegjax.tasks.folds import Windows
from eegjax.training.arrays import Data
from eegjax.training.trees import keys_as_data

_VALUES_HASHED = 2**22  # Of a larger array, only evenly spread examples are hashed.
_LIBRARIES = ("jax", "flax", "optax")


def data_digest(data: Data) -> str:
    """Hashes the examples, or a sample of them if they are many."""
    if isinstance(data, Windows):
        signal = data.read(_spread(len(data), math.prod(data.shape[1:])))
        frames = [data.task.pieces.take(data.pieces)] if data.task.sizes.frames else []
        return digest([np.frombuffer(data.task.dataset.fingerprint.encode(), np.uint8), data.table, signal, frames])
    arrays = jax.tree.leaves(dict(data.items()))
    return digest([len(data), [array[_spread(len(array), array[0].size)] for array in arrays]])


def digest(tree: Any) -> str:
    """Hashes the values of a pytree of arrays."""
    hashed = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        hashed.update(np.asarray(leaf).tobytes())
    return hashed.hexdigest()


def describe_code(jaxprs: list[core.ClosedJaxpr]) -> dict[str, Any]:
    """Describes traced functions by their operations and by the arrays that they close over."""
    text = re.sub(r"0x[0-9a-f]+| name=\S+", "", "".join(map(str, jaxprs)))
    versions = [importlib.metadata.version(name) for name in _LIBRARIES]
    return {
        "operations": hashlib.sha256(text.encode()).hexdigest(),
        "arrays": summary(list(_closed_over(jaxprs))),
        "platform": [eegjax.__version__, *versions, jax.default_backend()],
    }


def is_same_code(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """Compares two results of `describe_code`."""
    return first["operations"] == second["operations"] and _are_close(first["arrays"], second["arrays"])


def summary(tree: Any) -> list[float]:
    """Reduces each array to one number. Unlike a hash, this survives the rounding of another machine."""
    numbers = []
    for leaf in jax.tree.leaves(keys_as_data(tree)):
        array = np.ravel(leaf)
        values = np.nan_to_num(array.real.astype(float), posinf=0, neginf=0)
        # The weights make the number depend on the order and on the signs.
        numbers.append(float((np.abs(values) + values / 2) @ np.linspace(1, 2, len(values))))
    return numbers


def check_same_origin(folder: Path, stored: Mapping[str, Any] | None, current: Mapping[str, Any]) -> None:
    """Raises an error unless a checkpoint's origin is that of the fold that is about to resume from it."""
    if stored is None:
        changes = ["it does not say what it was trained on"]
    else:
        changes = [
            f"the {name} has changed"
            for name, value in current["inputs"].items()
            if stored["inputs"].get(name) != value
        ]
        if not changes and not _are_close(stored["constants"], current["constants"]):
            changes.append("prepare gives other constants")
        before, now = stored["code"], current["code"]
        if not changes and not is_same_code(before, now):
            if before["platform"] == now["platform"]:
                changes.append("init, step or transform has changed")
            else:
                warn(
                    f"{folder} was written with other libraries or devices, so a change to the learner cannot be seen."
                )
    if changes:
        refuse_resuming(folder, " and ".join(changes))


def refuse_resuming(folder: Path, reason: str) -> None:
    raise FolderTakenError(f"{folder} holds the checkpoint of other training: {reason}. Choose another workdir.")


def _are_close(first: list[float], second: list[float]) -> bool:
    return len(first) == len(second) and np.allclose(first, second, rtol=1e-5, atol=0)


def _spread(count: int, values_each: int) -> np.ndarray:
    return np.unique(
        np.linspace(0, count - 1, min(count, 1 + _VALUES_HASHED // max(values_each, 1))).round().astype(int)
    )


def _closed_over(value: Any) -> Iterator[Any]:
    """Yields the constants of jaxprs, also inside loops, branches and calls. A jaxpr's text leaves them out."""
    if isinstance(value, list | tuple):
        for item in value:
            yield from _closed_over(item)
    elif isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        yield from getattr(value, "consts", ())
        for equation in value.eqns:
            yield from (each.val for each in equation.invars if isinstance(each, core.Literal) and np.ndim(each.val))
            yield from _closed_over(list(equation.params.values()))
