"""The files that detecting writes for a recording: events, probabilities, a page to review them, and a picture."""

import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from eegjax.data import bids
from eegjax.data.channels import find_recipes
from eegjax.data.events import Event
from eegjax.data.formats.opening import Opened
from eegjax.data.labels.szcore import events_text, is_reviewed
from eegjax.data.recording import Source
from eegjax.detection.detector import DISCLAIMER
from eegjax.detection.scanning import Detections
from eegjax.errors import UserError
from eegjax.files import atomic, csv_text, write_text
from eegjax.reporting import figures
from eegjax.reporting.review import PAGE_SECONDS, IndexRow, Review, page_signal, write_review


@dataclasses.dataclass(frozen=True)
class Destination:
    """Where a recording's results go: `name` is its path below the folder `out`, without a suffix."""

    recording: Path
    out: Path
    name: Path

    def file(self, ending: str) -> Path:
        return self.out / self.name.with_name(f"{self.name.name}_{ending}")

    @property
    def labels_name(self) -> str:
        return f"{self.name.name.removesuffix('_eeg')}_events.tsv"

    @property
    def events_files(self) -> list[Path]:
        """For a BIDS file, also under the name and at the place where SzCORE's scorer looks."""
        paths = [self.file("events.tsv"), self.file("events.tsv").with_name(self.labels_name)]
        if len(self.name.parts) == 1 and (place := bids.place_in_tree(self.recording)):
            paths.append(self.out / place.with_name(self.labels_name))
        return list(dict.fromkeys(paths))

    def check(self) -> None:
        """An events file is somebody's labels, unless it is one that `detect` wrote beside its probabilities."""
        first = self.events_files[0]
        ours = first.read_bytes() if first.exists() and self.file("probabilities.csv").exists() else None
        for path in self.events_files:
            if path.is_symlink() or (path.exists() and (path.read_bytes() != ours or is_reviewed(ours or b""))):
                raise UserError(f"{path} exists and was not written by `detect`. Choose another --out.")


def write_events(path: Path, source: Source, found: Detections | None) -> None:
    events = list(zip(found.events, found.confidences, found.event_channels)) if found else []
    write_text(path, events_text(events, source.start_time, source.duration))


def write_detections(to: Destination, shown: Source, found: Detections, about_model: str) -> IndexRow:
    """`shown` has the channels to draw, and any marked seizures as its events."""
    columns = (found.times.round(3), found.probabilities.round(6), found.smoothed.round(6))
    write_text(
        to.file("probabilities.csv"),
        csv_text([("time", "probability", "smoothed"), *np.column_stack(columns).tolist()]),
    )
    for path in to.events_files:
        write_events(path, shown, found)
    title = f"{shown.name} (SIMULATED)" if shown.simulated else shown.name
    review = Review(
        title=title,
        notes=[about_model, DISCLAIMER],
        source=shown,
        times=found.times,
        smoothed=found.smoothed,
        allowed=found.allowed,
        threshold=found.threshold,
        events=found.events,
        confidences=found.confidences,
        save_as=to.labels_name,
    )
    write_review(to.file("review.html"), review)
    with atomic(to.file("detections.png")) as file:
        file.write(_picture(f"{title}. {about_model} Research software, not a medical device.", review))
    return IndexRow(
        name=to.name.as_posix(),
        page=to.file("review.html").relative_to(to.out).as_posix(),
        hours=shown.duration / 3600,
        events=len(found.events),
        highest=float(found.smoothed[found.allowed].max(initial=0)),
        marked=len(shown.events),
    )


def shown_source(opened: Opened, wanted: Sequence[str], marked: Sequence[Event]) -> Source:
    """The channels that the model ran on, and then the recording's other EEG channels."""
    used = {index for recipe in find_recipes(opened.eeg, wanted) for index, _ in recipe or ()}
    others = [label for index, label in enumerate(opened.eeg) if index not in used]
    with warnings.catch_warnings(action="ignore"):  # opening it to detect has warned already
        source = opened.source([*wanted, *others])
    return dataclasses.replace(source, events=tuple(marked))


def _picture(title: str, review: Review) -> bytes:
    """The timeline, under the seconds that led to the highest probability."""
    peak = review.times[np.argmax(review.smoothed * review.allowed)]
    start = max(0.0, min(peak, review.source.duration) - PAGE_SECONDS)
    return figures.detection(title, start, page_signal(review.source, start), review)
