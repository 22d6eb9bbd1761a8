"""Finding where a signal is stuck: flat, clipped at its amplifier's limit, or padded."""

from collections.abc import Sequence

import numpy as np

from eegjax.data.channels import Recipe
from eegjax.detection.tail import Tail

_BLOCK_SECONDS = 1 / 32
_PROBES = 4  # samples of a block that must be equal


class StuckSignal:
    """Looks at the samples as recorded, since resampling and subtracting electrodes both hide a clipped stretch."""

    def __init__(self, fs: float, channels: int, recipes: Sequence[Recipe]):
        self._block = max(_PROBES, round(fs * _BLOCK_SECONDS))
        self._blocks_a_second = fs / self._block
        self._uses = np.zeros((channels, len(recipes)), bool)
        for place, recipe in enumerate(recipes):
            self._uses[[index for index, _ in recipe], place] = True
        self._left_over = np.zeros((0, channels), np.float32)
        self._stuck = Tail(channels)

    def append(self, chunk: np.ndarray) -> None:
        samples = np.concatenate([self._left_over, chunk]) if len(self._left_over) else chunk
        whole = len(samples) // self._block * self._block
        first, *others = (
            samples[at : whole : self._block] for at in np.linspace(0, self._block - 1, _PROBES, dtype=int)
        )
        self._stuck.append(np.logical_and.reduce([first == other for other in others]))
        self._left_over = samples[whole:].copy()

    def shares(self, starts: np.ndarray, seconds: float) -> np.ndarray:
        """The stuck share of each derived channel in windows that begin at `starts`, as (window, channel)."""
        stops = np.minimum(((starts + seconds) * self._blocks_a_second + 1e-6).astype(int), self._stuck.end)
        firsts = np.minimum(np.ceil(starts * self._blocks_a_second - 1e-6).astype(int), stops)
        flags = self._stuck.read(firsts[0], stops[-1])
        sums = np.concatenate([np.zeros((1, flags.shape[1]), np.float32), flags.cumsum(0)])
        self._stuck.forget(firsts[-1])
        shares = (sums[stops - firsts[0]] - sums[firsts - firsts[0]]) / np.maximum(stops - firsts, 1)[:, None]
        # An electrode that is constant throughout may be the reference, so it spoils no pair.
        constant = shares == 1
        partly = np.stack([np.where(constant, 0, shares)[:, uses].max(1) for uses in self._uses.T], 1)
        return np.where((~constant) @ self._uses, partly, 1)
