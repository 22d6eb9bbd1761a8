"""The groups of records or pieces that a split keeps on one side."""

import collections
from collections.abc import Sequence

import numpy as np

from eegjax.errors import UserError
from eegjax.tasks.forecasting import NO_SEIZURE
from eegjax.tasks.twins import twin_groups
from eegjax.tasks.windows import Task

Pairs = Sequence[tuple[int, int]]


def record_groups(task: Task, group: str, copies: Pairs = (), *, version: int | None = None) -> np.ndarray:
    """Returns a group number for each record. A split keeps all records of a group on one side.

    Args:
        task: The task whose records are grouped.
        group: "record", "twin", "subject" or "source".
        copies: Pairs of records that hold the same samples. Their groups are merged.
        version: The format version of the run folder. Version 1 found twins in another way.
    """
    pairs = [*copies, *records_before_one_seizure(task)]
    if group == "record":
        groups = np.arange(len(task.dataset.records))
    elif group == "twin" and version == 1:
        groups = twin_groups(task.dataset, on_shortest=True)
    elif group == "twin":
        groups = twin_groups(task.dataset, task.used.tolist())
    elif group == "source":
        groups = _source_numbers(task)
        pairs += _records_of_one_subject(task)
    else:
        others = "record" if task.dataset.continuous else "record or twin"
        groups = subject_numbers(task, f"so it cannot be split by subject. Use split.group={others}")
    return merge_groups(groups, pairs)


def merge_groups(groups: np.ndarray, pairs: Pairs) -> np.ndarray:
    """Merges the groups of the two members of each pair."""
    groups = groups.copy()
    for pair in pairs:
        kept, merged = sorted(groups[list(pair)])
        groups[groups == merged] = kept
    return groups


def piece_groups(task: Task) -> np.ndarray:
    """Returns a group number for each piece, for a split by window.

    Each piece, or each window's length of frames, is a group. In forecasting, all pieces before one seizure form one.
    """
    groups = task.pieces.blocks(task.sizes)
    forecast = task.labeler.forecast
    if forecast is None:
        return groups
    group_of_seizure: dict[tuple[str, int], int] = {}
    for index, record in enumerate(task.dataset.records):
        rows = np.flatnonzero(task.pieces.record == index)
        seizures = forecast.coming_seizure(record, task.pieces.start[rows] / record.fs, task.sizes.piece / record.fs)
        first_record, _ = forecast.timeline(record)[0]
        for seizure in np.unique(seizures[seizures != NO_SEIZURE]).tolist():
            leading_rows = rows[seizures == seizure]
            groups[leading_rows] = group_of_seizure.setdefault((first_record.name, seizure), leading_rows[0])
    return groups


def records_before_one_seizure(task: Task) -> Pairs:
    """In forecasting, returns pairs of records that both hold pieces leading up to the same seizure."""
    if task.labeler.forecast is None:
        return []
    records = task.pieces.record
    first_records = records[piece_groups(task)]
    return sorted({(first, other) for first, other in zip(first_records.tolist(), records.tolist()) if first != other})


def subject_numbers(task: Task, if_unknown: str) -> np.ndarray:
    """Returns the index of each record's subject among the sorted names. `if_unknown` ends the error message."""
    records = task.dataset.records
    if unknown := [records[index].name for index in task.used if records[index].subject is None]:
        raise UserError(f"{task.dataset.title} does not name the subject of {unknown[0]}, {if_unknown}.")
    return task.subject_of_record


def sources_kept_together(task: Task, copies: Pairs) -> list[str]:
    """Names each set of sources that a split by source cannot separate, as in "a and b"."""
    members = collections.defaultdict(set)
    for record, group in zip(task.dataset.records, record_groups(task, "source", copies)):
        members[group].add(record.source)
    return [" and ".join(sorted(names)) for names in members.values() if len(names) > 1]


def _source_numbers(task: Task) -> np.ndarray:
    names, numbers = np.unique([record.source for record in task.dataset.records], return_inverse=True)
    if len(names) < 2:
        raise UserError("split.group=source needs two or more data.sources.")
    return numbers


def _records_of_one_subject(task: Task) -> Pairs:
    """Pairs each record that has a subject with that subject's first record."""
    first: dict[str, int] = {}
    named = [(index, record.subject) for index, record in enumerate(task.dataset.records) if record.subject]
    return [(first.setdefault(subject, index), index) for index, subject in named]
