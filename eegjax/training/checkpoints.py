"""A fold's checkpoint, from which killed training resumes. docs/formats.md describes the file."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from eegjax.errors import UserError, warn
from eegjax.files import check_version, read_arrays, write_arrays
from eegjax.training.trees import arrays_by_path, leaves_by_path

FORMAT = "eegjax-checkpoint"
VERSION = 4


class Checkpoint(NamedTuple):
    step: int
    state: Any
    best_state: Any  # the state at the best validation so far, or None
    history: Mapping[str, np.ndarray]
    stopped_by_callback: bool = False
    origin: Mapping[str, Any] | None = None  # describes the data and the code, so that others are not resumed from it


class Checkpoints:
    """Keeps the newest checkpoint of a fold as `workdir/checkpoints/<fold>/<step>.npz`.

    Orbax is not used because it writes host arrays only from a job's first process, and a fold may be on any process.
    """

    def __init__(self, workdir: Path, fold: str):
        self.folder = workdir / "checkpoints" / fold

    def newest(self) -> Path | None:
        return max(self._paths(), key=lambda path: int(path.stem), default=None)

    def save(self, checkpoint: Checkpoint) -> None:
        """Writes a checkpoint, and then deletes the older ones."""
        path = self.folder / f"{checkpoint.step}.npz"
        metadata = {"stopped_by_callback": checkpoint.stopped_by_callback, "origin": checkpoint.origin}
        arrays = {
            **arrays_by_path(checkpoint.state, "state"),
            **arrays_by_path(checkpoint.best_state, "best"),
            **{f"history/{name}": values for name, values in checkpoint.history.items()},
        }
        write_arrays(path, {"format": FORMAT, "version": VERSION, **metadata}, arrays)
        for older in [*set(self._paths()) - {path}, *self.folder.glob(".*.tmp")]:
            if older.is_dir():
                shutil.rmtree(older, ignore_errors=True)
            else:
                older.unlink(missing_ok=True)

    def restore(self, like: Any) -> Checkpoint | None:
        """Returns the newest checkpoint with states shaped like `like`, or None if there is no readable one."""
        path = self.newest()
        if path is None:
            return None
        try:
            metadata, arrays = read_arrays(path)
        except (OSError, UserError) as error:
            self.discard(path, error)
            return None
        if metadata.get("format") != FORMAT:
            raise UserError(
                f"{path} belongs to a run of an earlier eegjax. Resume that run, or choose another workdir."
            )
        check_version(path, metadata["version"], VERSION)

        wanted = {name: leaf.shape for name, leaf in leaves_by_path(like, "state").items()}
        found = {name: array.shape for name, array in arrays.items() if name.partition("/")[0] == "state"}
        for name in sorted({*wanted, *found}):
            if wanted.get(name) != found.get(name):
                raise UserError(
                    f"{path} holds the state of another learner: {name} is {found.get(name, 'absent')} there and "
                    f"{wanted.get(name, 'absent')} here. Choose another workdir."
                )
        has_best = any(name.partition("/")[0] == "best" for name in arrays)
        return Checkpoint(
            step=int(path.stem),
            state=_tree_like(like, arrays, "state"),
            best_state=_tree_like(like, arrays, "best") if has_best else None,
            history={name.partition("/")[2]: arrays[name] for name in arrays if name.startswith("history/")},
            stopped_by_callback=metadata["stopped_by_callback"],
            origin=metadata["origin"],
        )

    def discard(self, path: Path, error: Exception) -> None:
        """Says that a checkpoint is damaged, and deletes it."""
        warn(f"{path} cannot be read ({type(error).__name__}), so {self.folder.name} starts again.")
        self.clear()

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def _paths(self) -> list[Path]:
        return [path for path in self.folder.glob("*") if path.name.removesuffix(".npz").isdigit()]


def _tree_like(like: Any, arrays: Mapping[str, np.ndarray], prefix: str) -> Any:
    """Fills the structure of `like` with the arrays under `prefix`. A leaf that was stored as None is None again."""
    leaves = [
        arrays[name].astype(leaf.dtype) if name in arrays else None
        for name, leaf in leaves_by_path(like, prefix).items()
    ]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)
