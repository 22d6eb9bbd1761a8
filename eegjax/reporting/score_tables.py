"""Turning scores into cells, captions and tables. These take all their words from the scores themselves."""

from collections.abc import Callable, Collection, Mapping, Sequence

from eegjax.errors import count_of
from eegjax.evaluation.events import EVENT_METRICS, SAMPLE_METRICS
from eegjax.evaluation.metrics import BASELINES, METRIC_NAMES
from eegjax.evaluation.rows import ALWAYS_ON, CHANCE, PAPER
from eegjax.evaluation.scores import MODEL, Score, select
from eegjax.reporting.table import MISSING, Table, number

_NAMES = {
    **METRIC_NAMES,
    **EVENT_METRICS,
    **SAMPLE_METRICS,
    "roc_area": "area under the ROC curve",
    "average_precision_area": "average precision",
    "brier_score": "Brier score",
    "calibration_error": "calibration error",
    "detected": "found",
    "false_forecasts_per_hour": "false an hour",
    "time_in_warning": "time in warning, %",
    "p_value": "p",
}
_DIGITS = {
    **dict.fromkeys(("roc_area", "average_precision_area", "brier_score", "calibration_error", "p_value"), 3),
    **dict.fromkeys(("hours", "false_forecasts_per_hour"), 2),
}
CANNOT_MEASURE = "On this data an alarm that is always on has event scores as good, so they cannot measure a detector."
_MOST_SUBJECT_ROWS = 40
_FLATTERING_F1 = 50


def metric_name(score: Score) -> str:
    return _NAMES.get(score.metric, score.metric)


def model_name(score: Score) -> str:
    """Names a baseline or a control, or else the level at which the model was scored."""
    return f"by {score.level}" if score.model == MODEL else BASELINES.get(score.model, score.model)


def cell(score: Score) -> str:
    """Formats a score, with its sd if it has one. A paper's figure keeps the digits that it was published with."""
    if score.metric in ("detected", "forecast") and score.unit == "seizure":
        return f"{score.value} of {score.units}"
    if score.model == PAPER:
        return f"{score.value:g}"
    value, sd = (number(each, _DIGITS.get(score.metric, 1)) for each in (score.value, score.sd))
    return value if MISSING in (value, sd) else f"{value} ± {sd}"


def interval_text(score: Score, joint: str = " to ") -> str:
    if MISSING in (number(score.low), number(score.high)):
        return MISSING
    digits = 0 if score.metric == "false_alarms_per_day" and (score.high or 0) >= 100 else 1
    return f"{number(score.low, digits)}{joint}{number(score.high, digits)}"


def remarks(scores: Sequence[Score]) -> str:
    """Returns each distinct thing that some scores leave out, and each distinct caveat."""
    texts = [text for score in scores for text in (score.left_out, score.caveat)]
    sentences = [f"{sentence.rstrip('.')}." for text in texts for sentence in text.split(". ") if sentence]
    return " ".join(dict.fromkeys(sentences))


def pivot(
    scores: Sequence[Score],
    *,
    name: str,
    title: str,
    heading: str,
    line: Callable[[Score], str],
    column: Callable[[Score], str] = metric_name,
    intervals: Collection[str] = (),
    note: str = "",
) -> Table:
    """Lays scores out in lines and columns, in the order in which those first come. No column is empty.

    Each metric in `intervals` is followed by a column for its interval.
    """
    lines: dict[str, dict[tuple[str, str], str]] = {}
    columns: dict[tuple[str, str], None] = {}
    for score in scores:
        cells = {(column(score), column(score)): cell(score)}
        if score.metric in intervals:
            cells[column(score), "95% interval"] = interval_text(score, "–")
        lines.setdefault(line(score), {}).update(cells)
        columns.update(dict.fromkeys(cells))
    header = [heading, *(text for _, text in columns)]
    rows = [[label, *(cells.get(key, MISSING) for key in columns)] for label, cells in lines.items()]
    data = "; ".join(dict.fromkeys(score.data for score in scores if score.data))
    table = Table(f"{title} ({data})" if data else title, header, rows, note, name=name, caveat=remarks(scores))
    return table.without_empty_columns()


