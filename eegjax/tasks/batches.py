"""Which windows each step of a fold gets.

That depends on (seed, fold, step) alone, so neither the device count nor a restart changes it.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

_DRAWS_IN_BLOCK = 8192


@dataclasses.dataclass(frozen=True, kw_only=True)
class Batches:
    size: int = 32
    balance: bool = False
    steps_per_batch: int = 1  # more than one when a window is fed in pieces

    def sampler(
        self, labels: np.ndarray, seed: int, fold: int, weights: np.ndarray | None = None
    ) -> Callable[[np.ndarray], np.ndarray]:
        """From steps to indices into `labels`, (step, batch): shuffled passes, or draws by the windows' `weights`."""
        pools = [_Pool(np.arange(len(labels)), weights, [seed, fold, 0])]
        if self.balance:
            classes = enumerate(np.unique(labels))
            pools = [_Pool(np.flatnonzero(labels == label), weights, [seed, fold, 1 + turn]) for turn, label in classes]

        def rows(steps: np.ndarray) -> np.ndarray:
            draws = (steps // self.steps_per_batch)[:, None] * self.size + np.arange(self.size)
            chosen = np.empty_like(draws)
            for turn, pool in enumerate(pools):
                if (mine := draws % len(pools) == turn).any():
                    chosen[mine] = pool.drawn(draws[mine] // len(pools))
            return chosen

        return rows

    def rows(
        self, labels: np.ndarray, steps: np.ndarray, seed: int, fold: int, weights: np.ndarray | None = None
    ) -> np.ndarray:
        return self.sampler(labels, seed, fold, weights)(steps)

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


class _Pool:
    """An endless sequence of draws from `members`, made a block at a time."""

    def __init__(self, members: np.ndarray, weights: np.ndarray | None, seed: list[int]):
        self._members, self._seed = members, seed
        self._edges = None if weights is None else np.cumsum(weights[members])
        self._passes = math.ceil(_DRAWS_IN_BLOCK / len(members))
        self._size = self._passes * len(members) if weights is None else _DRAWS_IN_BLOCK
        self._blocks: dict[int, np.ndarray] = {}

    def drawn(self, draws: np.ndarray) -> np.ndarray:
        blocks, places = np.divmod(draws, self._size)
        self._blocks = {n: self._blocks[n] if n in self._blocks else self._block(n) for n in np.unique(blocks).tolist()}
        chosen = np.empty_like(draws)
        for number, block in self._blocks.items():
            chosen[blocks == number] = block[places[blocks == number]]
        return self._members[chosen]

    def _block(self, number: int) -> np.ndarray:
        if self._edges is None:
            in_order = np.tile(np.arange(len(self._members)), (self._passes, 1))
            return np.random.default_rng([*self._seed, number, 1]).permuted(in_order, axis=1).ravel()
        chances = np.random.default_rng([*self._seed, number, 2]).random(_DRAWS_IN_BLOCK)
        return np.searchsorted(self._edges[:-1], chances * self._edges[-1], side="right")
