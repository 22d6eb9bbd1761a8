"""The window table: which stretches of a data set are examples, and of which class."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from eegjax.data.recording import Source
from eegjax.data.store import Dataset
from eegjax.errors import UserError, some

EVENT_CLASSES = ("background", "seizure")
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


def make_task(
    dataset: Dataset,
    geometry: Geometry,
    classes: Mapping[str, Sequence[str]] | None,
    seed: int,
    *,
    ictal_share: float = 1.0,
    margin: float = 0.0,
    background_hours: float | None = None,
    balance: bool = False,
    shuffle_labels: bool = False,
    per_subject: bool = False,
) -> Task:
    """`classes` gives each class its record labels; without it, windows are labelled from events."""
    names = tuple(classes or EVENT_CLASSES)
    class_of = {label: index for index, labels in enumerate((classes or {}).values()) for label in labels}

    def cut(length: int, stride: int) -> Table:
        parts = []
        for index, source in enumerate(dataset.records):
            starts = np.concatenate([np.arange(a, b - length + 1, stride) for a, b in source.stretches()])
            if classes:
                labels = np.full(len(starts), class_of.get(source.label or "", UNLABELLED))
            else:
                labels = label_windows(source, starts, length, ictal_share, margin)
            parts.append((np.full(len(starts), index), starts, labels))
        table = Table(*map(np.concatenate, zip(*parts)))
        return table.take(table.label != UNLABELLED)

    pieces = cut(geometry.piece, geometry.piece)
    available = np.bincount(pieces.label, minlength=len(names))
    if not available.all():
        raise UserError(
            f"{dataset.title} has no stretch of {geometry.piece / dataset.fs:.3g} s that is wholly of class "
            f"'{names[available.argmin()]}'. Shorten window.length (and window.piece), or check the labels."
        )
    notes = _unused(dataset, pieces, geometry.piece, class_of)
    random = np.random.default_rng([seed, 0])
    subjects = np.array([source.subject or "" for source in dataset.records])
    if background_hours is not None and not classes:
        most = max(1, int(background_hours * 3600 * dataset.fs / geometry.piece))
        pieces = _thinned(pieces, subjects, np.array([most, len(pieces.label)]), random)
    pools = subjects if per_subject else np.zeros(len(subjects))
    if balance:
        pieces = _thinned(pieces, pools, None, random)
    windows = cut(geometry.length, geometry.train_stride)
    owner = _holding_piece(pieces, windows.record, windows.start + geometry.length // 2, geometry.piece)
    kept = (owner >= 0) & (pieces.label[owner] == windows.label)
    windows, owner = windows.take(kept), owner[kept]
    if shuffle_labels:
        pieces = _shuffled(pieces, pools, bool(classes), random)
        windows = windows._replace(label=pieces.label[owner])
    return Task(dataset, names, geometry, pieces, windows, owner, available, notes)


def _unused(dataset: Dataset, pieces: Table, length: int, class_of: Mapping[str, int]) -> tuple[str, ...]:
    seconds = f"{length / dataset.fs:.3g} s"
    used = set(pieces.record.tolist())
    idle = [
        source.name
        for index, source in enumerate(dataset.records)
        if index not in used and (dataset.continuous or source.label in class_of)
    ]
    notes = [f"Not used, for lack of a labelled stretch of {seconds}: {some(idle)}."] if idle else []
    ictal = pieces.take(pieces.label == 1)
    missed = 0
    for index, source in enumerate(dataset.records):
        starts = ictal.start[ictal.record == index] / source.fs
        for event in source.events:
            missed += not np.any((starts < event.offset) & (starts + length / source.fs > event.onset))
    if missed:
        notes.append(f"Seizures that hold no ictal window of {seconds}: {missed}.")
    return tuple(notes)


def _thinned(pieces: Table, pools: np.ndarray, limits: np.ndarray | None, random: np.random.Generator) -> Table:
    """Keeps `limits[c]` random pieces of class c in each pool of records, or as many as its rarest class has."""
    keep = []
    for pool in np.unique(pools[pieces.record]):
        in_pool = pools[pieces.record] == pool
        labels, counts = np.unique(pieces.label[in_pool], return_counts=True)
        for label in labels:
            rows = random.permutation(np.flatnonzero(in_pool & (pieces.label == label)))
            keep.append(rows[: counts.min() if limits is None else limits[label]])
    return pieces.take(np.sort(np.concatenate(keep)))


def _shuffled(pieces: Table, pools: np.ndarray, by_record: bool, random: np.random.Generator) -> Table:
    units = pieces.record if by_record else np.arange(len(pieces.record))
    _, first, unit_of = np.unique(units, return_index=True, return_inverse=True)
    labels, unit_pools = pieces.label[first], pools[pieces.record[first]]
    for pool in np.unique(unit_pools):
        labels[unit_pools == pool] = random.permutation(labels[unit_pools == pool])
    return pieces._replace(label=labels[unit_of])


def _holding_piece(pieces: Table, records: np.ndarray, samples: np.ndarray, length: int) -> np.ndarray:
    """The piece that holds each (record, sample), or -1."""
    piece_keys, keys = (pieces.record << 40) + pieces.start, (records << 40) + samples
    before = np.searchsorted(piece_keys, keys, side="right") - 1
    return np.where((before >= 0) & (keys - piece_keys[before] < length), before, -1)
