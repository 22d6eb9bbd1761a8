"""Cutting a data set into a task's pieces and windows, and thinning them without losing a seizure."""

import dataclasses
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from eegjax.data.recording import Source
from eegjax.data.store import Dataset
from eegjax.errors import UserError, short_list
from eegjax.tasks.forecasting import NO_SEIZURE
from eegjax.tasks.frames import FrameTask
from eegjax.tasks.intervals import touches
from eegjax.tasks.labeling import UNLABELLED, Labeler, main_seizure, seizures_in_samples, window_starts
from eegjax.tasks.windows import Task, WindowSizes, WindowTable, no_window_error

_NO_PIECE = -1
AnyTask = TypeVar("AnyTask", bound=Task)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sampling:
    """Which of the labelled pieces a task keeps. The fields are arguments of `eegjax.windows`."""

    background_hours: float | None = None
    balance: bool = False
    shuffle_labels: bool = False
    repeats: int = 1
    per_subject: bool = False
    every_class: bool = True  # whether a class without any piece is an error
    every_seizure: bool = True  # Only run folders of version 1 set this to False. Their grid could miss a seizure.


def make_task(
    dataset: Dataset, sizes: WindowSizes, labeler: Labeler, seed: int = 0, sampling: Sampling = Sampling()
) -> Task:
    """Cuts a data set into labelled pieces and training windows."""
    if sizes.frames and sampling.repeats > 1:
        raise UserError("data.repeats is for windows with one label each, and these have one for each frame.")
    keep_every_seizure = sampling.every_seizure and labeler.marks_seizures and not sizes.frames
    pieces = _labelled_grid(dataset, labeler, sizes.piece, stride=sizes.piece)
    if keep_every_seizure:
        pieces = _add_missed_seizures(dataset, labeler, pieces, sizes.piece)
    available = np.bincount(pieces.label, minlength=len(labeler.classes))
    if not available.any():
        raise no_window_error(dataset, sizes, labeler.classes[0] if labeler.classes else None)
    # Recordings without any seizure are of use to a learner that needs no labels.
    is_free_of_seizures = dataset.continuous and not any(record.events for record in dataset.records)
    if sampling.every_class and not available.all() and not is_free_of_seizures:
        raise no_window_error(dataset, sizes, labeler.classes[available.argmin()])
    notes = _notes_on_unused_data(dataset, labeler, pieces, sizes.piece)

    random = np.random.default_rng([seed, 0])
    subjects = np.array([record.subject or "" for record in dataset.records])
    if sampling.background_hours is not None and dataset.continuous and labeler.has_background:
        limits = np.full(len(labeler.classes), len(pieces.label))
        limits[0] = max(1, int(sampling.background_hours * 3600 * dataset.fs / sizes.piece))
        pieces = _thin(pieces, sizes, subjects, random, limits=limits.tolist())
    # With one model for each subject, balancing and shuffling stay within subjects.
    pools = subjects if sampling.per_subject else np.zeros(len(subjects))
    if sampling.balance:
        seizures = seizure_numbers(dataset, pieces, sizes.piece) if keep_every_seizure else None
        pieces = _thin(pieces, sizes, pools, random, seizures=seizures)
    if sizes.frames:
        frames = FrameTask(dataset, labeler, sizes, pieces, pieces, np.arange(len(pieces.label)), available, notes)
        return (_shuffle_labels(frames, pools, random) if sampling.shuffle_labels else frames).with_training_windows()

    windows = _labelled_grid(dataset, labeler, sizes.length, stride=sizes.train_stride)
    # Without labels, the windows after a stretch's last whole piece are as good as any.
    owners = _owning_pieces(pieces, windows, sizes, or_earlier=not labeler.classes)
    windows = windows.take((owners != _NO_PIECE) & (pieces.label[owners] == windows.label))
    if keep_every_seizure:
        windows = _add_window_for_each_seizure(dataset, pieces, windows, sizes)

    task = Task(
        dataset=dataset,
        labeler=labeler,
        sizes=sizes,
        pieces=pieces,
        windows=windows,
        window_piece=_owning_pieces(pieces, windows, sizes, or_earlier=not labeler.classes),
        available=available,
        notes=notes,
        repeats=sampling.repeats,
    )
    if sampling.shuffle_labels:
        task = _shuffle_labels(task, pools, random)
    if sampling.repeats > 1:
        task = _repeat_examples(task, sampling.repeats)
    return task


