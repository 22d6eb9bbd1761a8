"""Event scores as SzCORE defines them (Dan et al. 2024), each beside the score of an alarm that is always on."""

import collections
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from eegjax.data.events import Event
from eegjax.evaluation.statistics import mean_and_sd, poisson_interval

EVENT_METRICS = {
    "sensitivity": "sensitivity",
    "precision": "precision",
    "f1": "F1",
    "false_alarms_per_day": "false alarms a day",
    "median_delay": "median delay, s",
    "background_in_alarm": "background in alarm, %",
}
SAMPLE_METRICS = {
    "sensitivity": "sensitivity",
    "precision": "precision",
    "f1": "F1",
    "false_seconds_per_day": "false seconds a day",
}
_DAY = 86_400
_FINE_RATE = 10  # the resolution in Hz of the time in alarm, which SzCORE does not define
_POSTICTAL_SECONDS = 60  # SzCORE's tolerance after a seizure


class EventCounts(NamedTuple):
    """The counts of one recording, from which all event scores follow."""

    subject: str
    source: str
    seizures: int
    detected: int
    false_alarms: int
    always_on_false_alarms: int
    seconds: float
    background: float  # seconds outside seizures, and outside the minute after each
    background_in_alarm: float
    ictal_samples: int  # Samples last one second each.
    detected_samples: int
    false_samples: int
    delays: Sequence[float]

    def always_on(self) -> "EventCounts":
        """Returns the counts that an alarm that is always on would have on the same recording."""
        return self._replace(
            detected=self.seizures,
            false_alarms=self.always_on_false_alarms,
            background_in_alarm=self.background,
            delays=(),
        )


def count_events(
    subject: str,
    reference: Sequence[Event],
    hypothesis: Sequence[Event],
    duration: float,
    *,
    gaps: Sequence[tuple[float, float]] = (),
    source: str = "",
) -> EventCounts:
    """Compares the detected events (`hypothesis`) of one recording with its marked seizures (`reference`).

    As in SzCORE's own scorer, times are first cut to whole seconds. A seizure's delay runs from its onset to the first
    moment of alarm within the tolerance. It is negative, down to -30 s, if the alarm comes early.
    """
    from timescoring.annotations import Annotation
    from timescoring.scoring import EventScoring

    def whole_seconds(time: float) -> int:
        # Times are first rounded as an events file holds them, so that scoring that file gives the same counts.
        return int(round(time, 2))

    seconds = max(1, whole_seconds(duration))
    gap_events = [Event(start, stop - start) for start, stop in gaps]
    marked = _mask(reference, seconds, whole_seconds)
    alarmed = _mask(hypothesis, seconds, whole_seconds)
    recorded = ~_mask(gap_events, seconds, round)
    scoring = EventScoring(Annotation(marked, 1), Annotation(alarmed, 1))
    always_on = EventScoring(Annotation(marked, 1), Annotation(recorded, 1))

    def fine_mask(events: Sequence[Event]) -> np.ndarray:
        return _mask(events, round(duration * _FINE_RATE), lambda time: round(time * _FINE_RATE))

    with_postictal = [Event(event.onset, event.duration + _POSTICTAL_SECONDS) for event in reference]
    is_background = ~fine_mask([*with_postictal, *gap_events])
    return EventCounts(
        subject=subject,
        source=source,
        seizures=scoring.refTrue,
        detected=scoring.tp,
        false_alarms=scoring.fp,
        always_on_false_alarms=always_on.fp,
        seconds=max(1, int(recorded.sum())),
        background=is_background.sum() / _FINE_RATE,
        background_in_alarm=(fine_mask(hypothesis) & is_background).sum() / _FINE_RATE,
        ictal_samples=int(marked.sum()),
        detected_samples=int((marked & alarmed).sum()),
        false_samples=int((alarmed & ~marked).sum()),
        delays=_delays(scoring.ref.events, reference, hypothesis, EventScoring.Parameters()),
    )


def event_scores(recordings: Sequence[EventCounts]) -> dict[str, Any]:
    """Returns the scores of each subject, their mean and sd, and the scores of all counts pooled."""
    scores = _over_subjects(recordings, pooled_scores, EVENT_METRICS)
    scores["always_on"] = _over_subjects([each.always_on() for each in recordings], pooled_scores, EVENT_METRICS)
    scores["samples"] = _over_subjects(recordings, _sample_scores, SAMPLE_METRICS)
    sources = _grouped(recordings, "source")
    if len(sources) > 1:
        scores["sources"] = {name: pooled_scores(counts) for name, counts in sources.items()}
        scores["always_on"]["sources"] = {
            name: pooled_scores([each.always_on() for each in counts]) for name, counts in sources.items()
        }
    return scores


