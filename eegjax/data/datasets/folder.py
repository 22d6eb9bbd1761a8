"""Reading a folder of recordings, with their labels, as a data set."""

import collections
import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath

import numpy as np

from eegjax.data.channels import MONTAGES, MissingChannelsError, channel_names, find_derivations
from eegjax.data.datasets.listing import find_recordings, find_table
from eegjax.data.datasets.subjects import find_subjects, part_of
from eegjax.data.events import Event
from eegjax.data.formats.mne_formats import MissingExtraError
from eegjax.data.formats.signal_files import BrokenLinkError, OpenedFile
from eegjax.data.labels.marks import Labels
from eegjax.data.labels.row_paths import match_rows
from eegjax.data.labels.tables import LabelTable, Row, labels_from, read_table
from eegjax.data.labels.vocabulary import Vocabulary
from eegjax.data.readers import note_overruled_seizures, own_labels
from eegjax.data.recording import Source
from eegjax.data.store import Dataset
from eegjax.data.units import unit_warning
from eegjax.errors import UserError, count_of, short_list, warn

_SECONDS_FOR_UNIT = 4


def read_folder(
    folder: Path,
    *,
    labels: Path | None = None,
    channels: str | Sequence[str] | None = None,
    fs: float | None = None,
    seizure_labels: Sequence[str] = (),
    need_seizures: bool = True,
    use_table: bool = True,
) -> Dataset:
    """Reads the recordings in a folder, or a single file.

    Args:
        folder: The folder or the file.
        labels: A label table. By default it is the folder's own, and a file that no table lists uses its own labels.
        channels: The channels to read. By default they are the EEG channels that all files can give.
        fs: The rate to resample to, and the rate of text files. By default it is the most common rate.
        seizure_labels: Further texts that mark a seizure.
        need_seizures: Whether it is an error if no seizure is marked.
        use_table: Whether to look for a label table in the folder.
    """
    if not folder.exists() and not folder.is_symlink():
        raise UserError(f"There is no file or folder {folder}.")
    root = folder if folder.is_dir() else folder.parent
    labels, vocabulary = labels or (find_table(root) if use_table else None), Vocabulary.of(seizure_labels)
    files, notes = find_recordings(folder, labels)
    if not files:
        raise UserError(f"{folder} holds no recording that eegjax reads. {' '.join(notes)}".strip())
    table, rows = None, {}
    if labels:
        table = read_table(labels, vocabulary)
        # Even if only one file is read, the table's other rows must match files in its folder.
        names = list(files) if folder.is_dir() else [*{**find_recordings(root, labels).files, **files}]
        rows = match_rows(table, names, f"is not in {root.absolute()}.", root)
    dataset = assemble(
        folder.absolute().resolve().name, files, vocabulary, channels=channels, fs=fs, table=table, rows=rows
    )
    dataset = dataclasses.replace(dataset, notes=[*notes, *dataset.notes])
    if need_seizures and not any(record.events for record in dataset.records):
        raise UserError(
            f"No seizure is marked in {folder}. Give a table (file, subject, onset, offset) with --labels, "
            "put X_events.tsv beside each X.edf, or annotate the files with 'seizure'. If there is none, "
            f"say so with --seizure_free. {' '.join(dataset.notes)}".strip()
        )
    return dataset


def assemble(
    title: str,
    files: Mapping[str, Path],
    vocabulary: Vocabulary,
    *,
    channels: str | Sequence[str] | None = None,
    fs: float | None = None,
    table: LabelTable | None = None,
    rows: Mapping[str, Sequence[Row]] | None = None,
    prefer_bipolar: bool = False,
) -> Dataset:
    """Builds a data set from `files`, whose keys are paths below the folder. Its notes name all that is left out."""
    rows, notes = rows or {}, list(table.notes) if table else []
    opened = _open_files(files, fs, notes)
    wanted = channel_names(channels) if channels else _shared_channels(list(opened.values()), prefer_bipolar, notes)
    subjects, subject_notes = find_subjects(list(opened), _table_subjects(table, rows))
    stems = collections.Counter(PurePosixPath(name).name for name in files)
    records = []
    for name, file in opened.items():
        try:
            source, missing = file.source(wanted), None
        except MissingChannelsError as error:
            with warnings.catch_warnings(action="ignore"):
                source, missing = file.source(file.eeg[:1]), error
        labels = _labels(file, source, vocabulary, table, rows.get(name))
        notes += labels.notes
        if missing:
            notes.append(left_out(name, missing, labels.events))
            continue
        stem = PurePosixPath(name).name
        source = dataclasses.replace(
            source, name=stem if stems[stem] == 1 else name, subject=subjects[name], part=part_of(name)
        )
        records.append(source.with_labels(labels))
    if not records:
        raise UserError(f"{title} has no usable recording. {' '.join(notes[:2])}")
    fs = fs or collections.Counter(record.fs for record in records).most_common(1)[0][0]
    notes += [*subject_notes, *_label_notes(records, table, vocabulary), *_unit_notes(records)]
    if resampled := [record.name for record in records if record.fs != fs]:
        notes.append(f"Resampled to {fs:g} Hz: {short_list(resampled)}.")
    simulated = any(record.simulated for record in records)
    records = [record.converted(fs=fs) for record in records]
    return Dataset(
        "other", f"SIMULATED {title}" if simulated else title, records, simulated, list(dict.fromkeys(notes))
    )


