"""The evaluators. Each is a function from the results of all folds to its part of metrics.json.

`rows.py` turns each part into rows. An evaluator of the user's own returns rows itself.
"""

import collections
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from eegjax.components import Component
from eegjax.errors import UserError, short_list, warn
from eegjax.evaluation.forecasts import Alarms, forecast_scores
from eegjax.evaluation.predictions import FoldPredictions, Predictions
from eegjax.evaluation.ranking import ranking_scores
from eegjax.evaluation.resampling import Sample, interval
from eegjax.evaluation.results import Results
from eegjax.evaluation.robustness import SNRS_DB
from eegjax.evaluation.scores import Score
from eegjax.evaluation.statistics import LEAST_GROUPS, NO_INTERVAL, mean_and_sd
from eegjax.evaluation.voting import Decisions, rows_by_value
from eegjax.tasks.labeling import main_seizure
from eegjax.tasks.windows import Task

Metrics = dict[str, Any]


def all_metrics(results: Results, own_evaluators: Sequence[Component] = ()) -> Metrics:
    """Returns the content of metrics.json, which docs/formats.md describes."""
    event_notes = {name: [choice.note] for name, choice in results.events.choices.items() if choice.note}
    metrics = training_summary(results.task, results.by_fold, event_notes)
    if not results.folds:
        return metrics
    for evaluator in (windows, parts, ranking, baselines, noise, events):
        metrics.update(evaluator(results))
    if "events" in metrics and (note := metrics["events"].pop("note")):
        metrics["notes"].append(note)
    for component in own_evaluators:
        try:
            rows = call_evaluator(component, results.predictions)
        except UserError as error:
            warn(f"{error} Its scores are left out.")
            metrics["notes"].append(f"{error} Its scores are left out.")
        else:
            metrics.setdefault("own_scores", []).extend(row._asdict() for row in rows)
    return metrics


def windows(results: Results) -> Metrics:
    """Scores the model at each level, and gives the headline its interval."""
    scorer = results.scorer
    levels = {level: _scores(results, results.decisions(level=level)) for level in scorer.levels}
    scores = levels[scorer.level]
    decisions = results.joined
    groups = results.groups[decisions.record]
    units = {"fold": results.predictions.folds, "subject": groups, "pooled": 0 * groups}[scores["over"]]
    sample = Sample(scorer.metric, results.task.positive, decisions, units=units, groups=groups)
    bounds = NO_INTERVAL if scorer.metric in scorer.own_metrics else interval([sample])
    headline = {
        "level": scorer.level,
        "metric": scorer.metric,
        "mean": scores["mean"][scorer.metric],
        "sd": scores["sd"][scorer.metric],
        "interval": bounds if sample.num_groups >= LEAST_GROUPS else None,
        "resampled_by": results.group_name,
        "units": sample.num_groups,
    }
    records = results.task.dataset.records
    used = results.task.used
    names = [[records[index].name for index in used[rows]] for rows in rows_by_value(results.groups[used]).values()]
    return {"levels": levels, "headline": headline, "groups": [members for members in names if len(members) > 1]}


def parts(results: Results) -> Metrics:
    """Scores each subject, source and type of seizure, and says what each fold tested."""
    decisions, predictions = results.joined, results.predictions

    def scores_by(names: np.ndarray) -> Metrics:
        return {
            name: {**results.scorer.metrics(decisions.take(rows)), "decisions": len(rows)}
            for name, rows in rows_by_value(names).items()
            if name
        }

    # The windows of one type hold no background, so all that they show is how many are told from it.
    by_type = {
        name: {"sensitivity": 100 * np.mean(decisions.predicted[rows] > 0), "decisions": len(rows)}
        for name, rows in rows_by_value(_seizure_types(results)).items()
        if name
    }
    tested = {
        str(fold): {
            "subjects": sorted(set(predictions.subjects[rows]) - {""}),
            "sources": sorted(set(predictions.sources[rows]) - {""}),
            "records": len(set(predictions.records[rows])),
        }
        for fold, rows in rows_by_value(predictions.folds).items()
    }
    found = {
        "subjects": scores_by(predictions.subjects),
        "sources": scores_by(predictions.sources),
        "seizure_types": by_type,
    }
    return {"parts": found, "tested": tested}


def ranking(results: Results) -> Metrics:
    """Scores the probabilities of two classes without a threshold."""
    positive, decisions = results.task.positive, results.joined
    if len(results.task.classes) != 2:
        return {}
    return {"ranking": ranking_scores(decisions.label == positive, decisions.probabilities[:, positive])}


def baselines(results: Results) -> Metrics:
    """Scores each baseline that was tested in every fold. Only metrics such as the AUC use its probabilities."""
    scores = {}
    for name in results.baselines:
        if all(results.has(fold, f"baseline/{name}") for fold in results.folds):
            pairs = zip(results.decisions(f"baseline/{name}"), results.decisions(f"scores/baseline/{name}"))
            scores[name] = _scores(results, [own._replace(probabilities=other.probabilities) for own, other in pairs])
    return {"baselines": scores}


def noise(results: Results) -> Metrics:
    """Gives the headline metric under each noise, and after each chunk of a window."""
    metrics: Metrics = {}
    if results.noise_kinds:
        curves = {kind: _curve(results, f"noise/{kind}") for kind in results.noise_kinds}
        metrics["robustness"] = {"snr_db": SNRS_DB, "scores": curves}
    if results.chunk_seconds:
        scores = _curve(results, "early")
        metrics["early_detection"] = {
            "seconds": results.chunk_seconds * np.arange(1, len(scores) + 1),
            "scores": scores,
        }
    return metrics