def in_szcore_format(scores: dict[str, Any]) -> dict[str, dict[str, float]]:
    """Returns the means over subjects as SzCORE's scorer writes them: as fractions, with the population's sd."""
    return {
        "sample_results": _szcore_means(scores["samples"]["subjects"], rate="false_seconds_per_day"),
        "event_results": _szcore_means(scores["subjects"], rate="false_alarms_per_day"),
    }


def _szcore_means(subjects: dict[str, Any], rate: str) -> dict[str, float]:
    means = {}
    for their_name, our_name in {
        "sensitivity": "sensitivity",
        "precision": "precision",
        "f1": "f1",
        "fpRate": rate,
    }.items():
        unit = 1 if our_name == rate else 100
        values = [scores[our_name] / unit for scores in subjects.values() if np.isfinite(scores[our_name])]
        means[their_name] = float(np.mean(values)) if values else np.nan
        means[f"{their_name}_std"] = float(np.std(values)) if values else np.nan
    return means


def pooled_scores(recordings: Sequence[EventCounts]) -> dict[str, Any]:
    """Returns the event scores of the summed counts. Rates other than false alarms are in percent."""
    seizures, detected, false_alarms, seconds, background, in_alarm = (
        sum(getattr(counts, name) for counts in recordings)
        for name in ("seizures", "detected", "false_alarms", "seconds", "background", "background_in_alarm")
    )
    delays = [delay for counts in recordings for delay in counts.delays]
    low, high = (count * _DAY / seconds for count in poisson_interval(false_alarms))
    return {
        **_rates(seizures, detected, false_alarms),
        "false_alarms_per_day": false_alarms * _DAY / seconds,
        "false_alarms_per_day_from": low,
        "false_alarms_per_day_to": high,
        "median_delay": float(np.median(delays)) if delays else np.nan,
        "background_in_alarm": _percent(in_alarm, background),
        "seizures": seizures,
        "detected": detected,
        "false_alarms": false_alarms,
        "hours": seconds / 3600,
    }


def _sample_scores(recordings: Sequence[EventCounts]) -> dict[str, Any]:
    """Returns the second-by-second scores of the summed counts."""
    ictal, detected, false, seconds = (
        sum(getattr(counts, name) for counts in recordings)
        for name in ("ictal_samples", "detected_samples", "false_samples", "seconds")
    )
    return {**_rates(ictal, detected, false), "false_seconds_per_day": false * _DAY / seconds}


def _rates(true: int, detected: int, false: int) -> dict[str, float]:
    return {
        "sensitivity": _percent(detected, true),
        "precision": _percent(detected, detected + false),
        "f1": _percent(2 * detected, detected + false + true),
    }


def _percent(part: float, whole: float) -> float:
    return 100 * part / whole if whole else np.nan


def _over_subjects(
    recordings: Sequence[EventCounts], score: Callable[[Sequence[EventCounts]], dict[str, Any]], metrics: dict[str, str]
) -> dict[str, Any]:
    subjects = {subject: score(counts) for subject, counts in _grouped(recordings, "subject").items()}
    spread = {name: mean_and_sd([scores[name] for scores in subjects.values()]) for name in metrics}
    return {
        "mean": {name: mean for name, (mean, _) in spread.items()},
        "sd": {name: sd for name, (_, sd) in spread.items()},
        "pooled": score(recordings),
        "subjects": subjects,
    }


def _grouped(recordings: Sequence[EventCounts], by: str) -> dict[str, list[EventCounts]]:
    groups = collections.defaultdict(list)
    for counts in recordings:
        groups[getattr(counts, by)].append(counts)
    return dict(sorted(groups.items()))


def _mask(events: Sequence[Event], samples: int, sample_at: Callable[[float], int]) -> np.ndarray:
    mask = np.zeros(samples, bool)
    for event in events:
        mask[sample_at(event.onset) : sample_at(event.offset)] = True
    return mask


def _delays(
    scored: Sequence[tuple[float, float]], reference: Sequence[Event], hypothesis: Sequence[Event], rules: Any
) -> list[float]:
    """Returns the delay of each detected seizure. `scored` has the seizures after SzCORE has merged and split them."""
    delays = []
    previous_offset = None
    for rounded_onset, offset in scored:
        # A seizure of more than five minutes is scored in parts, and only its first part has an onset.
        is_continuation = rounded_onset == previous_offset
        previous_offset = offset
        if is_continuation:
            continue
        onset = min((event.onset for event in reference), key=lambda time: abs(time - rounded_onset))
        earliest = onset - rules.toleranceStart
        latest = offset + rules.toleranceEnd
        alarms = [
            max(event.onset, earliest) for event in hypothesis if event.offset > earliest and event.onset < latest
        ]
        if alarms:
            delays.append(min(alarms) - onset)
    return delays