def left_out(name: str, error: MissingChannelsError, events: Sequence[Event]) -> str:
    """Returns the note for a recording that is left out because it lacks channels."""
    spans = ", ".join(f"{event.onset:g}–{event.offset:g} s" for event in events)
    held = f"{count_of(len(events), 'seizure')} ({spans})" if events else "no seizure"
    return f"{name} is left out: it lacks {short_list(error.missing)}. It holds {held}."


def _open_files(files: Mapping[str, Path], text_fs: float | None, notes: list[str]) -> dict[str, OpenedFile]:
    opened, unread = {}, []
    for name, file in files.items():
        try:
            opened[name] = OpenedFile(file, text_fs)
        except (BrokenLinkError, MissingExtraError) as error:
            unread.append(error)
    if not opened:
        raise unread[0]
    if unread:
        notes.append(
            f"Left out, with any seizures in them: {count_of(len(unread), 'recording')}. "
            f"{' '.join(map(str, unread[:3]))}"
        )
        warn(notes[-1])
    if any(file.has_eeg for file in opened.values()) and (
        without_eeg := [name for name in opened if not opened[name].has_eeg]
    ):
        notes.append(f"Left out, for lack of any good EEG channel: {short_list(without_eeg)}.")
        opened = {name: file for name, file in opened.items() if file.has_eeg}
    return opened


def _shared_channels(files: Sequence[OpenedFile], prefer_bipolar: bool, notes: list[str]) -> tuple[str, ...]:
    """Returns the most channels that all files can give, either as recorded or as bipolar pairs."""
    layouts = collections.Counter(file.eeg for file in files)

    def derivable_by_all(labels: Sequence[str]) -> tuple[str, ...]:
        derivations = [find_derivations(layout, labels) for layout in layouts]
        return tuple(label for label, *ways in zip(labels, *derivations) if all(ways))

    shared = max((derivable_by_all(layout) for layout, _ in layouts.most_common(20)), key=len)
    pairs = derivable_by_all(MONTAGES["bipolar18"])
    bipolar = len(pairs) > (0 if prefer_bipolar else len(shared))
    if not (shared or bipolar):
        shared = layouts.most_common(1)[0][0]
        notes.append(
            "The recordings have no channel in common, so the commonest are kept. --channels can choose others."
        )
        warn(notes[-1])
    reasons: dict[str, dict[str, None]] = collections.defaultdict(dict)
    for label, reason in (item for file in files for item in file.left_out.items()):
        reasons[reason][label] = None
    notes += [f"Channels left out, as {reason}: {short_list(labels, 40)}." for reason, labels in reasons.items()]
    if bipolar:
        notes.append("The channels are the bipolar pairs that all files can supply.")
        return pairs
    if lost := sorted({label for layout in layouts for label in layout if not find_derivations(shared, [label])[0]}):
        notes.append(f"Channels that only some files have are left out: {short_list(lost, 40)}.")
    return shared


def _table_subjects(table: LabelTable | None, rows: Mapping[str, Sequence[Row]]) -> dict[str, str]:
    subjects = {}
    for name, own in rows.items():
        named = {row.subject.casefold(): row.subject for row in reversed(own) if row.subject}
        if table and len(named) > 1:
            raise UserError(
                f"{table.path} gives {own[0].file} more than one subject: {short_list(sorted(named.values()))}."
            )
        if named:
            subjects[name] = next(iter(named.values()))
    return subjects


def _labels(
    file: OpenedFile, source: Source, vocabulary: Vocabulary, table: LabelTable | None, rows: Sequence[Row] | None
) -> Labels:
    if table is None or not rows:
        return own_labels(file, source, vocabulary)
    labels = labels_from(table, rows, source.duration, source.start_time)
    return note_overruled_seizures(labels, file, source, vocabulary, files_too=True)


def _label_notes(records: Sequence[Source], table: LabelTable | None, vocabulary: Vocabulary) -> list[str]:
    notes = []
    if unlabelled := [record.name for record in records if not record.origin]:
        where = f"Not in {table.path.name}, and with" if table else "With"
        notes.append(f"{where} no labels of their own, so taken as seizure-free: {short_list(unlabelled)}.")
    counts: collections.Counter[str] = collections.Counter()
    for record in records:
        counts.update(record.passed_over)
    if counts:
        # The texts that come closest to naming a seizure are listed first, so that a long list does not hide them.
        texts = sorted(counts, key=lambda text: (not vocabulary.comes_close(text), -counts[text]))
        listed = short_list((f"'{text}' ({counts[text]})" for text in texts), 20)
        notes.append(f"Passed over, as no seizure: {listed}. --seizure_labels names those that are.")
    return notes


def _unit_notes(records: Sequence[Source]) -> list[str]:
    names_of = collections.defaultdict(list)
    for record in records:
        start, stop = max(record.stretches(), key=lambda stretch: stretch[1] - stretch[0])
        middle = (start + stop) // 2
        sds = np.std(record.read(middle, min(stop, middle + round(_SECONDS_FOR_UNIT * record.fs))), 0)
        if sds.any() and (warning := unit_warning(sds)):
            names_of[warning.partition(" looks ")[2]].append(record.name)
    return [f"{short_list(names)}: the signal looks {warning}" for warning, names in names_of.items()]
