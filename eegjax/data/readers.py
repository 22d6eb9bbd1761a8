"""The functions `read_recording` and `write_store`, and the search for a recording's own labels."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from eegjax.data import bids
from eegjax.data.folders import Folders
from eegjax.data.formats.signal_files import OpenedFile, check_link, without_suffix
from eegjax.data.labels import chbmit_summaries, siena_lists, tuh
from eegjax.data.labels.marks import Labels, annotated, seizures_of
from eegjax.data.labels.szcore import is_unreviewed_detection
from eegjax.data.labels.tables import labels_from, read_table
from eegjax.data.labels.vocabulary import Vocabulary
from eegjax.data.manifest import NO, UNDECIDED, YES, SeizureRow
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
            default, all EEG channels that are not marked bad are read.
        fs: The rate in Hz to resample to. For a text file, which states no rate, this is the file's rate.
        seizure_labels: Further texts that mark a seizure. They may hold * as a wildcard.

    Returns:
        The recording, in µV.

    Raises:
        UserError: If the file or its labels cannot be read, a channel cannot be derived, or a label is in doubt.
            Labels in doubt are decided in a manifest, from which `eegjax prepare` makes a store.
    """
    opened = OpenedFile(Path(path).expanduser(), fs)
    source = opened.source(channels, fs)
    labels = own_labels(opened, Vocabulary.of(seizure_labels))
    if labels.passed_over:
        warn(
            f"{opened.path}: not taken for seizures: {short_list(map(repr, labels.passed_over))}. See seizure_labels=."
        )
    labels = labels._replace(rows=tuple(dataclasses.replace(row, file=str(opened.path)) for row in labels.rows))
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
            channels = Source.of(recording).typed_channels
            fs = recording.fs
            if others := [channel.label for channel in channels if not channel.use]:
                warn(f"These channels do not look like EEG, and are stored all the same: {short_list(others)}.")
        yield Source.of(recording).converted(channels, fs)
        del recording  # This frees its samples before the next recording is made.


def own_labels(opened: OpenedFile, vocabulary: Vocabulary) -> Labels:
    """Returns the labels from a file beside the recording, or else from its annotations."""
    labels = _labels_beside(opened, vocabulary)
    if labels is None:
        return _annotated_labels(opened, vocabulary)
    for note in labels.notes:
        warn(note)
    return with_overruled_seizures(labels, opened, vocabulary, files_too=False)


def with_overruled_seizures(labels: Labels, opened: OpenedFile, vocabulary: Vocabulary, *, files_too: bool) -> Labels:
    """Adds an unused row for each seizure that `labels` lack and the annotations have, and a note about them.

    With `files_too`, a label file beside the recording stands in for its annotations.
    """
    others = Labels()
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(UserError):
        from_file = _labels_beside(opened, vocabulary) if files_too else None
        others = from_file or _annotated_labels(opened, vocabulary)
    marked = [row.event for row in labels.rows if row.use != NO and row.duration and row.onset is not None]
    first_place = labels.origin.partition(",")[0]
    missing = [
        dataclasses.replace(row, use=NO, note=f"{first_place} takes precedence, and lacks it.")
        for row in others.rows
        if row.use == YES
        and not any(each.onset < row.event.offset and row.event.onset < each.offset for each in marked)
    ]
    if not missing:
        return labels
    note = (
        f"{opened.path.name} takes its labels from {first_place}, which lacks "
        f"{count_of(len(missing), 'seizure')} of {others.origin} (the first at {missing[0].onset:g} s)."
    )
    warn(note)
    return labels._replace(rows=(*labels.rows, *missing), notes=(*labels.notes, note))


def events_file(recording: Path, folders: Folders | None = None) -> Path | None:
    """Returns a recording's events file, if it has one.

    BIDS pairs `X_eeg.edf` with `X_events.tsv`, also in a folder above.
    """
    folders = folders or Folders()
    stem = without_suffix(recording).name
    for name in (stem.removesuffix("_eeg").removesuffix("_ieeg"), stem):
        if file := folders.find(recording.parent, f"{name}_events.tsv"):
            return file
    return bids.sidecar(recording, "events.tsv", folders)


def is_detection(recording: Path, folders: Folders | None = None) -> bool:
    """Returns whether the events file beside a recording was written by `detect`, and has not been reviewed."""
    file = events_file(recording, folders)
    return file is not None and is_unreviewed_detection(file, stem=file.with_name(without_suffix(recording).name))


def _annotated_labels(opened: OpenedFile, vocabulary: Vocabulary) -> Labels:
    marks = annotated(opened.annotations(), vocabulary)
    return seizures_of(str(opened.path), marks, opened.whole.duration, "its annotations" if marks else "")


def _labels_beside(opened: OpenedFile, vocabulary: Vocabulary) -> Labels | None:
    """Reads the first of these that exists: an events file, a TUH label file, a Siena list, a CHB-MIT summary."""
    recording, folders, duration = opened.path, opened.folders, opened.whole.duration
    if file := events_file(recording, folders):
        check_link(file)
        levels = bids.levels(recording, folders)
        table = read_table(file, vocabulary, with_files=False, levels=levels, is_bids=bool(bids.subject_of(recording)))
        labels = labels_from(table, table.rows, duration, opened.start_on_the_wall, opened.pauses, opened.clock_lost_at)
        if is_detection(recording, folders):
            why = "`eegjax detect` wrote it, so it is a model's guess that nobody has reviewed."
            rows = [row.doubted(why) for row in labels.rows if row.use != NO]
            no_seizure = SeizureRow(text="bckg", use=UNDECIDED, note=why, origin=file.name)
            labels = labels._replace(rows=tuple(rows or [no_seizure]))
        return labels._replace(notes=(*labels.notes, *table.notes))
    for file in map(recording.with_suffix, tuh.SUFFIXES):
        check_link(file)
        if file != recording and file.is_file() and tuh.is_label_file(file):
            return tuh.read_labels(file, vocabulary, duration)
    if file := siena_lists.list_beside(recording, folders):
        return siena_lists.read_labels(file, recording, duration, opened.header_start)
    return chbmit_summaries.labels_beside(recording, folders)
