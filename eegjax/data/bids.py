"""The rules of BIDS: whether a file is EEG, which subject it belongs to, and which sidecars apply to it."""

import collections
import datetime
import itertools
import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePath
from typing import Any

from eegjax.data.channel_types import Channel
from eegjax.data.electrodes import spelled
from eegjax.data.folders import Folders
from eegjax.data.text import read_lines, read_text, split_rows
from eegjax.errors import UserError, short_list, warn

_NAME = re.compile(r"((?:[A-Za-z]+-[A-Za-z0-9+]+_)*)([A-Za-z0-9]+)((?:\.[A-Za-z0-9]+)+)")
_EEG = ("eeg", "ieeg")  # These are the names of both folders and file suffixes.
_MOST_ENTITIES = 12
_NOT_RAW = ("sourcedata", "derivatives", "code", "stimuli", "phenotype")


def subject_of(path: PurePath) -> str | None:
    """Returns the subject in a BIDS file name, such as "sub-01", or None for other names."""
    match = re.match(r"sub-[A-Za-z0-9]+", path.name)
    return match[0] if match else None


def place_in_tree(path: Path) -> PurePath | None:
    """Returns a file's path from its subject's folder on, or None if it is in no such folder."""
    parts = path.absolute().parts
    subject = subject_of(path)
    if subject not in parts[:-1]:
        return None
    innermost = max(index for index, part in enumerate(parts) if part == subject)
    return PurePath(*parts[innermost:])


def why_not_eeg(path: Path, root: Path, folders: Folders) -> str | None:
    """Returns why a file below `root` is no EEG recording of a BIDS data set. Outside BIDS, it returns None."""
    if reason := why_not_raw(path, root, folders):
        return reason
    name = _NAME.fullmatch(path.name)
    if not (name and subject_of(path) and place_in_tree(path)):
        return None
    in_other_folder = path.parent.name not in _EEG and not path.parent.name.startswith(("sub-", "ses-"))
    return "not EEG by their BIDS names" if name[2] not in _EEG or in_other_folder else None


def why_not_raw(path: Path, root: Path, folders: Folders) -> str | None:
    """Returns why a file below `root` is not raw data of a BIDS data set. Outside BIDS, it returns None."""
    folder = root
    for part in path.relative_to(root).parts:
        described, has_subjects = folders.once(_signs_of_root, folder, folders)
        if part in _NOT_RAW and (described or has_subjects):
            return f"in {part}/, which is no part of a BIDS data set's raw data"
        if described and not part.startswith("sub-") and has_subjects:
            return "outside the subjects' folders of a BIDS data set"
        folder = folder / part
    return None


def _signs_of_root(folder: Path, folders: Folders) -> tuple[bool, bool]:
    """Returns whether a folder has a data set's description, and whether it has subjects."""
    names = [file.name for file in folders.files(folder)]
    return "dataset_description.json" in names, any(name.startswith("sub-") for name in names)


def sidecar(recording: Path, ending: str, folders: Folders) -> Path | None:
    """Returns the nearest sidecar that applies, such as `task-rest_channels.tsv` for the ending "channels.tsv"."""
    return next(_applicable(recording, ending, folders), None)


def levels(recording: Path, folders: Folders) -> dict[str, dict[str, str]]:
    """Returns the meaning of each code, for each column of the recording's events file."""
    merged: dict[str, Any] = {}
    # A sidecar nearer to the recording overrides one further up.
    for file in reversed(list(_applicable(recording, "events.json", folders))):
        try:
            merged.update(json.loads(read_text(file)))
        except (ValueError, TypeError, RecursionError) as error:
            raise UserError(f"{file} is not a JSON sidecar: {error}") from error

    meanings = {}
    for column, description in merged.items():
        codes = description.get("Levels") if isinstance(description, dict) else None
        if isinstance(codes, dict):
            meanings[column] = {code: _level_text(level) for code, level in codes.items()}
    return meanings


def _level_text(level: Any) -> str:
    return str(level.get("Description", "") if isinstance(level, dict) else level)


