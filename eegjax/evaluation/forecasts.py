"""The usual scores of a seizure forecaster, beside those of its own alarms shifted in time.

An alarm at time t forecasts that a seizure will begin between `t + lead` and `t + lead + horizon`. It starts a warning
that lasts for `horizon` seconds, during which no new forecast is made (Winterhalder et al. 2003).
"""

import collections
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from eegjax.data.recording import Source
from eegjax.tasks.forecasting import Forecast

_SHIFTS = 999


class Alarms(NamedTuple):
    """The decisions on one test recording."""

    record: Source
    times: np.ndarray  # the seconds at which a decision was made
    is_on: np.ndarray  # whether the alarm was on at each


class _Counts(NamedTuple):
    seizures: int
    forecast: int
    false_forecasts: int
    seconds: float
    seconds_not_due: float  # Only in this time can a forecast be false.
    seconds_in_warning: float
    by_chance: np.ndarray  # the seizures that each shifted copy of the alarms forecasts


class _Timeline(NamedTuple):
    """The scored decisions and the seizures on one clock, in order of time."""

    times: np.ndarray
    is_on: np.ndarray
    onsets: np.ndarray


def forecast_scores(forecast: Forecast, recordings: Sequence[Alarms], hop: float) -> dict[str, Any]:
    """Returns the scores of all recordings pooled, and of each subject. `hop` is the time between decisions."""
    on_one_clock = collections.defaultdict(list)
    for alarms in recordings:
        first_record, _ = forecast.timeline(alarms.record)[0]
        on_one_clock[first_record.name].append(alarms)
    timelines = collections.defaultdict(list)
    for members in on_one_clock.values():
        timelines[members[0].record.subject or "all"].append(_timeline(forecast, members))
    random = np.random.default_rng(0)
    counts = {subject: _count(forecast, timelines[subject], hop, random) for subject in sorted(timelines)}
    return {
        "horizon": forecast.horizon,
        "lead": forecast.lead,
        "pooled": _scores(_Counts._make(map(sum, zip(*counts.values())))),
        "subjects": {subject: _scores(own) for subject, own in counts.items()},
    }


def _timeline(forecast: Forecast, members: Sequence[Alarms]) -> _Timeline:
    """Joins recordings that share a clock. Decisions in a seizure, its lead time or the gap after it are not scored."""
    clock = members[0].record
    start_of = {record.name: start for record, start in forecast.timeline(clock)}
    times = np.concatenate([alarms.times + start_of[alarms.record.name] - start_of[clock.name] for alarms in members])
    is_on = np.concatenate([alarms.is_on for alarms in members])
    in_doubt = np.concatenate([forecast.is_in_doubt(alarms.record, alarms.times, length=0) for alarms in members])
    is_scored = ~forecast.is_excluded(clock, times, length=0) & ~in_doubt
    order = np.argsort(times[is_scored])
    onsets, _ = forecast.seizures(clock)
    return _Timeline(times[is_scored][order], is_on[is_scored][order], np.sort(onsets))


def _count(forecast: Forecast, timelines: Sequence[_Timeline], hop: float, random: np.random.Generator) -> _Counts:
    """Counts one subject's forecasts. A seizure counts only if a scored decision could have forecast it."""
    # The timelines are laid end to end, so far apart that no forecast reaches from one into the next.
    reach = forecast.lead + forecast.horizon
    spans = [np.abs(np.r_[each.times, each.onsets]).max(initial=0) + reach for each in timelines]
    origins = 2 * np.cumsum(spans) - spans
    times = np.concatenate([each.times + origin for each, origin in zip(timelines, origins)])
    onsets = np.concatenate([each.onsets + origin for each, origin in zip(timelines, origins)])
    is_on = np.concatenate([each.is_on for each in timelines])
    after_warning = np.searchsorted(times, times + forecast.horizon - 1e-6)

    def issued(alarms: np.ndarray) -> np.ndarray:
        """Returns those of the sorted decisions in `alarms` that begin a warning."""
        found: list[int] = []
        position = 0
        while position < len(alarms):
            found.append(alarms[position])
            position = max(position + 1, alarms.searchsorted(after_warning[found[-1]]))
        return np.array(found, int)

    def seizures_forecast(decisions: np.ndarray) -> int:
        return int(_any_between(times[decisions], onsets - reach, onsets - forecast.lead).sum())

    is_due = _any_between(onsets, times + forecast.lead, times + reach)
    alarms = np.flatnonzero(is_on)
    warnings = issued(alarms)
    shifted = _shifted(alarms, np.array([len(each.times) for each in timelines]), random)
    return _Counts(
        seizures=seizures_forecast(np.arange(len(times))),
        forecast=seizures_forecast(warnings),
        false_forecasts=int(np.sum(~is_due[warnings])),
        seconds=hop * len(times),
        seconds_not_due=hop * np.sum(~is_due),
        seconds_in_warning=hop * np.sum(after_warning[warnings] - warnings),
        by_chance=np.array([seizures_forecast(issued(copy)) for copy in shifted]),
    )


def _shifted(alarms: np.ndarray, lengths: np.ndarray, random: np.random.Generator) -> Iterator[np.ndarray]:
    """Yields copies of a subject's alarms that know nothing of the seizures, but keep their number and their runs.

    Each timeline's alarms are rotated within it. The timelines are then shuffled, and rotated together.
    """
    firsts = np.cumsum(lengths) - lengths
    timeline = np.searchsorted(firsts, alarms, side="right") - 1
    for _ in range(_SHIFTS):
        order = random.permutation(len(lengths))
        new_firsts = np.empty_like(firsts)
        new_firsts[order] = np.cumsum(lengths[order]) - lengths[order]
        turns = random.integers(2**31, size=len(lengths) + 1)
        within = (alarms + turns[timeline]) % lengths[timeline]
        # A stable sort is quick on values that are mostly in order already.
        yield np.sort((new_firsts[timeline] + within + turns[-1]) % max(1, lengths.sum()), kind="stable")


def _any_between(values: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
    """Returns whether any of the sorted `values` lies in each range, ends included."""
    return np.searchsorted(values, highs + 1e-6, side="right") > np.searchsorted(values, lows - 1e-6)


def _scores(counts: _Counts) -> dict[str, Any]:
    def ratio(part: float, whole: float) -> float:
        return part / whole if whole else np.nan

    return {
        "seizures": counts.seizures,
        "forecast": counts.forecast,
        "sensitivity": 100 * ratio(counts.forecast, counts.seizures),
        "false_forecasts": counts.false_forecasts,
        "false_forecasts_per_hour": 3600 * ratio(counts.false_forecasts, counts.seconds_not_due),
        "time_in_warning": 100 * ratio(counts.seconds_in_warning, counts.seconds),
        "random_sensitivity": 100 * ratio(counts.by_chance.mean(), counts.seizures),
        "p_value": (1 + np.sum(counts.by_chance >= counts.forecast)) / (1 + _SHIFTS),
        "hours": counts.seconds / 3600,
    }
