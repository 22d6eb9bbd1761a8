"""Finding the recordings in a folder."""

import collections
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from eegjax.data import bids
from eegjax.data.folders import Folders
from eegjax.data.formats.signal_files import check_link, is_binary_recording, is_text, without_suffix
from eegjax.data.labels import tuh
from eegjax.data.labels.workbooks import WORKBOOKS
from eegjax.errors import UserError, short_list, warn

_TABLES = [f"{stem}{suffix}" for stem in ("seizures", "labels") for suffix in (".csv", ".tsv", *WORKBOOKS)]
_NO_SIGNAL = re.compile(
    r"(readme|licen[cs]e|changes|sha256sums|participants|records)\b.*|(recordings|channels)\.tsv|"
    r".*_(events|channels|scans|sessions|electrodes|probabilities)\.\w+",
    re.IGNORECASE,
)
_LABEL_SUFFIXES = (".csv", ".tsv", ".txt", ".csv_bi", ".tse", ".tse_bi", *WORKBOOKS)
_SECOND_DOWNLOAD = re.compile(r"_events ?(\(\d+\)|-\d+)\.tsv$")
# These are recordings in formats that eegjax cannot read.
_OTHER_FORMATS = (".e", ".trc", ".cnt", ".gdf", ".mat", ".xdf", ".nwb", ".erd", ".mefd", ".mff", ".cdt")


class Found(NamedTuple):
    files: dict[str, Path]  # The keys are paths below the folder, without a suffix.
    notes: list[str]
    tables: Sequence[Path] = ()  # the files beside the recordings, or at the top, that could hold labels


def visible_files(path: Path) -> list[Path]:
    """Lists the files under `path` that are not hidden. It follows links, and includes links that lead nowhere."""
    if not path.is_dir():
        return [path]
    files, visited = [], set()
    for folder, folders, names in os.walk(path, followlinks=True, onerror=_raise):
        if (real := Path(folder).resolve()) in visited:
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
        files += [Path(folder, name) for name in names if not name.startswith((".", "~$"))]
    return sorted(files)


def binary_recordings(path: Path) -> list[Path]:
    return [file for file in visible_files(path) if is_binary_recording(file)]


def find_table(folder: Path) -> Path | None:
    """Returns the label table in a folder, such as seizures.csv, if there is one."""
    tables = [file for file in sorted(folder.iterdir()) if file.name.lower() in _TABLES]
    if len(tables) > 1:
        raise UserError(f"Both {tables[0]} and {tables[1].name} could hold the labels. Name one with --labels.")
    for table in tables:
        check_link(table)
    return tables[0] if tables else None


def find_recordings(path: Path, table: Path | None = None) -> Found:
    """Finds the EEG files under `path`, or its text files if there are no others. The notes name what is left out."""
    if not path.is_dir():
        return Found({without_suffix(path).name: path}, [])
    everything = visible_files(path)
    candidates = [file for file in everything if is_binary_recording(file)] or text_recordings(everything, table)
    left_out = collections.defaultdict(list)
    folders = Folders()
    files: dict[str, Path] = {}
    for file in [*candidates, *(file for file in everything if file.suffix.lower() in _OTHER_FORMATS)]:
        reason = bids.why_not_eeg(file, path, folders)
        if file.suffix.lower() in _OTHER_FORMATS:
            reason = reason or "in a format that eegjax does not read"
        if reason:
            left_out[reason].append(file.relative_to(path).as_posix())
        elif (other := files.setdefault(without_suffix(file.relative_to(path)).as_posix(), file)) != file:
            raise UserError(f"{file} and {other} differ only in their suffix. Rename or move one.")
    for file in everything:
        if file.is_symlink() and not file.exists() and not file.suffix:
            left_out["links that lead nowhere"].append(f"{file.relative_to(path)} (to {file.readlink()})")
    notes = [f"Left out, as {reason}: {short_list(names)}." for reason, names in left_out.items()]
    recordings = set(files.values())
    places = {path, *(file.parent for file in recordings)}
    tables = [file for file in everything if file.parent in places and file.suffix.lower() in _LABEL_SUFFIXES]
    if downloads := [file.name for file in tables if _SECOND_DOWNLOAD.search(file.name)]:
        notes.append(f"Not read, because of the number that a browser has added to its name: {short_list(downloads)}.")
        warn(notes[-1])
    return Found(files, notes, [file for file in tables if file not in recordings])


def text_recordings(files: list[Path], table: Path | None) -> list[Path]:
    def is_table(file: Path) -> bool:
        return file.name.lower() in _TABLES or (table is not None and file.resolve() == table.resolve())

    texts = [file for file in files if is_text(file) and not _NO_SIGNAL.fullmatch(file.name) and not is_table(file)]
    return [file for file in texts if not (file.exists() and tuh.is_label_file(file))]


def _raise(error: OSError) -> None:
    raise error
