"""The rows of each part of metrics.json. A stored run of any version is printed from these."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from eegjax.errors import count_of, short_list
from eegjax.evaluation.metrics import confusion_metrics
from eegjax.evaluation.scores import MODEL, Score
from eegjax.evaluation.statistics import LEAST_GROUPS

Metrics = Mapping[str, Any]
CONSTANT, ALWAYS_ON, CHANCE, PAPER = "a constant", "always on", "chance", "paper"
RANKING_METRICS = ("roc_area", "average_precision_area", "brier_score", "calibration_error")
_EVENT_COUNTS = ("seizures", "detected", "false_alarms", "hours")
_PARTS = {"subjects": "subject", "sources": "source", "seizure_types": "seizure_type"}


def all_rows(metrics: Metrics) -> list[Score]:
    """Returns every score in metrics.json. The first is the headline, and those of the user's evaluators come last."""
    if "headline" not in metrics:
        return []
    kinds = (headline_row, window_rows, part_rows, ranking_rows, noise_rows)
    rows = [row for kind in kinds for row in kind(metrics)]
    rows += event_rows(metrics["events"]) if "events" in metrics else []
    rows += forecast_rows(metrics["forecasts"]) if "forecasts" in metrics else []
    return rows + [Score(**row) for row in metrics.get("own_scores", ())]


def headline_row(metrics: Metrics) -> Iterator[Score]:
    headline = metrics["headline"]
    low, high = headline["interval"] or (None, None)
    unit, units = headline["resampled_by"], headline.get("units")
    caveat = ""
    if low is None and units is not None and units < LEAST_GROUPS:
        caveat = f"It rests on {count_of(units, unit)}, and an interval needs {LEAST_GROUPS}."
    over = metrics["levels"][headline["level"]]["over"]
    place = {"level": headline["level"], "over": over, "units": units, "unit": unit, "caveat": caveat}
    yield Score(headline["metric"], headline["mean"], headline["sd"], low, high, **place)


def window_rows(metrics: Metrics) -> Iterator[Score]:
    """Yields the scores of the model at each level, of each baseline, and of always giving the commonest class."""
    headline = metrics["headline"]
    sections = [(MODEL, level, scores) for level, scores in metrics["levels"].items()]
    sections += [(name, headline["level"], scores) for name, scores in metrics["baselines"].items()]
    for model, level, scores in sections:
        over = scores["over"]
        decisions = int(np.sum(scores["confusion"]))
        units, unit = (decisions, level) if over == "pooled" else (len(scores["each"]), over)
        for metric, mean in scores["mean"].items():
            if (model, level, metric) != (MODEL, headline["level"], headline["metric"]):
                yield Score(
                    metric, mean, scores["sd"][metric], level=level, model=model, over=over, units=units, unit=unit
                )
        for name, values in scores["each"].items():
            place = _fold_fields(metrics, name) if over == "fold" else {"subject": name}
            yield from (Score(metric, value, level=level, model=model, **place) for metric, value in values.items())

    confusion = np.array(metrics["levels"][headline["level"]]["confusion"])
    constant = np.zeros_like(confusion)
    constant[:, confusion.sum(axis=1).argmax()] = confusion.sum(axis=1)
    for metric, value in confusion_metrics(constant, metrics["positive"]).items():
        yield Score(metric, float(value), level=headline["level"], model=CONSTANT, over="pooled")


def part_rows(metrics: Metrics) -> Iterator[Score]:
    """Yields the scores of each subject, source and type of seizure."""
    level = metrics["headline"]["level"]
    for key, field in _PARTS.items():
        if field == metrics["levels"][level]["over"]:
            continue  # Each subject has models of its own, so `window_rows` has these.
        for name, values in metrics.get("parts", {}).get(key, {}).items():
            place = {"level": level, "over": "pooled", "units": values["decisions"], "unit": level, field: name}
            yield from (Score(metric, value, **place) for metric, value in values.items() if metric != "decisions")


