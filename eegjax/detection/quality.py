"""Finding where a signal is stuck: flat, clipped at the limit of its amplifier, or padded."""

from collections.abc import Sequence

import numpy as np

from eegjax.data.channels import Derivation
from eegjax.detection.buffer import SignalBuffer

_BLOCK_SECONDS = 1 / 32
_PROBES = 4  # A block is stuck if this many samples, spread over it, are equal.


class StuckSignal:
    """Tracks stuck blocks in the samples as recorded. Resampling or subtracting electrodes would hide them."""

    def __init__(self, fs: float, channels: int, derivations: Sequence[Derivation]):
        self._block = max(_PROBES, round(fs * _BLOCK_SECONDS))
        self._blocks_per_second = fs / self._block
        self._uses = np.zeros((channels, len(derivations)), bool)
        for index_out, derivation in enumerate(derivations):
            self._uses[[index for index, _ in derivation], index_out] = True
        self._left_over = np.zeros((0, channels), np.float32)
        self._stuck = SignalBuffer(channels)

    def append(self, chunk: np.ndarray) -> None:
        samples = np.concatenate([self._left_over, chunk]) if len(self._left_over) else chunk
        whole = len(samples) // self._block * self._block
        first, *others = (
            samples[at : whole : self._block] for at in np.linspace(0, self._block - 1, _PROBES, dtype=int)
        )
        self._stuck.append(np.logical_and.reduce([first == other for other in others]))
        self._left_over = samples[whole:].copy()

    def fractions(self, starts: np.ndarray, seconds: float, *, forget_before: float) -> np.ndarray:
        """Returns the stuck fraction of each derived channel in windows from `starts`, as `(window, channel)`.

        A later call must ask for no time before `forget_before`.
        """
        stops = np.minimum(((starts + seconds) * self._blocks_per_second + 1e-6).astype(int), self._stuck.end)
        firsts = np.minimum(np.ceil(starts * self._blocks_per_second - 1e-6).astype(int), stops)
        flags = self._stuck.read(firsts[0], stops[-1])
        sums = np.concatenate([np.zeros((1, flags.shape[1]), np.float32), flags.cumsum(0)])
        self._stuck.forget(min(int(forget_before * self._blocks_per_second), stops[-1]))
        fractions = (sums[stops - firsts[0]] - sums[firsts - firsts[0]]) / np.maximum(stops - firsts, 1)[:, None]
        # An electrode that is constant throughout may be the reference, so it does not make its pairs unusable.
        constant = fractions == 1
        partly = np.stack([np.where(constant, 0, fractions)[:, uses].max(1) for uses in self._uses.T], 1)
        return np.where((~constant) @ self._uses, partly, 1)
