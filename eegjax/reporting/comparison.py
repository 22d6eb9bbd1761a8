"""Several runs side by side: each run, means over seeds, paired differences, and any verdict or selection."""

import collections
import functools
import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from eegjax.errors import UserError, count_of
from eegjax.evaluation.resampling import mean_estimates
from eegjax.evaluation.rows import PAPER
from eegjax.evaluation.scores import MODEL, Score, select
from eegjax.evaluation.statistics import LEAST_GROUPS, Difference, difference, holm, kruskal_wallis
from eegjax.reporting.audit import Audit, control_verdict
from eegjax.reporting.run_report import RunReport
from eegjax.reporting.score_tables import cell, remarks
from eegjax.reporting.selection import Selection
from eegjax.reporting.settings import Setting, settings_of
from eegjax.reporting.table import MISSING, Table, number

_MAX_SETTINGS_FOR_ALL_PAIRS = 8  # If there are more settings, each is compared only with the first.
_EVENT_COLUMNS = {"event sensitivity": "sensitivity", "false alarms a day": "false_alarms_per_day", "event F1": "f1"}


class Comparison:
    """Compares runs. `runs` has each run's report, or the reason why it has none."""

    def __init__(self, runs: Mapping[str, RunReport | str], *, picks: bool = False):
        self.runs = runs
        self.scored = {name: run for name, run in runs.items() if isinstance(run, RunReport) and run.scored}
        self.settings = settings_of(runs)
        self.audit = Audit.of(self.settings)
        self.selection: Selection | None = None
        self.selection_failure = ""
        if picks:
            try:
                self.selection = Selection.of(runs)
            except UserError as error:
                self.selection_failure = str(error)

    @property
    def title(self) -> str:
        if self.audit:
            return f"Leakage audit of {self.audit.strictest.run.title}"
        return f"Comparison of {count_of(len(self.runs), 'run')}"

    def headline(self) -> str:
        if self.audit:
            return self.audit.verdict()
        return self.selection.headline() if self.selection else self.selection_failure

    def rows(self) -> Iterator[tuple[str, Score]]:
        """Yields every score, with the name of its run."""
        if self.selection:
            yield "selected", self.selection.score
        yield from ((name, score) for name, run in self.scored.items() for score in run.rows)

    @functools.cached_property
    def tables(self) -> list[Table]:
        verdicts = [each.table() for each in (self.audit, self.selection) if each]
        return [table for table in (*verdicts, self._each_run(), self._means(), self._pairs()) if table.rows]

    def _each_run(self) -> Table:
        header = ["run", "data", "split", "score", "mean", "sd", "95% from", "to", "balanced accuracy"]
        header += [*_EVENT_COLUMNS, "paper", "left out"]
        rows = []
        notes = self._test()
        for name, run in self.runs.items():
            cells = _cells(run) if isinstance(run, RunReport) else {"score": "failed"}
            rows.append([name, *(cells.get(heading) or MISSING for heading in header[1:])])
            if cells["score"] == "failed":
                notes.append(
                    f"{name} failed: {run if isinstance(run, str) else next(iter(run.metrics['failed'].values()))}"
                )
        for name, run in self.scored.items():
            notes += [f"{name}: {leak}" for leak in run.leaks]
            notes += [control_verdict(run)] if run.config["data"]["shuffle_labels"] else []
        if any(select(run.rows, model=PAPER) and run.config["paper"]["differences"] for run in self.scored.values()):
            notes.append(
                "The paper's numbers come from its own protocol and data; each run's report lists the differences."
            )
        if len({sum(map(sum, run.scores["confusion"])) for run in self.scored.values()}) > 1:
            notes.append("The runs were not all scored on the same windows.")
        finished = [run for run in self.runs.values() if isinstance(run, RunReport)]
        title = ", ".join(sorted({run.model_title for run in finished})) or "No run finished"
        shown = [score for run in self.scored.values() for score in (run.headline_score, *_event_means(run))]
        caveat = remarks([score._replace(left_out="") for score in shown])
        table = Table(
            title, header, rows, " ".join(notes), name="comparison", caveat=caveat, common=("data", "split", "score")
        )
        return table.without_empty_columns()

    def _test(self) -> list[str]:
        """Returns a sentence with the Kruskal-Wallis test over the runs' folds, if they can be compared."""
        runs = [run for run in self.scored.values() if not run.config["data"]["shuffle_labels"]]
        questions = {
            "headline metrics": {run.headline_score.metric for run in runs},
            "data": {run.metadata["data"]["fingerprint"] for run in runs},
            "classes": {run.headline_score.task for run in runs},
        }
        if differing := [name for name, values in questions.items() if len(values) > 1]:
            return [f"The runs have different {differing[0]}, so they are not tested against each other."]
        values = [[each[run.headline_score.metric] for each in run.scores["each"].values()] for run in runs]
        test = kruskal_wallis([[value for value in sample if value is not None] for sample in values])
        if test is None or any(run.metrics["failed"] for run in runs):
            return []
        return [f"Kruskal–Wallis over folds: H = {test[0]:.2f}, p = {test[1]:.3g}; it takes the folds as independent."]

    def _means(self) -> Table:
        settings = self.settings if any(len(setting.seeds) > 1 for setting in self.settings) else []
        scores = [setting.score() for setting in settings]
        rows = [
            [
                setting.name,
                setting.measure,
                str(score.units),
                *map(number, (score.value, score.sd, score.low, score.high)),
            ]
            for setting, score in zip(settings, scores)
        ]
        header = ["setting", "score", "seeds", "mean", "sd over seeds", "95% from", "to"]
        note = " ".join(
            [
                *filter(None, (score.left_out for score in scores)),
                "The interval is over records or subjects, and not seeds.",
            ]
        )
        caveat = remarks([score._replace(left_out="") for score in scores])
        return Table(
            "Means over seeds", header, rows, note, name="means", caveat=caveat, common=("score",)
        ).without_empty_columns()

    def _differences(self) -> Iterator[tuple[Setting, Setting, int, Difference]]:
        """Yields pairs of settings that were tested on the same folds, their number of groups, and their difference."""
        by_folds = collections.defaultdict(list)
        for setting in (each for each in self.settings if not each.failed_folds):
            by_folds[frozenset((seed.question, frozenset(seed.tested.items())) for seed in setting.seeds)].append(
                setting
            )
        for settings in (each for each in by_folds.values() if len(each) > 1):
            samples = [setting.samples() for setting in settings]
            estimates = mean_estimates(samples)
            num_groups = samples[0][0].num_groups
            for first, second in itertools.combinations(range(len(settings)), 2):
                if first == 0 or len(settings) <= _MAX_SETTINGS_FOR_ALL_PAIRS:
                    found = difference(estimates[second] - estimates[first], num_groups)
                    yield settings[second], settings[first], num_groups, found

    def _pairs(self) -> Table:
        differences = list(self._differences())
        corrected = holm(np.array([found.p for *_, found in differences]))
        rows = []
        for (one, other, num_groups, found), p in zip(differences, corrected):
            first = one.seeds[0]
            measure = f"{one.run.name_of(first.metric)}, {count_of(num_groups, first.by)} ({one.run.metrics['data']})"
            rows.append(
                [
                    one.name,
                    other.name,
                    measure,
                    *(number(each, 2) for each in found[:3]),
                    number(found.p, 4),
                    number(p, 4),
                ]
            )
        header = ["run", "less", "score", "difference", "95% from", "to", "p", "p after Holm"]
        note = "Seeds are averaged. The spread from training again is not included."
        if any(num_groups < LEAST_GROUPS for *_, num_groups, _ in differences):
            note += f" An interval and a test need {LEAST_GROUPS} independent groups."
        caveat = remarks([setting.run.headline_score for pair in differences for setting in pair[:2]])
        table = Table(
            "Runs on the same folds, in pairs", header, rows, note, name="pairs", caveat=caveat, common=("score",)
        )
        return table.without_empty_columns()


def _event_means(run: RunReport) -> list[Score]:
    return select(run.built_in_scores, part="", level="event", model=MODEL, over="subject")


def _cells(run: RunReport) -> dict[str, str]:
    """Returns a run's cells in the table of all runs, by their headings."""
    cells = {"data": run.metrics["data"], "split": run.protocol}
    if not run.scored:
        return {**cells, "score": "failed" if run.metrics["failed"] else "not scored"}
    headline = run.headline_score
    overall = select(run.built_in_scores, part="")
    numbers = {"mean": headline.value, "sd": headline.sd, "95% from": headline.low, "to": headline.high}
    if headline.metric != "balanced_accuracy":
        numbers["balanced accuracy"] = run.scores["mean"]["balanced_accuracy"]
    events = {each.metric: each.value for each in _event_means(run)}
    numbers.update({heading: events.get(metric) for heading, metric in _EVENT_COLUMNS.items()})
    for published in select(overall, model=PAPER, metric=headline.metric, level=headline.level):
        cells["paper"] = cell(published)
    cells.update({heading: number(value) for heading, value in numbers.items()})
    return {**cells, "score": f"{run.metric_name} by {headline.level}", "left out": headline.left_out}
