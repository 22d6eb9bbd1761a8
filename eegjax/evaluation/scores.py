"""The one type of row in which every score is reported."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from eegjax.files import csv_text

MODEL = "model"


class Score(NamedTuple):
    """One score, and what it is a score of. It is a row of scores.csv, and every table is printed from such rows.

    An evaluator of your own needs to give only `metric` and `value`.

    Attributes:
        metric: What was measured, such as "accuracy".
        value: The score. Rates are in percent.
        sd: Its standard deviation over what `over` names.
        low: The lower end of its 95% interval.
        high: The upper end.
        level: What was decided or counted: "window", "frame", "vote", "record", "event", "second" or "forecast".
        fold: The fold's number, if the score is of one fold.
        source: The data set, if the score is of one among several.
        subject: The subject, if the score is of one subject.
        seizure_type: The type, if the score is of one type of seizure.
        condition: A noise such as "white", or "early" for the start of each window.
        amount: The SNR of that noise in dB, or the seconds of the window that were seen.
        model: Whose score it is: "model", a baseline, a control such as "always on", or "paper".
        over: "fold" or "subject" for a mean over those, and "pooled" for a score of all decisions together.
        units: The number of units that the score rests on.
        unit: What those are, such as "subject".
        tested: What a fold tested.
        task: The classes.
        data: The title of the data.
        split: How the data was split.
        left_out: What the score should have included, but does not.
        caveat: What a reader must know about the score.

    Example:
        >>> Score("accuracy", 97.5, subject="chb01").model
        'model'
    """

    metric: str
    value: float | None
    sd: float | None = None
    low: float | None = None
    high: float | None = None
    level: str = ""
    fold: str = ""
    source: str = ""
    subject: str = ""
    seizure_type: str = ""
    condition: str = ""
    amount: float | None = None
    model: str = MODEL
    over: str = ""
    units: int | None = None
    unit: str = ""
    tested: str = ""
    task: str = ""
    data: str = ""
    split: str = ""
    left_out: str = ""
    caveat: str = ""

    @property
    def part(self) -> str:
        """The field that names the part of the data that was scored. It is empty for all of the data."""
        return next(
            (name for name in ("fold", "subject", "source", "seizure_type", "condition") if getattr(self, name)), ""
        )


def select(scores: Iterable[Score], **wanted: Any) -> list[Score]:
    """Returns the scores that have the wanted values. A tuple stands for any of its values."""
    choices = {name: value if isinstance(value, tuple) else (value,) for name, value in wanted.items()}
    return [score for score in scores if all(getattr(score, name) in values for name, values in choices.items())]


def scores_csv(scores: Iterable[Score], runs: Sequence[str] | None = None) -> str:
    """Formats scores.csv. With `runs`, its first column names the run of each score."""

    def cell(value: Any) -> Any:
        return "" if value is None or (isinstance(value, float) and math.isnan(value)) else value

    rows = [Score._fields, *(list(map(cell, score)) for score in scores)]
    return csv_text(rows if runs is None else [[name, *row] for name, row in zip(["run", *runs], rows)])
