"""Several runs side by side: a table, a Kruskal–Wallis test, and the leakage audit's verdict."""

import math
from collections.abc import Mapping

from eegjax.errors import count_of
from eegjax.evaluation.statistics import kruskal_wallis
from eegjax.reporting.run_tables import RunReport
from eegjax.reporting.table import MISSING, Table, number

_CHANCE_STANDARD_ERRORS = 3


def comparison_table(runs: Mapping[str, RunReport | str]) -> Table:
    """Returns a table with one row for each run. `runs` has each run's report, or the reason why it has none."""
    header = ["run", "data", "split", "score", "mean", "sd", "95% from", "to", "balanced accuracy", "paper"]
    rows, notes = [], []
    for name, run in runs.items():
        if isinstance(run, RunReport) and not (run.scored or run.metrics["failed"]):
            rows.append([name, run.metrics["data"], run.protocol, "not scored", *[MISSING] * 6])
            continue
        if isinstance(run, str) or not run.scored:
            rows.append([name, MISSING, MISSING, "failed", *[MISSING] * 6])
            notes.append(
                f"{name} failed: {run if isinstance(run, str) else next(iter(run.metrics['failed'].values()))}"
            )
            continue
        headline = run.metrics["headline"]
        paper = run.paper_score(headline["level"], headline["metric"])
        numbers = [headline["mean"], headline["sd"], *headline["interval"], run.scores["mean"]["balanced_accuracy"]]
        description = [name, run.metrics["data"], run.protocol, f"{run.metric_name} by {headline['level']}"]
        rows.append([*description, *map(number, numbers), MISSING if paper is None else f"{paper:g}"])
        if run.metrics["failed"]:
            notes.append(f"{name} lacks {count_of(len(run.metrics['failed']), 'fold')} that failed.")
        notes += [f"{name}: {leak}" for leak in run.leaks]
        if run.config["data"]["shuffle_labels"]:
            notes.append(_control_verdict(run))
    scored = [run for run in runs.values() if isinstance(run, RunReport) and run.scored]
    recipes = sorted({f"{run.config['name']} ({run.config['recipe']} recipe)" for run in scored})
    if any(row[-1] != MISSING for row in rows) and any(run.config["paper"]["differences"] for run in scored):
        notes.append(
            "The paper's numbers come from its own protocol and data; each run's report lists the differences."
        )
    return Table(", ".join(recipes) or "No run finished", header, rows, " ".join([*_test(scored), *notes]))


def at_chance(run: RunReport) -> bool:
    """Returns whether balanced accuracy is within three standard errors of chance."""
    classes = len(run.metrics["classes"])
    # Shuffling moves a labelled record's label as a whole, so there the records are what is independent.
    independent = run.metrics["levels"].get("record", run.scores)
    counts = [max(1, sum(row)) for row in independent["confusion"]]
    error = 100 * math.sqrt(sum((1 / classes) * (1 - 1 / classes) / count for count in counts)) / classes
    score = run.scores["mean"]["balanced_accuracy"]
    return score is not None and abs(score - 100 / classes) <= _CHANCE_STANDARD_ERRORS * max(error, _error_of_mean(run))


def _error_of_mean(run: RunReport) -> float:
    """Returns the standard error over subjects, if each has its own model. Small subjects make that error large."""
    if run.scores["over"] != "subject":
        return 0.0
    return (run.scores["sd"]["balanced_accuracy"] or 0) / math.sqrt(len(run.scores["each"]))


def _control_verdict(run: RunReport) -> str:
    score, chance = number(run.scores["mean"]["balanced_accuracy"]), number(100 / len(run.metrics["classes"]))
    verdict = "at chance" if at_chance(run) else "NOT AT CHANCE, so look for a leak"
    return f"The shuffled-label control is {verdict}: balanced accuracy {score} against {chance}."


def _test(runs: list[RunReport]) -> list[str]:
    """Returns a sentence with the Kruskal-Wallis test over the runs' folds, if they can be compared."""
    runs = [run for run in runs if not run.config["data"]["shuffle_labels"]]
    metrics = {run.metrics["headline"]["metric"] for run in runs}
    if len(metrics) > 1:
        return ["The runs have different headline metrics, so they are not tested against each other."]
    samples = [
        [each[m] for each in run.scores["each"].values() for m in metrics if each[m] is not None] for run in runs
    ]
    test = kruskal_wallis(samples)
    if test is None:
        return []
    return [f"Kruskal–Wallis over folds: H = {test[0]:.2f}, p = {test[1]:.3g}; folds overlap, so p is optimistic."]
