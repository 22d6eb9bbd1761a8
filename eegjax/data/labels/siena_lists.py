"""The `Seizures-list-PNxx.txt` files of Siena Scalp EEG, which were typed by hand and give times of day."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from eegjax.data.events import END_SLACK, Event
from eegjax.data.folders import Folders
from eegjax.data.labels.marks import Labels
from eegjax.data.labels.times import DAY
from eegjax.data.text import read_text
from eegjax.errors import UserError

_LINE = re.compile(r"\s*(file name|registration (?:start|end) time|(?:seizure )?(?:start|end) time)\s*:(.*)", re.I)
# One list has a space inside an hour: "1 6.49.25".
_CLOCK = re.compile(r"(?<![\d.:])([012]? ?\d)[.:]([0-5]\d)[.:]([0-5]\d)(?:\s*\(([^)]*)\))?")
# As listed, this seizure would end after its recording. SzCORE's converter makes the same correction.
_ERRATA = {("pn00-3", "19.29.29"): "18.29.29"}
_SAME_MOMENT = 2.0


class Entry(NamedTuple):
    line: int
    file: str  # in lower case, without its suffix
    times: dict[str, int]  # Seconds since midnight, under "start", "end", "registration start" and "registration end".
    notes: list[str]


def list_beside(recording: Path, folders: Folders) -> Path | None:
    if not re.match(r"PN\d\d", recording.name, re.IGNORECASE):
        return None
    return folders.find(recording.parent, f"Seizures-list-{recording.name[:4]}.txt")


def parse_list(path: Path, stems: Sequence[str]) -> list[Entry]:
    """Returns one entry for each seizure. `stems` are the patient's recordings, to which mistyped names are matched."""
    entries: list[Entry] = []
    registrations: dict[str, dict[str, int]] = {}
    file = None
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if not (match := _LINE.match(line)):
            continue
        key, value = match[1].lower().removeprefix("seizure ").removesuffix(" time"), match[2].strip()
        if key == "file name":
            file = _intended_name(value, stems)
            continue
        if file is None:
            raise UserError(f"{path}, line {number} comes before any 'File name:'.")
        notes = []
        if corrected := _ERRATA.get((file, value)):
            notes.append(
                f"{path.name}, line {number}: {value} lies past the recording's end, and is read as {corrected}."
            )
        seconds = _seconds(f"{path.name}, line {number}", corrected or value, notes)
        if key.startswith("registration"):
            registrations.setdefault(file, {})[key] = seconds
        elif key == "start":
            entries.append(Entry(number, file, {"start": seconds}, notes))
        elif entries and entries[-1].file == file and "end" not in entries[-1].times:
            entries[-1].times["end"] = seconds
            entries[-1].notes.extend(notes)
        else:
            raise UserError(f"{path}, line {number} ends a seizure that no line starts.")
    for entry in entries:
        if "end" not in entry.times:
            raise UserError(f"{path}, line {entry.line}: this seizure has no end time.")
        entry.times.update(registrations.get(entry.file, {}))
    if not entries:
        raise UserError(f"{path} lists no seizure, so it is not a Siena list.")
    return entries


def read_labels(path: Path, recording: Path, duration: float, start_time: str | None) -> Labels:
    stems = [file.stem for file in recording.parent.glob("*.[eE][dD][fF]")]
    entries = [entry for entry in parse_list(path, stems) if entry.file == recording.stem.lower()]
    if not entries:
        raise UserError(f"{path} does not list {recording.name}, so its seizures are unknown.")
    notes = [note for entry in entries for note in entry.notes]
    start = _recording_start(recording.name, entries, duration, start_time, notes)
    listed = (entries[0].times.get("registration end", start) - start) % DAY
    events = []
    for entry in entries:
        onset, offset = ((entry.times[edge] - start) % DAY for edge in ("start", "end"))
        span = f"the seizure from {onset} to {offset} s"
        if not onset < offset <= max(duration + END_SLACK, listed):
            raise UserError(f"{path}, line {entry.line}: {span} does not lie in {recording.name}, of {duration:g} s.")
        if offset > duration + END_SLACK:
            notes.append(
                f"{recording.name} lasts {duration:g} s and not the listed {listed} s, so it lacks all or part of "
                f"{span}."
            )
        if onset < duration:
            events.append(Event(onset, min(offset, duration) - onset))
    lines = ", ".join(str(entry.line) for entry in entries)
    return Labels.of(events, f"{path.name}, line {lines}, read as the time of day", notes)


def _intended_name(typed: str, stems: Sequence[str]) -> str:
    """Corrects a mistyped file name. The lists have PNO6 for PN06, and PN01 or PN11- for a patient's only file."""
    stem = typed.lower().removesuffix(".edf").replace("pno", "pn0")
    unnumbered = re.fullmatch(r"pn\d\d-?", stem)
    return stems[0].lower() if unnumbered and len(stems) == 1 else stem


def _seconds(where: str, text: str, notes: list[str]) -> int:
    clocks = _CLOCK.findall(text)
    if not clocks:
        raise UserError(f"{where}: '{text}' is not a time of day.")
    hours, minutes, seconds, _ = next((clock for clock in clocks if "electr" in clock[3].lower()), clocks[0])
    if len(clocks) > 1:
        notes.append(f"{where} gives more than one time ({text}). {hours.strip()}.{minutes}.{seconds} is taken.")
    return 3600 * int(hours.replace(" ", "")) + 60 * int(minutes) + int(seconds)


def _recording_start(
    name: str, entries: Sequence[Entry], duration: float, start_time: str | None, notes: list[str]
) -> int:
    """Returns the recording's start as a time of day.

    If the list and the file's header differ, it takes the one that fits the listed end, or else the one that fits the
    seizures.
    """
    times = entries[0].times
    header = _seconds(name, start_time[-8:], []) if start_time else None
    starts = [start for start in (header, times.get("registration start")) if start is not None]
    if not starts:
        raise UserError(f"Neither {name} nor its list says when it starts.")

    def fit(start: int) -> tuple[bool, bool, bool]:
        ends_right = (
            "registration end" in times and abs((times["registration end"] - start) % DAY - duration) <= _SAME_MOMENT
        )
        holds_seizures = all((entry.times["end"] - start) % DAY <= duration + END_SLACK for entry in entries)
        return ends_right, holds_seizures, holds_seizures and start == header != 0

    chosen = max(reversed(starts), key=fit)
    if len(set(starts)) > 1:
        by_header, by_list, taken = (f"{s // 3600:02d}:{s // 60 % 60:02d}:{s % 60:02d}" for s in (*starts, chosen))
        notes.append(f"{name} starts at {by_header} by its header, and at {by_list} by its list. {taken} is taken.")
    return chosen
