"""Thinning the training labels of folds, for a curve of score against labels."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from eegjax.tasks.folds import Fold, Ranges, Windows
from eegjax.tasks.sampling import in_random_order


def with_fewer_labels(folds: Sequence[Fold]) -> list[Fold]:
    """Keeps the fraction `train_share` of each class's training pieces, and notes how many that leaves."""
    split = folds[0].split
    task = folds[0].train.task
    all_rows = np.arange(len(task.pieces.label))
    # All folds and all shares take their pieces in this one order, so a smaller share is a part of a larger one.
    order = in_random_order(all_rows, task.pieces.blocks(task.sizes), np.random.default_rng([split.seed, 7]))
    # A piece that no window belongs to would teach nothing. Frames share the windows of their neighbours.
    has_window = np.isin(all_rows, task.window_piece) | bool(task.sizes.frames)

    def kept_pieces(fold: Fold) -> np.ndarray:
        rows = order[np.isin(order, fold.train.pieces) & has_window[order]]
        by_class = [rows[task.pieces.label[rows] == label] for label in range(len(task.available))]
        return np.sort(np.concatenate([own[: max(1, round(split.train_share * len(own)))] for own in by_class]))

    kept = [kept_pieces(fold) for fold in folds]
    tested = [number for number, fold in enumerate(folds) if len(fold.test)] or range(len(folds))
    counts = np.array(
        [np.bincount(task.pieces.label[kept[number]], minlength=len(task.available)) for number in tested]
    )
    before = np.array([len(folds[number].train.pieces) for number in tested])
    by_class = ", ".join(f"{_span(column)} {name}" for name, column in zip(task.classes, counts.T))
    note = (
        f"split.train_share={split.train_share:g} leaves a fold {_span(counts.sum(axis=1))} of its {_span(before)} "
        f"training labels{f' ({by_class})' * bool(by_class)}. Each is for {task.sizes.piece / task.dataset.fs:.3g} s."
    )
    split = dataclasses.replace(split, notes=(*split.notes, note))
    return [
        dataclasses.replace(fold, train=Windows(task, Ranges.of(rows)), split=split) for fold, rows in zip(folds, kept)
    ]


def _span(counts: np.ndarray) -> str:
    return f"{counts.min():,}" if counts.min() == counts.max() else f"{counts.min():,} to {counts.max():,}"
