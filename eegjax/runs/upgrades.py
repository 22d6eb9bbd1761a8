"""Resuming a run folder from before version 4, which has no table of folds and stores checkpoints by position."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from eegjax.compat.checkpoints import read_version_1_checkpoint
from eegjax.data.store import Dataset
from eegjax.files import read_arrays, read_metadata
from eegjax.learners.step import Constants, Sizes, TrainSpec, TrainState
from eegjax.tasks import labeling
from eegjax.tasks.copies import find_copies
from eegjax.tasks.folds import Fold, Split
from eegjax.tasks.sampling import Sampling, make_task
from eegjax.tasks.schemes import make_folds
from eegjax.tasks.windows import WindowSizes
from eegjax.training.checkpoints import Checkpoint, Checkpoints
from eegjax.training.trees import keys_as_data, leaves_by_path

_POINTS_IN_LOSS_CURVE = 200


def folds_of_version(
    version: int, dataset: Dataset, sizes: WindowSizes, labeler: labeling.Labeler, *, sampling: Sampling, split: Split
) -> list[Fold]:
    """Returns the folds that a run of version 1 or 2 began with."""
    task = make_task(dataset, sizes, labeler, split.seed, dataclasses.replace(sampling, every_seizure=version > 1))
    copies = find_copies(dataset.records, task.used.tolist()) if version > 1 else []
    folds, left_out = make_folds(task, dataclasses.replace(split, copies=copies), version=version)
    if not left_out or version == 1:
        return folds
    kept = dataclasses.replace(
        dataset, records=[record for record in dataset.records if record.subject not in left_out]
    )
    return folds_of_version(version, kept, sizes, labeler, sampling=sampling, split=split)


def upgrade_checkpoint(
    checkpoints: Checkpoints, spec: TrainSpec, *, batch_size: int, total_steps: int, score_names: Sequence[str]
) -> None:
    """Rewrites a fold's checkpoint with named leaves, if it has one of an earlier version."""
    path = checkpoints.newest()
    try:
        if path is None or (path.is_file() and "format" in read_metadata(path)):
            return
        saved = read_version_1_checkpoint(path) if path.is_dir() else read_arrays(path)[1]
        checkpoint = _named(path, saved, spec, batch_size=batch_size, total_steps=total_steps, score_names=score_names)
    except (OSError, ValueError, KeyError, StopIteration) as error:
        assert path is not None
        checkpoints.discard(path, error)
        return
    checkpoints.save(checkpoint)


def _named(
    path: Path,
    saved: Mapping[str, Any],
    spec: TrainSpec,
    *,
    batch_size: int,
    total_steps: int,
    score_names: Sequence[str],
) -> Checkpoint:
    """Reads the leaves in their order: the state, its key, the summed losses, and since version 2 the validation."""
    leaves = (np.asarray(saved[str(index)]) for index in range(len(saved)))

    def next_tree(like: Any) -> Any:
        # The shape of the scaling depends on the data, so it is taken from the file.
        shapes = [
            None if name.endswith(("shift", "scale")) and not leaf.ndim else leaf.shape
            for name, leaf in leaves_by_path(like).items()
        ]
        arrays = [next(leaves) if shape is None else next(leaves).reshape(shape) for shape in shapes]
        return jax.tree.unflatten(jax.tree.structure(like), arrays)

    like, losses = _shapes_of_step(spec, batch_size)
    step = int(path.stem)
    state = next_tree(like)
    next(leaves)
    loss_sums = next(leaves)

    # Only the sum of the losses over each point of the curve was kept, so each of its steps gets their mean.
    points = np.arange(step) * min(total_steps, _POINTS_IN_LOSS_CURVE) // total_steps
    means = loss_sums[points] / np.bincount(points, minlength=1)[points, None]
    history = dict(zip((name for name in losses if name != "accuracy"), means.T.astype(np.float32)))
    stopped_by_callback = next(leaves, None)
    if stopped_by_callback is None:
        return Checkpoint(step, state, best_state=None, history=history)

    table = next(leaves)
    table = table[~np.isnan(table[:, 0])]
    if len(table):
        history.update({f"validation_{name}": scores for name, scores in zip(score_names, table[:, 1:].T)})
        history["validation_step"] = table[:, 0].astype(int)
    has_best = len(saved) > len(jax.tree.leaves(state)) + 4
    best_state = TrainState(next_tree(like.weights)) if has_best else None
    return Checkpoint(step, state, best_state, history, bool(stopped_by_callback))


def _shapes_of_step(spec: TrainSpec, batch_size: int) -> tuple[TrainState, Mapping[str, Any]]:
    """Returns the shapes of the state and of the losses."""
    pipeline = spec.pipeline
    sizes = Sizes(**{field.name: getattr(pipeline, field.name) for field in dataclasses.fields(Sizes)})
    fractions = np.ones(pipeline.num_classes, np.float32)
    indices = np.zeros(batch_size, np.int32)
    batch = {
        "x": np.zeros((batch_size, pipeline.length, pipeline.channels), np.float32),
        "y": indices,
        "subject": indices,
        "step": np.int32(0),
        "constants": Constants(sizes, class_fractions=fractions, window_key=jax.random.PRNGKey(0)),
    }

    def first_step(key: jax.Array, batch: Any) -> Any:
        return keys_as_data(spec.step(spec.init(key, batch), batch, key))

    return jax.eval_shape(first_step, jax.random.key(0), batch)
