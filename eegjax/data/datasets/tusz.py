"""The TUH EEG Seizure Corpus (Shah et al. 2018), from a copy that its owner has given the user."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

from eegjax.data.datasets.assembly import Assembly
from eegjax.data.datasets.folder import decided
from eegjax.data.datasets.listing import binary_recordings
from eegjax.data.datasets.proposal import propose
from eegjax.data.datasets.raw_folder import RawFolder
from eegjax.data.labels import tuh
from eegjax.data.labels.vocabulary import Vocabulary
from eegjax.data.store import Dataset
from eegjax.errors import UserError, count_of, short_list

_NAME = re.compile(r"\w+_s\d{3}_t\d{3}")


def is_tusz(recordings: Sequence[Path]) -> bool:
    return all(_NAME.fullmatch(file.stem) for file in recordings) and any(map(_has_labels, recordings))


def read_tusz(folder: Path, *, channels: str | Sequence[str] | None = None, fs: float | None = None) -> Dataset:
    """Reads the corpus. Its files use two different references, so the default channels are bipolar pairs."""
    if not folder.is_dir():
        raise UserError(f"There is no folder {folder}.")
    recordings = binary_recordings(folder)
    labelled = {file: None for file in recordings if _has_labels(file)}
    if not labelled:
        raise UserError(
            f"{folder} holds no EDF file with a {', '.join(tuh.SUFFIXES)} file beside it, so it is not TUSZ."
        )
    notes = []
    if unlabelled := [file.stem for file in recordings if file not in labelled]:
        notes.append(f"Left out, since without a label file their seizures are unknown: {short_list(unlabelled)}.")
    # The paths include the folder's own name, since that may be the name of a split, as in edf/train.
    files = {
        f"{folder.resolve().name}/{file.relative_to(folder).with_suffix('').as_posix()}": file for file in labelled
    }
    raw = RawFolder(f"TUSZ ({count_of(len(files), 'record')})", folder, files, notes=notes)
    manifest = propose(raw, Vocabulary(), channels_given=bool(channels))
    assembly = Assembly(raw, manifest, channels=channels, prefer_bipolar=True)
    return dataclasses.replace(decided(assembly).dataset(fs), kind="tusz")


def _has_labels(recording: Path) -> bool:
    return any(file.is_file() and tuh.is_label_file(file) for file in map(recording.with_suffix, tuh.SUFFIXES))
