"""From smoothed probabilities to alarms, and from alarms to events. Streams and whole recordings share this code."""

import math
from typing import NamedTuple

import numpy as np

from eegjax.data.events import Event
from eegjax.data.recording import Source

_MIN_EVENT_SECONDS = 1.0


class AlarmRules(NamedTuple):
    """When an alarm rises and falls."""

    threshold: float
    hysteresis: float = 0.0  # An alarm stays on until the probability falls this fraction below the threshold.
    least_duration: float = 0.0  # seconds at or above the threshold before an alarm rises
    merge: float = 0.0  # An alarm that rises again within this many seconds continues the same event.


class Alarm:
    """The state of an alarm over one stretch without gaps, in which a decision comes every `hop` seconds."""

    def __init__(self, rules: AlarmRules, hop: float):
        self._rules = rules
        self._hop = hop
        self._decisions_above = 0  # the number of latest decisions at or above the threshold
        self._is_on = False
        self._decisions_off = math.inf  # the number of decisions since the alarm was last on

    def follow(self, smoothed: np.ndarray, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Takes the next decisions. Returns whether the alarm is on at each, and whether an event begins there."""
        if not len(smoothed):
            return np.zeros(0, bool), np.zeros(0, bool)
        rules = self._rules
        indices = np.arange(len(smoothed))
        is_above = allowed & (smoothed >= rules.threshold)
        may_stay_on = allowed & (smoothed >= rules.threshold * (1 - rules.hysteresis))

        decisions_above = indices - _last_true(~is_above, default=-1 - self._decisions_above)
        rises = is_above & ((decisions_above - 1) * self._hop >= rules.least_duration - 1e-9)
        last_rise = _last_true(rises, default=-1 if self._is_on else -2)
        last_fall = _last_true(~may_stay_on, default=-2)
        is_on = may_stay_on & (last_rise > last_fall)

        decisions_off = indices - _last_true(is_on, default=-1 - self._decisions_off)
        seconds_off_before = np.r_[self._decisions_off, decisions_off[:-1]] * self._hop
        self._decisions_above = int(decisions_above[-1])
        self._is_on = bool(is_on[-1])
        self._decisions_off = decisions_off[-1]
        return is_on, is_on & (seconds_off_before > rules.merge)


class Span(NamedTuple):
    """An event, and the range of decisions from `first` up to `stop` that make it up."""

    event: Event
    first: int
    stop: int


class Trace(NamedTuple):
    """A detector's decisions on one recording. Its events under any alarm rules follow from these."""

    times: np.ndarray
    smoothed: np.ndarray
    allowed: np.ndarray  # whether an alarm was possible

    def spans(self, record: Source, rules: AlarmRules, hop: float) -> list[Span]:
        """Returns the events. The alarm starts afresh after each gap in the record, so no event spans one."""
        spans = []
        stretches = np.array(record.stretches()) / record.fs
        # A window's end may lie a fraction of a sample past its stretch, so the next stretch's start divides them.
        firsts = np.searchsorted(self.times, stretches[:, 0] - 1e-9)
        for (start, stop), first, last in zip(stretches, firsts, [*firsts[1:], len(self.times)]):
            is_on, begins = Alarm(rules, hop).follow(self.smoothed[first:last], self.allowed[first:last])
            found = spans_of(self.times[first:last], is_on, begins, float(start), float(stop))
            spans += [Span(span.event, span.first + first, span.stop + first) for span in found]
        return spans


def spans_of(times: np.ndarray, is_on: np.ndarray, begins: np.ndarray, start: float, end: float) -> list[Span]:
    """Returns the events of a stretch from `start` to `end` seconds.

    Each runs from its alarm's rise to its last fall.
    """
    firsts = np.flatnonzero(begins)
    last_on = _last_true(is_on, default=-1).astype(int)
    spans = []
    for first, next_first in zip(firsts, np.r_[firsts[1:], len(times)]):
        stop = last_on[next_first - 1] + 1
        # An alarm in the last second is moved back to the start of that second, so that its event has a length.
        onset = float(max(start, min(times[first], end - _MIN_EVENT_SECONDS)))
        offset = float(min(times[stop], end)) if stop < len(times) else end
        spans.append(Span(Event(onset, offset - onset), int(first), int(stop)))
    return spans


def _last_true(flags: np.ndarray, default: float) -> np.ndarray:
    """Returns, for each index, the last index up to it at which `flags` is true, or `default` if there is none."""
    return np.maximum.accumulate(np.where(flags, np.arange(len(flags)), default))
