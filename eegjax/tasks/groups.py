"""What stays on one side of a split."""

import collections
from collections.abc import Sequence

import numpy as np

from eegjax.errors import UserError
from eegjax.tasks.twins import twin_groups
from eegjax.tasks.windows import Task

Pairs = Sequence[tuple[int, int]]


def record_groups(task: Task, group: str, copies: Pairs = (), *, version: int = 2) -> np.ndarray:
    """A number for each record's "record", "twin", "subject" or "source" group. The groups of `copies` are joined."""
    if group == "record":
        groups = np.arange(len(task.dataset.records))
    elif group == "twin":
        groups = (
            twin_groups(task.dataset, task.used.tolist())
            if version > 1
            else twin_groups(task.dataset, on_shortest=True)
        )
    elif group == "source":
        groups, copies = _source_numbers(task), [*copies, *_same_subject(task)]
    else:
        groups = subject_numbers(task, f"so it cannot be split by subject. Use split.group=record{_or_twin(task)}")
    for pair in copies:
        kept, joined = sorted(groups[list(pair)])
        groups[groups == joined] = kept
    return groups


def subject_numbers(task: Task, if_unknown: str) -> np.ndarray:
    """For each record, the place of its subject among the task's, in order of name."""
    records = task.dataset.records
    if unknown := [records[index].name for index in task.used if records[index].subject is None]:
        raise UserError(f"{task.dataset.title} does not name the subject of {unknown[0]}, {if_unknown}.")
    numbers = np.full(len(records), -1)
    numbers[task.used] = np.unique([records[index].subject or "" for index in task.used], return_inverse=True)[1]
    return numbers


def sources_kept_together(task: Task, copies: Pairs) -> list[str]:
    members = collections.defaultdict(set)
    for record, group in zip(task.dataset.records, record_groups(task, "source", copies)):
        members[group].add(record.source)
    return [" and ".join(sorted(names)) for names in members.values() if len(names) > 1]


def _source_numbers(task: Task) -> np.ndarray:
    names, numbers = np.unique([record.source for record in task.dataset.records], return_inverse=True)
    if len(names) < 2:
        raise UserError("split.group=source needs two or more data.sources.")
    return numbers


def _same_subject(task: Task) -> Pairs:
    first: dict[str, int] = {}
    named = [(index, record.subject) for index, record in enumerate(task.dataset.records) if record.subject]
    return [(first.setdefault(subject, index), index) for index, subject in named]


def _or_twin(task: Task) -> str:
    return "" if task.dataset.continuous else " or twin"
