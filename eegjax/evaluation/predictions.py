"""The result file of one fold: its predictions on the test data, and a detector's decisions on whole recordings."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from eegjax.evaluation.alarms import Trace


class Predictions(NamedTuple):
    """The content of folds/<fold>.npz. docs/formats.md lists the arrays."""

    metadata: dict[str, Any]
    arrays: dict[str, np.ndarray]

    def has_traces(self, side: str) -> bool:
        return f"traces/{side}/records" in self.arrays

    def traces(self, side: str) -> dict[int, Trace]:
        """Returns the decisions on each "test" or each "validation" recording, by the index of the record."""
        ends = np.cumsum(self.arrays[f"traces/{side}/counts"])[:-1]
        columns = [np.split(self.arrays[f"traces/{side}/{name}"], ends) for name in Trace._fields]
        return dict(zip(self.arrays[f"traces/{side}/records"].tolist(), map(Trace, *columns)))


def traces_to_arrays(records: Sequence[int], traces: Sequence[Trace], side: str) -> dict[str, np.ndarray]:
    """Returns the arrays from which `Predictions.traces` reads these traces back."""
    arrays = {name: np.concatenate(column) for name, column in zip(Trace._fields, zip(*traces))}
    arrays["records"] = np.array(records)
    arrays["counts"] = np.array([len(trace.times) for trace in traces])
    return {f"traces/{side}/{name}": array for name, array in arrays.items()}
