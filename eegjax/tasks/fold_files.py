"""Reading the folds that a user gives as a table, so as to match those of another paper."""

import collections
from pathlib import Path
from typing import NamedTuple

from eegjax.data.columns import read_table
from eegjax.data.store import Dataset
from eegjax.data.text import MAX_TABLE_BYTES
from eegjax.errors import UserError, short_list, suggestion, warn

_SIDES = {"": "test", "test": "test", "train": "train", "validation": "validation"}


class GivenFolds(NamedTuple):
    by: str  # "subject" or "record"
    folds: list[dict[str, set[str]]]  # for each fold, the names on each side
    notes: list[str]

    @property
    def names(self) -> set[str]:
        return {name for fold in self.folds for names in fold.values() for name in names}


def read_folds(path: Path, dataset: Dataset) -> GivenFolds:
    """Reads a table with the columns `fold`, `subject` or `record`, and perhaps `side`.

    A row is tested in its fold, unless its side says otherwise. A fold that names nothing to train on trains on all
    else that the table lists.
    """
    headings, rows = read_table(path, has_column="fold", limit=MAX_TABLE_BYTES)
    by = "record" if "record" in headings else "subject"
    if by not in headings or "fold" not in headings:
        raise UserError(f"{path} needs the columns fold, and subject or record. It has {short_list(headings)}.")
    if unread := [heading for heading in headings if heading not in (by, "fold", "side")]:
        warn(f"{path}: these columns are not read: {short_list(unread)}.")
    known = {record.name if by == "record" else record.subject or "" for record in dataset.records} - {""}
    sides: dict[str, dict[str, set[str]]] = collections.defaultdict(lambda: {side: set() for side in _SIDES.values()})
    for line, cells in rows:
        name, fold, side = cells[by], cells["fold"], _SIDES.get(cells.get("side", "").lower())
        if name not in known:
            raise UserError(f"{path}, line {line}: {dataset.title} has no {by} '{name}'.{suggestion(name, known)}")
        if not fold or side is None:
            raise UserError(
                f"{path}, line {line}: each row needs a fold, and its side must be train, validation or test."
            )
        if any(name in names for other, names in sides[fold].items() if other != side):
            raise UserError(f"{path}, line {line}: {name} is on two sides of fold {fold}.")
        sides[fold][side].add(name)
    if not sides:
        raise UserError(f"{path} lists no fold.")

    order = sorted(sides, key=lambda fold: (int(fold), "") if fold.isdecimal() else (2**62, fold))
    given = GivenFolds(by, [sides[fold] for fold in order], notes=[])
    listed = given.names
    for fold, own in zip(order, given.folds):
        own["train"] = own["train"] or listed - own["test"] - own["validation"]
        if not (own["test"] and own["train"]):
            raise UserError(f"Fold {fold} of {path} has nothing to {'train' if own['test'] else 'test'} on.")
    tests = collections.Counter(name for own in given.folds for name in own["test"])
    if repeated := sorted(name for name, count in tests.items() if count > 1):
        given.notes.append(
            f"{path.name} tests these in several folds, so they count more than once: {short_list(repeated)}."
        )
        warn(given.notes[-1])
    if order != list(map(str, range(len(order)))):
        given.notes.append(f"The folds {short_list(order)} of {path.name} are numbered from 0 here, in that order.")
    return given
