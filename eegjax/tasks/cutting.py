"""Cutting a data set into a task's pieces and windows, and thinning them without losing a seizure."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from eegjax.data.recording import Source
from eegjax.data.store import Dataset
from eegjax.errors import UserError, some
from eegjax.tasks.windows import UNLABELLED, Geometry, Table, Task, label_windows

EVENT_CLASSES = ("background", "seizure")
_NO_SEIZURE = -1


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sampling:
    ictal_share: float = 1.0
    margin: float = 0.0
    background_hours: float | None = None
    balance: bool = False
    shuffle_labels: bool = False
    repeats: int = 1
    per_subject: bool = False
    every_seizure: bool = True  # False only to go on with a run folder of version 1, whose grid could miss one


def make_task(
    dataset: Dataset,
    geometry: Geometry,
    classes: Mapping[str, Sequence[str]] | None = None,
    seed: int = 0,
    sampling: Sampling = Sampling(),
) -> Task:
    """`classes` gives each class its record labels; without it, windows are labelled from events."""
    names = tuple(classes or EVENT_CLASSES)
    class_of = {label: index for index, labels in enumerate((classes or {}).values()) for label in labels}
    pieces = _on_grid(dataset, geometry.piece, geometry.piece, class_of, sampling)
    follow_seizures = sampling.every_seizure and not classes
    if follow_seizures:
        pieces = _with_seizures_off_grid(dataset, pieces, geometry.piece, sampling)
    available = np.bincount(pieces.label, minlength=len(names))
    if not available.all():
        raise UserError(
            f"{dataset.title} gives no window of {geometry.piece / dataset.fs:.3g} s of class "
            f"'{names[available.argmin()]}'. Shorten window.length (and window.piece), or check the labels."
        )
    notes = _unused(dataset, pieces, geometry.piece, class_of)
    random = np.random.default_rng([seed, 0])
    subjects = np.array([source.subject or "" for source in dataset.records])
    if sampling.background_hours is not None and not classes:
        most = max(1, int(sampling.background_hours * 3600 * dataset.fs / geometry.piece))
        pieces = _thinned(pieces, subjects, random, limits=(most, len(pieces.label)))
    pools = subjects if sampling.per_subject else np.zeros(len(subjects))
    if sampling.balance:
        seizures = seizure_numbers(dataset, pieces, geometry.piece) if follow_seizures else None
        pieces = _thinned(pieces, pools, random, seizures=seizures)
    windows = _on_grid(dataset, geometry.length, geometry.train_stride, class_of, sampling)
    owner = _holding_piece(pieces, windows, geometry)
    windows = windows.take((owner >= 0) & (pieces.label[owner] == windows.label))
    if follow_seizures:
        windows = _with_window_of_each_seizure(dataset, pieces, windows, geometry)
    owner = _holding_piece(pieces, windows, geometry)
    if sampling.shuffle_labels:
        pieces = _shuffled(pieces, pools, bool(classes), random)
        windows = windows._replace(label=pieces.label[owner])
    if sampling.repeats > 1:
        copies = np.arange(sampling.repeats)
        pieces, windows = (table.take(np.arange(len(table.label)).repeat(len(copies))) for table in (pieces, windows))
        owner = (owner[:, None] * len(copies) + copies).ravel()
    return Task(
        dataset=dataset,
        classes=names,
        geometry=geometry,
        pieces=pieces,
        windows=windows,
        window_piece=owner,
        available=available,
        notes=notes,
    )


def seizure_numbers(dataset: Dataset, table: Table, length: int) -> np.ndarray:
    """For each ictal row, a number for the seizure that fills most of it. Other rows get −1."""
    numbers, counted = np.full(len(table.label), _NO_SEIZURE), 0
    ictal = np.flatnonzero(table.label == 1)
    for index, source in enumerate(dataset.records):
        rows = ictal[table.record[ictal] == index]
        if source.events and len(rows):
            onsets, offsets = np.array([(event.onset, event.offset) for event in source.events]).T * source.fs
            starts = table.start[rows, None]
            numbers[rows] = counted + (np.minimum(starts + length, offsets) - np.maximum(starts, onsets)).argmax(1)
        counted += len(source.events)
    return numbers


def _on_grid(dataset: Dataset, length: int, stride: int, class_of: Mapping[str, int], sampling: Sampling) -> Table:
    parts = []
    for index, source in enumerate(dataset.records):
        starts = np.concatenate([np.arange(a, b - length + 1, stride) for a, b in source.stretches()])
        if class_of:
            labels = np.full(len(starts), class_of.get(source.label or "", UNLABELLED))
        else:
            labels = label_windows(source, starts, length, sampling.ictal_share, sampling.margin)
        parts.append(Table(np.full(len(starts), index), starts, labels).take(labels != UNLABELLED))
    return Table.joined(parts)


def _with_seizures_off_grid(dataset: Dataset, pieces: Table, length: int, sampling: Sampling) -> Table:
    """Adds a piece for each seizure that could hold one, but lies across the grid's edges."""
    parts = [pieces]
    for index, source in enumerate(dataset.records):
        own = pieces.take(pieces.record == index) if source.events else pieces
        for event in source.events:
            onset, offset = round(event.onset * source.fs), round(event.offset * source.fs)
            if np.any((own.label == 1) & (own.start < offset) & (own.start + length > onset)):
                continue
            if (start := _free_start(source, own.start, onset, offset, length, sampling)) is not None:
                parts.append(Table(np.array([index]), np.array([start]), np.array([1])))
                own = Table.joined([own, parts[-1]])
    return Table.joined(parts)


