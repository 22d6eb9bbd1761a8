"""A seizure in a recording."""

import collections
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from eegjax.errors import UserError

END_SLACK = 1.0  # Times are often rounded, so an event may end this many seconds after its recording.


class _Times(NamedTuple):
    onset: float
    duration: float


class Event(_Times):
    """A seizure, which is also the pair `(onset, duration)`.

    Two events are equal if their times are, unless both have a label and the labels differ.

    Args:
        onset: The start in seconds from the start of the recording.
        duration: The length in seconds.
        label: The type of the seizure, such as "focal", if it is known.

    Example:
        >>> event = Event(70, 40, label="focal")
        >>> onset, duration = event
        >>> event.offset, event.label
        (110, 'focal')
        >>> Event(70, 40) == (70, 40)
        True
    """

    _label: str | None = None

    def __new__(cls, onset: float, duration: float, label: str | None = None) -> "Event":
        event = super().__new__(cls, onset, duration)
        event._label = None if label is None else str(label).strip() or None
        return event

    def __init__(self, onset: float, duration: float, label: str | None = None):
        pass  # Type checkers take the signature from here.

    @property
    def label(self) -> str | None:
        """The type of the seizure, or None."""
        return self._label

    @property
    def offset(self) -> float:
        """The end in seconds from the start of the recording."""
        return self.onset + self.duration

    def _replace(self, **changes: Any) -> "Event":  # type: ignore[misc, override]
        return Event(**{"onset": self.onset, "duration": self.duration, "label": self.label, **changes})

    def __eq__(self, other: object) -> bool:
        other_label = other.label if isinstance(other, Event) else None
        if self.label and other_label and self.label != other_label:
            return False
        return super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return super().__hash__()

    def __repr__(self) -> str:
        label = f", label={self.label!r}" if self.label else ""
        return f"Event(onset={self.onset!r}, duration={self.duration!r}{label})"


def checked_events(name: str, events: Iterable[Event], duration: float) -> tuple[Event, ...]:
    """Checks that events lie in a recording of `duration` seconds, sorts them, and merges those that overlap."""
    events = sorted(Event(float(event.onset), float(event.duration), event.label) for event in events)
    for event in events:
        if not event.duration > 0:
            raise UserError(f"{name}: the seizure at {event.onset:g} s does not end after it starts.")
        if not (0 <= event.onset < duration and event.offset <= duration + END_SLACK):
            raise UserError(
                f"{name}: the seizure from {event.onset:g} to {event.offset:g} s lies outside the "
                f"recording, which lasts {duration:g} s. Times count in seconds from the start of the file."
            )
    return tuple(event._replace(duration=min(event.duration, duration - event.onset)) for event in merged(events))


def merged(events: Iterable[Event]) -> list[Event]:
    """Sorts events, and joins those that overlap or touch. Each gets the label that lasts longest in it."""
    return [_joined(group) for group in _overlapping(events)]


def mixed_type_notes(name: str, events: Iterable[Event]) -> list[str]:
    """Names the seizures that have several types, of which `merged` keeps one."""
    notes = []
    for group in _overlapping(events):
        labels = dict.fromkeys(event.label for event in group if event.label)
        if len(labels) > 1:
            notes.append(
                f"{name}: the seizure at {group[0].onset:g} s has the types {', '.join(labels)}. "
                f"All of it is given {_joined(group).label}, which lasts longest."
            )
    return notes


def _overlapping(events: Iterable[Event]) -> list[list[Event]]:
    groups: list[list[Event]] = []
    end = -math.inf
    for event in sorted(events):
        if event.onset > end:
            groups.append([])
        groups[-1].append(event)
        end = max(end, event.offset)
    return groups


def _joined(events: Sequence[Event]) -> Event:
    if len(events) == 1:
        return events[0]
    # Rows for several channels may repeat a stretch, which must count once.
    seconds: dict[str | None, float] = collections.defaultdict(float)
    counted_until: dict[str, float] = {}
    for event in events:
        if event.label:
            first = max(event.onset, counted_until.get(event.label, -math.inf))
            counted_until[event.label] = max(first, event.offset)
            seconds[event.label] += counted_until[event.label] - first
    onset = events[0].onset
    return Event(
        onset, max(event.offset for event in events) - onset, max(seconds, key=seconds.__getitem__, default=None)
    )
