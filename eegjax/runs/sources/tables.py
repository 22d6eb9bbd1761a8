"""Reading a CSV file of probabilities, which another program or a run has written."""

import itertools
import math
from pathlib import Path, PurePath
from typing import NamedTuple

import numpy as np

from eegjax.data.columns import read_table
from eegjax.data.store import Dataset
from eegjax.data.text import DECIMAL_OR_THOUSANDS, decimal_marks, parse_number, parse_seconds
from eegjax.errors import UserError, short_list, suggestion, warn
from eegjax.tasks.labeling import BACKGROUND, SEIZURE, order_classes

_RUNS_OWN_COLUMNS = ["fold", "subject", "record", "start", "label", "predicted"]
_OTHER_CLASS = {BACKGROUND: SEIZURE, "preictal": "interictal", "interictal": "preictal"}
_ROUNDING = 0.02  # how far rounded probabilities may add up to more or less than 1


class PredictionTable(NamedTuple):
    """The rows of the file. Times are in seconds."""

    classes: tuple[str, ...]
    lines: np.ndarray
    records: np.ndarray  # indices into the data set
    starts: np.ndarray
    durations: np.ndarray  # NaN in a run's own file, which does not state them
    folds: np.ndarray
    probabilities: np.ndarray
    labels: np.ndarray  # the class names in a run's own file, and otherwise empty text
    predicted: np.ndarray  # likewise

    def take(self, rows: np.ndarray) -> "PredictionTable":
        return PredictionTable(self.classes, *(column[rows] for column in self[1:]))


def read_predictions(path: Path, dataset: Dataset) -> PredictionTable:
    """Reads and checks the columns `record`, `start`, `duration` and `p_<class>`, and `fold` if it is there."""
    headings, rows = read_table(path, has_column="record")
    names = [heading.removeprefix("p_") for heading in headings if heading.startswith("p_")]
    is_runs_own = headings[: len(_RUNS_OWN_COLUMNS)] == _RUNS_OWN_COLUMNS and "duration" not in headings
    if not names or not (is_runs_own or {"record", "start", "duration"} <= set(headings)):
        raise UserError(
            f"{path} needs the columns record, start, duration and p_<class>, such as p_seizure. "
            f"It has {short_list(headings)}."
        )
    read = (
        *(_RUNS_OWN_COLUMNS if is_runs_own else ()),
        "record",
        "start",
        "duration",
        "fold",
        *(f"p_{name}" for name in names),
    )
    if unread := [heading for heading in headings if heading not in read]:
        warn(f"{path}: these columns are not read: {short_list(unread)}. Labels and subjects come from the data.")

    index_of = {record.name: index for index, record in enumerate(dataset.records)}
    first_rows = list(itertools.islice(rows, 100))
    marks = decimal_marks(cells[f"p_{name}"] for _, cells in first_rows for name in names)

    def seconds(text: str) -> float:
        # The probabilities show the decimal mark, so the other mark in a time such as 1,250 stands for thousands.
        number = DECIMAL_OR_THOUSANDS.fullmatch(text)
        return parse_seconds(text.replace(number[1], "") if number and marks and number[1] not in marks else text)

    parsed = []
    for line, cells in itertools.chain(first_rows, rows):
        name = cells["record"]
        # A program that read the raw files may name a record by its file.
        index = next(
            (index_of[each] for each in (name, name.rpartition(".")[0], PurePath(name).stem) if each in index_of), None
        )
        if index is None:
            raise UserError(f"{path}, line {line}: {dataset.title} has no record '{name}'.{suggestion(name, index_of)}")
        try:
            times = seconds(cells["start"]), math.nan if is_runs_own else seconds(cells["duration"])
            probabilities = [parse_number(cells[f"p_{name}"]) for name in names]
        except ValueError:
            raise UserError(
                f"{path}, line {line}: the start, the duration and each probability must be a number."
            ) from None
        stated = (cells["label"], cells["predicted"]) if is_runs_own else ("", "")
        if is_runs_own and not set(stated) <= set(names):
            raise UserError(
                f"{path}, line {line}: the label and the predicted class must be among {short_list(names)}."
            )
        parsed.append((line, index, *times, cells.get("fold", ""), probabilities, *stated))
    if not parsed:
        raise UserError(f"{path} has no rows.")
    table = PredictionTable(tuple(names), *map(np.array, zip(*parsed)))
    _check(table, path, dataset, is_runs_own=is_runs_own)
    return table if is_runs_own else _with_ordered_classes(table)


def _check(table: PredictionTable, path: Path, dataset: Dataset, *, is_runs_own: bool) -> None:
    probabilities = table.probabilities
    lengths = np.array([record.duration for record in dataset.records])[table.records]
    ends = table.starts + np.nan_to_num(table.durations)
    _, first_rows = np.unique(np.column_stack([table.records, table.starts, ends]), axis=0, return_index=True)
    faults = {
        "a probability must be from 0 to 1. Give probabilities, and not logits or percentages": ~(
            (probabilities >= 0) & (probabilities <= 1)
        ).all(axis=1),
        "the probabilities must add up to 1": (probabilities.shape[1] > 1)
        & (np.abs(probabilities.sum(axis=1) - 1) > _ROUNDING),
        "the start must be at least 0, and the duration above 0": ~(table.starts >= 0)
        | ~(is_runs_own | (table.durations > 0)),
        # A program that pads its last window may reach a little past the end.
        "the window lies past the end of its record. Give times in seconds": (table.starts >= lengths)
        | (ends > 2 * lengths),
        "an earlier row has the same window": ~np.isin(np.arange(len(ends)), first_rows) & (not is_runs_own),
    }
    for fault, is_wrong in faults.items():
        if is_wrong.any():
            raise UserError(f"{path}, line {table.lines[is_wrong][0]}: {fault}.")


def _with_ordered_classes(table: PredictionTable) -> PredictionTable:
    """Adds the second class if only one is given, and puts the background first and the positive class last."""
    names, probabilities = (
        [name.lower() if name.lower() in (BACKGROUND, SEIZURE) else name for name in table.classes],
        table.probabilities,
    )
    if len(names) == 1:
        names.append(_OTHER_CLASS.get(names[0], BACKGROUND))
        probabilities = np.column_stack([probabilities, 1 - probabilities])
    classes = order_classes(names)
    return table._replace(classes=classes, probabilities=probabilities[:, [names.index(name) for name in classes]])
