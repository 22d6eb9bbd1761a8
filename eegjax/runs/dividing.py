"""From a config to its data, its windows and its folds."""

import collections
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ml_collections import ConfigDict

from eegjax.data.channels import channel_names
from eegjax.data.datasets import catalog
from eegjax.data.datasets.chbmit import with_cases
from eegjax.data.datasets.sources import joined
from eegjax.data.store import Dataset
from eegjax.data.units import unit_doubt
from eegjax.errors import UserError, some, warn
from eegjax.progress import Progress
from eegjax.run_folder import VERSION
from eegjax.tasks.classes import choose_classes
from eegjax.tasks.copies import find_copies
from eegjax.tasks.cutting import Sampling, make_task
from eegjax.tasks.groups import Pairs, sources_kept_together
from eegjax.tasks.splits import Fold, Split, make_folds
from eegjax.tasks.windows import Geometry, Task

_WINDOWS_FOR_UNIT = 64


class Division(NamedTuple):
    task: Task
    folds: Sequence[Fold]
    copies: Pairs
    notes: tuple[str, ...]


def dataset_of(config: ConfigDict, progress: Progress) -> Dataset:
    data, flat = config.data, config.data.missing_channels == "flat"
    if data.sources and (data.path or data.simulated):
        raise UserError("data.sources is set, and so is data.path or data.simulated. Choose one.")
    if data.sources:
        datasets = catalog.load_sources(data.sources, seizure_labels=data.seizure_labels, progress=progress)
    else:
        dataset = catalog.load_dataset(
            data.dataset,
            path=data.path,
            simulated=data.simulated,
            montage=data.montage,
            channels=() if flat else data.channels,
            seizure_labels=data.seizure_labels,
            progress=progress,
        )
        if data.cases and dataset.kind == "chbmit":
            dataset = with_cases(dataset, data.cases, as_subjects=config.split.per_subject)
        datasets = {"": dataset}
    if data.sources or flat or data.fs:
        montage = channel_names(data.channels or data.montage) if data.sources or flat else dataset.channels
        dataset = joined(datasets, montage=montage, fs=data.fs, flat_if_missing=flat, insist=bool(data.channels))
        dataset = catalog.stored(dataset, progress)
    return catalog.with_only(dataset, [str(each) for each in data.subjects]) if data.subjects else dataset


def divide(config: ConfigDict, dataset: Dataset, version: int = VERSION) -> Division:
    """`version` is that of the run folder. One of version 1 goes on with the windows and folds that it began with."""
    division = _divide(config, dataset, version)
    notes = _doubts(division.task)
    if version < VERSION and not _same(division, _divide(config, dataset, VERSION)):
        notes.append(
            "This run was begun by an earlier eegjax, and keeps its windows and folds. On this data they lose "
            "a seizure, part copies, or depend on unused records. A new --workdir corrects that."
        )
    for note in notes:
        warn(note)
    return division._replace(notes=(*dataset.notes, *notes, *division.notes))


def task_of(config: ConfigDict, dataset: Dataset, version: int = VERSION) -> Task:
    data, classes = config.data, None
    notes: list[str] = []
    if not dataset.continuous:
        labels = [record.label or "" for record in dataset.records]
        classes, notes = choose_classes(data.classes, labels, is_bonn=dataset.kind == "bonn")
    sampling = Sampling(
        ictal_share=data.ictal_share,
        margin=data.margin,
        background_hours=data.background_hours,
        balance=data.balance,
        shuffle_labels=data.shuffle_labels,
        repeats=data.repeats,
        per_subject=config.split.per_subject,
        every_seizure=version > 1,
    )
    task = make_task(dataset, Geometry.of(dataset.fs, **config.window), classes, config.seed, sampling)
    return dataclasses.replace(task, notes=(*notes, *task.notes))


def _divide(config: ConfigDict, dataset: Dataset, version: int) -> Division:
    task = task_of(config, dataset, version)
    copies = find_copies(dataset.records, task.used.tolist()) if version > 1 else []
    split = Split(**config.split)
    folds, left_out = make_folds(task, split, config.seed, final=config.train.final, copies=copies, version=version)
    notes = [f"{subject} is left out: {reason}" for subject, reason in left_out.items()]
    if left_out and version > 1:
        # Again without them, so that they move no random draw and no scaling.
        kept = [record for record in dataset.records if record.subject not in left_out]
        rest = _divide(config, dataclasses.replace(dataset, records=kept), version)
        return rest._replace(notes=(*rest.notes, *notes))
    if copies:
        pairs = some(f"{dataset.records[copy].name} = {dataset.records[first].name}" for first, copy in copies)
        fate = "A split by window parts them" if split.group == "window" else "Each stays on its original's side"
        notes.append(f"Recordings with the same samples: {pairs}. {fate}.")
    if config.data.repeats > 1 and split.group == "window":
        notes.append(f"LEAK: each example has {config.data.repeats} copies, and the split puts them on both sides.")
    if split.group == "source" and (together := sources_kept_together(task, copies)):
        notes.append(f"Sources that share a subject or a recording are left out together: {'; '.join(together)}.")
    if split.group == "record" and _shared_subjects(dataset, "source"):
        notes.append(
            "Sources that share a subject may hold one seizure twice, which only a split by subject keeps together."
        )
    if split.scheme == "predefined" and (shared := _shared_subjects(dataset, "part")):
        fate = "Only the latest is used" if split.group == "subject" else "split.group=subject mends this LEAK"
        notes.append(f"The data's own split has the subjects {some(shared)} in more than one part. {fate}.")
    return Division(task, folds, copies, (*task.notes, *notes))


def _shared_subjects(dataset: Dataset, field: str) -> list[str]:
    parts_of = collections.defaultdict(set)
    for record in dataset.records:
        parts_of[record.subject].add(getattr(record, field))
    return sorted(subject for subject, parts in parts_of.items() if subject and len(parts) > 1)


def _doubts(task: Task) -> list[str]:
    rows = np.unique(np.linspace(0, len(task.pieces.label) - 1, _WINDOWS_FOR_UNIT).astype(int))
    spreads = np.concatenate([x.std(1).ravel() for x in task.batches(task.pieces.take(rows), 1)])
    doubt = unit_doubt(spreads)
    return [f"{task.dataset.title}: {doubt}"] if doubt else []


def _same(first: Division, second: Division) -> bool:
    def sides(division: Division) -> list[tuple]:
        pieces, records = division.task.pieces, division.task.dataset.records
        return [
            ([records[index].name for index in pieces.record[rows]], pieces.start[rows].tolist())
            for fold in division.folds
            for rows in (fold.train, fold.test)
        ]

    return sides(first) == sides(second)
