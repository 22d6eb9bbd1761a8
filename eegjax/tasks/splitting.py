"""The function `eegjax.split`, which deals windows into folds and says how related data is kept apart."""

import collections
import dataclasses
import numbers
import os
from pathlib import Path

from eegjax.data.store import Dataset
from eegjax.errors import UserError, check_choice, check_number, short_list, warn
from eegjax.tasks.copies import find_copies
from eegjax.tasks.fold_files import GivenFolds, read_folds
from eegjax.tasks.folds import Fold, Split, Windows
from eegjax.tasks.groups import sources_kept_together
from eegjax.tasks.schemes import make_folds
from eegjax.tasks.thinning import with_fewer_labels
from eegjax.tasks.windows import Task

_GROUPS = ("window", "record", "twin", "subject", "source")
_SCHEMES = ("kfold", "holdout", "leave_one_out", "chronological", "predefined", "none")


def split(
    windows: Windows,
    by: str = "record",
    folds: int = 10,
    seed: int = 0,
    *,
    scheme: str = "kfold",
    test_share: float = 0.2,
    validation_share: float = 0.0,
    train_share: float = 1.0,
    per_subject: bool = False,
    first_hours: float = 5.0,
    step_hours: float = 1.0,
    score_on: str = "test",
    max_folds: int | None = None,
    final: bool = False,
    table: str | os.PathLike[str] | None = None,
) -> list[Fold]:
    """Splits windows into folds. Recordings that hold the same samples stay on one side.

    Args:
        windows: The result of `eegjax.windows`.
        by: What must stay on one side: "record", "subject", "source", "twin" or "window". The last one leaks.
        folds: The number of folds for "kfold".
        seed: The seed with which the groups are dealt.
        scheme: "kfold", "holdout", "leave_one_out", "chronological" or "predefined". With "none", there is one fold,
            and it has no test windows.
        test_share: The fraction of the groups that "holdout" tests on.
        validation_share: The fraction of a fold's training groups that is set aside for validation.
        train_share: The fraction of each class's training labels that is kept, at random. Validation and test data
            stay whole, and a smaller share is a part of a larger one.
        per_subject: Whether each subject gets folds of its own. "chronological" implies this.
        first_hours: The fewest hours in the first training set of "chronological".
        step_hours: The fewest hours in each test set of "chronological".
        score_on: With "validation", a fold's test windows are its validation windows, and the others are never read.
        max_folds: Only this many folds are returned, starting from the first.
        final: Whether to add a fold that trains on all data and tests on none, or one for each subject.
        table: A CSV file of your own folds, with the columns `fold`, `subject` or `record`, and perhaps `side`. It
            replaces `by`, `folds` and `scheme`.

    Returns:
        The folds, for `fit`.

    Raises:
        UserError: If an argument is out of range, or the data has too few groups for the split.

    Example:
        >>> import eegjax
        >>> noise = np.random.default_rng(0).normal(0, 20, (4, 640, 1))
        >>> nights = [eegjax.Recording(x, 64, ["C3"], name=f"night{n}") for n, x in enumerate(noise)]
        >>> [len(fold.test) for fold in split(eegjax.windows(nights, length=2), folds=2)]
        [10, 10]
    """
    if not (isinstance(windows, Windows) and windows.is_whole):
        raise UserError("split takes the whole result of eegjax.windows. To use only some subjects, name them there.")
    check_choice("by", by, _GROUPS)
    check_choice("scheme", scheme, _SCHEMES)
    check_choice("score_on", score_on, ("test", "validation"))
    check_number("folds", folds, least=2, kind=numbers.Integral)
    check_number("seed", seed, least=0, kind=numbers.Integral)
    check_number("test_share", test_share, above=0, most=0.999)
    check_number("validation_share", validation_share, least=0, most=0.9)
    check_number("train_share", train_share, above=0, most=1)
    check_number("first_hours", first_hours, least=0)
    check_number("step_hours", step_hours, least=0)
    if max_folds is not None:
        check_number("max_folds", max_folds, least=1, kind=numbers.Integral)
    if score_on == "validation" and not validation_share and scheme != "predefined" and not table:
        raise UserError("score_on='validation' needs a validation_share, such as 0.2.")

    settings = Split(
        scheme=scheme,
        group=by,
        folds=folds,
        test_share=test_share,
        per_subject=per_subject or scheme == "chronological",
        first_hours=first_hours,
        step_hours=step_hours,
        validation_share=validation_share,
        train_share=train_share,
        score_on=score_on,
        max_folds=max_folds,
        seed=seed,
    )
    task = windows.task
    given = None
    notes: list[str] = []
    if table:
        given = read_folds(Path(table).expanduser(), task.dataset)
        settings = dataclasses.replace(
            settings, scheme="kfold", group=given.by, per_subject=per_subject, table=os.fspath(table)
        )
        task, notes = _only_listed(task, given)
    all_folds = _split_task(task, settings, tuple(notes), given)
    if train_share < 1:
        all_folds = with_fewer_labels(all_folds)
    return [fold for fold in all_folds if final or scheme == "none" or len(fold.test)]