def ranking_rows(metrics: Metrics) -> Iterator[Score]:
    """Yields the pooled scores of the probabilities, as fractions."""
    if scores := metrics.get("ranking"):
        share = scores["positive_share"]
        ours = [scores[name] for name in ("roc_area", "average_precision", "brier_score", "calibration_error")]
        for model, values in ((MODEL, ours), (CONSTANT, (0.5, share, share * (1 - share), 0.0))):
            for metric, value in zip(RANKING_METRICS, values):
                yield Score(metric, value, level=metrics["headline"]["level"], model=model, over="pooled")


def noise_rows(metrics: Metrics) -> Iterator[Score]:
    """Yields the headline metric under each noise, and after each chunk of a window."""
    headline = metrics["headline"]
    over = metrics["levels"][headline["level"]]["over"]
    curves = []
    if noise := metrics.get("robustness"):
        curves += [(kind, noise["snr_db"], scores) for kind, scores in noise["scores"].items()]
    if early := metrics.get("early_detection"):
        curves.append(("early", early["seconds"], early["scores"]))
    for condition, amounts, values in curves:
        for amount, value in zip(amounts, values):
            yield Score(
                headline["metric"], value, level=headline["level"], condition=condition, amount=amount, over=over
            )


def event_rows(events: Metrics) -> list[Score]:
    """Returns the scores by event, beside those of an alarm that is always on, and the scores by second."""
    rows = []
    sections = [
        ("event", MODEL, events),
        ("event", ALWAYS_ON, events.get("always_on")),
        ("second", MODEL, events.get("samples")),
    ]
    for level, model, scores in sections:
        if not scores:
            continue  # Run folders of version 1 have only the first.
        common: dict[str, Any] = {"level": level, "model": model, "left_out": events.get("left_out", "")}
        for metric, mean in scores["mean"].items():
            low, high = scores.get("intervals", {}).get(metric, (None, None))
            units = sum(_is_number(values[metric]) for values in scores["subjects"].values())
            rows.append(
                Score(
                    metric, mean, scores["sd"][metric], low, high, over="subject", units=units, unit="subject", **common
                )
            )
        parts: list[tuple[dict[str, Any], Metrics]] = [({}, scores["pooled"])]
        for key, field in _PARTS.items():
            parts += [({field: name}, values) for name, values in scores.get(key, {}).items()]
        for place, values in parts:
            for metric in (name for name in (*scores["mean"], *_EVENT_COUNTS) if name in values):
                low, high = values.get(f"{metric}_from"), values.get(f"{metric}_to")
                size: dict[str, Any] = {"units": values["seizures"], "unit": "seizure"} if "seizures" in values else {}
                rows.append(Score(metric, values[metric], low=low, high=high, over="pooled", **size, **place, **common))
    return rows


def forecast_rows(forecasts: Metrics) -> list[Score]:
    rows = []
    question = f"a seizure in {forecasts['lead']:g} to {forecasts['lead'] + forecasts['horizon']:g} s"
    for subject, values in [("", forecasts["pooled"]), *forecasts["subjects"].items()]:
        place = {
            "level": "forecast",
            "subject": subject,
            "over": "pooled",
            "units": values["seizures"],
            "unit": "seizure",
        }
        for metric, value in values.items():
            name, model = ("sensitivity", CHANCE) if metric == "random_sensitivity" else (metric, MODEL)
            rows.append(Score(name, value, model=model, task=question, **place))
    return rows


def _fold_fields(metrics: Metrics, fold: str) -> dict[str, Any]:
    """Names a fold by what it tested: its sources if the split is by source, or else its subjects or records."""
    tested = metrics.get("tested", {}).get(fold)
    if not tested:
        return {"fold": fold}
    subjects, sources = tested["subjects"], tested["sources"]
    names = {"source": sources, "subject": subjects}.get(metrics["headline"]["resampled_by"])
    return {
        "fold": fold,
        "source": sources[0] if len(sources) == 1 else "",
        "subject": subjects[0] if len(subjects) == 1 else "",
        "tested": short_list(names, 4) if names else count_of(tested["records"], "record"),
    }


def _is_number(value: float | None) -> bool:
    return value is not None and value == value
