"""Reading a folder of recordings as a data set, through a manifest that is either given or proposed."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path

from eegjax.data.datasets.assembly import Assembly
from eegjax.data.datasets.listing import find_recordings, find_table
from eegjax.data.datasets.proposal import propose
from eegjax.data.datasets.raw_folder import RawFolder
from eegjax.data.labels.tables import read_table
from eegjax.data.labels.vocabulary import Vocabulary
from eegjax.data.manifest import Manifest, questions
from eegjax.data.manifest_tables import TABLE_NAMES, read_manifest
from eegjax.data.store import Dataset
from eegjax.errors import UserError, short_list, warn


class UndecidedError(UserError):
    """A folder's manifest has rows that the user must decide."""

    def __init__(self, message: str, assembly: Assembly | None = None):
        super().__init__(message)
        self.assembly = assembly


def read_folder(
    folder: Path,
    *,
    manifest: Path | None = None,
    labels: Path | None = None,
    channels: str | Sequence[str] | None = None,
    fs: float | None = None,
    seizure_labels: Sequence[str] = (),
    need_seizures: bool = True,
    seizure_free: bool = False,
) -> Dataset:
    """Reads the recordings in a folder, or a single file.

    Args:
        folder: The folder or the file.
        manifest: The folder of a manifest to obey. By default one is proposed.
        labels: A label table. By default it is the folder's own, and a file that no table lists uses its own labels.
        channels: The channels to read. By default they are the EEG channels that all files can give.
        fs: The rate to resample to, and the rate of text files. By default it is the most common rate.
        seizure_labels: Further texts that mark a seizure.
        need_seizures: Whether it is an error if no seizure is marked.
        seizure_free: Whether the user has said that there may be none, so that unknown kinds of event are none.

    Raises:
        UndecidedError: If a row of the manifest is undecided.
    """
    vocabulary = Vocabulary.of(seizure_labels, seizure_free=seizure_free)
    assembly = open_folder(folder, vocabulary, manifest=manifest, labels=labels, channels=channels, fs=fs)
    dataset = decided(assembly).dataset(fs)
    if need_seizures and not seizure_free and not any(record.events for record in dataset.records):
        remedy = (
            f"Add rows to {manifest / 'seizures.tsv'}, or set their use to yes."
            if manifest
            else "Give a table (file, subject, onset, offset) with --labels, put X_events.tsv beside each X.edf, or "
            "annotate the files with 'seizure'."
        )
        raise UserError(
            f"No seizure is marked in {folder}. {remedy} If there is none, say so with --seizure_free. "
            f"{' '.join(dataset.notes)}".strip()
        )
    return dataset


def open_folder(
    folder: Path,
    vocabulary: Vocabulary,
    *,
    manifest: Path | None = None,
    labels: Path | None = None,
    channels: str | Sequence[str] | None = None,
    fs: float | None = None,
    use_table: bool = True,
) -> Assembly:
    """Opens a folder or a file with its manifest, which may have undecided rows. `read_folder` has the arguments."""
    if manifest:
        if labels or vocabulary.named:
            raise UserError(
                f"The manifest {manifest} says which rows are seizures, so a label table and seizure_labels would "
                "have no effect. Give those to `eegjax inspect --manifest`, which writes one."
            )
        raw = RawFolder.at(folder, text_fs=fs)
        return Assembly(raw, _with_note_on_newer_labels(read_manifest(manifest), raw), channels=channels)

    root = folder if folder.is_dir() else folder.parent
    labels = labels or (find_table(root) if use_table and folder.exists() else None)
    raw = RawFolder.at(folder, table=labels, text_fs=fs)
    table = read_table(labels, vocabulary) if labels else None
    # Even if only one file is read, the table's other rows must match files in its folder.
    other_names = list(find_recordings(root, labels).files) if table and not folder.is_dir() else []
    proposed = propose(raw, vocabulary, table, other_names=other_names, channels_given=bool(channels))
    return Assembly(raw, proposed, channels=channels)


def _with_note_on_newer_labels(manifest: Manifest, raw: RawFolder) -> Manifest:
    """Warns of label files that are new or changed since a manifest was written, such as a review saved later."""
    known = manifest.label_checksums
    if not isinstance(known, Mapping):
        return manifest
    newer = [name for name, checksum in raw.label_checksums().items() if known.get(name) != checksum]
    if not (newer := [name for name in newer if name not in TABLE_NAMES]):
        return manifest
    note = (
        f"These files are new or have changed since {manifest.folder} was written, and any labels in them are NOT "
        f"read: {short_list(newer)}. Put those labels into seizures.tsv, or write a new manifest."
    )
    warn(note)
    return dataclasses.replace(manifest, notes=[note])


def decided(assembly: Assembly) -> Assembly:
    """Returns `assembly`, or raises an error that says what to decide."""
    undecided = assembly.manifest.undecided()
    if not undecided:
        return assembly
    if assembly.manifest.folder:
        raise UndecidedError(f"{questions(undecided)}\nSet the use of each to yes or no.")
    raise UndecidedError(
        f"{questions(undecided)}\n`eegjax inspect {assembly.raw.root} --manifest=DIR` writes them into tables. Set the "
        "use of each to yes or no, and give DIR to `eegjax prepare edf --manifest` or as data.manifest.",
        assembly,
    )