def in_random_order(rows: np.ndarray, blocks: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Shuffles rows of pieces, but keeps those together that have one number in `blocks`."""
    distinct, block_of_row = np.unique(blocks[rows], return_inverse=True)
    places = np.argsort(random.permutation(len(distinct)))
    return rows[np.argsort(places[block_of_row], kind="stable")]


def seizure_numbers(dataset: Dataset, table: WindowTable, length: int) -> np.ndarray:
    """Numbers the data set's seizures, and returns the one that fills most of each ictal row, or `NO_SEIZURE`."""
    numbers = np.full(len(table.label), NO_SEIZURE)
    ictal_rows = np.flatnonzero(table.label > 0)
    seizures_before = 0
    for index, record in enumerate(dataset.records):
        rows = ictal_rows[table.record[ictal_rows] == index]
        if record.events and len(rows):
            numbers[rows] = seizures_before + main_seizure(record, table.start[rows], length)
        seizures_before += len(record.events)
    return numbers


def _labelled_grid(dataset: Dataset, labeler: Labeler, length: int, stride: int) -> WindowTable:
    """Returns the windows on a regular grid that get a label."""
    tables = []
    for index, record in enumerate(dataset.records):
        starts = window_starts(record, length, stride)
        labels = labeler.label(record, starts, length)
        table = WindowTable(record=np.full(len(starts), index), start=starts, label=labels)
        tables.append(table.take(labels != UNLABELLED))
    return WindowTable.joined(tables)


def _add_missed_seizures(dataset: Dataset, labeler: Labeler, pieces: WindowTable, length: int) -> WindowTable:
    """Adds a piece for each seizure that is long enough to hold one, but lies across the edges of the grid."""
    tables = [pieces]
    for index, record in enumerate(dataset.records):
        if not record.events:
            continue
        own = pieces.take(pieces.record == index)
        onsets, offsets = seizures_in_samples(record)
        ictal = own.start[own.label > 0]
        is_missed = ~touches(onsets, offsets - onsets, ictal, ictal + length)
        for onset, offset in zip(onsets[is_missed].tolist(), offsets[is_missed].tolist()):
            # The piece that was added for the seizure before may cover this one too.
            if np.any((own.label > 0) & (own.start < offset) & (own.start + length > onset)):
                continue
            starts = _free_starts(record, taken=own.start, onset=onset, offset=offset, length=length)
            candidates = WindowTable(np.full(len(starts), index), starts, labeler.label(record, starts, length))
            added = candidates.take(np.flatnonzero(candidates.label > 0)[:1])
            tables.append(added)
            own = WindowTable.joined([own, added])
    return WindowTable.joined(tables)


def _free_starts(record: Source, *, taken: np.ndarray, onset: int, offset: int, length: int) -> np.ndarray:
    """Returns starts near `onset` for a piece that overlaps the seizure, but no gap and no piece at `taken`."""
    starts = []
    for first, stop in record.stretches():
        earliest = max(first, (taken[taken < onset] + length).max(initial=0))
        latest = min(stop, taken[taken >= onset].min(initial=stop)) - length
        start = min(max(onset, earliest), latest)
        if earliest <= latest and start < offset and start + length > onset:
            starts.append(start)
    return np.array(starts, int)


def _add_window_for_each_seizure(
    dataset: Dataset, pieces: WindowTable, windows: WindowTable, sizes: WindowSizes
) -> WindowTable:
    """Adds a training window for each seizure that the stride steps over, in the middle of its first piece."""
    seizures = seizure_numbers(dataset, pieces, sizes.piece)
    numbers, first_pieces = np.unique(seizures, return_index=True)
    covered = seizures[_owning_pieces(pieces, windows, sizes)]
    missed = pieces.take(first_pieces[(numbers != NO_SEIZURE) & ~np.isin(numbers, covered)])
    centred = missed._replace(start=missed.start + (sizes.piece - sizes.length) // 2)
    return WindowTable.joined([windows, centred])


def _notes_on_unused_data(dataset: Dataset, labeler: Labeler, pieces: WindowTable, length: int) -> tuple[str, ...]:
    seconds = f"{length / dataset.fs:.3g} s"
    used = set(pieces.record.tolist())

    def is_wanted(record: Source) -> bool:
        """Returns False for a record that is left out on purpose, because its label is in no class."""
        if dataset.continuous:
            return True
        whole_record = dataclasses.replace(record, events=())
        return labeler.label(whole_record, np.zeros(1, int), record.samples)[0] != UNLABELLED

    unused = [record.name for index, record in enumerate(dataset.records) if index not in used and is_wanted(record)]
    notes = [f"No window, for lack of a labelled stretch of {seconds}: {short_list(unused)}."] if unused else []
    if labeler.marks_seizures:
        seizures_with_piece = _count_seizures_with_piece(dataset, pieces.take(pieces.label > 0), length)
        missed = sum(len(record.events) for record in dataset.records) - seizures_with_piece
        if missed:
            notes.append(f"Seizures that hold no ictal window of {seconds}: {missed}. Event scores still count them.")
    return tuple(notes)


def _count_seizures_with_piece(dataset: Dataset, ictal: WindowTable, length: int) -> int:
    count = 0
    for index, record in enumerate(dataset.records):
        starts = ictal.start[ictal.record == index] / record.fs
        onsets, durations = np.reshape([tuple(event) for event in record.events], (-1, 2)).T
        count += int(touches(onsets, durations, starts, starts + length / record.fs).sum())
    return count


def _thin(
    pieces: WindowTable,
    sizes: WindowSizes,
    pools: np.ndarray,
    random: np.random.Generator,
    *,
    limits: Sequence[int] | None = None,
    seizures: np.ndarray | None = None,
) -> WindowTable:
    """Keeps a random subset of each class in each pool of records.

    Args:
        pieces: The pieces to choose from.
        sizes: Their sizes, which say whether they are frames.
        pools: The pool of each record.
        random: The source of the choice.
        limits: The most pieces to keep of each class. By default, as many as the pool's rarest class has.
        seizures: The seizure number of each piece. If given, every seizure keeps at least one piece.
    """
    kept = []
    blocks = pieces.blocks(sizes)
    for pool in np.unique(pools[pieces.record]):
        in_pool = pools[pieces.record] == pool
        labels, counts = np.unique(pieces.label[in_pool], return_counts=True)
        for label in labels:
            rows = in_random_order(np.flatnonzero(in_pool & (pieces.label == label)), blocks, random)
            count = counts.min() if limits is None else limits[label]
            if seizures is not None and label > 0:
                _, one_per_seizure = np.unique(seizures[rows], return_index=True)
                rows = np.r_[rows[one_per_seizure], np.delete(rows, one_per_seizure)]
                count = max(count, len(one_per_seizure))
            kept.append(rows[:count])
    return pieces.take(np.sort(np.concatenate(kept)))


def _shuffle_labels(task: AnyTask, pools: np.ndarray, random: np.random.Generator) -> AnyTask:
    """Permutes the labels within each pool: those of whole records if a record has one label, or else of pieces."""
    pieces = task.pieces
    units = pieces.record if task.has_one_label_per_record else np.arange(len(pieces.record))
    _, first_rows, unit_of_row = np.unique(units, return_index=True, return_inverse=True)
    labels = pieces.label[first_rows]
    unit_pools = pools[pieces.record[first_rows]]
    for pool in np.unique(unit_pools):
        labels[unit_pools == pool] = random.permutation(labels[unit_pools == pool])
    pieces = pieces._replace(label=labels[unit_of_row])
    windows = task.windows._replace(label=pieces.label[task.window_piece])
    return dataclasses.replace(task, pieces=pieces, windows=windows, shuffled=True)


def _repeat_examples(task: Task, repeats: int) -> Task:
    """Makes `repeats` copies of each piece. The n-th copy of a window belongs to the n-th copy of its piece."""

    def repeat_rows(table: WindowTable) -> WindowTable:
        return table.take(np.arange(len(table.label)).repeat(repeats))

    owners = task.window_piece[:, None] * repeats + np.arange(repeats)
    return dataclasses.replace(
        task, pieces=repeat_rows(task.pieces), windows=repeat_rows(task.windows), window_piece=owners.ravel()
    )


def _owning_pieces(
    pieces: WindowTable, windows: WindowTable, sizes: WindowSizes, *, or_earlier: bool = False
) -> np.ndarray:
    """Returns the row of the piece that holds each window's centre, or `_NO_PIECE`.

    With `or_earlier`, a window whose centre lies in no piece gets the last piece before it in its record.
    """
    piece_keys = pieces.keys()
    centre_keys = windows.keys() + sizes.length // 2
    rows = np.searchsorted(piece_keys, centre_keys, side="right") - 1
    is_inside = (rows >= 0) & (centre_keys - piece_keys[rows] < sizes.piece)
    if or_earlier:
        is_inside = (rows >= 0) & (pieces.record[rows] == windows.record)
    return np.where(is_inside, rows, _NO_PIECE)
