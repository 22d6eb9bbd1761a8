"""The page on which a person reads a recording, judges its events, and saves them as labels."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from eegjax.data.events import Event
from eegjax.data.labels.szcore import events_text
from eegjax.data.recording import Source
from eegjax.files import to_json_types, write_text
from eegjax.reporting.review_signal import EegChoice, store_eeg
from eegjax.reporting.templates import render

_TIMELINE_POINTS = 4000
# These are the codes of SzCORE's events file.
SEIZURE_TYPES = {
    "sz_foc": "focal",
    "sz_foc_a": "focal, aware",
    "sz_foc_ia": "focal, impaired awareness",
    "sz_foc_f2b": "focal to bilateral tonic-clonic",
    "sz_gen": "generalised",
    "sz_gen_m_tonicClonic": "generalised tonic-clonic",
    "sz_gen_m_tonic": "generalised tonic",
    "sz_gen_m_clonic": "generalised clonic",
    "sz_gen_m_atonic": "generalised atonic",
    "sz_gen_m_spasms": "generalised spasms",
    "sz_gen_m": "generalised, other motor",
    "sz_gen_nm": "absence",
    "sz_uo": "unknown onset",
}


class Links(NamedTuple):
    """How a review page and its index find each other. Both are relative URLs."""

    to_index: str
    from_index: str


@dataclasses.dataclass(frozen=True, kw_only=True)
class Review:
    """Everything that the review page of one recording shows."""

    title: str
    model_note: str
    disclaimer: str
    warnings: Sequence[str] = ()
    source: Source  # has the channels to show, and any marked seizures as its events
    identity: str  # The browser keeps the verdicts under this, so it must not depend on the model or its settings.
    times: np.ndarray  # where each decision's window or frame ends
    smoothed: np.ndarray
    allowed: np.ndarray
    threshold: float
    events: Sequence[Event]
    confidences: Sequence[float]
    estimated_onsets: Sequence[float] = ()  # one for each event, or none
    event_channels: Sequence[Sequence[str]] = ()  # the channels to highlight for each event, or none
    save_as: str  # the name of the events file that `prepare` looks for
    links: Links | None = None

    @property
    def stamp(self) -> str:
        """Text that changes whenever there is something else to review."""
        subject = json.dumps(to_json_types([self.identity, self.events, self.source.events]))
        return hashlib.sha256(subject.encode()).hexdigest()[:12]


def write_review(path: Path, review: Review, choice: EegChoice) -> int:
    """Writes the page, and returns the bytes that its EEG takes. A long recording's goes into a folder beside it."""
    source = review.source
    events = [_detected_entry(review, index) for index in range(len(review.events))]
    marked = [{"onset": event.onset, "offset": event.offset, "type": event.label or ""} for event in source.events]
    spans = [(entry.get("estimatedOnset", entry["onset"]), entry["offset"]) for entry in [*events, *marked]]
    path.parent.mkdir(parents=True, exist_ok=True)
    eeg = store_eeg(path.with_name(f"{path.stem}_eeg"), source, spans, choice)
    columns, background = (
        line.split("\t") for line in events_text([], source.start_time, source.duration).splitlines()
    )
    content = {
        "identity": review.identity,
        "stamp": review.stamp,
        "duration": source.duration,
        "start": source.start_time,
        "timeline": _timeline(review),
        "threshold": review.threshold,
        "events": events,
        "marked": marked,
        "types": list(SEIZURE_TYPES.items()),
        "file": {"name": review.save_as, "columns": columns, "background": background},
        "page": review.links and review.links.from_index,
        "eeg": eeg.content,
    }
    write_text(path, render("review.html.jinja", review=review, content=to_json_types(content)))
    return eeg.bytes


def _detected_entry(review: Review, index: int) -> dict[str, Any]:
    event = review.events[index]
    return {
        "onset": event.onset,
        "offset": event.offset,
        "confidence": round(review.confidences[index], 4),
        "estimatedOnset": review.estimated_onsets[index] if review.estimated_onsets else event.onset,
        "channels": review.event_channels[index] if review.event_channels else [],
    }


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
