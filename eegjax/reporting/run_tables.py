"""The tables of one run, for the terminal, the page and a paper alike."""

from collections.abc import Sequence

from eegjax.evaluation.metrics import BASELINES
from eegjax.evaluation.rows import CONSTANT, PAPER, RANKING_METRICS
from eegjax.evaluation.scores import MODEL, Score, select
from eegjax.reporting.run_report import RunReport
from eegjax.reporting.score_tables import event_tables, forecast_table, metric_name, model_name, pivot
from eegjax.reporting.table import MISSING, Table, number

_CHUNKS_SHOWN = (1, 2, 3, 5, 10, 20, 30, 40)


def run_tables(run: RunReport) -> list[Table]:
    if not run.scored:
        return []
    tables = [
        _by_fold(run),
        *(_by_part(run, part) for part in ("subject", "source", "seizure_type")),
        _by_metric(run),
        _confusion(run),
        _ranking(run),
        _robustness(run),
        _early_detection(run),
        *event_tables(run.built_in_scores),
        forecast_table(run.built_in_scores),
        _own(run),
    ]
    return [table for table in tables if table.rows]


def _by_fold(run: RunReport) -> Table:
    headline = run.headline_score
    scores = select(_of_decisions(run), metric=headline.metric)
    parts = select(scores, part=headline.over, model=(MODEL, *BASELINES))
    overall = select(scores, part="", model=(MODEL, *BASELINES, PAPER))
    if headline.over == "subject":
        order = {score.subject: _worst_first(score) for score in select(parts, level=headline.level, model=MODEL)}
        parts.sort(key=lambda score: order[score.subject])

    def line(score: Score) -> str:
        if score.fold:
            return f"{score.fold}: {score.tested}" if score.tested else score.fold
        return score.subject or (PAPER if score.model == PAPER else "pooled" if score.over == "pooled" else "mean ± sd")

    def column(score: Score) -> str:
        if score.model != PAPER:
            return model_name(score)
        return BASELINES.get(score.level, f"by {score.level}")

    levels = list(run.metrics["levels"])
    overall.sort(
        key=lambda score: (
            score.model == PAPER,
            score.model != MODEL,
            score.level in levels and levels.index(score.level),
        )
    )
    title = f"{_capitalised(run.metric_name)}, {headline.split}"
    heading = "subject" if headline.over == "subject" else "fold"
    return pivot([*parts, *overall], name="folds", title=title, heading=heading, line=line, column=column)


def _by_part(run: RunReport, part: str) -> Table:
    """Shows the headline metric for each subject, source or type of seizure, with the worst first."""
    headline = run.headline_score
    metrics = tuple(dict.fromkeys([headline.metric, "sensitivity", "specificity"]))
    scores = select(_of_decisions(run), part=part, over="pooled", metric=metrics)
    by_metric = {metric: {getattr(each, part): each for each in select(scores, metric=metric)} for metric in metrics}
    names = sorted(
        by_metric["sensitivity"], key=lambda name: [_worst_first(own.get(name)) for own in by_metric.values()]
    )
    ordered = [own[name] for name in names for own in by_metric.values() if name in own]
    heading = part.replace("_", " ")
    table = pivot(
        ordered if len(names) > 1 else [],
        name=f"by_{part}",
        title=f"By {heading}, worst first",
        heading=heading,
        line=lambda score: getattr(score, part),
        column=lambda score: run.name_of(score.metric),
    )
    rows = [[*row, str(by_metric["sensitivity"][row[0]].units)] for row in table.rows]
    return table._replace(header=[*table.header, f"{headline.level}s"], rows=rows)


def _by_metric(run: RunReport) -> Table:
    scores = select(_of_decisions(run), part="")
    metrics = list(run.scores["mean"])
    ours = [
        score
        for level in run.metrics["levels"]
        for score in select(scores, level=level, model=MODEL, metric=tuple(metrics))
    ]
    others = select(scores, model=(CONSTANT, PAPER), level=run.headline_score.level, metric=tuple(metrics))
    classes = run.metrics["classes"]
    return pivot(
        sorted([*ours, *others], key=lambda score: metrics.index(score.metric)),
        name="metrics",
        title="All metrics, in percent",
        heading="metric",
        line=lambda score: run.name_of(score.metric),
        column=lambda score: f"paper, by {score.level}" if score.model == PAPER else model_name(score),
        note=f"Positive: {classes[run.metrics['positive']]}."
        if len(classes) == 2
        else "Mean of each class against the rest.",
    )


def _confusion(run: RunReport) -> Table:
    headline, classes = run.headline_score, run.metrics["classes"]
    rows = [[f"true {name}", *map(str, row)] for name, row in zip(classes, run.scores["confusion"])]
    title = f"Confusion by {headline.level} ({headline.data})"
    return Table(title, ["predicted:", *classes], rows, name="confusion", caveat=run.remarks)


def _ranking(run: RunReport) -> Table:
    scores = select(run.built_in_scores, metric=RANKING_METRICS)
    title = "Probabilities, folds pooled"
    return pivot(
        scores, name="probabilities", title=title, heading="score", line=metric_name, column=lambda score: score.model
    )


def _robustness(run: RunReport) -> Table:
    return pivot(
        [score for score in select(run.built_in_scores, part="condition") if score.condition != "early"],
        name="robustness",
        title=f"Robustness: {run.metric_name} by SNR in dB",
        heading="noise",
        line=lambda score: score.condition,
        column=lambda score: f"{score.amount:g}",
    )


def _early_detection(run: RunReport) -> Table:
    scores = select(run.built_in_scores, condition="early")
    return pivot(
        [score for count, score in enumerate(scores, 1) if count in (*_CHUNKS_SHOWN, len(scores))],
        name="early_detection",
        title="Early detection",
        heading="seconds seen",
        line=lambda score: number(score.amount),
        column=lambda score: run.metric_name,
    )


def _own(run: RunReport) -> Table:
    """Shows the rows of the user's evaluators, with a line for each distinct thing that they score."""

    def line(score: Score) -> str:
        model = "" if score.model == MODEL else score.model
        fold = f"fold {score.fold}" if score.fold else ""
        amount = "" if score.amount is None else f"{score.amount:g}"
        parts = (score.source, score.subject, score.seizure_type, score.condition)
        return ", ".join(filter(None, (model, score.level, fold, *parts, amount, score.over))) or "all"

    scores = run.rows[len(run.rows) - len(run.metrics.get("own_scores", ())) :]
    metrics = {score.metric for score in scores}
    return pivot(
        scores,
        name="own",
        title="Your own scores",
        heading="of",
        line=line,
        column=lambda score: score.metric,
        intervals=metrics,
    )


def _of_decisions(run: RunReport) -> Sequence[Score]:
    """Returns the scores of windows, votes and records, which a paper's figures for a baseline are among."""
    return select(run.built_in_scores, level=(*run.metrics["levels"], *run.metrics["baselines"]))


def _worst_first(score: Score | None) -> float:
    """Returns a key by which a score that is undefined comes last."""
    return float("inf") if score is None or number(score.value) == MISSING else score.value or 0.0


def _capitalised(text: str) -> str:
    return text[0].upper() + text[1:]
