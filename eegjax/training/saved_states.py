"""The file in which `fit` leaves a finished fold's state, with its curves and a record of the data that it saw."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from eegjax.data.store import Dataset
from eegjax.files import write_arrays
from eegjax.tasks.folds import Fold, Windows
from eegjax.training.fitted import FittedFold
from eegjax.training.history import History
from eegjax.training.trees import arrays_by_path

FORMAT = "eegjax-state"
VERSION = 4


def save_state(workdir: Path, fold: FittedFold) -> None:
    """Writes states/<fold>.npz, which has each leaf of the state under its path."""
    history = dataclasses.asdict(History.of(fold))
    curves = {name: history.pop(name) for name in ("losses", "validations")}
    metadata = {"format": FORMAT, "version": VERSION, **history, **dataclasses.asdict(fold.info), **data_seen(fold)}
    write_arrays(workdir / "states" / f"{fold.name}.npz", metadata, {**curves, **arrays_by_path(fold.state, "state")})


def data_seen(fold: Fold) -> dict[str, Any]:
    """Describes the recordings that a fold trains and validates on. Nothing is known of a dict of arrays."""
    if not isinstance(fold.train, Windows):
        return {}
    sides = [side for side in (fold.train, fold.validation) if isinstance(side, Windows)]
    seen = {
        (side.task, index): side.task.dataset.records[index]
        for side in sides
        for index in np.unique(side.task.pieces.record[side.pieces]).tolist()
    }
    dataset = fold.train.task.dataset
    return {
        "data": " + ".join(dict.fromkeys(_titles_of(dataset, {record.source for record in seen.values()}))),
        "simulated": dataset.simulated,
        "subject": fold.subject,
        "trained_on": tuple(dict.fromkeys(record.name for record in seen.values())),
        "trained_subjects": tuple(sorted({record.subject for record in seen.values() if record.subject})),
        "trained_digests": tuple(dict.fromkeys(filter(None, (task.digest_of(index) for task, index in seen)))),
        "tested_on": tuple(dataset.records[index].name for index in fold.test_records),
    }


def _titles_of(dataset: Dataset, used: set[str]) -> list[str]:
    """Returns the titles of the sources that are `used`. A fold may have left other sources out."""
    sources = list(dict.fromkeys(record.source for record in dataset.records))
    titles = dataset.title.split(" + ")
    if used >= set(sources):
        return titles
    # If a source's own title has a plus sign, the titles cannot be told apart, and the sources' names stand for them.
    names = titles if len(titles) == len(sources) else sources
    return [name for name, source in zip(names, sources) if source in used]
