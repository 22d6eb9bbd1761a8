"""The label files of the TUH corpora: `.csv_bi` and `.csv` from version 2, `.tse_bi` and `.tse` before it."""

import re
from pathlib import Path

from eegjax.data.events import Event
from eegjax.data.labels.marks import Labels, annotated, seizures_of
from eegjax.data.labels.vocabulary import Vocabulary
from eegjax.data.text import parse_number, read_text
from eegjax.errors import UserError

# Those for the whole recording come first; `.csv` has a row for each channel.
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
    rows, text = [], read_text(path)
    if not text.strip():
        raise UserError(f"{path} is empty, so the recording's seizures are unknown.")
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if not line or line.startswith("#") or _VERSION.match(line) or _HEADING.match(line):
            continue
        try:
            start, stop, label, *_ = line.split(",")[1:] if "csv" in path.suffix.lower() else line.split()
            rows.append((parse_number(start), parse_number(stop) - parse_number(start), label.strip()))
        except ValueError:
            raise UserError(f"{path}, line {number} is not a start, a stop and a label: '{line[:60]}'.") from None
    marks = annotated(rows, vocabulary)
    seizures = [mark for mark in marks if mark.meaning.is_seizure]
    labels = seizures_of(str(path), [mark for mark in marks if not mark.meaning.is_seizure], duration, path.name)
    empty = [
        f"{path.name}: the seizure at {mark.onset:g} s has no length, and is passed over."
        for mark in seizures
        if not mark.duration
    ]
    return labels._replace(events=tuple(Event(m.onset, m.duration) for m in seizures if m.duration), notes=tuple(empty))
