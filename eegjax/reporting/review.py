"""The page on which a person reviews a recording's events, and the index of several."""

import base64
import dataclasses
import json
import math
import urllib.parse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eegjax.data.events import Event
from eegjax.data.recording import Source
from eegjax.files import to_json_types, write_text
from eegjax.reporting.templates import render

PAGE_SECONDS = 10
_MAX_SIGNAL_BYTES = 13 * 2**20  # Base64 makes this a third larger in the page.
_RATES = (256.0, 128.0)  # The higher rate is used if all pages fit at it.
_CONTEXT_PAGES = 2  # before and after an event
_TIMELINE_POINTS = 4000
_DRIFT_HZ = 0.5
_SETTLING_SECONDS = 3


@dataclasses.dataclass(frozen=True, kw_only=True)
class Review:
    """Everything that the review page of one recording shows."""

    title: str
    notes: Sequence[str]
    source: Source  # has the channels to show, and any marked seizures as its events
    times: np.ndarray
    smoothed: np.ndarray
    allowed: np.ndarray
    threshold: float
    events: Sequence[Event]
    confidences: Sequence[float]
    estimated_onsets: Sequence[float] = ()  # one for each event, or none
    event_channels: Sequence[Sequence[str]] = ()  # the channels to highlight for each event, or none
    save_as: str  # the name of the events file that `prepare` looks for


class IndexRow(NamedTuple):
    name: str
    page: str  # relative to the folder of the index
    hours: float
    events: int
    highest: float
    marked: int


def write_review(path: Path, review: Review) -> None:
    source = review.source
    order = sorted(range(len(review.events)), key=lambda index: -review.confidences[index])
    events = [_event_entry(review, index) for index in order]
    from_estimated_onset = [
        Event(entry["estimatedOnset"], entry["offset"] - entry["estimatedOnset"]) for entry in events
    ]
    shown, pages = _pages(source, [*(review.events[index] for index in order), *source.events, *from_estimated_onset])
    content = {
        "duration": source.duration,
        "start": source.start_time,
        "channels": source.channels,
        "fs": shown.fs,
        "pageSeconds": PAGE_SECONDS,
        "pages": {number: _encode(page_signal(shown, number * PAGE_SECONDS)) for number in pages},
        "timeline": _timeline(review),
        "threshold": review.threshold,
        "events": events,
        "marked": [{"onset": event.onset, "offset": event.offset} for event in source.events],
        "saveAs": review.save_as,
    }
    write_text(
        path, render("review.html.jinja", title=review.title, notes=review.notes, content=to_json_types(content))
    )


def write_index(folder: Path, rows: Sequence[IndexRow], notes: Sequence[str]) -> Path:
    """Writes index.html. It keeps the rows from earlier commands whose pages still exist."""
    listing = folder / ".index.json"
    earlier = [IndexRow(*row) for row in json.loads(listing.read_text(encoding="utf-8"))] if listing.is_file() else []
    by_page = {row.page: row for row in [*earlier, *rows] if (folder / row.page).is_file()}
    ordered = sorted(by_page.values(), key=lambda row: (-row.highest if row.events else 0, row.name))
    write_text(listing, json.dumps(to_json_types(ordered)))
    links = [urllib.parse.quote(f"./{row.page}", errors="surrogateescape") for row in ordered]
    write_text(folder / "index.html", render("index.html.jinja", rows=list(zip(ordered, links)), notes=notes))
    return folder / "index.html"


def page_signal(source: Source, start: float, seconds: float = PAGE_SECONDS) -> np.ndarray:
    """Returns a stretch of signal as it is shown: high-pass filtered against drift, and zero in gaps."""
    first = round(start * source.fs)
    stop = min(round((start + seconds) * source.fs), source.samples)
    page = np.zeros((max(stop - first, 0), len(source.channels)), np.float32)
    margin = round(_SETTLING_SECONDS * source.fs)
    for stretch_start, stretch_stop in source.stretches():
        shown_start = max(stretch_start, first)
        shown_stop = min(stretch_stop, stop)
        if shown_start >= shown_stop:
            continue
        read_start = max(stretch_start, first - margin)
        signal = np.nan_to_num(source.read(read_start, min(stretch_stop, stop + margin)))
        filtered = _without_drift(signal, source.fs)
        page[shown_start - first : shown_stop - first] = filtered[shown_start - read_start : shown_stop - read_start]
    return page