def with_sidecar(recording: Path, channels: Sequence[Channel], folders: Folders) -> list[Channel]:
    """Returns a recording's channels with the types, references and status that its `channels.tsv` states."""
    file = sidecar(recording, "channels.tsv", folders)
    rows = {row.get("name"): row for row in _rows(file, "name")} if file else {}
    stated = []
    for channel in channels:
        row = rows.get(channel.label, {})
        kind = row.get("type", "").lower()
        stated.append(
            channel._replace(
                # Converters write EEG by default, so that does not overrule another type in the recording itself.
                type=channel.type or kind if kind in ("", "eeg") else kind,
                reference="" if spelled(channel.label)[1] else row.get("reference", ""),
                bad=channel.bad or row.get("status", "").lower() == "bad",
            )
        )
    # A reference that all channels share changes no pair, and is often described in prose.
    if len({channel.reference for channel in stated} - {""}) < 2:
        return [channel._replace(reference="") for channel in stated]
    return stated


def acquisition_time(recording: Path, folders: Folders) -> str | None:
    """Returns the recording's `acq_time` from the scans file of its session or subject, if that has one."""
    for folder in _folders_above(recording):
        for file in _applicable_in(folder, recording, "scans.tsv", folders):
            name = recording.absolute().relative_to(folder).as_posix().partition(".")[0]
            if not (text := folders.once(_acquisition_times, file).get(name)):
                continue
            try:
                if ":" in text:
                    return str(datetime.datetime.fromisoformat(text))
            except ValueError:
                pass
            warn(f"{file}: the acq_time '{text}' of {recording.name} is no date and time, and is not used.")
    return None


def _acquisition_times(file: Path) -> dict[str, str]:
    """Returns the `acq_time` of each file in a scans file, by its path without a suffix."""
    return {
        row.get("filename", "").replace("\\", "/").removeprefix("./").partition(".")[0]: row.get("acq_time", "")
        for row in _rows(file, "filename")
    }


def _rows(file: Path, required: str) -> list[dict[str, str]]:
    """Reads a sidecar table. A cell that says n/a is left out of its row."""
    (_, headings), *rows = list(split_rows(read_lines(file), "\t", str(file))) or [(0, [])]
    if required not in headings:
        raise UserError(f"{file} has no column '{required}'.")
    return [{name: cell for name, cell in zip(headings, cells) if cell.lower() != "n/a"} for _, cells in rows]


def _folders_above(recording: Path) -> Sequence[Path]:
    """Returns the folders whose sidecars a recording inherits, from its own up to the data set's."""
    if not subject_of(recording):
        return ()
    path_in_tree = place_in_tree(recording)
    return recording.absolute().parents[: len(path_in_tree.parts) if path_in_tree else 1]


def _applicable(recording: Path, ending: str, folders: Folders) -> Iterator[Path]:
    """Yields the sidecars that a recording inherits, with the nearest first."""
    for folder in _folders_above(recording):
        yield from _applicable_in(folder, recording, ending, folders)


def _applicable_in(folder: Path, recording: Path, ending: str, folders: Folders) -> list[Path]:
    """Returns the folder's most specific sidecar, if any, among those whose entities the recording's name all has."""
    own_entities = _entities(recording.name)
    sidecars = folders.once(_sidecars_by_entities, folder, ending, folders)
    if own_entities is None or not sidecars or len(own_entities) > _MOST_ENTITIES:
        return []
    for count in range(len(own_entities), -1, -1):
        subsets = map(frozenset, itertools.combinations(own_entities, count))
        found = sorted(file for subset in subsets for file in sidecars.get(subset, ()))
        if len(found) > 1:
            raise UserError(f"{short_list(found)} all apply to {recording.name}, and BIDS allows one in a folder.")
        if found:
            return found
    return []


def _sidecars_by_entities(folder: Path, ending: str, folders: Folders) -> dict[frozenset[str], list[Path]]:
    sidecars = collections.defaultdict(list)
    for file in folders.files(folder):
        if file.name.rpartition("_")[2] == ending and (entities := _entities(file.name)) is not None:
            sidecars[frozenset(entities)].append(file)
    return sidecars


def _entities(name: str) -> set[str] | None:
    """Returns the entities in a BIDS file name, such as {"sub-01", "task-rest"}, or None for other names."""
    match = _NAME.fullmatch(name)
    return set(match[1].split("_")) - {""} if match else None