def _only_listed(task: Task, given: GivenFolds) -> tuple[Task, list[str]]:
    """Cuts the data again without the records that a table of folds does not list, and says which those are."""
    names = [record.name if given.by == "record" else record.subject or record.name for record in task.dataset.records]
    listed = given.names
    unlisted = sorted({names[index] for index in task.used} - listed)
    if not unlisted:
        return task, given.notes
    note = f"The table of folds does not list {short_list(unlisted)}, so those are not used."
    warn(note)
    assert task.cut_again is not None
    kept = [record for record, name in zip(task.dataset.records, names) if name in listed]
    return task.cut_again(dataclasses.replace(task.dataset, records=kept)), [*given.notes, note]


def _split_task(task: Task, settings: Split, earlier_notes: tuple[str, ...], given: GivenFolds | None) -> list[Fold]:
    settings = dataclasses.replace(settings, copies=find_copies(task.dataset.records, task.used.tolist()))
    settings = dataclasses.replace(settings, notes=(*_leak_notes(task, settings), *earlier_notes))
    folds, left_out = make_folds(task, settings, given=given)
    if not left_out:
        return folds
    notes = [f"{subject} is left out: {reason}" for subject, reason in left_out.items()]
    for note in notes:
        warn(note)
    # The data is cut again without those subjects, so that they affect no random draw and no scaling.
    kept = [record for record in task.dataset.records if record.subject not in left_out]
    assert task.cut_again is not None
    return _split_task(
        task.cut_again(dataclasses.replace(task.dataset, records=kept)), settings, (*notes, *earlier_notes), given
    )


def _leak_notes(task: Task, split: Split) -> list[str]:
    """Describes each way in which related data could end up on both sides, and what the split does about it."""
    dataset = task.dataset
    notes = []
    if split.copies:
        names = [record.name for record in dataset.records]
        pairs = short_list(f"{names[copy]} = {names[first]}" for first, copy in split.copies)
        outcome = "A split by window parts them" if split.group == "window" else "Each stays on its original's side"
        notes.append(f"Recordings with the same samples: {pairs}. {outcome}.")
    if split.score_on == "validation" and split.scheme not in ("holdout", "predefined"):
        notes.append(
            "The validation groups of one fold are test groups of other folds. So a setting that is chosen by this "
            "score has seen test data. For a nested choice, use `sweep --select`."
        )
    if task.repeats > 1 and split.group == "window":
        notes.append(f"LEAK: each example has {task.repeats} copies, and the split puts them on both sides.")
    if split.group == "source" and (together := sources_kept_together(task, split.copies)):
        notes.append(f"Sources that share a subject or a recording are left out together: {'; '.join(together)}.")
    if split.group == "record" and _subjects_in_several(dataset, "source"):
        notes.append(
            "Sources that share a subject may hold one seizure twice, which only a split by subject keeps together."
        )
    if split.scheme == "predefined" and (shared := _subjects_in_several(dataset, "part")):
        outcome = "Only the latest is used" if split.group == "subject" else "split.group=subject mends this LEAK"
        notes.append(f"The data's own split has the subjects {short_list(shared)} in more than one part. {outcome}.")
    return notes


def _subjects_in_several(dataset: Dataset, field: str) -> list[str]:
    """Returns the subjects whose records differ in `field`, which is "source" or "part"."""
    values_of = collections.defaultdict(set)
    for record in dataset.records:
        values_of[record.subject].add(getattr(record, field))
    return sorted(subject for subject, values in values_of.items() if subject and len(values) > 1)
