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

    def rows(self, labels: np.ndarray, steps: np.ndarray, seed: int, fold: int) -> np.ndarray:
        """Indices into `labels`, (step, batch): shuffled passes over the windows, one after another."""
        draws = (steps // self.steps_per_batch)[:, None] * self.size + np.arange(self.size)
        if not self.balance:
            return _shuffled_passes(len(labels), draws, [seed, fold, 0])
        classes = np.unique(labels)
        chosen = np.empty_like(draws)
        for turn, label in enumerate(classes):
            members, mine = np.flatnonzero(labels == label), draws % len(classes) == turn
            chosen[mine] = members[_shuffled_passes(len(members), draws[mine] // len(classes), [seed, fold, 1 + turn])]
        return chosen

    def class_shares(self, labels: np.ndarray, classes: int) -> np.ndarray:
        """How often each class is drawn."""
        counts = np.ones(classes) if self.balance else np.bincount(labels, minlength=classes)
        return (counts / counts.sum()).astype(np.float32)


def _shuffled_passes(count: int, draws: np.ndarray, seed: list[int]) -> np.ndarray:
    if not draws.size:
        return draws
    passes = math.ceil(_DRAWS_IN_BLOCK / count)
    size = passes * count
    blocks = range(draws.min() // size, draws.max() // size + 1)
    in_order = np.tile(np.arange(count), (passes, 1))
    orders = [np.random.default_rng([*seed, block, 1]).permuted(in_order, axis=1) for block in blocks]
    return np.concatenate(orders, None)[draws - blocks.start * size]
