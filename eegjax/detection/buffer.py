"""A buffer that holds the latest part of a growing signal."""

import numpy as np


class SignalBuffer:
    """Holds samples `(time, channel)`, which are addressed by their index since the start of the signal."""

    def __init__(self, channels: int):
        self._samples = np.zeros((0, channels), np.float32)
        self.end = 0

    def append(self, chunk: np.ndarray) -> None:
        self._samples = np.concatenate([self._samples, chunk])
        self.end += len(chunk)

    def read(self, start: int, stop: int) -> np.ndarray:
        first = self.end - len(self._samples)
        return self._samples[start - first : stop - first]

    def forget(self, before: int) -> None:
        """Drops the samples before the index `before`."""
        self._samples = self._samples[max(0, before - (self.end - len(self._samples))) :]
