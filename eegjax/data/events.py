"""A seizure in a recording."""

import collections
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
    groups: list[list[Event]] = []
    for event in sorted(Event(float(event.onset), float(event.duration), event.label) for event in events):
        if not event.duration > 0:
            raise UserError(f"{name}: the seizure at {event.onset:g} s does not end after it starts.")
        if not (0 <= event.onset < duration and event.offset <= duration + END_SLACK):
            raise UserError(
                f"{name}: the seizure from {event.onset:g} to {event.offset:g} s lies outside the "
                f"recording, which lasts {duration:g} s. Times count in seconds from the start of the file."
            )
        if groups and event.onset <= max(other.offset for other in groups[-1]):
            groups[-1].append(event)
        else:
            groups.append([event])
    return tuple(_merge(group, duration) for group in groups)


def main_label(events: Sequence[Event]) -> str | None:
    """Returns the label that lasts longest in all, among events that make up one seizure."""
    seconds: dict[str, float] = collections.defaultdict(float)
    for event in events:
        if event.label:
            seconds[event.label] += event.duration
    return max(seconds, key=seconds.__getitem__, default=None)


def _merge(events: Sequence[Event], recording_duration: float) -> Event:
    onset = events[0].onset
    duration = events[0].duration if len(events) == 1 else max(event.offset for event in events) - onset
    return Event(onset, min(duration, recording_duration - onset), main_label(events))
