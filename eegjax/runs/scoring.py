"""Writing the files that hold a run's scores."""

from collections.abc import Mapping
from typing import Any

from eegjax.evaluation.mistakes import Mistake, event_mistakes, examples
from eegjax.evaluation.results import Results
from eegjax.files import csv_text, write_arrays, write_text
from eegjax.run_folder import RunFolder


def write_scores(folder: RunFolder, results: Results, metrics: Mapping[str, Any]) -> None:
    """Writes predictions.csv, errors.csv and examples.npz, and then metrics.json, which marks the run as finished."""
    mistakes = event_mistakes(results)
    if results.folds:
        write_text(folder.path / "predictions.csv", csv_text(results.predictions.csv_rows()))
    if "events" in metrics:
        write_text(folder.path / "errors.csv", csv_text([Mistake._fields, *mistakes]))
    write_arrays(folder.path / "examples.npz", *examples(results, mistakes))
    folder.write("metrics.json", metrics)
