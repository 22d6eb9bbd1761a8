"""The file windows.npz, in which a run keeps its windows and folds.

A run that resumes takes them from there. So a later change to cutting or splitting needs no code for earlier runs.
"""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from eegjax.files import read_arrays, write_arrays
from eegjax.tasks.folds import Fold, Ranges, Split
from eegjax.tasks.schemes import make_fold
from eegjax.tasks.windows import Task, WindowTable

_SIDES = ("train", "validation", "test")


def write_table(path: Path, folds: Sequence[Fold], **metadata: Any) -> None:
    """Writes the folds of one split, with further `metadata`."""
    own_metadata, arrays = _to_stored(folds)
    write_arrays(path, {**metadata, **own_metadata}, arrays, compress=True)


def read_table(path: Path, like: Task, records: Sequence[Any]) -> list[Fold]:
    """Reads the folds back. They get the classes and sizes of `like`, and those of `records` that the file names."""
    metadata, arrays = read_arrays(path)
    by_name = {record.name: record for record in records}

    def column(name: str) -> np.ndarray:
        return np.cumsum(arrays[name])

    task = dataclasses.replace(
        like,
        dataset=dataclasses.replace(like.dataset, records=[by_name[name] for name in metadata["records"]]),
        pieces=WindowTable(*(column(f"pieces/{name}") for name in WindowTable._fields)),
        windows=WindowTable(*(column(f"windows/{name}") for name in WindowTable._fields)),
        window_piece=column("windows/piece"),
        available=np.array(metadata["available"]),
        notes=tuple(metadata["notes"]),
    )
    stored_split = metadata["split"]
    split = Split(
        **{**stored_split, "copies": list(map(tuple, stored_split["copies"])), "notes": tuple(stored_split["notes"])}
    )

    def fold_of(entry: dict[str, Any]) -> Fold:
        train, validation, test = [Ranges(*np.array(entry[side], int).reshape(2, -1)).rows() for side in _SIDES]
        test_records = np.array(entry["test_records"], int)
        return make_fold(
            task, split, train, validation, test, test_records, number=entry["number"], subject=entry["subject"]
        )

    return [fold_of(entry) for entry in metadata["folds"]]


def have_same_windows(first: Sequence[Fold], second: Sequence[Fold]) -> bool:
    """Returns whether two splits have the same windows with the same labels on each side of each fold."""

    def sides(folds: Sequence[Fold]) -> list[Any]:
        return [(fold.name, [np.stack(getattr(fold, side).ranges).tolist() for side in _SIDES]) for fold in folds]

    one, other = first[0].train.task, second[0].train.task
    same_windows = have_same_pieces(one, other) and all(map(np.array_equal, one.windows[1:], other.windows[1:]))
    return same_windows and sides(first) == sides(second)


def have_same_pieces(one: Task, other: Task) -> bool:
    names = [np.array([record.name for record in task.dataset.records])[task.pieces.record] for task in (one, other)]
    return np.array_equal(*names) and all(map(np.array_equal, one.pieces[1:], other.pieces[1:]))


def _to_stored(folds: Sequence[Fold]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    task = folds[0].train.task
    columns = {
        **{f"pieces/{name}": values for name, values in task.pieces._asdict().items()},
        **{f"windows/{name}": values for name, values in task.windows._asdict().items()},
        "windows/piece": task.window_piece,
    }
    entries = [
        {
            "name": fold.name,
            "number": fold.number,
            "subject": fold.subject,
            **{side: getattr(fold, side).ranges for side in _SIDES},
            "test_records": fold.test_records,
        }
        for fold in folds
    ]
    metadata = {
        "records": [record.name for record in task.dataset.records],
        "available": task.available,
        "notes": task.notes,
        "split": dataclasses.asdict(folds[0].split),
        "folds": entries,
    }
    # The differences between rows are nearly constant, and so compress to almost nothing.
    return metadata, {name: np.diff(values, prepend=0) for name, values in columns.items()}
