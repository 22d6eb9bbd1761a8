"""Labels for seizure forecasting, which tells the time before a seizure from the time far from any."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from eegjax.data.recording import Source
from eegjax.errors import UserError
from eegjax.tasks.chronology import start_in_seconds
from eegjax.tasks.intervals import touches

NO_SEIZURE = -1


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

    def timeline(self, record: Source) -> list[tuple[Source, float]]:
        """Returns the records that share a clock with `record`, each with its start in seconds on that clock.

        These are the subject's dated records. A record without a subject or a date has a clock of its own, and so do
        records whose dates overlap, since those dates cannot be true.
        """
        if record.subject is None or start_in_seconds(record) is None:
            return [(record, 0.0)]
        starts = [(other, start_in_seconds(other)) for other in self.records if other.subject == record.subject]
        dated = sorted(((other, start) for other, start in starts if start is not None), key=lambda pair: pair[1])
        # Headers give whole seconds, so consecutive files may seem to overlap by one.
        overlap = any(
            start + other.duration > next_start + 1 for (other, start), (_, next_start) in itertools.pairwise(dated)
        )
        if overlap or not dated:
            return [(record, 0.0)]
        return [(other, start - dated[0][1]) for other, start in dated]

    def seizures(self, record: Source) -> tuple[np.ndarray, np.ndarray]:
        """Returns the onsets and offsets of all seizures on the record's timeline, in seconds from its start."""
        timeline = self.timeline(record)
        own_start = next(start for other, start in timeline if other.name == record.name)
        times = [(start + event.onset, start + event.offset) for other, start in timeline for event in other.events]
        onsets, offsets = np.reshape(times, (-1, 2)).T - own_start
        return onsets, offsets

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
    from every seizure.
    """
    forecast = Forecast(horizon=horizon, lead=lead, gap=gap, records=records)
    onsets, offsets = forecast.seizures(record)
    names = np.full(len(starts), "interictal", object)
    names[touches(starts, length, onsets - max(gap, lead + horizon), offsets + gap)] = None
    names[forecast.coming_seizure(record, starts, length) != NO_SEIZURE] = "preictal"
    return names
