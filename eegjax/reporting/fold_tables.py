"""The table of what each fold would train, validate and test on."""

from collections.abc import Sequence

import numpy as np

from eegjax.errors import short_list
from eegjax.reporting.table import MISSING, Table
from eegjax.tasks.folds import Fold

_MOST_RECORDS_NAMED = 5


def fold_table(folds: Sequence[Fold]) -> Table:
    task = folds[0].train.task
    records = task.dataset.records
    classes = task.classes or ("windows",)
    rows = []
    for fold in folds:
        for side in ("train", "validation", "test"):
            windows = getattr(fold, side)
            if not len(windows):
                continue
            used = np.unique(windows.table.record)
            used = np.union1d(used, fold.test_records) if side == "test" else used
            subjects = ", ".join(sorted({records[index].subject or "" for index in used} - {""}))
            names = short_list([records[index].name for index in used], _MOST_RECORDS_NAMED)
            counts = [f"{count:,}" for count in np.bincount(windows.labels, minlength=len(classes))]
            rows.append([fold.name, side, *counts, str(len(used)), subjects or MISSING, MISSING if subjects else names])
    header = ["fold", "side", *classes, "records", "subjects", "names"]
    return Table(f"The windows of each fold ({task.dataset.title})", header, rows).without_empty_columns()
