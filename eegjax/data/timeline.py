"""A subject's timeline: the records that share a clock, and the seizures that lie in, across or between them."""

import collections
import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from eegjax.data.events import END_SLACK, Event, checked_events
from eegjax.data.recording import Source

CLOCK_SLACK = 1.0  # Headers give whole seconds, so consecutive files may seem to overlap or part by one.


class Placed(NamedTuple):
    """A record with its start in seconds on its timeline."""

    record: Source
    start: float

    @property
    def end(self) -> float:
        return self.start + self.record.duration


Timeline = list[Placed]


def timelines(records: Iterable[Source]) -> dict[str, Timeline]:
    """Returns the timeline of each record by its name, with the earliest record first.

    A record without a subject or a known start has a timeline of its own. So do records that all start at the same
    moment, since that is a date which was filled in.
    """
    result = {}
    on_clock = collections.defaultdict(list)
    for record in records:
        result[record.name] = [Placed(record, 0.0)]
        if record.subject is not None and (start := record.start) is not None:
            on_clock[record.subject, record.clock].append(Placed(record, start))
    for group in on_clock.values():
        group.sort(key=lambda placed: placed.start)
        if group[0].start != group[-1].start:
            timeline = [Placed(record, start - group[0].start) for record, start in group]
            result.update({record.name: timeline for record, _ in timeline})
    return result


def seen_from(record: Source, timeline: Timeline) -> Timeline:
    """Returns the other records of a timeline, with their starts in seconds from the start of `record`."""
    own_start = next(start for other, start in timeline if other.name == record.name)
    return [Placed(other, start - own_start) for other, start in timeline if other.name != record.name]


def neighbours(record: Source, timeline: Timeline) -> Timeline:
    """Does what `seen_from` does, without the records that overlap `record`. Their starts are in doubt."""
    others = seen_from(record, timeline)
    return [other for other in others if other.end <= CLOCK_SLACK or other.start >= record.duration - CLOCK_SLACK]


def lies_within(event: Event, record: Source) -> bool:
    return 0 <= event.onset < record.duration and event.offset <= record.duration + END_SLACK


def part_in(event: Event, placed: Placed) -> Event | None:
    """Returns the part of a seizure that a record holds, in seconds from that record's start."""
    onset, offset = max(event.onset, placed.start), min(event.offset, placed.end)
    return Event(onset - placed.start, offset - onset, event.label) if offset > onset else None


def with_seizures(
    stored: Sequence[Source], left_out: Sequence[Source], seizures: Mapping[str, Sequence[Event]]
) -> list[Source]:
    """Returns the `stored` records with their seizures.

    `seizures` are by the name of the record that their times count from. One that passes an edge of that record goes on
    in the next. One that no stored record holds in full is kept as an outside event of the nearest.
    """
    timeline_of = timelines([*stored, *left_out])
    events: dict[str, list[Event]] = {record.name: [] for record in stored}
    outside: dict[str, list[Event]] = {record.name: [] for record in stored}
    for record in [*stored, *left_out]:
        timeline = timeline_of[record.name]
        for event in seizures.get(record.name, ()):
            if record.name in events and lies_within(event, record):
                events[record.name].append(event)
                continue
            for placed in [Placed(record, 0.0), *neighbours(record, timeline)]:
                if placed.record.name in events and (part := part_in(event, placed)):
                    events[placed.record.name].append(part)
            holders = [
                each for each in [Placed(record, 0.0), *seen_from(record, timeline)] if each.record.name in events
            ]
            if nearest := min(holders, key=lambda placed: abs(placed.start), default=None):
                outside[nearest.record.name].append(Event(event.onset - nearest.start, event.duration))
    return [
        dataclasses.replace(
            record,
            events=checked_events(record.name, events[record.name], record.duration),
            outside_events=tuple(sorted(set(outside[record.name]))),
        )
        for record in stored
    ]
