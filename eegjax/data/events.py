"""A seizure in a recording."""

from collections.abc import Sequence
from typing import NamedTuple

from eegjax.errors import UserError

END_SLACK = 1.0  # seconds by which an event, rounded by whoever marked it, may overrun the recording


class Event(NamedTuple):
    """A seizure, in seconds from the start of its recording."""

    onset: float
    duration: float

    @property
    def offset(self) -> float:
        return self.onset + self.duration


def checked_events(name: str, events: Sequence[Sequence[float]], duration: float) -> tuple[Event, ...]:
    """`events` in order, with overlapping ones joined. Each must lie in the recording."""
    joined: list[Event] = []
    for event in sorted(Event(float(onset), float(length)) for onset, length in events):
        if not event.duration > 0:
            raise UserError(f"{name}: the seizure at {event.onset:g} s does not end after it starts.")
        if not (0 <= event.onset < duration and event.offset <= duration + END_SLACK):
            raise UserError(
                f"{name}: the seizure from {event.onset:g} to {event.offset:g} s lies outside the "
                f"recording, which lasts {duration:g} s. Times count in seconds from the start of the file."
            )
        if joined and event.onset <= joined[-1].offset:
            earlier = joined.pop()
            event = Event(earlier.onset, max(event.offset, earlier.offset) - earlier.onset)
        joined.append(Event(event.onset, min(event.duration, duration - event.onset)))
    return tuple(joined)
