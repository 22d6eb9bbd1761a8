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
from eegjax.files import plain, write_text
from eegjax.reporting.templates import render

PAGE_SECONDS = 10
_MOST_SIGNAL_BYTES = 13 * 2**20  # a third more in the page
_RATES = (256.0, 128.0)  # the higher one if all pages fit at it
_CONTEXT_PAGES = 2  # before and after an event
_TIMELINE_POINTS = 4000
_DRIFT_HZ = 0.5
_SETTLING_SECONDS = 3


@dataclasses.dataclass(frozen=True, kw_only=True)
class Review:
    title: str
    notes: Sequence[str]
    source: Source  # with the channels to show, and any marked seizures as its events
    times: np.ndarray
    smoothed: np.ndarray
    allowed: np.ndarray
    threshold: float
    events: Sequence[Event]
    confidences: Sequence[float]
    save_as: str  # the name of the events file that `prepare` looks for


class IndexRow(NamedTuple):
    name: str
    page: str  # below the index's folder
    hours: float
    events: int
    highest: float
    marked: int


def write_review(path: Path, review: Review) -> None:
    source = review.source
    ranked = sorted(zip(review.events, review.confidences), key=lambda pair: -pair[1])
    shown, pages = _pages(source, [*(event for event, _ in ranked), *source.events])
    content = {
        "duration": source.duration,
        "start": source.start_time,
        "channels": source.channels,
        "fs": shown.fs,
        "pageSeconds": PAGE_SECONDS,
        "pages": {number: _encoded(page_signal(shown, number * PAGE_SECONDS)) for number in pages},
        "timeline": _timeline(review),
        "threshold": review.threshold,
        "events": [
            {"onset": round(e.onset, 2), "offset": round(e.offset, 2), "confidence": round(c, 4)} for e, c in ranked
        ],
        "marked": [{"onset": event.onset, "offset": event.offset} for event in source.events],
        "saveAs": review.save_as,
    }
    write_text(path, render("review.html.jinja", title=review.title, notes=review.notes, content=plain(content)))


def write_index(folder: Path, rows: Sequence[IndexRow], notes: Sequence[str]) -> Path:
    """Keeps the rows of earlier commands whose pages are still there."""
    listing = folder / ".index.json"
    earlier = [IndexRow(*row) for row in json.loads(listing.read_text(encoding="utf-8"))] if listing.is_file() else []
    by_page = {row.page: row for row in [*earlier, *rows] if (folder / row.page).is_file()}
    ordered = sorted(by_page.values(), key=lambda row: (-row.highest if row.events else 0, row.name))
    write_text(listing, json.dumps(plain(ordered)))
    links = [urllib.parse.quote(f"./{row.page}", errors="surrogateescape") for row in ordered]
    write_text(folder / "index.html", render("index.html.jinja", rows=list(zip(ordered, links)), notes=notes))
    return folder / "index.html"


def page_signal(source: Source, start: float, seconds: float = PAGE_SECONDS) -> np.ndarray:
    """A stretch as it is shown: without offset and drift, and zero in gaps."""
    from scipy.signal import butter, sosfiltfilt

    first, stop = round(start * source.fs), min(round((start + seconds) * source.fs), source.samples)
    page = np.zeros((max(stop - first, 0), len(source.channels)), np.float32)
    margin, sections = (
        round(_SETTLING_SECONDS * source.fs),
        butter(2, min(_DRIFT_HZ, source.fs / 4), "highpass", fs=source.fs, output="sos"),
    )
    for low, high in source.stretches():
        if max(low, first) < min(high, stop):
            around = max(low, first - margin)
            signal = np.nan_to_num(source.read(around, min(high, stop + margin)))
            level = sosfiltfilt(
                sections, signal - signal[0], axis=0, padtype="even", padlen=min(margin, len(signal) - 1)
            )
            inside = slice(max(low, first), min(high, stop))
            page[inside.start - first : inside.stop - first] = level[inside.start - around : inside.stop - around]
    return page


def _pages(source: Source, events: Sequence[Event]) -> tuple[Source, list[int]]:
    """The source at the rate that is shown, and as many of its pages as fit, the most needed first."""
    last = math.ceil(source.duration / PAGE_SECONDS) - 1
    wanted = [number for number in dict.fromkeys(_by_need(events)) if 0 <= number <= last]
    for rate in (min(source.fs, each) for each in _RATES):
        # Each channel has a byte a sample, and its scale as text.
        fitting = int(_MOST_SIGNAL_BYTES / (len(source.channels) * (rate * PAGE_SECONDS + 8)))
        if len(wanted) <= fitting:
            break
    return source.converted(fs=rate), sorted(wanted[:fitting])


def _by_need(events: Sequence[Event]) -> Iterator[int]:
    """Each event's onset; then the page before that, and its end; then the rest, from the edges inwards."""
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


def _encoded(signal: np.ndarray) -> dict[str, Any]:
    scales = np.maximum(np.abs(signal).max(0, initial=0), 1e-6) / 127
    samples = np.round(signal / scales).astype(np.int8).T.tobytes()
    return {"scales": [float(f"{scale:.4g}") for scale in scales], "samples": base64.b64encode(samples).decode()}


def _timeline(review: Review) -> dict[str, Any]:
    """The highest probability in each short stretch, in thousandths; −1 where no alarm was possible."""
    step = max(
        review.source.duration / _TIMELINE_POINTS,
        float(np.median(np.diff(review.times))) if len(review.times) > 1 else 1.0,
    )
    peaks = np.full(math.ceil(review.source.duration / step), -1)
    places = np.clip(np.ceil(review.times[review.allowed] / step - 1e-6).astype(int) - 1, 0, len(peaks) - 1)
    np.maximum.at(peaks, places, np.round(1000 * review.smoothed[review.allowed]).astype(int))
    return {"step": step, "peaks": peaks}
