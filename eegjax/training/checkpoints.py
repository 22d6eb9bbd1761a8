"""The state of unfinished folds."""

import dataclasses
import logging
import shutil
from pathlib import Path
from typing import Any

import jax
import numpy as np

from eegjax.errors import warn
from eegjax.files import read_arrays, write_arrays


@dataclasses.dataclass(frozen=True)
class Checkpoints:
    """Keeps the newest checkpoint of each fold as `folder/<fold>/<step>.npz`.

    Not through Orbax, which writes host arrays only from a job's first process, and a fold may be on any.
    """

    folder: Path
    seconds: float

    def save(self, name: str, step: int, tree: Any) -> None:
        path = self.folder / name / f"{step}.npz"
        write_arrays(path, {}, {str(place): _storable(leaf) for place, leaf in enumerate(jax.tree.leaves(tree))})
        for older in set(path.parent.iterdir()) - {path}:
            if older.is_dir():
                shutil.rmtree(older, ignore_errors=True)
            else:
                older.unlink(missing_ok=True)

    def restore(self, name: str, like: tuple[Any, Any]) -> tuple[int, Any] | None:
        """The newest step and its tree. One from run folder version 1 holds only the first half of `like`."""
        found = {
            int(path.stem): path for path in (self.folder / name).glob("*") if path.name.removesuffix(".npz").isdigit()
        }
        if not found:
            return None
        leaves, structure = jax.tree.flatten(like)
        path = found[max(found)]
        try:
            saved = _from_version_1(path) if path.is_dir() else read_arrays(path)[1]
            for place, leaf in enumerate(leaves[: len(jax.tree.leaves(like[0])) if path.is_dir() else None]):
                leaves[place] = np.asarray(saved[str(place)], leaf.dtype).reshape(leaf.shape)
        except (OSError, ValueError, KeyError) as error:
            warn(f"{path} cannot be read ({type(error).__name__}), so {name} starts again.")
            self.clear(name)
            return None
        return max(found), jax.tree.unflatten(structure, leaves)

    def clear(self, name: str) -> None:
        shutil.rmtree(self.folder / name, ignore_errors=True)


def _storable(leaf: Any) -> np.ndarray:
    """NumPy's files know no bfloat16, and float32 holds each of its values."""
    array = np.asarray(leaf)
    return array.astype(np.float32) if array.dtype.kind == "V" else array


def _from_version_1(path: Path) -> dict[str, Any]:
    import orbax.checkpoint as orbax

    me, before = jax.process_index(), logging.root.manager.disable
    alone = orbax.options.MultiprocessingOptions(primary_host=me, active_processes={me})
    handler = orbax.PyTreeCheckpointHandler(multiprocessing_options=alone)
    logging.disable(logging.ERROR)  # Orbax logs the traceback of an error that it also raises
    try:
        return orbax.Checkpointer(handler, multiprocessing_options=alone).restore(path.resolve())
    finally:
        logging.disable(before)
