"""The files that `detect` writes for a recording: events, probabilities, a summary, a review page and a picture."""

import dataclasses
import hashlib
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import eegjax
from eegjax.data import bids
from eegjax.data.channels import find_derivations
from eegjax.data.events import Event
from eegjax.data.formats.signal_files import OpenedFile
from eegjax.data.labels.szcore import events_digest, events_text, is_unreviewed_detection, looks_like_detection
from eegjax.data.recording import Source
from eegjax.detection.detections import Detections
from eegjax.detection.detector import DISCLAIMER
from eegjax.detection.picture import draw_detections
from eegjax.errors import UserError
from eegjax.files import atomic, csv_text, write_json, write_text
from eegjax.reporting.review import Links, Review, write_review
from eegjax.reporting.review_signal import EegChoice

_SHORT_DISCLAIMER = "Research software, not a medical device."
_PLACES_IN_IDENTITY = 8
_SAMPLES_AT_PLACE = 64


@dataclasses.dataclass(frozen=True)
class Destination:
    """Where a recording's results go. `name` is its path below the folder `out`, without a suffix."""

    recording: Path
    out: Path
    name: Path

    def file(self, ending: str) -> Path:
        return self.out / self.name.with_name(f"{self.name.name}_{ending}")

    @property
    def labels_name(self) -> str:
        """The name under which `prepare` looks for the recording's events."""
        return f"{self.name.name.removesuffix('_eeg')}_events.tsv"

    @property
    def events_files(self) -> list[Path]:
        """The paths to write the events to. A BIDS recording's are also written where SzCORE's scorer looks."""
        paths = [self.file("events.tsv"), self.file("events.tsv").with_name(self.labels_name)]
        if len(self.name.parts) == 1 and (place := bids.place_in_tree(self.recording)):
            paths.append(self.out / place.with_name(self.labels_name))
        return list(dict.fromkeys(paths))

    def check(self) -> None:
        """Refuses to overwrite an events file that holds a person's labels or review."""
        for path in self.events_files:
            if path.is_symlink() or (path.exists() and not is_unreviewed_detection(path, self.out / self.name)):
                raise UserError(
                    f"{path} exists and was not written by `detect`, or has been edited since. Choose another --out."
                )


def check_events_file(path: Path) -> None:
    """Refuses to overwrite a single events file that holds a person's labels or review."""
    if not path.is_file() or not path.stat().st_size:
        return
    stem = path.with_name(path.name.removesuffix("_events.tsv"))
    has_other_outputs = stem.with_name(f"{stem.name}_probabilities.csv").exists()
    is_ours = is_unreviewed_detection(path, stem) if has_other_outputs else looks_like_detection(path.read_bytes())
    if not is_ours:
        raise UserError(
            f"{path} exists and was not written by `detect`, or has been edited since. Choose another --out."
        )


def write_events(path: Path, source: Source, found: Detections | None) -> None:
    check_events_file(path)
    write_text(path, _events_text(source, found))


def write_detections(destination: Destination, review: Review, found: Detections, *, model: str, eeg: EegChoice) -> int:
    """Writes all files for one recording, and returns the bytes that the EEG for its page takes.

    Args:
        destination: Where the files go.
        review: What the page and the picture show.
        found: The detections.
        model: The model's versioned name, or its path.
        eeg: How much EEG to store for the page.
    """
    eeg_bytes = write_review(destination.file("review.html"), review, eeg)
    with atomic(destination.file("detections.png")) as file:
        title = f"{review.title}. {review.model_note} {_SHORT_DISCLAIMER}"
        # The page draws a frame as a bar up to its end, and the picture as a point at its date.
        file.write(draw_detections(title, dataclasses.replace(review, times=found.times)))

    # The summary's digest is what tells our events file from a person's. So the old file goes before the summary
    # changes and the new one comes after, and a command that is killed in between leaves none that cannot be told.
    destination.check()
    for path in destination.events_files:
        path.unlink(missing_ok=True)
    table = np.column_stack([found.times.round(3), found.probabilities.round(6), found.smoothed.round(6)])
    write_text(destination.file("probabilities.csv"), csv_text([("time", "probability", "smoothed"), *table.tolist()]))
    text = _events_text(review.source, found)
    write_json(destination.file("summary.json"), _summary(found, model, text))
    for path in destination.events_files:
        write_text(path, text)
    return eeg_bytes


def review_of(
    destination: Destination,
    opened: OpenedFile,
    found: Detections,
    *,
    marked: Sequence[Event],
    model_note: str,
    notices: Sequence[str],
    links: Links,
) -> Review:
    """Collects what a recording's page shows. The channels that the model ran on come first, and then the other EEG."""
    used = {index for derivation in find_derivations(opened.eeg, found.channels) for index, _ in derivation or ()}
    others = [label for index, label in enumerate(opened.eeg) if index not in used]
    with warnings.catch_warnings(action="ignore"):  # Opening the file for detection has given its warnings already.
        source = opened.source([*found.channels, *others])
        identity = _identity(opened.source(opened.eeg), destination.labels_name)
    return Review(
        title=f"{source.name} (SIMULATED)" if source.simulated else source.name,
        model_note=model_note,
        disclaimer=DISCLAIMER,
        warnings=notices,
        source=dataclasses.replace(source, events=tuple(marked)),
        identity=identity,
        times=found.times + found.frame,
        smoothed=found.smoothed,
        allowed=found.allowed,
        threshold=found.threshold,
        events=found.events,
        confidences=found.confidences,
        estimated_onsets=found.estimated_onsets,
        event_channels=found.event_channels,
        save_as=destination.labels_name,
        links=links,
    )


def _identity(source: Source, name: str) -> str:
    """Returns a digest of a recording. It has samples, as two people's files may agree in name, date and length."""
    digest = hashlib.sha256(ascii((name, source.samples)).encode())
    start, stop = max(source.stretches(), key=lambda stretch: stretch[1] - stretch[0])
    for first in np.linspace(start, stop, _PLACES_IN_IDENTITY, endpoint=False).astype(int):
        digest.update(source.read(first, min(first + _SAMPLES_AT_PLACE, stop)).tobytes())
    return digest.hexdigest()[:20]


def _events_text(source: Source, found: Detections | None) -> str:
    events = list(zip(found.events, found.confidences, found.event_channels)) if found else []
    return events_text(events, source.start_time, source.duration)


def _summary(found: Detections, model: str, text: str) -> dict[str, Any]:
    """Returns the content of the summary file. `text` is that of the events file."""
    return {
        "eegjax": eegjax.__version__,
        "model": model,
        "look_ahead": found.look_ahead,
        "threshold": found.threshold,
        "channels": found.channels,
        "events": [
            {
                "onset": event.onset,
                "duration": event.duration,
                "estimated_onset": onset,
                "confidence": confidence,
                "channels": channels,
            }
            for event, onset, confidence, channels in zip(
                found.events, found.estimated_onsets, found.confidences, found.event_channels
            )
        ],
        "events_sha256": events_digest(text.encode(errors="replace")),
    }
