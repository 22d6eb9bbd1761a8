"""The label files of the TUH corpora: `.csv_bi` and `.csv` from version 2, `.tse_bi` and `.tse` before it."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

from eegjax.data.events import Event, merged
from eegjax.data.labels.marks import Labels, annotated, seizures_of
from eegjax.data.labels.vocabulary import Vocabulary
from eegjax.data.manifest import YES, SeizureRow
from eegjax.data.text import parse_number, read_text
from eegjax.errors import UserError

# The files with one row for each seizure come first. `.csv` has one for each channel.
SUFFIXES = (".csv_bi", ".tse_bi", ".tse", ".csv")
_HEADING = re.compile(r"channel\s*,\s*start_time\s*,\s*stop_time\s*,\s*label")
_VERSION = re.compile(r"#?\s*version\s*=\s*(csv|tse)_v")


def is_label_file(path: Path) -> bool:
    if path.suffix.lower() != ".csv":
        return path.suffix.lower() in SUFFIXES
    with path.open("rb") as file:
        head = file.read(2048).decode(errors="replace").replace("\0", "")
    return bool(_VERSION.search(head) or _HEADING.search(head))


def read_labels(path: Path, vocabulary: Vocabulary, duration: float) -> Labels:
    """Reads a label file. If it gives no types of seizure, they are taken from the file with types beside it."""
    marks = annotated(dict.fromkeys(_rows(path)), vocabulary)
    empty = [mark for mark in marks if mark.meaning.is_seizure and not mark.duration]
    notes = [f"{path.name}: the seizure at {mark.onset:g} s has no length, and is passed over." for mark in empty]
    labels = seizures_of(str(path), [mark for mark in marks if mark not in empty], duration, path.name, are_whole=True)

    with_types = path.with_suffix(path.suffix.removesuffix("_bi"))
    if labels.rows and with_types != path and with_types.is_file() and is_label_file(with_types):
        try:
            typed = read_labels(with_types, vocabulary, duration).events
            labels = labels._replace(rows=tuple(part for row in labels.rows for part in _with_types(row, typed)))
        except UserError as error:
            notes.append(f"The types of the seizures in {path.name} are unknown: {error}")
    return labels._replace(notes=tuple(notes))


def _with_types(row: SeizureRow, typed: Sequence[Event]) -> list[SeizureRow]:
    """Gives a seizure its type. If it has several, each gets a row of its own within the seizure's."""
    if row.use != YES:
        return [row]
    whole = row.event
    parts = [
        Event(max(part.onset, whole.onset), min(part.offset, whole.offset) - max(part.onset, whole.onset), label)
        for label in dict.fromkeys(event.label for event in typed if event.label)
        for part in merged(event for event in typed if event.label == label)
        if part.onset < whole.offset and whole.onset < part.offset
    ]
    if len({part.label for part in parts}) < 2:
        return [dataclasses.replace(row, type=parts[0].label if parts else None)]
    return [
        row,
        *(dataclasses.replace(row, onset=part.onset, duration=part.duration, type=part.label) for part in parts),
    ]


def _rows(path: Path) -> list[tuple[float, float, str]]:
    """Returns the onset, duration and label of each row."""
    text = read_text(path)
    if not text.strip():
        raise UserError(f"{path} is empty, so the recording's seizures are unknown.")
    rows = []
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if not line or line.startswith("#") or _VERSION.match(line) or _HEADING.match(line):
            continue
        try:
            start, stop, label, *_ = line.split(",")[1:] if "csv" in path.suffix.lower() else line.split()
            rows.append((parse_number(start), parse_number(stop) - parse_number(start), label.strip()))
        except ValueError:
            raise UserError(f"{path}, line {number} is not a start, a stop and a label: '{line[:60]}'.") from None
    return rows
