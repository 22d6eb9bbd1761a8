"""One recording with its seizures, from whichever of its files marks them; and a store from recordings in memory."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterable, Sequence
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
from eegjax.data.store import Dataset, save_store
from eegjax.errors import UserError, count_of, short_list, warn


def read_recording(
    path: str | Path,
    channels: str | Sequence[str] | None = None,
    fs: float | None = None,
    *,
    seizure_labels: str | Sequence[str] = (),
) -> Recording:
    """Reads an EDF, BDF or text file, or with MNE installed one of its formats, into µV.

    `channels` are labels or a montage; bipolar pairs are derived where need be. The signal is resampled
    to `fs`. A text file has no rate of its own, so there `fs` states it. Seizures come from a label file
    beside the recording, or else from its annotations. `seizure_labels` are further texts that mark one.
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
    """Writes recordings as a store that any config trains on. All take the first one's channels and rate."""
    sources = [Source.of(recording) for recording in recordings]
    sources = [source.converted(sources[0].channels, sources[0].fs) for source in sources]
    if sources and (others := not_eeg(sources[0].channels)):
        warn(f"These channels do not look like EEG, and are stored all the same: {short_list(others)}.")
    save_store(Path(path).expanduser(), Dataset("other", title, sources), overwrite)


def own_labels(opened: OpenedFile, source: Source, vocabulary: Vocabulary) -> Labels:
    """From a label file beside the recording, or else from its annotations."""
    labels = _beside(opened.path, source, vocabulary)
    if labels is None:
        annotations = opened.annotations()
        origin = "its annotations" if annotations else ""
        return seizures_of(str(opened.path), annotated(annotations, vocabulary), source.duration, origin)
    for note in labels.notes:
        warn(note)
    return with_overruled(labels, opened, source, vocabulary, files_too=False)


def with_overruled(
    labels: Labels, opened: OpenedFile, source: Source, vocabulary: Vocabulary, *, files_too: bool
) -> Labels:
    """Adds a note if the labels that `labels` outrank have a seizure that it lacks."""
    others = Labels()
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(UserError):
        marks = annotated(opened.annotations(), vocabulary)
        others = (files_too and _beside(opened.path, source, vocabulary)) or seizures_of(
            "", marks, source.duration, "its annotations"
        )
    lacking = [
        other
        for other in others.events
        if not any(e.onset < other.offset and other.onset < e.offset for e in labels.events)
    ]
    if not lacking:
        return labels
    note = (
        f"{opened.path.name} takes its labels from {labels.origin.partition(',')[0]}, which lacks "
        f"{count_of(len(lacking), 'seizure')} of {others.origin} (the first at {lacking[0].onset:g} s)."
    )
    warn(note)
    return labels._replace(notes=(*labels.notes, note))


def events_file(recording: Path) -> Path | None:
    """BIDS pairs `X_eeg.edf` with `X_events.tsv`, which may also lie in a folder above."""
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


def _beside(recording: Path, source: Source, vocabulary: Vocabulary) -> Labels | None:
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
