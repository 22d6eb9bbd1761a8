"""The window table: which stretches of a data set are examples, and of which class."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from eegjax.data.recording import Source
from eegjax.data.store import Dataset
from eegjax.errors import UserError

UNLABELLED = -1


class Geometry(NamedTuple):
    """In samples. A piece is what gets one vote, and what a split by window keeps together."""

    length: int
    train_stride: int
    piece: int
    test_stride: int

    @classmethod
    def of(cls, fs: float, unit: str, **sizes: float | None) -> "Geometry":
        samples = {}
        for name in cls._fields:
            size = sizes[name] or sizes["length"] or 0
            samples[name] = round(size * (fs if unit == "seconds" else 1))
            if samples[name] < 1:
                raise UserError(f"window.{name} is {size:g} {unit}, which is less than one sample.")
        if samples["piece"] < samples["length"]:
            raise UserError("window.piece is shorter than window.length. A piece holds at least one window.")
        return cls(**samples)

    @property
    def offsets(self) -> np.ndarray:
        """Where a piece's test windows start in it."""
        return np.arange(0, self.piece - self.length + 1, self.test_stride)


class Table(NamedTuple):
    """Stretches of signal, in order of record and start."""

    record: np.ndarray
    start: np.ndarray
    label: np.ndarray

    def take(self, rows: np.ndarray) -> "Table":
        return Table(self.record[rows], self.start[rows], self.label[rows])

    @classmethod
    def joined(cls, tables: "list[Table]") -> "Table":
        table = cls(*map(np.concatenate, zip(*tables)))
        return table.take(np.lexsort((table.start, table.record)))


@dataclasses.dataclass(frozen=True)
class Task:
    dataset: Dataset
    classes: tuple[str, ...]
    geometry: Geometry
    pieces: Table
    windows: Table  # for training
    window_piece: np.ndarray  # the piece that holds each training window's centre
    available: np.ndarray  # pieces of each class before any cap or balancing
    notes: tuple[str, ...]

    @property
    def used(self) -> np.ndarray:
        """The records that a run scores. On continuous data those without a piece count too, in event scores."""
        return np.arange(len(self.dataset.records)) if self.dataset.continuous else np.unique(self.pieces.record)

    @property
    def positive(self) -> int:
        """The class that stands for a seizure: on Bonn the one with set E, otherwise the last."""
        with_e = [i for i, name in enumerate(self.classes) if "E" in name and self.dataset.kind == "bonn"]
        return with_e[0] if with_e else len(self.classes) - 1

    def windows_of(self, pieces: np.ndarray) -> np.ndarray:
        """Rows of the training windows that belong to `pieces`."""
        return np.flatnonzero(np.isin(self.window_piece, pieces))

    def test_windows(self, pieces: np.ndarray) -> Table:
        """The windows that vote, piece by piece."""
        offsets = self.geometry.offsets
        table = self.pieces.take(np.repeat(pieces, len(offsets)))
        return table._replace(start=table.start + np.tile(offsets, len(pieces)))

    def read(self, table: Table, length: int | None = None) -> np.ndarray:
        """The signal of each row, as (row, time, channel)."""
        length = length or self.geometry.length
        records = self.dataset.records
        return np.stack([records[r].read(s, s + length) for r, s in zip(table.record, table.start)])

    def batches(self, table: Table, size: int) -> Iterator[np.ndarray]:
        for first in range(0, len(table.record), size):
            yield self.read(table.take(np.arange(first, min(first + size, len(table.record)))))


def label_windows(source: Source, starts: np.ndarray, length: int, ictal_share: float, margin: float) -> np.ndarray:
    """1 where at least `ictal_share` of the window is seizure, 0 where none is within `margin` seconds."""
    ictal = np.zeros(len(starts))
    near = np.zeros(len(starts), bool)
    for event in source.events:
        onset, offset = round(event.onset * source.fs), round(event.offset * source.fs)
        overlap = np.minimum(starts + length, offset) - np.maximum(starts, onset)
        ictal += np.maximum(overlap, 0)
        near |= overlap > -margin * source.fs
    return np.where(ictal >= ictal_share * length, 1, np.where(near, UNLABELLED, 0))
