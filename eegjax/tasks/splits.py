"""Dividing a task's pieces into folds, with each group on one side."""

import dataclasses
import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from eegjax.data.store import Dataset
from eegjax.errors import UserError, counted
from eegjax.tasks.twins import twin_groups
from eegjax.tasks.windows import Task

_FIRST_FINAL_NUMBER = 1_000_000
_LEAST_SEIZURES_IN_TIME_ORDER = 3  # SzCORE's condition for a personal model
_HIDDEN_DATE = "1985-01-01"  # what an anonymised EDF file says, sometimes with its true time of day
_NONE = np.zeros(0, int)


class Fold(NamedTuple):
    """Rows of the task's pieces. A fold with no test rows is a final model, fitted on everything."""

    name: str
    number: int
    subject: str | None
    train: np.ndarray
    validation: np.ndarray
    test: np.ndarray


@dataclasses.dataclass(frozen=True)
class Split:
    """The `split` section of a config."""

    scheme: str = "kfold"
    group: str = "record"
    folds: int = 10
    test_share: float = 0.2
    per_subject: bool = False
    first_hours: float = 5.0
    step_hours: float = 1.0
    validation_share: float = 0.0
    score_on: str = "test"
    max_folds: int | None = None


def piece_groups(task: Task, group: str) -> np.ndarray:
    """A group number for each piece."""
    records = task.dataset.records
    if group == "window":
        return np.arange(len(task.pieces.record))
    if group == "record":
        return task.pieces.record
    if group == "twin":
        return twin_groups(task.dataset)[task.pieces.record]
    unknown = [record.name for record in records if record.subject is None]
    if unknown:
        raise UserError(
            f"{task.dataset.title} does not name the subject of {unknown[0]}, so it cannot be split by "
            f"subject. Use split.group=record{'' if task.dataset.continuous else ' or twin'}."
        )
    return np.unique([record.subject or "" for record in records], return_inverse=True)[1][task.pieces.record]


def make_folds(task: Task, split: Split, seed: int, final: bool = False) -> tuple[list[Fold], list[str]]:
    """The folds, and a note for each subject that has too little data to get any."""
    if split.per_subject and split.group == "subject":
        raise UserError("One model a subject cannot be split by subject. Set split.per_subject=False.")
    if split.scheme == "chronological" and split.group != "record":
        raise UserError("split.scheme=chronological orders whole records. Set split.group=record.")
    groups = piece_groups(task, split.group)
    pools = piece_groups(task, "subject") if split.per_subject else np.zeros(len(groups), int)
    folds: list[Fold] = []
    finals: list[Fold] = []
    notes = []
    for pool in np.unique(pools):
        rows = np.flatnonzero(pools == pool)
        subject = task.dataset.records[task.pieces.record[rows[0]]].subject if split.per_subject else None
        try:
            parts = [
                (*_with_validation(task, groups, train, split.validation_share, seed), test)
                for train, test in _divide(task, groups, rows, split, seed)
            ]
            whole = _with_validation(task, groups, rows, split.validation_share, seed)
        except UserError as error:
            if not split.per_subject:
                raise
            notes.append(f"{subject} is left out: {error}")
            continue
        for train, validation, test in parts:
            test = validation if split.score_on == "validation" else test
            folds.append(Fold(f"fold-{len(folds):03d}", len(folds), subject, train, validation, test))
        name = f"final-{len(finals):03d}" if split.per_subject else "final"
        finals.append(Fold(name, _FIRST_FINAL_NUMBER + len(finals), subject, *whole, _NONE))
    if not folds:
        raise UserError(f"No subject has enough data for this split. {notes[0]}")
    return folds[: split.max_folds] + finals * final, notes


