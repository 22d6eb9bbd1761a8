"""Event scores as SzCORE defines them (Dan et al. 2024), each beside the score of an alarm that is always on."""

import bisect
import collections
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from eegjax.data.events import Event
from eegjax.evaluation.statistics import LEAST_GROUPS, count_interval, mean_and_sd, mean_interval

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
    marked: int = 0  # the seizures before SzCORE joins and cuts them
    continuations: int = 0  # the scored seizures that are later parts of a long one
    found: Sequence[Event] = ()
    missed: Sequence[Event] = ()
    false: Sequence[Event] = ()

    def always_on(self) -> "EventCounts":
        """Returns the counts that an alarm that is always on would have on the same recording."""
        return self._replace(
            detected=self.seizures,
            false_alarms=self.always_on_false_alarms,
            background_in_alarm=self.background,
            delays=(),
            found=(*self.found, *self.missed),
            missed=(),
        )


class _Seizure(NamedTuple):
    """A seizure as SzCORE scores it."""

    event: Event
    onset: float | None  # the marked onset before rounding; a later part of a long seizure has none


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

    seconds = max(1, _whole_seconds(duration))
    gap_events = [Event(start, stop - start) for start, stop in gaps]
    marked = _mask(reference, seconds, _whole_seconds)
    alarmed = _mask(hypothesis, seconds, _whole_seconds)
    recorded = ~_mask(gap_events, seconds, round)
    scoring = EventScoring(Annotation(marked, 1), Annotation(alarmed, 1))
    always_on = EventScoring(Annotation(marked, 1), Annotation(recorded, 1))

    def fine_mask(events: Sequence[Event]) -> np.ndarray:
        return _mask(events, round(duration * _FINE_RATE), lambda time: round(time * _FINE_RATE))

    with_postictal = [Event(event.onset, event.duration + _POSTICTAL_SECONDS) for event in reference]
    is_background = ~fine_mask([*with_postictal, *gap_events])
    rules = EventScoring.Parameters()
    seizures = _with_marks(scoring.ref.events, reference)

    def overlaps(mask: np.ndarray, start: float, stop: float) -> bool:
        return bool(mask[round(max(start, 0) * scoring.fs) : round(stop * scoring.fs)].any())

    is_found = [
        overlaps(scoring.hyp.mask, each.event.onset - rules.toleranceStart, each.event.offset + rules.toleranceEnd)
        for each in seizures
    ]
    false = [(start, stop) for start, stop in scoring.hyp.events if not overlaps(scoring.tpMask, start, stop)]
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
        delays=_delays(seizures, hypothesis, rules),
        marked=len(reference),
        continuations=sum(each.onset is None for each in seizures),
        found=[each.event for each, found in zip(seizures, is_found) if found],
        missed=[each.event for each, found in zip(seizures, is_found) if not found],
        false=[Event(float(start), float(stop - start)) for start, stop in false],
    )


def event_scores(recordings: Sequence[EventCounts]) -> dict[str, Any]:
    """Returns the scores of each subject, their mean and sd, and the scores of all counts pooled."""
    scores = _over_subjects(recordings, pooled_scores, EVENT_METRICS)
    scores["always_on"] = _over_subjects([each.always_on() for each in recordings], pooled_scores, EVENT_METRICS)
    scores["samples"] = _over_subjects(recordings, _sample_scores, SAMPLE_METRICS)
    scores["intervals"] = {
        name: mean_interval([each[name] for each in scores["subjects"].values()])
        for name in ("sensitivity", "precision", "f1")
    }
    scores["marked"] = sum(each.marked for each in recordings)
    scores["continuations"] = sum(each.continuations for each in recordings)
    found = collections.Counter(event.label for each in recordings for event in each.found)
    seizures = found + collections.Counter(event.label for each in recordings for event in each.missed)
    scores["seizure_types"] = {
        name: {
            "sensitivity": _percent(found[name], seizures[name]),
            "seizures": seizures[name],
            "detected": found[name],
        }
        for name in sorted(filter(None, seizures))
    }
    sources = _grouped(recordings, "source")
    if len(sources) > 1:
        scores["sources"] = {name: pooled_scores(counts) for name, counts in sources.items()}
        scores["always_on"]["sources"] = {
            name: pooled_scores([each.always_on() for each in counts]) for name, counts in sources.items()
        }
    return scores


def why_counts_differ(scores: dict[str, Any]) -> str:
    """Says why SzCORE scores another number of seizures than are marked, if it does."""
    marked, scored, continuations = scores["marked"], scores["pooled"]["seizures"], scores["continuations"]
    joined = marked + continuations - scored
    reasons = [f"joins those less than 90 s apart and drops those within one second, which takes away {joined}"] * bool(
        joined
    )
    reasons += [f"cuts those longer than five minutes, which adds {continuations}"] * bool(continuations)
    return f"The {marked} marked seizures are scored as {scored}. SzCORE {', and '.join(reasons)}." if reasons else ""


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
    # False alarms come in clusters. Subjects show how much, or else recordings do.
    groups = list(_grouped(recordings, "subject").values())
    groups = groups if len(groups) >= LEAST_GROUPS else [[counts] for counts in recordings]
    totals = [
        [sum(getattr(counts, name) for counts in group) for group in groups] for name in ("false_alarms", "seconds")
    ]
    low, high = (count * _DAY / seconds for count in count_interval(*totals))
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


def _with_marks(scored: Sequence[tuple[float, float]], reference: Sequence[Event]) -> list[_Seizure]:
    """Gives each seizure that SzCORE has joined, cut and rounded the type and the onset of its marked one."""
    marked = sorted(reference, key=lambda event: event.onset)
    rounded_onsets = [_whole_seconds(event.onset) for event in marked]
    seizures: list[_Seizure] = []
    for start, stop in scored:
        if seizures and start == seizures[-1].event.offset:
            label, onset = seizures[-1].event.label, None
        else:
            first = marked[bisect.bisect_left(rounded_onsets, start)]
            label, onset = first.label, first.onset
        seizures.append(_Seizure(Event(float(start), float(stop - start), label), onset))
    return seizures


def _delays(seizures: Sequence[_Seizure], hypothesis: Sequence[Event], rules: Any) -> list[float]:
    """Returns the delay of each detected seizure that has an onset."""
    alarms = sorted(hypothesis, key=lambda event: event.onset)
    last_offsets = list(itertools.accumulate((event.offset for event in alarms), max))
    delays = []
    for event, onset in seizures:
        if onset is None:
            continue
        earliest = onset - rules.toleranceStart
        first = bisect.bisect_right(last_offsets, earliest)
        if first < len(alarms) and alarms[first].onset < event.offset + rules.toleranceEnd:
            delays.append(max(alarms[first].onset, earliest) - onset)
    return delays


def _whole_seconds(time: float) -> int:
    # Times are first rounded as an events file holds them, so that scoring that file gives the same counts.
    return int(round(time, 2))
