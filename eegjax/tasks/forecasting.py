"""Labels for seizure forecasting, which tells the time before a seizure from the time far from any."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eegjax.data.recording import Source
from eegjax.data.timeline import CLOCK_SLACK, Timeline, timelines
from eegjax.errors import UserError
from eegjax.tasks.intervals import touches

NO_SEIZURE = -1


class _Seizures(NamedTuple):
    """A timeline's seizures in seconds from one record's start, and how far the clock may misplace each."""

    onsets: np.ndarray
    offsets: np.ndarray
    holders: np.ndarray  # the place on the timeline of the record that holds each, or -1 if none holds it in full
    earlier: np.ndarray  # the seconds by which each may truly lie earlier
    later: np.ndarray


@dataclasses.dataclass(frozen=True, kw_only=True)
class Forecast:
    """The question of a forecast: will a seizure begin between `lead` and `lead + horizon` seconds from now?"""

    horizon: float = 1800.0
    lead: float = 300.0
    gap: float = 3600.0  # seconds around a seizure that are not interictal
    records: Sequence[Source] = ()  # all records, since a seizure in one file bears on the files around it

    def __post_init__(self) -> None:
        if not (self.horizon > 0 and self.lead >= 0 and self.gap >= 0):
            raise UserError("labels.horizon must be above 0, and labels.lead and labels.gap at least 0.")

    def timeline(self, record: Source) -> Timeline:
        """Returns the records that share a clock with `record`, each with its start in seconds on that clock."""
        return self._timelines.get(record.name) or timelines([record])[record.name]

    def seizures(self, record: Source) -> tuple[np.ndarray, np.ndarray]:
        """Returns the onsets and offsets of all seizures on the record's timeline, in seconds from its start.

        A seizure that goes on from one file into the next counts once.
        """
        marked = self._marked(record)
        onsets: list[float] = []
        offsets: list[float] = []
        last_holder = None
        for index in np.argsort(marked.onsets, kind="stable"):
            onset, offset, holder = marked.onsets[index], marked.offsets[index], marked.holders[index]
            if offsets and onset <= offsets[-1] + (CLOCK_SLACK if holder != last_holder else 0):
                offsets[-1] = max(offsets[-1], offset)
            else:
                onsets.append(onset)
                offsets.append(offset)
            last_holder = holder
        return np.array(onsets), np.array(offsets)

    def labels(self, record: Source, starts: np.ndarray, length: float) -> np.ndarray:
        """Returns "preictal", "interictal" or None for each window. A label that the clock leaves in doubt is None."""
        return self._labels(self._marked(record), starts, length)

    def is_in_doubt(self, record: Source, starts: np.ndarray, length: float) -> np.ndarray:
        """Returns whether each window lacks a label only because the starts of some records cannot be trusted."""
        marked = self._marked(record)
        trusted = marked._replace(earlier=np.zeros(len(marked.onsets)), later=np.zeros(len(marked.onsets)))
        return self._labels(trusted, starts, length) != self._labels(marked, starts, length)

    def coming_seizure(self, record: Source, starts: np.ndarray, length: float) -> np.ndarray:
        """Returns, for each window, the index in `seizures` of the seizure that it leads up to, or `NO_SEIZURE`."""
        onsets, _ = self.seizures(record)
        coming = np.full(len(starts), NO_SEIZURE)
        # The seizures are taken in reverse, so that the earliest one wins.
        for index, onset in reversed(list(enumerate(onsets))):
            in_horizon = (starts >= onset - self.lead - self.horizon) & (starts + length <= onset - self.lead)
            coming[in_horizon] = index
        coming[self.is_excluded(record, starts, length)] = NO_SEIZURE
        return coming

    def is_excluded(self, record: Source, starts: np.ndarray, length: float) -> np.ndarray:
        """Returns whether each window touches a seizure, the lead time before one, or the gap after one."""
        onsets, offsets = self.seizures(record)
        return touches(starts, length, onsets - self.lead, offsets + self.gap)

    @functools.cached_property
    def _timelines(self) -> dict[str, Timeline]:
        return timelines(self.records)

    def _marked(self, record: Source) -> _Seizures:
        """Places the seizures of a record's timeline.

        Where two records overlap, a start is wrong by at least that much. Either one of them is misplaced, or the clock
        was set back between them, which misplaces all later records too.
        """
        timeline = self.timeline(record)
        own = next(place for place, placed in enumerate(timeline) if placed.record.name == record.name)
        starts = np.array([placed.start for placed in timeline])
        ends = np.array([placed.end for placed in timeline])
        # These are the seconds by which each record would have to move to clear those before it, or those after it.
        forward = np.r_[0, np.maximum.accumulate(ends)[:-1] - starts[1:]]
        back = np.r_[ends[:-1] - starts[1:], 0]
        forward, back = (np.where(seconds > CLOCK_SLACK, seconds, 0) for seconds in (forward, back))
        set_back = np.cumsum(forward) - np.cumsum(forward)[own]
        is_other = np.arange(len(timeline)) != own
        later = is_other * np.maximum(np.maximum(forward, back[own]), set_back)
        earlier = is_other * np.maximum(np.maximum(back, forward[own]), -set_back)

        rows = [
            (start + event.onset, start + event.offset, holder, earlier[place], later[place])
            for place, (other, start) in enumerate(timeline)
            for events, holder in ((other.events, place), (other.outside_events, -1))
            for event in events
        ]
        onsets, offsets, *rest = np.reshape(rows, (-1, 5)).T
        return _Seizures(onsets - starts[own], offsets - starts[own], *rest)

    def _labels(self, seizures: _Seizures, starts: np.ndarray, length: float) -> np.ndarray:
        """Gives a window a label only if it has that label wherever the seizures truly lie."""
        first_onsets = seizures.onsets - seizures.earlier
        last_onsets = seizures.onsets + seizures.later
        free_again = seizures.offsets + seizures.later + self.gap
        names = np.full(len(starts), "interictal", object)
        names[touches(starts, length, first_onsets - max(self.gap, self.lead + self.horizon), free_again)] = None
        is_excluded = touches(starts, length, first_onsets - self.lead, free_again)
        for first, last in zip(first_onsets, last_onsets):
            in_horizon = (starts >= last - self.lead - self.horizon) & (starts + length <= first - self.lead)
            names[in_horizon & ~is_excluded] = "preictal"
        return names


def preictal(
    record: Source,
    starts: np.ndarray,
    length: float,
    horizon: float = Forecast.horizon,
    lead: float = Forecast.lead,
    gap: float = Forecast.gap,
    records: Sequence[Source] = (),
) -> np.ndarray:
    """Labels windows as "preictal" or "interictal", and leaves out the rest.

    A window is preictal if it lies within the `horizon` seconds that end `lead` seconds before an onset, and at least
    `gap` seconds after any earlier seizure. It is interictal if it lies before that stretch and at least `gap` seconds
    from every seizure. Where records overlap, a window is left out if its label depends on which start is wrong.
    """
    of_subject = [other for other in records if other.subject == record.subject] if record.subject else []
    return Forecast(horizon=horizon, lead=lead, gap=gap, records=of_subject).labels(record, starts, length)
