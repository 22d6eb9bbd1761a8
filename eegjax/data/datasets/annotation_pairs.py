"""Pairing each recording's detected seizures with its marked ones."""

import contextlib
import re
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from eegjax.data import bids, fields
from eegjax.data.datasets.catalog import is_store
from eegjax.data.datasets.listing import find_table, visible_files
from eegjax.data.datasets.subjects import find_subjects
from eegjax.data.events import Event, checked_events
from eegjax.data.folders import Folders
from eegjax.data.formats.signal_files import check_link
from eegjax.data.labels.row_paths import match_rows
from eegjax.data.labels.tables import LabelTable, Row, labels_from, read_table
from eegjax.data.labels.times import Time
from eegjax.data.labels.vocabulary import Meaning, Vocabulary
from eegjax.data.recording import check_size
from eegjax.data.store import open_store
from eegjax.errors import UserError, short_list, warn

_ENDING = "_events.tsv"
_DURATION_SLACK = 1.0


class Pair(NamedTuple):
    """One recording's marked seizures (the reference) and its detected ones (the hypothesis)."""

    subject: str
    reference: Sequence[Event]
    hypothesis: Sequence[Event]
    duration: float


def read_pairs(reference: Path, hypothesis: Path, seizure_labels: Sequence[str] = ()) -> list[Pair]:
    """Reads the detections in `hypothesis`, and pairs them with the marks in `reference`.

    `reference` is an events file, a folder of them, a label table or a store.
    A marked recording without a hypothesis is an error: leaving it out would hide missed seizures.
    """
    vocabulary = Vocabulary.of(seizure_labels)
    found = _events_files(hypothesis)
    if not found:
        raise UserError(f"{hypothesis} holds no file that ends in {_ENDING}.")
    # `detect` may have written its results into a folder inside the reference.
    files = {name: file for name, file in _events_files(reference).items() if reference.is_dir()}
    inside = hypothesis.resolve() != reference.resolve()
    files = {
        name: file
        for name, file in files.items()
        if not (inside and file.absolute().is_relative_to(hypothesis.absolute()))
    }
    path = find_table(reference) if reference.is_dir() and not files else reference
    if path is None:
        raise UserError(f"{reference} holds no file that ends in {_ENDING}, and no seizures.csv.")
    table = _reference_table(path, files, vocabulary)
    if any(row.file for row in table.rows):
        marked, unmatched = match_rows(table, list(found), f"has no events file in {hypothesis}.")
        for row, why in unmatched:
            raise UserError(f"{table.path}, line {row.line}: {why}" if row.line else f"{table.path}: {why}")
    elif len(found) > 1:
        raise UserError(f"{reference} is for one recording, and {hypothesis} holds {len(found)}.")
    else:
        marked = {next(iter(found)): table.rows}
    if unmarked := [name for name in found if name not in marked]:
        if path.is_dir() or is_store(path):
            raise UserError(f"{reference} has no marks for {short_list(unmarked)}. Add them, or remove those results.")
        warn(f"Not in {path.name}, so taken as seizure-free: {short_list(unmarked)}.")
    named = {name: row.subject for name, rows in marked.items() for row in rows if row.subject}
    subjects = find_subjects(list(found), named).of
    unknown = "no subject" if any(subjects.values()) else "all"
    pairs = []
    for name, file in found.items():
        rows = marked.get(name, [])
        own = table._replace(path=files[rows[0].file]) if files else table
        pairs.append(_pair(subjects[name] or unknown, own, rows, read_table(file, vocabulary, with_files=False)))
    return pairs


def _events_files(path: Path) -> dict[str, Path]:
    """Returns the events files below `path`, by recording. A copy under SzCORE's name for it counts once."""
    if not path.exists():
        raise UserError(f"There is no file or folder {path}.")
    if path.is_file():
        return {path.name.removesuffix(_ENDING): path}
    folders = Folders()
    files = [file for file in visible_files(path) if file.name.lower().endswith(_ENDING)]
    files = [file for file in files if not bids.why_not_raw(file, path, folders)]
    found: dict[str, tuple[str, Path]] = {}
    for file in sorted(files, key=lambda file: -len(file.parts)):
        check_link(file)
        name = re.sub("_i?eeg$", "", file.relative_to(path).as_posix()[: -len(_ENDING)])
        # A BIDS name identifies its recording, so a file of that name at the top of the folder is for the same one.
        at_top = "/" not in name and bids.subject_of(file)
        key = next((known for known in found if at_top and PurePosixPath(known).name == name), name)
        _, first = found.setdefault(key, (name, file))
        if first.read_bytes() != file.read_bytes():
            raise UserError(f"{first} and {file} are for the same recording, and differ. Remove one.")
    return dict(sorted(found.values()))


def _reference_table(path: Path, files: dict[str, Path], vocabulary: Vocabulary) -> LabelTable:
    """Reads the marks from a folder of events files, a store or a table, as one table."""
    rows = []
    if path.is_dir():
        folders = Folders()
        for name, file in files.items():
            levels = bids.levels(file, folders)
            table = read_table(file, vocabulary, with_files=False, levels=levels, is_bids=bool(bids.subject_of(file)))
            rows += [row._replace(file=name) for row in table.rows or [Row(0)]]
    elif is_store(path):
        for record in open_store(path).records:
            row = Row(line=0, file=record.name, subject=record.subject, recording_duration=record.duration)
            seizure = row._replace(meaning=Meaning.SEIZURE)
            rows += [
                seizure._replace(onset=Time("", e.onset), duration=Time("", e.duration)) for e in record.events
            ] or [row]
    else:
        return read_table(path, vocabulary, with_files=False)
    return LabelTable(path, rows, ())


def _pair(subject: str, reference: LabelTable, marks: Sequence[Row], detected: LabelTable) -> Pair:
    path = detected.path
    rows = [*marks, *detected.rows]
    durations = [row.recording_duration for row in rows if row.recording_duration]
    if not durations or min(durations) < 0:
        raise UserError(f"Neither {path} nor its reference has a recordingDuration, which false alarms a day need.")
    if max(durations) - min(durations) > _DURATION_SLACK:
        raise UserError(
            f"{path} and its reference disagree: the recording lasts {min(durations):g} or {max(durations):g} s."
        )
    duration = durations[0]
    start_time = None
    check_size(str(path), 1, 1.0, duration)
    with contextlib.suppress(UserError):
        start_time = fields.start_time(str(path), next((row.date for row in rows if row.date), None))
    events = []
    for table, own in ((reference, marks), (detected, detected.rows)):
        labels = labels_from(table, own, duration, start_time)
        if labels.passed_over:
            warn(
                f"{table.path}: passed over, as no seizure: {short_list(map(repr, labels.passed_over))}. See "
                "--seizure_labels."
            )
        events.append(checked_events(str(table.path), labels.events, duration))
    return Pair(subject, reference=events[0], hypothesis=events[1], duration=duration)
