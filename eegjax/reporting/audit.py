"""The verdict of a leakage audit: how many points each split gains over the strictest one."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from eegjax.evaluation.resampling import compare
from eegjax.evaluation.statistics import LEAST_GROUPS, Difference
from eegjax.reporting.run_report import RunReport
from eegjax.reporting.score_tables import cell, remarks
from eegjax.reporting.settings import Setting
from eegjax.reporting.table import Table, number

_CHANCE_STANDARD_ERRORS = 3
_FROM_LOOSE_TO_STRICT = ("window", "record", "twin", "subject", "source")


class Audit(NamedTuple):
    strictest: Setting
    gains: list[tuple[Setting, Difference]]

    @classmethod
    def of(cls, settings: Sequence[Setting]) -> "Audit | None":
        """Returns None unless the settings are a control with shuffled labels, and one for each of several splits."""
        splits = sorted((each for each in settings if not each.run.config["data"]["shuffle_labels"]), key=_strictness)
        has_one_each = len(splits) == len(set(map(_strictness, splits))) > 1
        if not has_one_each or len(splits) == len(settings) or len({each.measure for each in splits}) > 1:
            return None
        *others, strictest = splits
        group_of = strictest.seeds[0].group_of
        return cls(strictest, [(each, compare(each.samples(group_of), strictest.samples())) for each in others])

    def verdict(self) -> str:
        gains = [f"{_name(setting)} gains {_in_words(gain)}" for setting, gain in self.gains]
        leaking = [_name(setting) for setting, gain in self.gains if gain.low > 0]
        if leaking:
            finding = f"{'This split leaks' if len(leaking) == 1 else 'These splits leak'}: {'; '.join(leaking)}."
        elif self.strictest.samples()[0].num_groups < LEAST_GROUPS:
            finding = f"There are too few {self.strictest.seeds[0].by}s to tell a leak from chance."
        else:
            finding = "No split shows a leak beyond chance."
        strictest = f"the strictest split, {_name(self.strictest)}"
        return f"{finding} Over {strictest}, in points of {self._metric}, the split {'; '.join(gains)}."

    def table(self) -> Table:
        rows = [[_name(each), cell(each.score()), *map(number, gain[:3])] for each, gain in self.gains]
        rows.append([_name(self.strictest), cell(self.strictest.score()), *[number(None)] * 3])
        header = ["split", self.strictest.run.metric_name, f"gain in {self._metric}", "95% from", "to"]
        scores = [each.score() for each in (self.strictest, *(setting for setting, _ in self.gains))]
        title = f"What each split gains over the strictest one ({scores[0].data})"
        return Table(title, header, rows, name="audit", caveat=remarks(scores)).without_empty_columns()

    def bars(self) -> dict[str, Difference]:
        return {_name(setting): gain for setting, gain in self.gains}

    @property
    def _metric(self) -> str:
        return self.strictest.run.name_of(self.strictest.seeds[0].metric)


def at_chance(run: RunReport) -> bool:
    """Returns whether balanced accuracy is within three standard errors of chance."""
    classes = len(run.metrics["classes"])
    # Shuffling moves a labelled record's label as a whole, so there the records are what is independent.
    independent = run.metrics["levels"].get("record", run.scores)
    counts = [max(1, sum(row)) for row in independent["confusion"]]
    error = 100 * math.sqrt(sum((1 / classes) * (1 - 1 / classes) / count for count in counts)) / classes
    score = run.scores["mean"]["balanced_accuracy"]
    return score is not None and abs(score - 100 / classes) <= _CHANCE_STANDARD_ERRORS * max(error, _error_of_mean(run))


def control_verdict(run: RunReport) -> str:
    score, chance = number(run.scores["mean"]["balanced_accuracy"]), number(100 / len(run.metrics["classes"]))
    verdict = "at chance" if at_chance(run) else "NOT AT CHANCE, so look for a leak"
    return f"The shuffled-label control is {verdict}: balanced accuracy {score} against {chance}."


def _error_of_mean(run: RunReport) -> float:
    """Returns the standard error over subjects, if each has its own model. Small subjects make that error large."""
    if run.scores["over"] != "subject":
        return 0.0
    return (run.scores["sd"]["balanced_accuracy"] or 0) / math.sqrt(len(run.scores["each"]))


def _strictness(setting: Setting) -> tuple[int, bool]:
    split = setting.run.config["split"]
    return _FROM_LOOSE_TO_STRICT.index(split["group"]), not split["per_subject"]


def _name(setting: Setting) -> str:
    split = setting.run.config["split"]
    return f"by {split['group']}" + (" with one model a subject" if split["per_subject"] else "")


def _in_words(gain: Difference) -> str:
    return number(gain.value) + (
        f" (95% interval {number(gain.low)} to {number(gain.high)})" if gain.low == gain.low else ""
    )
