"""The usual scores of a seizure forecaster, beside those of a forecaster that warns at random.

An alarm at time t forecasts that a seizure will begin between `t + lead` and `t + lead + horizon`. It starts a warning
that lasts for `horizon` seconds, during which no new forecast is made (Winterhalder et al. 2003).
"""

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from eegjax.data.recording import Source
from eegjax.tasks.forecasting import Forecast


class Alarms(NamedTuple):
    """The decisions on one test recording."""

    record: Source
    times: np.ndarray  # the seconds at which a decision was made
    is_on: np.ndarray  # whether the alarm was on at each


class ForecastCounts(NamedTuple):
    seizures: int = 0
    forecast: int = 0
    false_forecasts: int = 0
    seconds: float = 0.0
    seconds_in_warning: float = 0.0


def forecast_scores(forecast: Forecast, recordings: Sequence[Alarms], hop: float) -> dict[str, Any]:
    """Returns the scores of all recordings pooled, and of each subject. `hop` is the time between decisions."""
    timelines = collections.defaultdict(list)
    for alarms in recordings:
        first_record, _ = forecast.timeline(alarms.record)[0]
        timelines[first_record.name].append(alarms)
    by_subject = collections.defaultdict(list)
    for timeline in timelines.values():
        by_subject[timeline[0].record.subject or "all"].append(count_forecasts(forecast, timeline, hop))
    return {
        "horizon": forecast.horizon,
        "lead": forecast.lead,
        "pooled": _scores([counts for all_counts in by_subject.values() for counts in all_counts]),
        "subjects": {subject: _scores(by_subject[subject]) for subject in sorted(by_subject)},
    }


def count_forecasts(forecast: Forecast, timeline: Sequence[Alarms], hop: float) -> ForecastCounts:
    """Counts the forecasts in recordings that share one clock.

    Decisions during a seizure, in the lead time before it and in the gap after it are not scored. A seizure counts only
    if a scored decision could have forecast it.
    """
    clock = timeline[0].record
    start_of = {record.name: start for record, start in forecast.timeline(clock)}
    times = np.concatenate([alarms.times + start_of[alarms.record.name] - start_of[clock.name] for alarms in timeline])
    is_on = np.concatenate([alarms.is_on for alarms in timeline])
    is_scored = ~forecast.is_excluded(clock, times, length=0)
    alarm_times = np.sort(times[is_scored & is_on])
    times = times[is_scored]

    issued: list[float] = []
    for time in alarm_times.tolist():
        if not issued or time >= issued[-1] + forecast.horizon:
            issued.append(time)
    onsets, _ = forecast.seizures(clock)

    def foretells(moments: np.ndarray) -> np.ndarray:
        """Returns whether a forecast at each moment would be right about each seizure."""
        wait = onsets - moments[:, None]
        return (wait >= forecast.lead) & (wait <= forecast.lead + forecast.horizon)

    is_right = foretells(np.array(issued))
    in_warning = sum(np.count_nonzero((times >= start) & (times < start + forecast.horizon)) for start in issued)
    return ForecastCounts(
        seizures=int(foretells(times).any(axis=0).sum()),
        forecast=int(is_right.any(axis=0).sum()),
        false_forecasts=int((~is_right.any(axis=1)).sum()),
        seconds=hop * len(times),
        seconds_in_warning=hop * in_warning,
    )


def _scores(all_counts: Sequence[ForecastCounts]) -> dict[str, Any]:
    from scipy.stats import binom

    total = ForecastCounts(*map(sum, zip(*all_counts)))
    hours = total.seconds / 3600
    warning_fraction = total.seconds_in_warning / total.seconds if total.seconds else np.nan
    return {
        "seizures": total.seizures,
        "forecast": total.forecast,
        "sensitivity": 100 * total.forecast / total.seizures if total.seizures else np.nan,
        "false_forecasts": total.false_forecasts,
        "false_forecasts_per_hour": total.false_forecasts / hours if hours else np.nan,
        "time_in_warning": 100 * warning_fraction,
        # Warnings that are placed without regard to seizures cover each seizure as often as they cover any moment.
        "random_sensitivity": 100 * warning_fraction,
        "p_value": float(binom.sf(total.forecast - 1, total.seizures, warning_fraction)),
        "hours": hours,
    }
