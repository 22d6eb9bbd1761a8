"""Scores as SzCORE defines them (Dan et al. 2024), through timescoring, beside those of an alarm that is always on."""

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
_FINE_RATE = 10  # Hz, for the figures that SzCORE does not have


class EventCounts(NamedTuple):
    subject: str
    source: str
    seizures: int
    detected: int
    false_alarms: int
    always_on_false_alarms: int
    seconds: float
    background: float  # seconds outside seizures
    background_in_alarm: float
    ictal_samples: int  # of a second each
    detected_samples: int
    false_samples: int
    delays: Sequence[float]

    def always_on(self) -> "EventCounts":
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
    """Scores one recording. As in SzCORE's own scorer, times are first cut to whole seconds.

    A seizure's delay runs from its onset to the first moment of alarm within the tolerance, so it is
    negative, down to −30 s, for an alarm that comes early.
    """
    from timescoring.annotations import Annotation
    from timescoring.scoring import EventScoring

    # Rounded as an events file holds them, so that scoring that file gives the same.
    samples = max(1, int(round(duration, 2)))
    marked, alarmed = (_mask(events, samples, lambda time: int(round(time, 2))) for events in (reference, hypothesis))
    unrecorded = _mask([Event(start, stop - start) for start, stop in gaps], samples, round)
    scoring = EventScoring(Annotation(marked, 1), Annotation(alarmed, 1))
    always_on = EventScoring(Annotation(marked, 1), Annotation(~unrecorded, 1))
    fine = [
        _mask(events, round(duration * _FINE_RATE), lambda time: round(time * _FINE_RATE))
        for events in (reference, hypothesis)
    ]
    return EventCounts(
        subject=subject,
        source=source,
        seizures=scoring.refTrue,
        detected=scoring.tp,
        false_alarms=scoring.fp,
        always_on_false_alarms=always_on.fp,
        seconds=max(1, samples - int(unrecorded.sum())),
        background=max(0, (~fine[0]).sum() / _FINE_RATE - sum(stop - start for start, stop in gaps)),
        background_in_alarm=(fine[1] & ~fine[0]).sum() / _FINE_RATE,
        ictal_samples=int(marked.sum()),
        detected_samples=int((marked & alarmed).sum()),
        false_samples=int((alarmed & ~marked).sum()),
        delays=_delays(scoring.ref.events, reference, hypothesis, EventScoring.Parameters()),
    )


def event_scores(recordings: Sequence[EventCounts]) -> dict[str, Any]:
    """Sums the counts of each subject, then averages over subjects. Also gives the scores of all counts pooled."""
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


def as_szcore_gives_them(scores: dict[str, Any]) -> dict[str, dict[str, float]]:
    """The means over subjects as its scorer writes them: as fractions, with the sd of the population."""
    results: dict[str, dict[str, float]] = {}
    for kind, part, rate in (
        ("sample", scores["samples"], "false_seconds_per_day"),
        ("event", scores, "false_alarms_per_day"),
    ):
        result = results[f"{kind}_results"] = {}
        for name, ours, unit in (
            ("sensitivity", "sensitivity", 100),
            ("precision", "precision", 100),
            ("f1", "f1", 100),
            ("fpRate", rate, 1),
        ):
            values = [each[ours] / unit for each in part["subjects"].values() if np.isfinite(each[ours])]
            result[name], result[f"{name}_std"] = (
                (float(np.mean(values)), float(np.std(values))) if values else (np.nan, np.nan)
            )
    return results


def pooled_scores(recordings: Sequence[EventCounts]) -> dict[str, Any]:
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
    delays, previous_offset = [], None
    for whole_onset, offset in scored:
        # Seizures over five minutes are scored in parts, and only the first has an onset.
        if whole_onset != previous_offset:
            onset = min((event.onset for event in reference), key=lambda time: abs(time - whole_onset))
            earliest, latest = onset - rules.toleranceStart, offset + rules.toleranceEnd
            alarms = [
                max(each.onset, earliest) for each in hypothesis if each.offset > earliest and each.onset < latest
            ]
            delays += [min(alarms) - onset] if alarms else []
        previous_offset = offset
    return delays