def _free_start(
    source: Source, taken: np.ndarray, onset: int, offset: int, length: int, sampling: Sampling
) -> int | None:
    """The start nearest to `onset` of an ictal piece that touches no gap, and none of the pieces at `taken`."""
    for first, stop in source.stretches():
        low = max(first, (taken[taken < onset] + length).max(initial=0))
        high = min(stop, taken[taken >= onset].min(initial=stop)) - length
        start = min(max(onset, low), high)
        reaches = low <= high and start < offset and start + length > onset
        if reaches and label_windows(source, np.array([start]), length, sampling.ictal_share, sampling.margin)[0] == 1:
            return int(start)
    return None


def _with_window_of_each_seizure(dataset: Dataset, pieces: Table, windows: Table, geometry: Geometry) -> Table:
    """Where the stride steps over a seizure, the middle of its first piece is a training window."""
    seizures = seizure_numbers(dataset, pieces, geometry.piece)
    numbers, first_pieces = np.unique(seizures, return_index=True)
    trained = seizures[_holding_piece(pieces, windows, geometry)]
    added = pieces.take(first_pieces[(numbers != _NO_SEIZURE) & ~np.isin(numbers, trained)])
    return Table.joined([windows, added._replace(start=added.start + (geometry.piece - geometry.length) // 2)])


def _unused(dataset: Dataset, pieces: Table, length: int, class_of: Mapping[str, int]) -> tuple[str, ...]:
    seconds = f"{length / dataset.fs:.3g} s"
    used = set(pieces.record.tolist())
    idle = [
        source.name
        for index, source in enumerate(dataset.records)
        if index not in used and (dataset.continuous or source.label in class_of)
    ]
    notes = [f"No window, for lack of a labelled stretch of {seconds}: {some(idle)}."] if idle else []
    ictal = pieces.take(pieces.label == 1)
    missed = 0
    for index, source in enumerate(dataset.records):
        starts = ictal.start[ictal.record == index] / source.fs
        for event in source.events:
            missed += not np.any((starts < event.offset) & (starts + length / source.fs > event.onset))
    if missed and dataset.continuous:
        notes.append(f"Seizures that hold no ictal window of {seconds}: {missed}. Event scores still count them.")
    return tuple(notes)


def _thinned(
    pieces: Table,
    pools: np.ndarray,
    random: np.random.Generator,
    *,
    limits: Sequence[int] | None = None,
    seizures: np.ndarray | None = None,
) -> Table:
    """Keeps `limits[c]` random pieces of class c in each pool of records, or as many as its rarest class has.

    Each of `seizures` keeps at least one.
    """
    keep = []
    for pool in np.unique(pools[pieces.record]):
        in_pool = pools[pieces.record] == pool
        labels, counts = np.unique(pieces.label[in_pool], return_counts=True)
        for label in labels:
            rows = random.permutation(np.flatnonzero(in_pool & (pieces.label == label)))
            count = counts.min() if limits is None else limits[label]
            if seizures is not None and label == 1:
                firsts = np.unique(seizures[rows], return_index=True)[1]
                rows, count = np.r_[rows[firsts], np.delete(rows, firsts)], max(count, len(firsts))
            keep.append(rows[:count])
    return pieces.take(np.sort(np.concatenate(keep)))


def _shuffled(pieces: Table, pools: np.ndarray, by_record: bool, random: np.random.Generator) -> Table:
    units = pieces.record if by_record else np.arange(len(pieces.record))
    _, first, unit_of = np.unique(units, return_index=True, return_inverse=True)
    labels, unit_pools = pieces.label[first], pools[pieces.record[first]]
    for pool in np.unique(unit_pools):
        labels[unit_pools == pool] = random.permutation(labels[unit_pools == pool])
    return pieces._replace(label=labels[unit_of])


def _holding_piece(pieces: Table, windows: Table, geometry: Geometry) -> np.ndarray:
    """The piece that holds each window's centre, or -1."""
    piece_keys = (pieces.record << 40) + pieces.start
    keys = (windows.record << 40) + windows.start + geometry.length // 2
    before = np.searchsorted(piece_keys, keys, side="right") - 1
    return np.where((before >= 0) & (keys - piece_keys[before] < geometry.piece), before, -1)
