"""From smoothed probabilities to alarms and events. A stream and a whole recording go the same way."""

import math
from typing import NamedTuple

import numpy as np

from eegjax.data.events import Event

_SHORTEST_EVENT = 1.0


class AlarmRules(NamedTuple):
    threshold: float
    hysteresis: float = 0.0  # an alarm holds down to this share below the threshold
    least_duration: float = 0.0  # seconds at the threshold before an alarm rises
    merge: float = 0.0  # seconds within which an alarm that rises again goes on with the same event


class Alarm:
    """Follows the decisions of one unbroken stretch, which come every `hop` seconds."""

    def __init__(self, rules: AlarmRules, hop: float):
        self._rules, self._hop = rules, hop
        self._high_so_far = 0
        self._on = False
        self._off_so_far = math.inf

    def follow(self, smoothed: np.ndarray, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether the alarm is on at each decision, and whether an event begins there. Only where `allowed`."""
        if not len(smoothed):
            return np.zeros(0, bool), np.zeros(0, bool)
        rules, places = self._rules, np.arange(len(smoothed))
        high = allowed & (smoothed >= rules.threshold)
        holding = allowed & (smoothed >= rules.threshold * (1 - rules.hysteresis))
        high_for = places - _latest(~high, -1 - self._high_so_far)
        rises = high & ((high_for - 1) * self._hop >= rules.least_duration - 1e-9)
        on = holding & (_latest(rises, -1 if self._on else -2) > _latest(~holding, -2))
        off_for = places - _latest(on, -1 - self._off_so_far)
        off_before = np.r_[self._off_so_far, off_for[:-1]]
        self._high_so_far, self._on, self._off_so_far = int(high_for[-1]), bool(on[-1]), off_for[-1]
        return on, on & (off_before * self._hop > rules.merge)


class Span(NamedTuple):
    """An event, and the decisions `first` to `stop` that make it up."""

    event: Event
    first: int
    stop: int


def spans_of(times: np.ndarray, on: np.ndarray, begins: np.ndarray, start: float, end: float) -> list[Span]:
    """The events of a stretch from `start` to `end` seconds: each from the rise of its alarm to the last fall."""
    firsts, spans = np.flatnonzero(begins), []
    last_on = _latest(on, -1).astype(int)
    for first, following in zip(firsts, np.r_[firsts[1:], len(times)]):
        stop = last_on[following - 1] + 1
        # An alarm in the last second is drawn back to that second, so that it has a length.
        onset = float(max(start, min(times[first], end - _SHORTEST_EVENT)))
        offset = float(min(times[stop], end)) if stop < len(times) else end
        spans.append(Span(Event(onset, offset - onset), int(first), int(stop)))
    return spans


def _latest(flags: np.ndarray, before: float) -> np.ndarray:
    """For each place, the last one up to it that is flagged, or `before`."""
    return np.maximum.accumulate(np.where(flags, np.arange(len(flags)), before))
