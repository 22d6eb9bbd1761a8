"""Checkpoints of unfinished folds, from which a killed run resumes."""

import dataclasses
import shutil
from pathlib import Path
from typing import Any

import jax
import numpy as np

from eegjax.compat.checkpoints import read_version_1_checkpoint
from eegjax.errors import warn
from eegjax.files import read_arrays, write_arrays


@dataclasses.dataclass(frozen=True)
class Checkpoints:
    """Keeps the newest checkpoint of each fold as `folder/<fold>/<step>.npz`.

    Orbax is not used because it writes host arrays only from a job's first process, and a fold may be on any process.
    """

    folder: Path
    seconds: float  # the time between checkpoints

    def save(self, fold: str, step: int, tree: Any) -> None:
        """Writes the leaves of `tree`, and then deletes the fold's older checkpoints."""
        path = self.folder / fold / f"{step}.npz"
        leaves = {str(index): _to_numpy(leaf) for index, leaf in enumerate(jax.tree.leaves(tree))}
        write_arrays(path, {}, leaves)
        for older in set(path.parent.iterdir()) - {path}:
            if older.is_dir():
                shutil.rmtree(older, ignore_errors=True)
            else:
                older.unlink(missing_ok=True)

    def restore(self, fold: str, like: tuple[Any, Any]) -> tuple[int, Any] | None:
        """Returns the newest checkpoint's step and tree, or None if the fold has no readable checkpoint.

        The tree has the structure, shapes and types of `like`. A checkpoint of version 1 is a folder, and holds only
        the first half of the pair.
        """
        paths = [path for path in (self.folder / fold).glob("*") if path.name.removesuffix(".npz").isdigit()]
        if not paths:
            return None
        path = max(paths, key=lambda path: int(path.stem))
        leaves, structure = jax.tree.flatten(like)
        num_saved = len(jax.tree.leaves(like[0])) if path.is_dir() else len(leaves)
        try:
            saved = read_version_1_checkpoint(path) if path.is_dir() else read_arrays(path)[1]
            for index, leaf in enumerate(leaves[:num_saved]):
                leaves[index] = np.asarray(saved[str(index)], leaf.dtype).reshape(leaf.shape)
        except (OSError, ValueError, KeyError) as error:
            warn(f"{path} cannot be read ({type(error).__name__}), so {fold} starts again.")
            self.clear(fold)
            return None
        return int(path.stem), jax.tree.unflatten(structure, leaves)

    def clear(self, fold: str) -> None:
        shutil.rmtree(self.folder / fold, ignore_errors=True)


def _to_numpy(leaf: Any) -> np.ndarray:
    """Converts a leaf for saving. NumPy's files have no bfloat16, so that type is widened to float32."""
    array = np.asarray(leaf)
    return array.astype(np.float32) if array.dtype.kind == "V" else array
