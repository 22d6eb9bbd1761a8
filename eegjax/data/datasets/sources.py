"""Several data sets as one, at one rate and with one list of channels."""

import collections
import dataclasses
import fnmatch
import functools
from collections.abc import Mapping, Sequence

import numpy as np

from eegjax.data.channels import find_recipes
from eegjax.data.recording import Source
from eegjax.data.store import Dataset
from eegjax.errors import UserError, some


def with_subjects(dataset: Dataset, pattern: str) -> Dataset:
    records = [record for record in dataset.records if fnmatch.fnmatchcase(record.subject or "", pattern)]
    if not records:
        raise UserError(f"No subject of {dataset.title} matches '{pattern}'.")
    return dataclasses.replace(dataset, title=f"{dataset.title} ({pattern})", records=records)


def joined(
    datasets: Mapping[str, Dataset], *, montage: Sequence[str], fs: float | None, flat_if_missing: bool, insist: bool
) -> Dataset:
    """Takes the `montage` if the data can give some of it, or if told to `insist`; or else the first set's channels.

    A channel that a set lacks is flat there, or else is left out of all. Without `fs`, the lowest rate is taken.
    """
    if len({dataset.continuous for dataset in datasets.values()}) > 1:
        raise UserError(
            "Some of data.sources have seizure events, and others one label a record. They cannot be mixed."
        )
    supplied = {name: find_recipes(dataset.channels, montage) for name, dataset in datasets.items()}
    if not insist and not all(map(any, supplied.values())):
        montage = next(iter(datasets.values())).channels
        supplied = {name: find_recipes(dataset.channels, montage) for name, dataset in datasets.items()}
    kept = any if flat_if_missing else all
    channels = tuple(label for label, *ways in zip(montage, *supplied.values()) if kept(ways))
    if not channels or not all(map(any, supplied.values())):
        lists = "; ".join(f"{name} has {some(dataset.channels)}" for name, dataset in datasets.items())
        raise UserError(f"The sources cannot all give a channel of {some(montage)}: {lists}. Set data.channels.")
    fs = fs or min(dataset.fs for dataset in datasets.values())
    names = collections.Counter(record.name for dataset in datasets.values() for record in dataset.records)
    records, notes = [], []
    for name, dataset in datasets.items():
        own = [label for label, recipe in zip(channels, find_recipes(dataset.channels, channels)) if recipe]
        notes += [f"{name}: {note}" if name else note for note in dataset.notes]
        if len(own) < len(channels):
            notes.append(f"{name} has {len(own)} of the {len(channels)} channels. The others are flat there.")
        for record in dataset.records:
            record = _padded(record.converted(own, fs), channels)
            unique = record.name if names[record.name] == 1 else f"{name}::{record.name}"
            records.append(dataclasses.replace(record, name=unique, source=name, stamp=f"{dataset.fingerprint} {name}"))
    if lost := [label for label in montage if label not in channels]:
        notes.append(
            f"Channels that {'all' if flat_if_missing else 'some'} sources lack are left out: {some(lost, 40)}."
        )
    simulated = any(dataset.simulated for dataset in datasets.values())
    title = " + ".join(dataset.title for dataset in datasets.values())
    kinds = {dataset.kind for dataset in datasets.values()}
    return Dataset(
        kinds.pop() if len(kinds) == 1 else "other", title, records, simulated, [*notes, *_shared_subjects(records)]
    )


def _padded(record: Source, channels: tuple[str, ...]) -> Source:
    if record.channels == channels:
        return record
    places = [channels.index(label) for label in record.channels]
    return dataclasses.replace(record, channels=channels, read=functools.partial(_read, record, places, len(channels)))


def _read(record: Source, places: list[int], channels: int, start: int, stop: int) -> np.ndarray:
    own = record.read(start, stop)
    signal = np.zeros((len(own), channels), np.float32)
    signal[:, places] = own
    return signal


def _shared_subjects(records: Sequence[Source]) -> list[str]:
    sources_of = collections.defaultdict(set)
    for record in records:
        sources_of[record.subject].add(record.source)
    shared = sorted(subject for subject, sources in sources_of.items() if subject and len(sources) > 1)
    return [f"Subjects of one name in several sources are taken as one person: {some(shared)}."] if shared else []
