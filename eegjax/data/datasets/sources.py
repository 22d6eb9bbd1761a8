"""Joining several data sets into one, with one sampling rate and one list of channels."""

import collections
import dataclasses
import fnmatch
import functools
from collections.abc import Mapping, Sequence

import numpy as np

from eegjax.data.channels import find_derivations
from eegjax.data.montages import covering_pairs, unused_electrodes
from eegjax.data.recording import Source
from eegjax.data.store import Dataset
from eegjax.errors import UserError, short_list, warn


def with_subjects(dataset: Dataset, pattern: str) -> Dataset:
    """Keeps the records whose subject matches a pattern such as "adult*"."""
    records = [record for record in dataset.records if fnmatch.fnmatchcase(record.subject or "", pattern)]
    if not records:
        raise UserError(f"No subject of {dataset.title} matches '{pattern}'.")
    return dataclasses.replace(dataset, title=f"{dataset.title} ({pattern})", records=records)


def with_distinct_subjects(datasets: Mapping[str, Dataset]) -> dict[str, Dataset]:
    """Puts the source's name before each subject name that occurs in several sources, as in "oslo::01"."""
    subjects = [{record.subject for record in dataset.records if record.subject} for dataset in datasets.values()]
    num_sources = collections.Counter(subject for own in subjects for subject in own)

    def rename(record: Source, source: str) -> Source:
        if record.subject is None or num_sources[record.subject] < 2:
            return record
        return dataclasses.replace(record, subject=f"{source}::{record.subject}")

    return {
        name: dataclasses.replace(dataset, records=[rename(record, name) for record in dataset.records])
        for name, dataset in datasets.items()
    }


def join_datasets(
    datasets: Mapping[str, Dataset],
    *,
    montage: Sequence[str],
    fs: float | None,
    flat_if_missing: bool,
    require_montage: bool,
    all_electrodes: bool = False,
) -> Dataset:
    """Joins data sets into one.

    Args:
        datasets: The data sets, by the names that their records get as their source.
        montage: The channels to use, if every data set can give some of them. Otherwise the first set's are used.
        fs: The rate to resample to. By default it is the lowest of the data sets' rates.
        flat_if_missing: Whether a channel that a data set lacks is flat there. Otherwise it is left out of all.
        require_montage: Whether it is an error if a data set has none of `montage`.
        all_electrodes: Whether each data set adds pairs for its electrodes that `montage` does not cover.
    """
    if len({dataset.continuous for dataset in datasets.values()}) > 1:
        raise UserError(
            "Some of data.sources have seizure events, and others one label a record. They cannot be mixed."
        )
    if all_electrodes:
        supplied = {name: covering_pairs(dataset.typed_channels, montage) for name, dataset in datasets.items()}
    else:
        supplied = _derivable(datasets, montage)
        if not require_montage and not all(supplied.values()):
            montage = next(iter(datasets.values())).channels
            supplied = _derivable(datasets, montage)
    extra = dict.fromkeys(label for labels in supplied.values() for label in labels if label not in montage)
    keep = any if flat_if_missing else all
    channels = tuple(label for label in [*montage, *extra] if keep(label in labels for labels in supplied.values()))
    if not channels or not all(supplied.values()):
        lists = "; ".join(f"{name} has {short_list(dataset.channels)}" for name, dataset in datasets.items())
        raise UserError(f"The sources cannot all give a channel of {short_list(montage)}: {lists}. Set data.channels.")

    fs = fs or min(dataset.fs for dataset in datasets.values())
    name_counts = collections.Counter(record.name for dataset in datasets.values() for record in dataset.records)
    records = []
    notes = []
    for name, dataset in datasets.items():
        own = [label for label in channels if label in supplied[name]]
        notes += [f"{name}: {note}" if name else note for note in dataset.notes]
        if len(own) < len(channels):
            notes.append(f"{name} has {len(own)} of the {len(channels)} channels. The others are flat there.")
        if not require_montage and (unused := unused_electrodes(dataset.typed_channels, own)):
            notes.append(f"These channels of {name or dataset.title} are not used: {short_list(unused, 24)}.")
        for record in dataset.records:
            unique_name = record.name if name_counts[record.name] == 1 else f"{name}::{record.name}"
            stamp = f"{dataset.fingerprint} {name} {own}"
            converted = _with_flat_channels(record.converted(own, fs), channels)
            records.append(dataclasses.replace(converted, name=unique_name, source=name, stamp=stamp))
    if lost := [label for label in montage if label not in channels]:
        notes.append(
            f"Channels that {'all' if flat_if_missing else 'some'} sources lack are left out: {short_list(lost, 40)}."
        )

    kinds = {dataset.kind for dataset in datasets.values()}
    return Dataset(
        kind=kinds.pop() if len(kinds) == 1 else "other",
        title=" + ".join(dataset.title for dataset in datasets.values()),
        records=records,
        simulated=any(dataset.simulated for dataset in datasets.values()),
        notes=[*notes, *_shared_subject_notes(records)],
    )


def _derivable(datasets: Mapping[str, Dataset], montage: Sequence[str]) -> dict[str, list[str]]:
    """Returns the channels of `montage` that each data set has, or can derive."""
    return {
        name: [label for label, way in zip(montage, find_derivations(dataset.typed_channels, montage)) if way]
        for name, dataset in datasets.items()
    }


def _with_flat_channels(record: Source, channels: tuple[str, ...]) -> Source:
    if record.channels == channels:
        return record
    places = [channels.index(label) for label in record.channels]
    return dataclasses.replace(record, channels=channels, read=functools.partial(_read, record, places, len(channels)))


def _read(record: Source, places: list[int], channels: int, start: int, stop: int) -> np.ndarray:
    own = record.read(start, stop)
    signal = np.zeros((len(own), channels), np.float32)
    signal[:, places] = own
    return signal


def _shared_subject_notes(records: Sequence[Source]) -> list[str]:
    sources_of = collections.defaultdict(set)
    for record in records:
        sources_of[record.subject].add(record.source)
    shared = sorted(subject for subject, sources in sources_of.items() if subject and len(sources) > 1)
    if not shared:
        return []
    note = (
        f"Subjects of one name in several sources are taken as one person: {short_list(shared)}. "
        "If they are different people, set data.distinct_subjects=True."
    )
    warn(note)
    return [note]
