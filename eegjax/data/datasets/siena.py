"""Siena Scalp EEG (Detti 2020, PhysioNet, doi:10.13026/5d4a-j060) from a folder laid out as PhysioNet's is."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

from eegjax.data.datasets.assembly import Assembly
from eegjax.data.datasets.folder import decided
from eegjax.data.datasets.listing import binary_recordings, visible_files
from eegjax.data.datasets.proposal import propose
from eegjax.data.datasets.raw_folder import RawFolder
from eegjax.data.labels import siena_lists
from eegjax.data.labels.vocabulary import Vocabulary
from eegjax.data.store import Dataset
from eegjax.errors import UserError, count_of, short_list

CASES = tuple(f"PN{number:02d}" for number in (0, 1, 3, 5, 6, 7, 9, 10, 11, 12, 13, 14, 16, 17))
_RECORDS = 41


def seizure_lists(folder: Path) -> dict[str, Path]:
    """Returns the path of each case's list of seizures."""
    matches = {file: re.fullmatch(r"seizures-list-(pn\d\d)\.txt", file.name.lower()) for file in visible_files(folder)}
    return {match[1].upper(): file for file, match in matches.items() if match}


def read_siena(
    folder: Path, *, channels: str | Sequence[str] | None = None, fs: float | None = None, cases: Sequence[str] = ()
) -> Dataset:
    """Reads the recordings in a Siena folder, with the seizures in its lists."""
    lists = seizure_lists(folder)
    if not lists:
        raise UserError(f"{folder} holds no Seizures-list-PNxx.txt, so it is not a Siena folder.")
    recordings = [file for file in binary_recordings(folder) if not cases or file.name[:4].upper() in cases]
    if missing := sorted({*cases, *(file.name[:4].upper() for file in recordings)} - lists.keys()):
        raise UserError(f"{folder} has no seizure list for {short_list(missing)}, so the seizures there are unknown.")
    if not recordings:
        raise UserError(f"{folder} holds Siena's lists, but none of its recordings.")
    notes = []
    for case in cases or lists:
        stems = [file.stem.lower() for file in recordings if file.name[:4].upper() == case]
        entries = siena_lists.parse_list(lists[case], stems)
        absent = [entry.file.upper() for entry in entries if entry.file not in stems]
        if absent:
            notes.append(
                f"{case}: {count_of(len(absent), 'seizure')} in files not on disk "
                f"({short_list(dict.fromkeys(absent))})."
            )
    title = "Siena" if len(recordings) == _RECORDS else f"part of Siena ({len(recordings)} of {_RECORDS} records)"
    raw = RawFolder(title, folder, {file.stem: file for file in recordings}, notes=notes)
    manifest = propose(raw, Vocabulary(), channels_given=bool(channels))
    return dataclasses.replace(decided(Assembly(raw, manifest, channels=channels)).dataset(fs), kind="siena")
