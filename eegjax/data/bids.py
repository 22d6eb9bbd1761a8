"""The rules of BIDS: whether a file is EEG, which subject it belongs to, and which sidecars apply to it."""

import json
import re
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import Any

from eegjax.data.text import read_lines, read_text, split_rows
from eegjax.errors import UserError, short_list

_NAME = re.compile(r"((?:[A-Za-z]+-[A-Za-z0-9+]+_)*)([A-Za-z0-9]+)((?:\.[A-Za-z0-9]+)+)")
_EEG = ("eeg", "ieeg")  # These are the names of both folders and file suffixes.
_EEG_TYPES = ("EEG", "SEEG", "ECOG", "DBS")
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


def why_not_eeg(path: Path, root: Path) -> str | None:
    """Returns why a file below `root` is no EEG recording of a BIDS data set. Outside BIDS, it returns None."""
    if reason := why_not_raw(path, root):
        return reason
    name = _NAME.fullmatch(path.name)
    if not (name and subject_of(path) and place_in_tree(path)):
        return None
    in_other_folder = path.parent.name not in _EEG and not path.parent.name.startswith(("sub-", "ses-"))
    return "not EEG by their BIDS names" if name[2] not in _EEG or in_other_folder else None


def why_not_raw(path: Path, root: Path) -> str | None:
    """Returns why a file below `root` is not raw data of a BIDS data set. Outside BIDS, it returns None."""
    folder = root
    for part in path.relative_to(root).parts:
        described = (folder / "dataset_description.json").exists()
        if part in _NOT_RAW and (described or any(folder.glob("sub-*"))):
            return f"in {part}/, which is no part of a BIDS data set's raw data"
        if described and not part.startswith("sub-") and any(folder.glob("sub-*")):
            return "outside the subjects' folders of a BIDS data set"
        folder = folder / part
    return None


def sidecar(recording: Path, ending: str) -> Path | None:
    """Returns the nearest sidecar that applies, such as `task-rest_channels.tsv` for the ending "channels.tsv"."""
    return next(_applicable(recording, ending), None)


def levels(recording: Path) -> dict[str, dict[str, str]]:
    """Returns the meaning of each code, for each column of the recording's events file."""
    merged: dict[str, Any] = {}
    # A sidecar nearer to the recording overrides one further up.
    for file in reversed(list(_applicable(recording, "events.json"))):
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


def channel_verdicts(recording: Path) -> dict[str, str | None]:
    """Reads the recording's `channels.tsv`. Maps each channel to why it is unusable, or to None if it is good EEG."""
    file = sidecar(recording, "channels.tsv")
    if file is None:
        return {}
    (_, heading), *rows = list(split_rows(read_lines(file), "\t", str(file))) or [(0, [])]
    if "name" not in heading:
        raise UserError(f"{file} has no column 'name'.")
    verdicts: dict[str, str | None] = {}
    for row in (dict(zip(heading, cells)) for _, cells in rows):
        kind = row.get("type", "n/a").upper()
        if row.get("status", "").lower() == "bad":
            verdicts[row["name"]] = "marked bad"
        elif kind not in ("N/A", ""):
            verdicts[row["name"]] = None if kind in _EEG_TYPES else f"of type {kind}"
    return verdicts


def _applicable(recording: Path, ending: str) -> Iterator[Path]:
    """Yields the sidecars that a recording inherits, from its own folder up to the data set's.

    A sidecar applies if the recording's name has all of its entities. In each folder the most specific one wins.
    """
    own_entities = _entities(recording.name)
    if own_entities is None or not subject_of(recording):
        return
    path_in_tree = place_in_tree(recording)
    depth = len(path_in_tree.parts) if path_in_tree else 1
    for folder in recording.absolute().parents[:depth]:
        num_entities = {}
        for file in folder.glob(f"*{ending}"):
            entities = _entities(file.name)
            if entities is not None and entities <= own_entities and file.name.rpartition("_")[2] == ending:
                num_entities[file] = len(entities)
        most_specific = sorted(file for file, count in num_entities.items() if count == max(num_entities.values()))
        if len(most_specific) > 1:
            raise UserError(
                f"{short_list(most_specific)} all apply to {recording.name}, and BIDS allows one in a folder."
            )
        yield from most_specific


def _entities(name: str) -> set[str] | None:
    """Returns the entities in a BIDS file name, such as {"sub-01", "task-rest"}, or None for other names."""
    match = _NAME.fullmatch(name)
    return set(match[1].split("_")) - {""} if match else None
