"""Testing the result of `fit`."""

from collections.abc import Iterable
from typing import Any

import jax

from eegjax.errors import UserError
from eegjax.learners.step import TrainState
from eegjax.runs.sources.request import Request, Tested
from eegjax.runs.testing import pipeline_of
from eegjax.tasks.folds import Windows
from eegjax.training.fitted import FittedFold


def from_fitted(source: Any, request: Request) -> Tested:
    folds = _checked_folds(source)
    if request.data is not None or request.subjects or request.labels or request.classes:
        raise UserError(
            "The result of fit is scored on its own test windows, so it takes no data, subjects, labels or classes. "
            "For other windows, use a fold's `predict`."
        )
    first = folds[0]
    task = first.train.task
    task.require_every_class()
    evaluation = request.evaluation(task, first.split, pipeline_of(first.learner, task), {"seed": first.seed % 2**31})
    predictions = {}
    for done, fold in enumerate(folds):
        request.progress.update("Testing", done, len(folds))
        predictions[fold.name] = evaluation.test_fitted(fold)
    request.progress.update("Testing", len(folds), len(folds))
    notes = list(first.split.notes)
    if first.split.group == "window":
        notes.append("The split is by window, so parts of one recording are on both sides and scores are inflated.")
    return Tested(
        evaluation, folds, predictions, name="A fitted learner", notes=notes, parameters=_count_parameters(first)
    )


def _checked_folds(source: Any) -> list[FittedFold]:
    folds = list(source) if isinstance(source, Iterable) else [source]
    if not (folds and all(isinstance(fold, FittedFold) for fold in folds)):
        raise UserError(
            "evaluate takes the result of eegjax.fit, a detector, or the path of a model, a run or a CSV file."
        )
    if not all(isinstance(fold.test, Windows) for fold in folds) or not any(len(fold.test) for fold in folds):
        raise UserError("These folds have no test windows. Fit on the folds of eegjax.split, or use their `predict`.")
    task = folds[0].test.task
    is_one_split = all(fold.split is folds[0].split and fold.train.task is fold.test.task is task for fold in folds)
    if not is_one_split or len({fold.number for fold in folds}) < len(folds):
        raise UserError(
            "The folds must come from one split, and each only once. Evaluate each split or seed by itself."
        )
    if any(not fold.test.for_testing or len(fold.test) != len(task.test_rows(fold.test.pieces)) for fold in folds):
        raise UserError("A fold's test windows must be whole pieces, as eegjax.split makes them.")
    if any(fold.learner.predict is None for fold in folds):
        raise UserError("The learner has no predict function, so there is nothing to score.")
    return folds


def _count_parameters(fold: FittedFold) -> int | None:
    """Counts the parameters of a supervised learner. No other state says which of its arrays are parameters."""
    if not isinstance(fold.state, TrainState):
        return None
    return sum(leaf.size for leaf in jax.tree.leaves(fold.state.weights["variables"]["params"]))
