"""The choice of windows for each training step.

The choice depends only on the seed, the fold and the step. So neither the number of devices nor a restart changes it.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

_DRAWS_IN_BLOCK = 8192


@dataclasses.dataclass(frozen=True, kw_only=True)
class BatchSampler:
    """Draws training batches. With `balance`, the classes take turns."""

    size: int = 32
    balance: bool = False
    steps_per_batch: int = 1  # more than one if a stateful model is fed each window in chunks

    def of(
        self, fold: Any, labels: np.ndarray | None = None, weights: np.ndarray | None = None
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Returns the sampler of a `FittedFold`. It needs the training `labels` only to balance them."""
        labels = np.zeros(len(fold.train), np.int8) if labels is None else labels
        return self.sampler(labels, fold.seed, fold.number, weights)

    def sampler(
        self, labels: np.ndarray, seed: int, fold: int, weights: np.ndarray | None = None
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Returns a function from steps to rows of `labels`, of shape `(step, batch)`.

        Without `weights`, it makes shuffled passes over all windows. With them, it draws windows with replacement.
        """
        pools = [_DrawSequence(np.arange(len(labels)), weights, [seed, fold, 0])]
        if self.balance:
            classes = enumerate(np.unique(labels))
            pools = [
                _DrawSequence(np.flatnonzero(labels == label), weights, [seed, fold, 1 + turn])
                for turn, label in classes
            ]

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

    def class_fractions(self, labels: np.ndarray, classes: int, weights: np.ndarray | None = None) -> np.ndarray:
        """Returns the fraction of drawn windows that each class makes up."""
        counts = np.ones(classes) if self.balance else np.bincount(labels, weights, minlength=classes)
        return (counts / counts.sum()).astype(np.float32)


def window_weights(
    labels: np.ndarray, *, sources: np.ndarray, source_weights: np.ndarray, subjects: np.ndarray | None, by_class: bool
) -> np.ndarray:
    """Returns each window's relative chance to be drawn.

    Args:
        labels: The class of each window.
        sources: The index of each window's source.
        source_weights: The total weight that each source gets.
        subjects: The index of each window's subject. If given, a source's subjects get equal parts of its weight.
        by_class: Whether a source gets its weight within each class, and not over all classes.
    """
    source_cells = _number_combinations(sources, labels * by_class)
    weights = np.ones(len(labels))
    if subjects is not None:
        subject_cells = _number_combinations(source_cells, subjects)
        weights /= np.bincount(subject_cells)[subject_cells]
    cell_totals = np.bincount(source_cells, weights)
    return weights * source_weights[sources] / cell_totals[source_cells]


def _number_combinations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Gives each distinct pair of values a number."""
    return np.unique(np.column_stack([first, second]), axis=0, return_inverse=True)[1]


class _DrawSequence:
    """An endless, seeded sequence of draws from `members`. Any part of it can be computed without the rest."""

    def __init__(self, members: np.ndarray, weights: np.ndarray | None, seed: list[int]):
        self._members, self._seed = members, seed
        self._edges = None if weights is None else np.cumsum(weights[members])
        self._passes = math.ceil(_DRAWS_IN_BLOCK / len(members))
        self._size = self._passes * len(members) if weights is None else _DRAWS_IN_BLOCK
        self._blocks: dict[int, np.ndarray] = {}

    def drawn(self, draws: np.ndarray) -> np.ndarray:
        """Returns the members at the given positions of the sequence."""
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