def _divide(
    task: Task, groups: np.ndarray, rows: np.ndarray, split: Split, seed: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    from sklearn.model_selection import StratifiedKFold

    if split.scheme == "chronological":
        yield from _in_time_order(task, rows, split.first_hours, split.step_hours)
        return
    ids, strata = _strata(task, groups, rows)
    if split.scheme == "holdout":
        tests = [_held_out(ids, strata, split.test_share, seed, "split.test_share")]
    elif split.scheme == "leave_one_out":
        tests = list(ids[:, None])
    else:
        count = split.folds
        if split.per_subject and split.group != "window":
            # A patient has few seizures, and each fold should test on one.
            count = max(2, min(count, len(np.unique(groups[rows[task.pieces.label[rows] == task.positive]]))))
        _check_enough(task, groups, rows, split, count)
        if np.unique(strata, return_counts=True)[1].max() < count:
            dealt = _dealt(ids, strata, seed)
            tests = [dealt[fold::count] for fold in range(count)]
        else:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The least populated class")
                splitter = StratifiedKFold(count, shuffle=True, random_state=seed)
                tests = [ids[test] for _, test in splitter.split(ids, strata)]
    for test in tests:
        tested = np.isin(groups[rows], test)
        yield rows[~tested], rows[tested]


def _check_enough(task: Task, groups: np.ndarray, rows: np.ndarray, split: Split, count: int) -> None:
    total = len(np.unique(groups[rows]))
    if total < count:
        raise UserError(f"{count} folds (split.folds) need at least as many {split.group}s, and there are {total}.")
    if split.group == "window":
        sizes = np.bincount(task.pieces.label[rows], minlength=len(task.classes))
        if sizes.min() < count:
            rarest = task.classes[sizes.argmin()]
            raise UserError(f"{count} folds (split.folds) need as many {rarest} windows, and there are {sizes.min()}.")


def _strata(task: Task, groups: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each group, and what to spread evenly: its Bonn set, or whether it holds a seizure."""
    kinds = task.pieces.label
    if not task.dataset.continuous:
        labels = [record.label or "" for record in task.dataset.records]
        kinds = np.unique(labels, return_inverse=True)[1][task.pieces.record]
    ids, group_of = np.unique(groups[rows], return_inverse=True)
    strata = np.zeros(len(ids), int)
    np.maximum.at(strata, group_of, kinds[rows])
    return ids, strata


def _dealt(ids: np.ndarray, strata: np.ndarray, seed: int) -> np.ndarray:
    """`ids` stratum by stratum, in random order within each."""
    return ids[np.lexsort((np.random.default_rng([seed, 1]).random(len(ids)), strata))]


def _held_out(ids: np.ndarray, strata: np.ndarray, share: float, seed: int, key: str) -> np.ndarray:
    """`share` of each stratum: at least one group, but never its last."""
    dealt, ordered = _dealt(ids, strata, seed), np.sort(strata)
    members = [dealt[ordered == stratum] for stratum in np.unique(strata)]
    held = np.concatenate([each[: min(max(1, round(share * len(each))), len(each) - 1)] for each in members])
    if not len(held):
        raise UserError(f"A share ({key}) cannot be held out of {counted(len(ids), 'group')}.")
    return held


def _with_validation(
    task: Task, groups: np.ndarray, rows: np.ndarray, share: float, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    apart = np.zeros(len(rows), bool)
    if share and len(rows):
        apart = np.isin(groups[rows], _held_out(*_strata(task, groups, rows), share, seed, "split.validation_share"))
    counts = np.bincount(task.windows.label[task.windows_of(rows[~apart])], minlength=len(task.classes))
    if not counts.all():
        raise UserError(f"A fold would have no '{task.classes[counts.argmin()]}' to train on: too few groups hold one.")
    return rows[~apart], rows[apart]


def _in_time_order(
    task: Task, rows: np.ndarray, first_hours: float, step_hours: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Trains on a subject's first records and tests on the next, which then join the training data."""
    records, record_of = task.dataset.records, task.pieces.record[rows]
    order = _earliest_first(task.dataset, np.unique(record_of).tolist())
    seizures = sum(len(records[index].events) for index in order)
    if seizures < _LEAST_SEIZURES_IN_TIME_ORDER:
        raise UserError(f"a chronological split needs 3 seizures, and there are {seizures}.")
    hours = np.cumsum([0, *(records[index].duration / 3600 for index in order)]) + 1e-9 * np.arange(len(order) + 1)
    known = [len(set(task.pieces.label[rows[np.isin(record_of, order[:n])]])) for n in range(len(order))]
    cut = next((n for n in range(len(order)) if hours[n] >= first_hours and known[n] == len(task.classes)), None)
    if cut is None:
        raise UserError(f"no record follows the first {first_hours:g} h (split.first_hours) and a seizure.")
    while cut < len(order):
        end = max(cut + 1, int(np.searchsorted(hours, hours[cut] + step_hours)))
        yield rows[np.isin(record_of, order[:cut])], rows[np.isin(record_of, order[cut:end])]
        cut = end


def _earliest_first(dataset: Dataset, indices: list[int]) -> list[int]:
    """One subject's records by their start, or by name if any has no date."""
    dated = all((dataset.records[index].start_time or _HIDDEN_DATE)[:10] != _HIDDEN_DATE for index in indices)

    def moment(index: int) -> tuple:
        record = dataset.records[index]
        # Each CHB-MIT case has made-up dates of its own, which put chb21 before the earlier chb01.
        case = record.name[:5] if dataset.kind == "chbmit" else ""
        name = [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", record.name))]
        return case, record.start_time if dated else "", name

    return sorted(indices, key=moment)
