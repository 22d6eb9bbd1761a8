"""A model's errors: the list of missed seizures and false alarms, and the worst errors with the EEG around them."""

from typing import Any, NamedTuple

import numpy as np

from eegjax.evaluation.results import Results

_NUM_SHOWN = 6
_SECONDS_BEFORE = 10.0
_SECONDS_SHOWN = 30.0
_MOST_SAMPLES_SHOWN = 2**16


class Mistake(NamedTuple):
    """A row of errors.csv."""

    record: str
    kind: str  # "missed" or "false_alarm"
    onset: float
    duration: float
    subject: str
    source: str
    seizure_type: str
    fold: int
    probability: float  # the highest smoothed probability in it
    threshold: float


class _Example(NamedTuple):
    """An error to draw. Its times are in seconds."""

    record: int
    onset: float
    duration: float
    caption: str
    times: np.ndarray
    probabilities: np.ndarray
    of: str  # what they are the probabilities of
    threshold: float | None = None


def event_mistakes(results: Results) -> list[Mistake]:
    """Returns every missed seizure and every false alarm, as SzCORE counts them."""
    events = results.events
    mistakes = []
    for fold in events.tested_folds if not results.task.labeler.forecast else ():
        threshold = events.thresholds[fold.name]
        traces = results.by_fold[fold.name].traces("test")
        for (index, trace), counts in zip(traces.items(), events.counts(fold.name, "test", threshold)):
            record = results.task.dataset.records[index]
            for kind, found in (("missed", counts.missed), ("false_alarm", counts.false)):
                for event in found:
                    first, stop = np.searchsorted(trace.times, [event.onset, event.offset + 1])
                    mistake = Mistake(
                        record=record.name,
                        kind=kind,
                        onset=event.onset,
                        duration=event.duration,
                        subject=record.subject or "",
                        source=record.source,
                        seizure_type=event.label or "",
                        fold=fold.number,
                        probability=round(float(trace.smoothed[first:stop].max(initial=0)), 4),
                        threshold=round(float(threshold), 5),
                    )
                    mistakes.append(mistake)
    return mistakes


def examples(results: Results, mistakes: list[Mistake]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Returns the content of examples.npz: the worst errors in their context, and any reconstruction."""
    if not results.folds:
        return {"errors": []}, {}
    first_fold = results.by_fold[results.folds[0].name].arrays
    arrays = {"reconstruction": first_fold["reconstruction"]} if "reconstruction" in first_fold else {}
    errors = []
    for number, example in enumerate(_worst_events(results, mistakes) if mistakes else _worst_decisions(results)):
        record = results.task.dataset.records[example.record]
        samples = min(round(_SECONDS_SHOWN * record.fs), _MOST_SAMPLES_SHOWN, record.samples)
        before = samples * _SECONDS_BEFORE / _SECONDS_SHOWN
        first = int(np.clip(example.onset * record.fs - before, 0, record.samples - samples))
        start, stop = first / record.fs, (first + samples) / record.fs
        is_shown = (example.times >= start) & (example.times <= stop)
        arrays[f"errors/{number}/signal"] = record.read(first, first + samples)
        arrays[f"errors/{number}/probability"] = np.column_stack([example.times, example.probabilities])[is_shown]
        errors.append(
            {
                "caption": f"{record.name} at {example.onset:.1f} s: {example.caption}",
                "start": start,
                "span": (example.onset, example.duration),
                "seizures": [tuple(event) for event in record.events if event.onset < stop and event.offset > start],
                "of": example.of,
                "threshold": example.threshold,
            }
        )
    return {"errors": errors}, arrays


def _worst_events(results: Results, mistakes: list[Mistake]) -> list[_Example]:
    """Takes the longest missed seizures and the most confident false alarms, half and half if there are enough."""
    missed = _one_a_record(sorted((m for m in mistakes if m.kind == "missed"), key=lambda m: -m.duration))
    false = _one_a_record(sorted((m for m in mistakes if m.kind != "missed"), key=lambda m: -m.probability))
    missed = missed[: max(_NUM_SHOWN // 2, _NUM_SHOWN - len(false))]
    index_of = {record.name: index for index, record in enumerate(results.task.dataset.records)}
    name_of = {fold.number: fold.name for fold in results.folds}
    shown = []
    for mistake in [*missed, *false][:_NUM_SHOWN]:
        index = index_of[mistake.record]
        trace = results.by_fold[name_of[mistake.fold]].traces("test")[index]
        what = "a missed seizure" if mistake.kind == "missed" else "a false alarm"
        caption = f"{what} of {mistake.duration:g} s (p up to {mistake.probability:.2f})"
        if mistake.kind == "missed" and mistake.probability >= mistake.threshold:
            caption += ", too brief or clipped for an alarm"
        shown.append(
            _Example(
                index,
                mistake.onset,
                mistake.duration,
                caption,
                trace.times,
                trace.smoothed,
                "seizure",
                mistake.threshold,
            )
        )
    return shown


def _one_a_record(mistakes: list[Mistake]) -> list[Mistake]:
    """Keeps each record's first mistake, so that one bad record does not fill the page."""
    first: dict[str, Mistake] = {}
    for mistake in mistakes:
        first.setdefault(mistake.record, mistake)
    return list(first.values())


def _worst_decisions(results: Results) -> list[_Example]:
    """Takes the most confident wrong decisions, each with the probabilities of the windows around it."""
    task, decisions, predictions = results.task, results.joined, results.predictions
    wrong = np.flatnonzero(decisions.label != decisions.predicted)
    wrong = wrong[np.argsort(decisions.probabilities[wrong, decisions.label[wrong]], kind="stable")]
    _, first_of_each_record = np.unique(decisions.record[wrong], return_index=True)
    windows = decisions.joined(results.decisions(level="window"))
    shown = []
    for row in wrong[np.sort(first_of_each_record)][:_NUM_SHOWN]:
        index, predicted = decisions.record[row], decisions.predicted[row]
        own = np.flatnonzero(windows.record == index)
        own = own[np.argsort(windows.start[own])]
        centres = (windows.start[own] + task.sizes.frame / 2) / task.dataset.fs
        caption = (
            f"{task.classes[decisions.label[row]]}, called {task.classes[predicted]} "
            f"(p = {decisions.probabilities[row, predicted]:.2f})"
        )
        drawn = task.positive if len(task.classes) == 2 else predicted
        probabilities = windows.probabilities[own, drawn]
        shown.append(
            _Example(
                index,
                predictions.starts[row],
                predictions.durations[row],
                caption,
                centres,
                probabilities,
                task.classes[drawn],
            )
        )
    return shown
