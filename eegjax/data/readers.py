"""The functions `read_recording` and `write_store`, and the search for a recording's own labels."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from eegjax.data import bids
from eegjax.data.electrodes import not_eeg
from eegjax.data.formats.signal_files import OpenedFile, check_link, without_suffix
from eegjax.data.labels import chbmit_summaries, siena_lists, tuh
from eegjax.data.labels.marks import Labels, annotated, seizures_of
from eegjax.data.labels.szcore import is_unreviewed_detection
from eegjax.data.labels.tables import labels_from, read_table
from eegjax.data.labels.vocabulary import Vocabulary
from eegjax.data.recording import Recording, Source
from eegjax.data.store import save_from_iterable
from eegjax.errors import UserError, count_of, short_list, warn


def read_recording(
    path: str | Path,
    channels: str | Sequence[str] | None = None,
    fs: float | None = None,
    *,
    seizure_labels: str | Sequence[str] = (),
) -> Recording:
    """Reads one recording, with the seizures that are marked for it.

    Seizures come from a label file beside the recording, such as `X_events.tsv`, or else from its annotations.

    Args:
        path: An EDF, BDF or text file. With MNE installed, it may also be in one of MNE's formats.
        channels: The labels to read, or a montage such as "bipolar18". Bipolar pairs are derived if need be. By
            default, all EEG channels are read.
        fs: The rate in Hz to resample to. For a text file, which states no rate, this is the file's rate.
        seizure_labels: Further texts that mark a seizure. They may hold * as a wildcard.

    Returns:
        The recording, in µV.

    Raises:
        UserError: If the file or its labels cannot be read, or a channel cannot be derived.
    """
    opened = OpenedFile(Path(path).expanduser(), fs)
    source = opened.source(channels, fs)
    labels = own_labels(opened, source, Vocabulary.of(seizure_labels))
    if labels.passed_over:
        warn(
            f"{opened.path}: not taken for seizures: {short_list(map(repr, labels.passed_over))}. See seizure_labels=."
        )
    return dataclasses.replace(source.with_labels(labels), subject=bids.subject_of(opened.path)).load()


def write_store(
    path: str | Path, recordings: Iterable[Recording], title: str = "own recordings", overwrite: bool = False
) -> None:
    """Writes recordings as a store, which any config can train on through `data.path`.

    Only one recording is held at a time, so a generator may yield more than fits in memory. While it writes, the folder
    needs twice the store's size. A failure leaves no store.

    Args:
        path: The .h5 file to write.
        recordings: The recordings, each with its own name. All are converted to the first one's channels and rate.
        title: The name of the data set in reports.
        overwrite: Whether to replace a store that holds other data.

    Raises:
        UserError: If a recording lacks a channel or repeats a name, or if `path` holds other data.

    Example:
        >>> import eegjax
        >>> nights = (eegjax.Recording(np.zeros((640, 1)), 64, ["C3"], name=f"night{n}") for n in range(3))
        >>> write_store("nights.h5", nights)
        >>> [record.name for record in eegjax.open_store("nights.h5").records]
        ['night0', 'night1', 'night2']
    """
    save_from_iterable(Path(path).expanduser(), _like_the_first(recordings), title, overwrite)


def _like_the_first(recordings: Iterable[Recording]) -> Iterator[Source]:
    """Yields each recording with the channels and rate of the first."""
    channels = None
    fs = None
    for recording in recordings:
        if not isinstance(recording, Recording):
            raise UserError(f"write_store takes eegjax.Recording objects, not {type(recording).__name__}.")
        if channels is None:
            channels = recording.channels
            fs = recording.fs
            if others := not_eeg(channels):
                warn(f"These channels do not look like EEG, and are stored all the same: {short_list(others)}.")
        yield Source.of(recording).converted(channels, fs)
        del recording  # This frees its samples before the next recording is made.


def own_labels(opened: OpenedFile, source: Source, vocabulary: Vocabulary) -> Labels:
    """Returns the labels from a file beside the recording, or else from its annotations."""
    labels = _labels_beside(opened.path, source, vocabulary)
    if labels is None:
        annotations = opened.annotations()
        origin = "its annotations" if annotations else ""
        return seizures_of(str(opened.path), annotated(annotations, vocabulary), source.duration, origin)
    for note in labels.notes:
        warn(note)
    return note_overruled_seizures(labels, opened, source, vocabulary, files_too=False)


def note_overruled_seizures(
    labels: Labels, opened: OpenedFile, source: Source, vocabulary: Vocabulary, *, files_too: bool
) -> Labels:
    """Adds a note if `labels` lack a seizure of the annotations or, with `files_too`, of the label file."""
    others = Labels()
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(UserError):
        marks = annotated(opened.annotations(), vocabulary)
        from_file = _labels_beside(opened.path, source, vocabulary) if files_too else None
        others = from_file or seizures_of("", marks, source.duration, "its annotations")
    missing = [
        other
        for other in others.events
        if not any(event.onset < other.offset and other.onset < event.offset for event in labels.events)
    ]
    if not missing:
        return labels
    note = (
        f"{opened.path.name} takes its labels from {labels.origin.partition(',')[0]}, which lacks "
        f"{count_of(len(missing), 'seizure')} of {others.origin} (the first at {missing[0].onset:g} s)."
    )
    warn(note)
    return labels._replace(notes=(*labels.notes, note))


def events_file(recording: Path) -> Path | None:
    """Returns a recording's events file, if it has one.

    BIDS pairs `X_eeg.edf` with `X_events.tsv`, also in a folder above.
    """
    stem = without_suffix(recording).name
    names = [f"{each}_events.tsv".lower() for each in (stem.removesuffix("_eeg").removesuffix("_ieeg"), stem)]
    beside = {file.name.lower(): file for file in recording.parent.glob("*_[eE][vV][eE][nN][tT][sS].[tT][sS][vV]")}
    exact = recording.with_name(f"{stem.removesuffix('_eeg')}_events.tsv")
    if exact.exists() or exact.is_symlink():
        return exact
    return next((beside[name] for name in names if name in beside), None) or bids.sidecar(recording, "events.tsv")


def is_detection(recording: Path) -> bool:
    """Returns whether the events file beside a recording was written by `detect`, and has not been reviewed."""
    file = events_file(recording)
    return file is not None and is_unreviewed_detection(file, stem=file.with_name(without_suffix(recording).name))


def _labels_beside(recording: Path, source: Source, vocabulary: Vocabulary) -> Labels | None:
    """Reads the first of these that exists: an events file, a TUH label file, a Siena list, a CHB-MIT summary."""
    if file := events_file(recording):
        check_link(file)
        table = read_table(file, vocabulary, with_files=False, levels=bids.levels(recording))
        labels = labels_from(table, table.rows, source.duration, source.start_time)
        notes = list(table.notes)
        if is_detection(recording):
            notes.append(
                f"{file.name} was written by `eegjax detect`, so it holds a model's guesses and no true labels."
            )
        return labels._replace(notes=(*labels.notes, *notes))
    for file in map(recording.with_suffix, tuh.SUFFIXES):
        check_link(file)
        if file != recording and file.is_file() and tuh.is_label_file(file):
            return tuh.read_labels(file, vocabulary, source.duration)
    if file := siena_lists.list_beside(recording):
        return siena_lists.read_labels(file, recording, source.duration, source.start_time)
    return chbmit_summaries.labels_beside(recording)
