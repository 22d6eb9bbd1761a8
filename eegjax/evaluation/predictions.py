"""The predictions of a run: each fold's result file, and the table of decisions that a user's evaluator gets."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from eegjax.data.events import Event
from eegjax.evaluation.alarms import Trace


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Predictions:
    """The test decisions of all folds, at the level of the headline. Each array has a row for each decision.

    Attributes:
        classes: The names of the classes.
        labels: The index of the true class.
        predicted: The index of the predicted class.
        probabilities: The probabilities, of shape `(decision, class)`.
        folds: The number of the fold that made the decision.
        records: The name of the recording.
        subjects: The name of the subject, or "" where the data names none.
        sources: The name of the data set, or "" unless several were joined.
        starts: The start in seconds from the start of the recording.
        durations: The length in seconds.
        seizures: The marked seizures of each recording, by its name.
    """

    classes: tuple[str, ...]
    labels: np.ndarray
    predicted: np.ndarray
    probabilities: np.ndarray
    folds: np.ndarray
    records: np.ndarray
    subjects: np.ndarray
    sources: np.ndarray
    starts: np.ndarray
    durations: np.ndarray
    seizures: Mapping[str, tuple[Event, ...]]

    def csv_rows(self) -> list[list[Any]]:
        """Returns the rows of predictions.csv, with its header."""
        classes = np.array(self.classes, object)
        header = ["fold", "subject", "record", "start", "label", "predicted", *(f"p_{name}" for name in classes)]
        places = [self.folds, self.subjects, self.records, self.starts.round(4)]
        columns = [*places, classes[self.labels], classes[self.predicted], *self.probabilities.astype(float).round(6).T]
        return [header, *map(list, zip(*(column.tolist() for column in columns)))]


class FoldPredictions(NamedTuple):
    """The content of folds/<fold>.npz: predictions for the test windows, and a detector's decisions on recordings."""

    metadata: dict[str, Any]
    arrays: dict[str, np.ndarray]

    def has_traces(self, side: str) -> bool:
        return f"traces/{side}/records" in self.arrays

    def traces(self, side: str) -> dict[int, Trace]:
        """Returns the decisions on each "test" or each "validation" recording, by the index of the record."""
        ends = np.cumsum(self.arrays[f"traces/{side}/counts"])[:-1]
        columns = [np.split(self.arrays[f"traces/{side}/{name}"], ends) for name in Trace._fields]
        return dict(zip(self.arrays[f"traces/{side}/records"].tolist(), map(Trace, *columns)))


def traces_to_arrays(traces: Mapping[int, Trace], side: str) -> dict[str, np.ndarray]:
    """Returns the arrays from which `FoldPredictions.traces` reads these traces back."""
    if not traces:
        return {}
    columns: Sequence[Sequence[np.ndarray]] = list(zip(*traces.values()))
    arrays = {name: np.concatenate(column) for name, column in zip(Trace._fields, columns)}
    arrays["records"] = np.array(list(traces))
    arrays["counts"] = np.array([len(trace.times) for trace in traces.values()])
    return {f"traces/{side}/{name}": array for name, array in arrays.items()}
