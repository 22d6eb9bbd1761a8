"""Event and forecast scores as tables, each beside what a trivial alarm would get."""

from collections.abc import Mapping
from typing import Any

from eegjax.evaluation.events import EVENT_METRICS, SAMPLE_METRICS
from eegjax.reporting.table import MISSING, Table, mean_sd, number

Scores = Mapping[str, Any]
_MAX_SUBJECT_ROWS = 40
_FLATTERING_F1 = 50


def event_tables(scores: Scores) -> list[Table]:
    """Returns the tables by subject, by source and by second. Run folders of version 1 have only the first."""
    tables = [_by_subject(scores)]
    if "sources" in scores:
        tables.append(_by_source(scores))
    if "samples" in scores:
        tables.append(_by_sample(scores["samples"]))
    return tables


def cannot_measure(scores: Scores) -> str | None:
    """Returns a warning if an alarm that is always on scores as well as the detector on this data."""
    ours, control = scores["pooled"], scores.get("always_on", {}).get("pooled")
    if not control:
        return None
    as_good = (control["f1"] or 0) >= max(ours["f1"] or 0, _FLATTERING_F1)
    if control["false_alarms"] > ours["false_alarms"] and not as_good:
        return None
    return (
        f"This data cannot measure a detector: an alarm that is always on scores as well (F1 {number(control['f1'])} "
        f"against {number(ours['f1'])}, {control['false_alarms']} false alarms against {ours['false_alarms']}). "
        "That takes long recordings, with hours between seizures."
    )


def event_summary(scores: Scores) -> str:
    values = scores["pooled"]
    interval = f"; 95% interval {_interval(values)}" if "false_alarms_per_day_to" in values else ""
    found = (
        f"{values['detected']} of {values['seizures']} seizures found, with {number(values['false_alarms_per_day'])} "
        f"false alarms a day ({values['false_alarms']} in {values['hours']:.2f} h{interval})"
    )
    in_alarm = number(values["background_in_alarm"], 2)
    if in_alarm == MISSING:
        return f"{found}. There is no background beyond the minute after each seizure."
    return f"{found}, and {in_alarm}% of the background in alarm."


def forecast_summary(scores: Scores) -> str:
    values = scores["pooled"]
    return (
        f"{values['forecast']} of {values['seizures']} seizures forecast, "
        f"with {number(values['false_forecasts_per_hour'], 2)} "
        f"false forecasts an hour and {number(values['time_in_warning'])}% of the time in warning. A random forecaster "
        f"with that time in warning would get {number(values['random_sensitivity'])}% (p = "
        f"{number(values['p_value'], 3)})."
    )


def forecast_table(scores: Scores) -> Table:
    def row(name: str, values: Scores) -> list[str]:
        return [
            name,
            f"{values['forecast']} of {values['seizures']}",
            number(values["sensitivity"]),
            number(values["random_sensitivity"]),
            number(values["p_value"], 3),
            number(values["false_forecasts_per_hour"], 2),
            number(values["time_in_warning"]),
            number(values["hours"], 2),
        ]

    header = ["subject", "forecast", "sensitivity", "at random", "p", "false an hour", "time in warning, %", "hours"]
    rows = [row(subject, values) for subject, values in scores["subjects"].items()]
    title = f"Forecasts of a seizure in {scores['lead']:g} to {scores['lead'] + scores['horizon']:g} s"
    return Table(title, header, [*rows, row("pooled", scores["pooled"])])


def _by_subject(scores: Scores) -> Table:
    subjects, note = scores["subjects"], ""
    shown = {name: each for name, each in subjects.items() if each["seizures"] or each["false_alarms"]}
    if len(subjects) > _MAX_SUBJECT_ROWS and len(shown) < len(subjects):
        note = f"Not shown: {len(subjects) - len(shown)} subjects with neither a seizure nor a false alarm. "
    else:
        shown = subjects
    rows = [_row(subject, values) for subject, values in shown.items()]
    rows += [_mean_row("mean ± sd", scores), _row("pooled", scores["pooled"])]
    if "always_on" in scores:
        rows += [
            _mean_row("always on, mean", scores["always_on"]),
            _row("always on, pooled", scores["always_on"]["pooled"]),
        ]
        note += "The interval is Poisson's, which takes false alarms as independent."
    return Table("Seizure events, scored as in SzCORE", ["subject", *_header()], rows, note)


def _by_source(scores: Scores) -> Table:
    rows = []
    for source, values in scores["sources"].items():
        rows += [_row(source, values), _row(f"{source}, always on", scores["always_on"]["sources"][source])]
    return Table("Seizure events by source", ["source", *_header()], rows)


def _by_sample(scores: Scores) -> Table:
    rows = [
        ["mean ± sd", *(mean_sd(scores["mean"][metric], scores["sd"][metric]) for metric in SAMPLE_METRICS)],
        ["pooled", *(number(scores["pooled"][metric]) for metric in SAMPLE_METRICS)],
    ]
    return Table("Second by second, scored as in SzCORE", ["over subjects", *SAMPLE_METRICS.values()], rows)


def _header() -> list[str]:
    return ["found", *_with_interval(list(EVENT_METRICS.values()), "95% interval"), "hours"]


def _row(name: str, values: Scores) -> list[str]:
    figures = _with_interval([number(values[metric]) for metric in EVENT_METRICS], _interval(values))
    return [name, f"{values['detected']} of {values['seizures']}", *figures, number(values["hours"], 2)]


def _mean_row(name: str, scores: Scores) -> list[str]:
    means = [mean_sd(scores["mean"][metric], scores["sd"][metric]) for metric in EVENT_METRICS]
    return [name, "", *_with_interval(means, ""), ""]


def _with_interval(cells: list[str], interval: str) -> list[str]:
    """Inserts the cell of the interval after that of the false alarms."""
    position = list(EVENT_METRICS).index("false_alarms_per_day") + 1
    return [*cells[:position], interval, *cells[position:]]


def _interval(values: Scores) -> str:
    if "false_alarms_per_day_to" not in values:
        return MISSING
    low, high = values["false_alarms_per_day_from"], values["false_alarms_per_day_to"]
    return f"{low:.0f}–{high:.0f}" if high >= 100 else f"{low:.1f}–{high:.1f}"
