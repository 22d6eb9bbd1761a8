"""From a config to its data set, its task and its folds."""

import collections
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ml_collections import ConfigDict

from eegjax.data.channels import channel_names
from eegjax.data.datasets import catalog
from eegjax.data.datasets.chbmit import with_cases
from eegjax.data.datasets.sources import join_datasets, with_distinct_subjects
from eegjax.data.store import Dataset
from eegjax.data.units import unit_warning
from eegjax.errors import UserError, short_list, warn
from eegjax.progress import Progress
from eegjax.run_folder import VERSION
from eegjax.runs.config_components import load_label_function
from eegjax.tasks import labeling
from eegjax.tasks.classes import choose_classes, positive_class
from eegjax.tasks.copies import find_copies
from eegjax.tasks.groups import Pairs, sources_kept_together
from eegjax.tasks.sampling import Sampling, make_task
from eegjax.tasks.splits import Fold, Split, make_folds
from eegjax.tasks.windows import Task, WindowSizes

_WINDOWS_FOR_UNIT_CHECK = 64


class Partition(NamedTuple):
    """A task and its folds."""

    task: Task
    folds: Sequence[Fold]
    copies: Pairs = ()  # pairs of records that hold the same samples
    notes: tuple[str, ...] = ()  # what the report must say about the data and the split


def load_data(config: ConfigDict, progress: Progress) -> Dataset:
    """Opens the data that a config names, at the rate and with the channels that it asks for."""
    data = config.data
    fill_with_flat = data.missing_channels == "flat"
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
            channels=() if fill_with_flat else data.channels,
            seizure_labels=data.seizure_labels,
            progress=progress,
        )
        if data.cases and dataset.kind == "chbmit":
            dataset = with_cases(dataset, data.cases, as_subjects=config.split.per_subject)
        datasets = {"": dataset}

    if data.sources or fill_with_flat or data.fs:
        montage = channel_names(data.channels or data.montage) if data.sources or fill_with_flat else dataset.channels
        dataset = join_datasets(
            with_distinct_subjects(datasets) if data.distinct_subjects else datasets,
            montage=montage,
            fs=data.fs,
            flat_if_missing=fill_with_flat,
            require_montage=bool(data.channels),
            all_electrodes=data.all_electrodes and fill_with_flat and not data.channels,
        )
        dataset = catalog.stored(dataset, progress)
    if data.subjects:
        dataset = catalog.with_only(dataset, [str(subject) for subject in data.subjects])
    return dataset


def make_partition(config: ConfigDict, dataset: Dataset, version: int = VERSION) -> Partition:
    """Cuts a data set into windows and folds. A run folder of an older `version` keeps those that it began with."""
    partition = _partition(config, dataset, version)
    warnings = _unit_warnings(partition.task) + _label_warnings(config, dataset, version)
    if version < VERSION and not _have_same_folds(partition, _partition(config, dataset, VERSION)):
        warnings.append(
            "This run was begun by an earlier eegjax, and keeps its windows and folds. "
            "On this data they lose a seizure, "
            "mislabel windows, separate copies, or depend on unused records. A new --workdir corrects that."
        )
    for warning in warnings:
        warn(warning)
    return partition._replace(notes=(*dataset.notes, *warnings, *partition.notes))


def task_for(config: ConfigDict, dataset: Dataset, version: int = VERSION) -> Task:
    """Cuts a data set into the labelled windows that a config asks for."""
    data = config.data
    sizes = WindowSizes.of(dataset.fs, **config.window)
    function = load_label_function(config)
    notes: list[str] = []
    if function.target is not labeling.seizure:
        labeler = labeling.function_labeler(
            function, dataset, sizes.piece, ictal_share=data.ictal_share, margin=data.margin
        )
    elif dataset.continuous:
        labeler = labeling.seizure_labeler(data.ictal_share, data.margin)
    else:
        is_bonn = dataset.kind == "bonn"
        classes, notes = choose_classes(
            data.classes, [record.label or "" for record in dataset.records], is_bonn=is_bonn
        )
        ictal_share = data.ictal_share if version >= 3 else None
        labeler = labeling.record_labeler(classes, positive_class(classes, is_bonn=is_bonn), ictal_share)

    sampling = Sampling(
        background_hours=data.background_hours,
        balance=data.balance,
        shuffle_labels=data.shuffle_labels,
        repeats=data.repeats,
        per_subject=config.split.per_subject,
        every_seizure=version > 1,
    )
    task = make_task(dataset, sizes, labeler, config.seed, sampling)
    return dataclasses.replace(task, notes=(*notes, *task.notes))


