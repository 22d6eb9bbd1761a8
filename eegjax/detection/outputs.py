"""The three files that detecting writes for a recording: events, probabilities and a picture."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from eegjax.data import bids
from eegjax.data.events import Event
from eegjax.data.labels.szcore import events_text
from eegjax.data.recording import Source
from eegjax.detection.detector import Detector
from eegjax.detection.scanning import Detections, TooShortError
from eegjax.errors import UserError, warn
from eegjax.files import atomic, csv_text, write_text
from eegjax.reporting import figures

_OUTLINE_STEPS = 2000


def events_paths(recording: Path, out: Path, name: Path) -> list[Path]:
    """`<name>_events.tsv`, and for a BIDS file also the name and the place at which SzCORE's scorer looks."""
    paths = [_named(out / name, "events.tsv")]
    if name.name.endswith("_eeg"):
        short = f"{name.name.removesuffix('_eeg')}_events.tsv"
        paths.append(paths[0].with_name(short))
        if (place := bids.place_in_tree(recording)) and len(name.parts) == 1:
            paths.append(out / place.with_name(short))
    return paths


def check_destination(stem: Path, events: Sequence[Path]) -> None:
    """An events file is somebody's labels, unless it is the one that `detect` wrote beside its probabilities."""
    ours = events[0].read_bytes() if events[0].exists() and _named(stem, "probabilities.csv").exists() else None
    for path in events:
        if path.is_symlink() or (path.exists() and path.read_bytes() != ours):
            raise UserError(f"{path} exists and was not written by `detect`. Choose another --out.")


def write_events_alone(detector: Detector, source: Source, path: Path) -> Sequence[Event]:
    """SzCORE's contract: one recording in, one named file out, also for a recording too short to judge."""
    try:
        found = detector.scan(source)
        events = list(zip(found.events, found.confidences, found.event_channels))
    except TooShortError as error:
        warn(f"{error} It is written as background.")
        events = []
    write_text(path, events_text(events, source.start_time, source.duration))
    return [event for event, _, _ in events]


def write_detections(detector: Detector, source: Source, stem: Path, events_files: Sequence[Path]) -> Detections:
    outline = _Outline(source)
    found = detector.scan(dataclasses.replace(source, read=outline.read))
    columns = (found.times.round(3), found.probabilities.round(6), found.smoothed.round(6))
    rows = [("time", "probability", "smoothed"), *np.column_stack(columns).tolist()]
    write_text(_named(stem, "probabilities.csv"), csv_text(rows))
    events = list(zip(found.events, found.confidences, found.event_channels))
    for path in events_files:
        write_text(path, events_text(events, source.start_time, source.duration))
    simulated = " (SIMULATED)" if source.simulated else ""
    if detector.simulated:
        simulated += ", model trained on SIMULATED data"
    title = f"{source.name}{simulated}. Research software, not a medical device."
    with atomic(_named(stem, "detections.png")) as file:
        file.write(figures.detection(title, *outline.trace(), source.channels, found))
    return found


def _named(stem: Path, ending: str) -> Path:
    return stem.with_name(f"{stem.name}_{ending}")


class _Outline:
    """The lowest and highest sample of each short stretch, noted as the source is read."""

    def __init__(self, source: Source):
        self._source = source
        self._width = math.ceil(source.samples / _OUTLINE_STEPS)
        self._extremes = np.full((math.ceil(source.samples / self._width), 2, len(source.channels)), np.nan, np.float32)

    def read(self, start: int, stop: int) -> np.ndarray:
        chunk = self._source.read(start, stop)
        for step in range(start // self._width, (stop - 1) // self._width + 1):
            part = chunk[max(0, step * self._width - start) : (step + 1) * self._width - start]
            low, high = self._extremes[step]
            self._extremes[step] = np.fmin(low, part.min(0)), np.fmax(high, part.max(0))
        return chunk

    def trace(self) -> tuple[np.ndarray, np.ndarray]:
        times = np.arange(2 * len(self._extremes)) * self._width / 2 / self._source.fs
        return times, self._extremes.reshape(len(times), -1)