def events(results: Results) -> Metrics:
    """Scores the alarms on whole recordings, as detections or as forecasts."""
    found, settings = results.events, results.event_settings
    forecast = results.task.labeler.forecast
    if not found.tested_folds:
        return {}
    if not forecast:
        lacking = [fold.name for fold in results.folds if fold not in found.tested_folds]
        return {
            "events": {**found.scores(), "left_out": f"{short_list(lacking)} could not be scanned." if lacking else ""}
        }
    recordings = []
    for fold in found.tested_folds:
        for index, trace in results.by_fold[fold.name].traces("test").items():
            record = results.task.dataset.records[index]
            is_on = np.zeros(len(trace.times), bool)
            for span in trace.spans(record, settings.rules(found.thresholds[fold.name]), settings.hop):
                is_on[span.first : span.stop] = True
            recordings.append(Alarms(record, trace.times, is_on))
    return {"forecasts": forecast_scores(forecast, recordings, settings.hop)}


def call_evaluator(evaluator: Component, predictions: Predictions) -> list[Score]:
    """Calls an evaluator of the user's own, and checks its rows."""
    with evaluator.expected_to("be a function from predictions to a list of eegjax.Score"):
        returned = evaluator(predictions)
        is_one = isinstance(returned, Score | Mapping) or not isinstance(returned, Iterable)
        rows = [row if isinstance(row, Score) else Score(**row) for row in ([returned] if is_one else returned)]
    texts = [name for name, default in {"metric": "", **Score._field_defaults}.items() if isinstance(default, str)]
    for row in rows:
        for name, value in row._asdict().items():
            if name not in texts and not isinstance(value, numbers.Real | None):
                raise UserError(f"{evaluator.label} must give a number as the {name} of a score, not {value!r:.60}.")
    return [
        Score._make(str(value) if name in texts else value for name, value in row._asdict().items()) for row in rows
    ]


def training_summary(
    task: Task, results: Mapping[str, FoldPredictions], more_notes: Mapping[str, Sequence[str]] | None = None
) -> Metrics:
    """Returns the part of metrics.json that needs no scores. Each distinct note stands once, with its folds."""

    def by_fold(key: str) -> Metrics:
        return {name: result.metadata[key] for name, result in results.items() if key in result.metadata}

    folds_of_note = collections.defaultdict(list)
    for name, notes in [*by_fold("notes").items(), *(more_notes or {}).items()]:
        for note in notes:
            folds_of_note[note].append(name)
    failed = by_fold("failure")
    return {
        "data": task.dataset.title,
        "simulated": task.dataset.simulated,
        "classes": task.classes,
        "positive": task.positive,
        "available": task.available,
        "folds": sum("probabilities" in result.arrays for result in results.values()),
        "failed": failed,
        "notes": [f"{note} ({short_list(names)})." for note, names in folds_of_note.items()],
        "training": by_fold("training"),
        "validation": by_fold("validation"),
        "trained_on": sorted(set(by_fold("device").values())),
        "models": [name for name in by_fold("training") if name not in failed],
    }


def _scores(results: Results, by_fold: Sequence[Decisions]) -> Metrics:
    """Returns the metrics of each fold with their mean and sd. With one model a subject, subjects replace folds."""
    scorer = results.scorer
    per_subject = results.split.per_subject
    by_unit = collections.defaultdict(list)
    for fold, decisions in zip(results.folds, by_fold):
        by_unit[(fold.subject or "all") if per_subject else str(fold.number)].append(decisions)
    units = {name: Decisions.joined(decisions) for name, decisions in by_unit.items()}

    everything = Decisions.joined(by_fold)
    pooled = scorer.metrics(everything)
    scores = {"confusion": scorer.confusion(everything), "pooled": pooled}
    if not per_subject and not all(map(scorer.has_every_class, units.values())):
        # The scores of a fold that lacks a class, as in leave-one-out, are not worth averaging.
        return {"over": "pooled", "mean": pooled, "sd": dict.fromkeys(pooled), "each": {}, **scores}

    each = {name: scorer.metrics(decisions) for name, decisions in units.items()}
    mean = {}
    sd = {}
    for metric in pooled:
        mean[metric], sd[metric] = mean_and_sd([values[metric] for values in each.values()])
    return {"over": "subject" if per_subject else "fold", "mean": mean, "sd": sd, "each": each, **scores}


def _curve(results: Results, array: str) -> list[float]:
    """Returns the headline metric at each index along the first axis of an array. A test that failed gives NaN."""
    is_finite = [np.isfinite(results.by_fold[fold.name].arrays[array]).all(axis=(1, 2, 3)) for fold in results.folds]
    return [
        _scores(results, results.decisions(array, index))["mean"][results.scorer.metric] if is_whole else np.nan
        for index, is_whole in enumerate(np.all(is_finite, axis=0))
    ]


def _seizure_types(results: Results) -> np.ndarray:
    """Returns the type of the seizure that each ictal decision lies in, and "" for any other decision."""
    task, decisions = results.task, results.joined
    types = np.full(len(decisions.label), "", object)
    if not task.labeler.marks_seizures:
        return types
    ictal = np.flatnonzero(decisions.label > 0)
    for index, rows in rows_by_value(decisions.record[ictal]).items():
        record = task.dataset.records[index]
        if any(event.label for event in record.events):
            names = np.array([event.label or "" for event in record.events], object)
            types[ictal[rows]] = names[main_seizure(record, decisions.start[ictal[rows]], task.sizes.frame)]
    return types