def _partition(config: ConfigDict, dataset: Dataset, version: int) -> Partition:
    task = task_for(config, dataset, version)
    copies = find_copies(dataset.records, task.used.tolist()) if version > 1 else []
    split = Split(**config.split)
    folds, left_out = make_folds(task, split, config.seed, final=config.train.final, copies=copies, version=version)
    notes = [f"{subject} is left out: {reason}" for subject, reason in left_out.items()]
    if left_out and version > 1:
        # The data is cut again without those subjects, so that they affect no random draw and no scaling.
        kept = [record for record in dataset.records if record.subject not in left_out]
        rest = _partition(config, dataclasses.replace(dataset, records=kept), version)
        return rest._replace(notes=(*rest.notes, *notes))
    notes += _leak_notes(task, split, copies, repeats=config.data.repeats)
    return Partition(task, folds, copies, notes=(*task.notes, *notes))


def _leak_notes(task: Task, split: Split, copies: Pairs, *, repeats: int) -> list[str]:
    """Describes each way in which related data could end up on both sides, and what the split does about it."""
    dataset = task.dataset
    notes = []
    if copies:
        pairs = short_list(f"{dataset.records[copy].name} = {dataset.records[first].name}" for first, copy in copies)
        outcome = "A split by window parts them" if split.group == "window" else "Each stays on its original's side"
        notes.append(f"Recordings with the same samples: {pairs}. {outcome}.")
    if repeats > 1 and split.group == "window":
        notes.append(f"LEAK: each example has {repeats} copies, and the split puts them on both sides.")
    if split.group == "source" and (together := sources_kept_together(task, copies)):
        notes.append(f"Sources that share a subject or a recording are left out together: {'; '.join(together)}.")
    if split.group == "record" and _subjects_in_several(dataset, "source"):
        notes.append(
            "Sources that share a subject may hold one seizure twice, which only a split by subject keeps together."
        )
    if split.scheme == "predefined" and (shared := _subjects_in_several(dataset, "part")):
        outcome = "Only the latest is used" if split.group == "subject" else "split.group=subject mends this LEAK"
        notes.append(f"The data's own split has the subjects {short_list(shared)} in more than one part. {outcome}.")
    return notes


def _subjects_in_several(dataset: Dataset, field: str) -> list[str]:
    """Returns the subjects whose records differ in `field`, which is "source" or "part"."""
    values_of = collections.defaultdict(set)
    for record in dataset.records:
        values_of[record.subject].add(getattr(record, field))
    return sorted(subject for subject, values in values_of.items() if subject and len(values) > 1)


def _unit_warnings(task: Task) -> list[str]:
    """Warns if a sample of the windows is far too small or too large to be EEG in µV."""
    rows = np.unique(np.linspace(0, len(task.pieces.label) - 1, _WINDOWS_FOR_UNIT_CHECK).astype(int))
    sds = np.concatenate([window.std(axis=1).ravel() for window in task.batches(task.pieces.take(rows), 1)])
    warning = unit_warning(sds)
    return [f"{task.dataset.title}: {warning}"] if warning else []


def _label_warnings(config: ConfigDict, dataset: Dataset, version: int) -> list[str]:
    with_both = [record.name for record in dataset.records if record.label is not None and record.events]
    if not with_both or config.labels.function != "seizure" or version < 3:
        return []
    return [
        "These recordings have both a label and events, so only windows inside their events are used: "
        f"{short_list(with_both, 3)}. "
        "To classify the rest as background, set labels.function=event_types."
    ]


def _have_same_folds(first: Partition, second: Partition) -> bool:
    def sides(partition: Partition) -> list[tuple]:
        pieces = partition.task.pieces
        records = partition.task.dataset.records
        return [
            ([records[index].name for index in pieces.record[rows]], pieces.start[rows].tolist())
            for fold in partition.folds
            for rows in (fold.train, fold.test)
        ]

    return sides(first) == sides(second)
