"""What the BIDS specification says of a file: whether it is EEG, whose it is, and which sidecars apply to it."""

import json
import re
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import Any

from eegjax.data.text import read_text, split_rows
from eegjax.errors import UserError, short_list

_NAME = re.compile(r"((?:[A-Za-z]+-[A-Za-z0-9+]+_)*)([A-Za-z0-9]+)((?:\.[A-Za-z0-9]+)+)")
_EEG = ("eeg", "ieeg")  # both as folders and as suffixes
_EEG_TYPES = ("EEG", "SEEG", "ECOG", "DBS")
_NOT_RAW = ("sourcedata", "derivatives", "code", "stimuli", "phenotype")


def subject_of(path: PurePath) -> str | None:
    match = re.match(r"sub-[A-Za-z0-9]+", path.name)
    return match[0] if match else None


def place_in_tree(path: Path) -> PurePath | None:
    """A file's path from its subject's folder on, if it lies in one."""
    parts, subject = path.absolute().parts, subject_of(path)
    return (
        PurePath(*parts[max(i for i, part in enumerate(parts) if part == subject) :]) if subject in parts[:-1] else None
    )


def why_not_eeg(path: Path, root: Path) -> str | None:
    """Why a file below `root` is not one of a BIDS data set's EEG recordings. Outside BIDS there is no reason."""
    if reason := why_not_raw(path, root):
        return reason
    name = _NAME.fullmatch(path.name)
    if not (name and subject_of(path) and place_in_tree(path)):
        return None
    in_other_folder = path.parent.name not in _EEG and not path.parent.name.startswith(("sub-", "ses-"))
    return "not EEG by their BIDS names" if name[2] not in _EEG or in_other_folder else None


def why_not_raw(path: Path, root: Path) -> str | None:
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
    """The lowest file, such as `task-rest_channels.tsv` for "channels.tsv", that applies by inheritance."""
    return next(_applicable(recording, ending), None)


def levels(recording: Path) -> dict[str, dict[str, str]]:
    """What the codes in each column of the recording's events file stand for. A lower sidecar overrides a higher."""
    merged: dict[str, Any] = {}
    for file in reversed(list(_applicable(recording, "events.json"))):
        try:
            merged.update(json.loads(read_text(file)))
        except (ValueError, TypeError) as error:
            raise UserError(f"{file} is not a JSON sidecar: {error}") from error
    described = {name: each.get("Levels") for name, each in merged.items() if isinstance(each, dict)}
    return {
        name: {
            code: str(text.get("Description", "") if isinstance(text, dict) else text) for code, text in each.items()
        }
        for name, each in described.items()
        if isinstance(each, dict)
    }


def channel_verdicts(recording: Path) -> dict[str, str | None]:
    """For each channel in the recording's `channels.tsv`, why it is not to be used, or None for good EEG."""
    file = sidecar(recording, "channels.tsv")
    if file is None:
        return {}
    (_, heading), *rows = split_rows(read_text(file), "\t", str(file)) or [(0, [])]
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
    """From the recording's folder up to the data set's, the sidecars that name no entity but the recording's."""
    place, own = place_in_tree(recording), _entities(recording.name)
    if own is None or not subject_of(recording):
        return
    for folder in recording.absolute().parents[: len(place.parts) if place else 1]:
        named = {file: _entities(file.name) for file in folder.glob(f"*{ending}")}
        found = {
            file: each
            for file, each in named.items()
            if each is not None and each <= own and file.name.rpartition("_")[2] == ending
        }
        most = [file for file in found if len(found[file]) == max(map(len, found.values()))]
        if len(most) > 1:
            raise UserError(
                f"{short_list(sorted(most))} all apply to {recording.name}, and BIDS allows one in a folder."
            )
        yield from most


def _entities(name: str) -> set[str] | None:
    match = _NAME.fullmatch(name)
    return set(match[1].split("_")) - {""} if match else None