def _without_drift(signal: np.ndarray, fs: float) -> np.ndarray:
    """Filters `(time, channel)` as a second-order Butterworth high-pass does when it is run forwards and backwards."""
    from scipy import fft

    # The cosine transform mirrors the signal at its ends, so that they do not ring.
    frequencies = np.arange(len(signal)) * fs / (2 * len(signal))
    gains = frequencies**4 / (frequencies**4 + min(_DRIFT_HZ, fs / 4) ** 4)
    return fft.idct(fft.dct(signal - signal[0], axis=0) * gains[:, None], axis=0)


def _event_entry(review: Review, index: int) -> dict[str, Any]:
    event = review.events[index]
    return {
        "onset": round(event.onset, 2),
        "offset": round(event.offset, 2),
        "confidence": round(review.confidences[index], 4),
        "estimatedOnset": round(review.estimated_onsets[index] if review.estimated_onsets else event.onset, 2),
        "channels": review.event_channels[index] if review.event_channels else [],
    }


def _pages(source: Source, events: Sequence[Event]) -> tuple[Source, list[int]]:
    """Returns the recording at the rate to show, and the numbers of as many pages as fit in the file."""
    last = math.ceil(source.duration / PAGE_SECONDS) - 1
    wanted = [number for number in dict.fromkeys(_pages_by_priority(events)) if 0 <= number <= last]
    for rate in (min(source.fs, each) for each in _RATES):
        # Each channel takes one byte for each sample, and a few for its scale.
        fitting = int(_MAX_SIGNAL_BYTES / (len(source.channels) * (rate * PAGE_SECONDS + 8)))
        if len(wanted) <= fitting:
            break
    return source.converted(fs=rate), sorted(wanted[:fitting])


def _pages_by_priority(events: Sequence[Event]) -> Iterator[int]:
    """Yields page numbers: first each event's onset, then the page before it and its end, then the rest."""
    spans = [(int(event.onset // PAGE_SECONDS), int(event.offset // PAGE_SECONDS)) for event in events]
    yield from (first for first, _ in spans)
    yield from (number for first, last in spans for number in (first - 1, last))
    for step in range(1, max((last - first for first, last in spans), default=0) + _CONTEXT_PAGES + 1):
        spans = [(first, last) for first, last in spans if step <= max(_CONTEXT_PAGES, last - first)]
        for first, last in spans:
            if step <= _CONTEXT_PAGES:
                # An alarm rises some seconds after its seizure does, so more is needed before than after.
                yield from (first - step - 1, last + step)
            yield min(first + step, last)


def _encode(signal: np.ndarray) -> dict[str, Any]:
    """Packs a page's signal as one byte for each sample, with a scale for each channel."""
    scales = np.maximum(np.abs(signal).max(0, initial=0), 1e-6) / 127
    samples = np.round(signal / scales).astype(np.int8).T.tobytes()
    return {"scales": [float(f"{scale:.4g}") for scale in scales], "samples": base64.b64encode(samples).decode()}


def _timeline(review: Review) -> dict[str, Any]:
    """Returns the highest probability in each short stretch, in thousandths, or -1 where no alarm was possible."""
    step = max(
        review.source.duration / _TIMELINE_POINTS,
        float(np.median(np.diff(review.times))) if len(review.times) > 1 else 1.0,
    )
    peaks = np.full(math.ceil(review.source.duration / step), -1)
    places = np.clip(np.ceil(review.times[review.allowed] / step - 1e-6).astype(int) - 1, 0, len(peaks) - 1)
    np.maximum.at(peaks, places, np.round(1000 * review.smoothed[review.allowed]).astype(int))
    return {"step": step, "peaks": peaks}
