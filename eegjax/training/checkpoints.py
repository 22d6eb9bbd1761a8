"""The state of unfinished folds, saved with Orbax."""

import contextlib
import dataclasses
import errno
import functools
import logging
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from eegjax.errors import warn


@dataclasses.dataclass(frozen=True)
class Checkpoints:
    """Keeps the newest checkpoint of each fold in `folder/<fold>/<step>`. Orbax names it only when whole."""

    folder: Path
    seconds: float

    def save(self, name: str, step: int, tree: Any) -> None:
        path = (self.folder / name / str(step)).resolve()
        if path.exists():
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with _without_logs():
                _checkpointer().save(path, {str(i): np.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(tree))})
        except ValueError as error:
            # TensorStore, under Orbax, reports a failed write as a ValueError.
            full = "RESOURCE_EXHAUSTED" in str(error) or "No space left" in str(error)
            reason = "No space left on device" if full else str(error).split("[")[0]
            raise OSError(errno.ENOSPC if full else errno.EIO, reason, str(path)) from error
        for older in path.parent.iterdir():
            if older != path:
                shutil.rmtree(older, ignore_errors=True)

    def restore(self, name: str, like: tuple[Any, Any]) -> tuple[int, Any] | None:
        """The newest step and its tree. One from run folder version 1 holds only the first half of `like`."""
        steps = [int(path.name) for path in (self.folder / name).glob("*") if path.name.isdigit()]
        if not steps:
            return None
        leaves, structure = jax.tree.flatten(like)
        path = (self.folder / name / str(max(steps))).resolve()
        try:
            with _without_logs():
                saved = _checkpointer().restore(path)
            count = len(saved) if len(saved) == len(jax.tree.leaves(like[0])) else len(leaves)
            for i, leaf in enumerate(leaves[:count]):
                leaves[i] = np.asarray(saved[str(i)], leaf.dtype).reshape(leaf.shape)
        except (OSError, ValueError, KeyError) as error:
            warn(f"{path} cannot be read ({type(error).__name__}), so {name} starts again.")
            self.clear(name)
            return None
        return max(steps), jax.tree.unflatten(structure, leaves)

    def clear(self, name: str) -> None:
        shutil.rmtree(self.folder / name, ignore_errors=True)


@contextlib.contextmanager
def _without_logs() -> Iterator[None]:
    """Orbax logs the traceback of an error that it also raises."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        yield
    finally:
        logging.disable(before)


@functools.cache
def _checkpointer() -> Any:
    import orbax.checkpoint as orbax

    # A fold belongs to one process, which must not wait for the others.
    me = jax.process_index()
    alone = orbax.options.MultiprocessingOptions(primary_host=me, active_processes={me})
    handler = orbax.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return orbax.Checkpointer(handler, multiprocessing_options=alone)
