"""The files that `detect` writes for a recording: events, probabilities, a summary, a review page and a picture."""

import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path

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
from eegjax.errors import UserError
from eegjax.files import atomic, csv_text, write_json, write_text
from eegjax.reporting import figures
from eegjax.reporting.review import PAGE_SECONDS, IndexRow, Review, page_signal, write_review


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
    events = list(zip(found.events, found.confidences, found.event_channels)) if found else []
    write_text(path, events_text(events, source.start_time, source.duration))


def write_detections(
    destination: Destination, shown: Source, found: Detections, *, model_name: str, model_note: str
) -> IndexRow:
    """Writes all files for one recording, and returns its row of the index.

    Args:
        destination: Where the files go.
        shown: The recording with the channels to draw, and with any marked seizures as its events.
        found: The detections.
        model_name: The model's versioned name, or its path.
        model_note: A sentence about the model, for the page and the picture.
    """
    table = np.column_stack([found.times.round(3), found.probabilities.round(6), found.smoothed.round(6)])
    write_text(destination.file("probabilities.csv"), csv_text([("time", "probability", "smoothed"), *table.tolist()]))
    for path in destination.events_files:
        write_events(path, shown, found)
    summary = {
        "eegjax": eegjax.__version__,
        "model": model_name,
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
        "events_sha256": events_digest(destination.events_files[0].read_bytes()),
    }
    write_json(destination.file("summary.json"), summary)

    title = f"{shown.name} (SIMULATED)" if shown.simulated else shown.name
    review = Review(
        title=title,
        notes=[model_note, DISCLAIMER],
        source=shown,
        times=found.times,
        smoothed=found.smoothed,
        allowed=found.allowed,
        threshold=found.threshold,
        events=found.events,
        confidences=found.confidences,
        estimated_onsets=found.estimated_onsets,
        event_channels=found.event_channels,
        save_as=destination.labels_name,
    )
    write_review(destination.file("review.html"), review)
    with atomic(destination.file("detections.png")) as file:
        file.write(_picture(f"{title}. {model_note} Research software, not a medical device.", review))
    return IndexRow(
        name=destination.name.as_posix(),
        page=destination.file("review.html").relative_to(destination.out).as_posix(),
        hours=shown.duration / 3600,
        events=len(found.events),
        highest=float(found.smoothed[found.allowed].max(initial=0)),
        marked=len(shown.events),
    )


def shown_source(opened: OpenedFile, wanted: Sequence[str], marked: Sequence[Event]) -> Source:
    """Returns the recording with the channels that the model ran on first, and its other EEG channels after them."""
    used = {index for derivation in find_derivations(opened.eeg, wanted) for index, _ in derivation or ()}
    others = [label for index, label in enumerate(opened.eeg) if index not in used]
    with warnings.catch_warnings(action="ignore"):  # Opening the file for detection has given its warnings already.
        source = opened.source([*wanted, *others])
    return dataclasses.replace(source, events=tuple(marked))


def _picture(title: str, review: Review) -> bytes:
    """Draws the seconds before the highest probability, above the probabilities of the whole recording."""
    peak = review.times[np.argmax(review.smoothed * review.allowed)]
    start = max(0.0, min(peak, review.source.duration) - PAGE_SECONDS)
    return figures.detection(title, start, page_signal(review.source, start), review)
