"""Which windows each step of a fold gets.

That depends on (seed, fold, step) alone, so neither the device count nor a restart changes it.
"""

import dataclasses
import math

import numpy as np

_DRAWS_IN_BLOCK = 8192


@dataclasses.dataclass(frozen=True, kw_only=True)
class Batches:
    size: int = 32
    balance: bool = False
    steps_per_batch: int = 1  # more than one when a window is fed in pieces

    def rows(
        self, labels: np.ndarray, steps: np.ndarray, seed: int, fold: int, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """Indices into `labels`, (step, batch): shuffled passes over the windows, or draws by their `weights`."""
        draws = (steps // self.steps_per_batch)[:, None] * self.size + np.arange(self.size)
        if not self.balance:
            return _drawn(len(labels), weights, draws, [seed, fold, 0])
        classes = np.unique(labels)
        chosen = np.empty_like(draws)
        for turn, label in enumerate(classes):
            members, mine = np.flatnonzero(labels == label), draws % len(classes) == turn
            own = None if weights is None else weights[members]
            chosen[mine] = members[_drawn(len(members), own, draws[mine] // len(classes), [seed, fold, 1 + turn])]
        return chosen

    def class_shares(self, labels: np.ndarray, classes: int, weights: np.ndarray | None = None) -> np.ndarray:
        """How often each class is drawn."""
        counts = np.ones(classes) if self.balance else np.bincount(labels, weights, minlength=classes)
        return (counts / counts.sum()).astype(np.float32)


def window_weights(
    labels: np.ndarray, sources: np.ndarray, source_weights: np.ndarray, subjects: np.ndarray | None, *, by_class: bool
) -> np.ndarray:
    """Gives each source its weight, `by_class` within each class that it has, and its `subjects` equal parts of it."""
    source_cells = np.unique(np.column_stack([sources, labels * by_class]), axis=0, return_inverse=True)[1]
    weights = np.ones(len(labels))
    if subjects is not None:
        cells = np.unique(np.column_stack([source_cells, subjects]), axis=0, return_inverse=True)[1]
        weights /= np.bincount(cells)[cells]
    return weights * source_weights[sources] / np.bincount(source_cells, weights)[source_cells]


def _drawn(count: int, weights: np.ndarray | None, draws: np.ndarray, seed: list[int]) -> np.ndarray:
    if not draws.size:
        return draws
    if weights is None:
        return _shuffled_passes(count, draws, seed)
    blocks = range(draws.min() // _DRAWS_IN_BLOCK, draws.max() // _DRAWS_IN_BLOCK + 1)
    chances = np.concatenate([np.random.default_rng([*seed, block, 2]).random(_DRAWS_IN_BLOCK) for block in blocks])
    edges = np.cumsum(weights)
    return np.searchsorted(edges[:-1], chances[draws - blocks.start * _DRAWS_IN_BLOCK] * edges[-1], side="right")


def _shuffled_passes(count: int, draws: np.ndarray, seed: list[int]) -> np.ndarray:
    passes = math.ceil(_DRAWS_IN_BLOCK / count)
    size = passes * count
    blocks = range(draws.min() // size, draws.max() // size + 1)
    in_order = np.tile(np.arange(count), (passes, 1))
    orders = [np.random.default_rng([*seed, block, 1]).permuted(in_order, axis=1) for block in blocks]
    return np.concatenate(orders, None)[draws - blocks.start * size]