def event_tables(scores: Sequence[Score]) -> list[Table]:
    """Returns the tables of events by subject, by source and by type, and of the scores by second."""
    metrics = ("detected", *EVENT_METRICS, "hours")
    events = sorted(select(scores, level="event", metric=metrics), key=lambda score: metrics.index(score.metric))
    by_subject, note = _notable_subjects(select(scores, level="event", model=MODEL, part="subject"))
    overall = sorted(select(events, part=""), key=lambda score: (score.model != MODEL, score.over == "pooled"))
    shown = {
        "subject": [
            *(score for score in select(events, model=MODEL, part="subject") if score.subject in by_subject),
            *overall,
        ],
        "source": sorted(select(events, part="source"), key=lambda score: score.source),
        "seizure_type": select(events, part="seizure_type", model=MODEL),
    }

    def line(score: Score) -> str:
        label = getattr(score, score.part) if score.part else "pooled" if score.over == "pooled" else "mean ± sd"
        return label if score.model == MODEL else f"{label}, {score.model}"

    tables = [
        pivot(
            rows,
            name=f"events_by_{part}",
            title="Seizure events, scored as in SzCORE"
            if part == "subject"
            else f"Seizure events by {part.split('_')[-1]}",
            heading=part.replace("_", " "),
            line=line,
            intervals=("sensitivity", "false_alarms_per_day"),
            note=note if part == "subject" else "",
        )
        for part, rows in shown.items()
    ]
    by_second = select(scores, level="second", part="")
    title = "Second by second, scored as in SzCORE"
    tables.append(pivot(by_second, name="seconds", title=title, heading="over subjects", line=line))
    return [table for table in tables if table.rows]


def forecast_table(scores: Sequence[Score]) -> Table:
    metrics = ("forecast", "sensitivity", "p_value", "false_forecasts_per_hour", "time_in_warning", "hours")
    rows = select(scores, level="forecast", metric=metrics)
    return pivot(
        sorted(rows, key=lambda score: (not score.subject, metrics.index(score.metric))),
        name="forecasts",
        title=f"Forecasts of {rows[0].task}" if rows else "",
        heading="subject",
        line=lambda score: score.subject or "pooled",
        column=lambda score: "by chance" if score.model == CHANCE else metric_name(score),
    )


def cannot_measure(scores: Sequence[Score]) -> str | None:
    """Returns a warning if the data forgives an alarm that is always on."""
    ours, control = _pooled(scores, "event"), _pooled(scores, "event", ALWAYS_ON)
    if not control:
        return None
    as_good = (control["f1"].value or 0) >= max(ours["f1"].value or 0, _FLATTERING_F1)
    if control["false_alarms"].value and not as_good:
        return None
    return (
        f"This data cannot measure a detector: an alarm that is always on scores as well (F1 {cell(control['f1'])} "
        f"against {cell(ours['f1'])}, {control['false_alarms'].value} false alarms against "
        f"{ours['false_alarms'].value}). That takes long recordings, with hours between seizures."
    )


def summaries(scores: Sequence[Score]) -> list[str]:
    """Returns a sentence on the pooled event scores, or on the pooled forecasts, if there are any."""
    if values := _pooled(scores, "forecast"):
        chance = _pooled(scores, "forecast", CHANCE)["sensitivity"]
        return [
            f"{cell(values['forecast'])} seizures forecast, with {cell(values['false_forecasts_per_hour'])} false "
            f"forecasts an hour and {cell(values['time_in_warning'])}% of the time in warning. By chance, such alarms "
            f"would forecast {cell(chance)}% (p = {cell(values['p_value'])})."
        ]
    if not (values := _pooled(scores, "event")):
        return []
    rate = values["false_alarms_per_day"]
    interval = "" if interval_text(rate) == MISSING else f"; 95% interval {interval_text(rate, '–')}"
    found = (
        f"{cell(values['detected'])} seizures found, with {cell(rate)} false alarms a day "
        f"({values['false_alarms'].value} in {cell(values['hours'])} h{interval})"
    )
    in_alarm = number(values["background_in_alarm"].value, 2)
    if in_alarm == MISSING:
        return [f"{found}. There is no background beyond the minute after each seizure."]
    return [f"{found}, and {in_alarm}% of the background in alarm."]


def _pooled(scores: Sequence[Score], level: str, model: str = MODEL) -> Mapping[str, Score]:
    return {score.metric: score for score in select(scores, level=level, model=model, over="pooled", part="")}


def _notable_subjects(scores: Sequence[Score]) -> tuple[set[str], str]:
    """Returns the subjects to list, and a note. Of very many, only those with a seizure or a false alarm are listed."""
    subjects = {score.subject for score in scores}
    notable = {score.subject for score in select(scores, metric=("seizures", "false_alarms")) if score.value}
    if len(subjects) <= _MOST_SUBJECT_ROWS or notable == subjects:
        return subjects, ""
    return (
        notable,
        f"Not shown: {count_of(len(subjects - notable), 'subject')} with neither a seizure nor a false alarm.",
    )
