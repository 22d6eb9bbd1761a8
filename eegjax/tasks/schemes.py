"""The schemes that deal a task's pieces and records into folds, so that each group stays on one side."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from eegjax.errors import UserError, count_of
from eegjax.tasks.chronology import earliest_first
from eegjax.tasks.fold_files import GivenFolds
from eegjax.tasks.folds import Fold, Ranges, Split, Windows
from eegjax.tasks.groups import merge_groups, piece_groups, record_groups, subject_numbers
from eegjax.tasks.stratification import stratified_fold_numbers
from eegjax.tasks.windows import Task

_FIRST_FINAL_NUMBER = 1_000_000
_LEAST_SEIZURES_IN_TIME_ORDER = 3  # SzCORE's condition for a personal model
_NONE = np.zeros(0, int)


class Folds(NamedTuple):
    folds: list[Fold]  # The folds for final models come last.
    left_out: dict[str, str]  # subjects with too little data for a model of their own, and why


class _Sides(NamedTuple):
    train: np.ndarray
    test: np.ndarray
    test_records: np.ndarray


def make_folds(task: Task, split: Split, *, given: GivenFolds | None = None, version: int | None = None) -> Folds:
    """Splits a task into folds. With `version` 1, they are those of the first format of run folders."""
    if split.per_subject and split.group in ("subject", "source") and split.scheme != "chronological":
        raise UserError(f"One model a subject cannot be split by {split.group}. Set split.per_subject=False.")
    if split.scheme == "chronological" and split.group != "record":
        raise UserError("split.scheme=chronological orders whole records. Set split.group=record.")
    if split.scheme == "predefined" and (split.per_subject or split.group == "window"):
        raise UserError("split.scheme=predefined has one model, on whole records. Set split.per_subject=False.")
    splitter = _Splitter(task, split, version)
    pools = np.zeros(len(task.dataset.records), int)
    # Recordings in time order that name no subject are taken for one patient's.
    is_one_patient = split.scheme == "chronological" and not any(record.subject for record in task.dataset.records)
    if split.per_subject and not is_one_patient:
        remedy = "Name every subject, or none" if split.scheme == "chronological" else "Set split.per_subject=False"
        pools = subject_numbers(task, f"so there can be no model for each. {remedy}")
    folds: list[Fold] = []
    finals: list[Fold] = []
    left_out = {}
    for pool in np.unique(pools[task.used]):
        records = task.used[pools[task.used] == pool]
        subject = task.dataset.records[records[0]].subject if split.per_subject else None
        try:
            own_folds = [
                make_fold(task, split, *sides, number=number, subject=subject)
                for number, sides in enumerate(
                    splitter.given_folds(records, given) if given else splitter.folds(records), len(folds)
                )
            ]
            train, validation = splitter.with_validation(splitter.rows_of(records))
            if split.scheme == "predefined" and len(own_folds[0].validation):
                validation = own_folds[0].validation.pieces
                train = np.setdiff1d(splitter.rows_of(records), validation)
        except UserError as error:
            if is_one_patient:
                raise UserError(f"{task.dataset.title} cannot be split in time order: {error}") from error
            if subject is None:
                raise
            left_out[subject] = str(error)
            continue
        folds += own_folds
        finals.append(
            make_fold(
                task, split, train, validation, _NONE, _NONE, number=_FIRST_FINAL_NUMBER + len(finals), subject=subject
            )
        )
    if not finals:
        subject, reason = next(iter(left_out.items()))
        raise UserError(f"No subject has enough data for this split. {subject} is left out: {reason}")
    return Folds(folds[: split.max_folds] + finals, left_out)


def make_fold(
    task: Task,
    split: Split,
    train: np.ndarray,
    validation: np.ndarray,
    test: np.ndarray,
    test_records: np.ndarray,
    *,
    number: int,
    subject: str | None,
) -> Fold:
    """Returns the fold that has the given rows of the task's pieces on each side."""
    name = f"fold-{number:03d}"
    if number >= _FIRST_FINAL_NUMBER:
        name = f"final-{number - _FIRST_FINAL_NUMBER:03d}" if split.per_subject else "final"
    return Fold(
        name=name,
        number=number,
        subject=subject,
        train=Windows(task, Ranges.of(train)),
        validation=Windows(task, Ranges.of(validation), for_testing=True),
        test=Windows(task, Ranges.of(test), for_testing=True),
        test_records=test_records,
        split=split,
    )


class _Splitter:
    """Splits the records of one subject, or of all subjects, by one of the schemes."""

    def __init__(self, task: Task, split: Split, version: int | None):
        self._task, self._split, self._seed, self._version = task, split, split.seed, version
        copies = split.copies
        self._copy_groups = merge_groups(np.arange(len(task.dataset.records)), copies)
        by_window = split.group == "window"
        self._record_groups = record_groups(task, "record" if by_window else split.group, copies, version=version)
        self._groups = piece_groups(task) if by_window else self._record_groups[task.pieces.record]

    def rows_of(self, records: np.ndarray | list[int]) -> np.ndarray:
        """Returns the rows of the pieces that lie in the given records."""
        return np.flatnonzero(np.isin(self._task.pieces.record, records))

    def folds(self, records: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Yields the training, validation and test rows of each fold, and its test records."""
        if not len(self.rows_of(records)):
            raise UserError("it has no labelled window.")
        if self._split.scheme == "none":
            return
        if self._split.scheme == "predefined":
            yield self._predefined(records)
            return
        in_time_order = self._split.scheme == "chronological"
        for train, test, test_records in self._in_time_order(records) if in_time_order else self._by_group(records):
            train, validation = self.with_validation(train)
            if self._split.score_on == "validation":
                spare = np.setdiff1d(self._groups_without_pieces(records), self._record_groups[test_records])
                spare = _NONE if in_time_order else self._random_fraction(spare, self._split.validation_share)
                test, test_records = validation, self._records_with(records, validation, spare)
            yield train, validation, test, test_records

    def given_folds(self, records: np.ndarray, given: GivenFolds) -> Iterator[tuple[np.ndarray, ...]]:
        """Does the work of `folds` for the folds of a user's table."""
        sources = self._task.dataset.records
        names = [sources[index].name if given.by == "record" else sources[index].subject for index in records]
        for number, sides in enumerate(given.folds):
            train, dev, test = (
                records[[name in sides[side] for name in names]] for side in ("train", "validation", "test")
            )
            if self._split.per_subject and not len(test):
                continue
            if not len(self.rows_of(test)):
                raise UserError(f"Fold {number} of the table has no labelled window to test on.")
            if len(parted := test[np.isin(self._record_groups[test], self._record_groups[np.r_[train, dev]])]):
                raise UserError(
                    f"Fold {number} of the table tests on {sources[parted[0]].name}, and trains on a copy of it or on "
                    "the time before the same seizure. Put both on one side."
                )
            rows, validation = self.with_validation(self.rows_of(train), share=0 if len(dev) else None)
            validation = self.rows_of(dev) if len(dev) else validation
            if self._split.score_on == "test":
                yield rows, validation, self.rows_of(test), test
            elif len(validation):
                yield rows, validation, validation, dev if len(dev) else self._records_with(train, validation, _NONE)
            else:
                raise UserError("split.score_on=validation needs validation rows in the table, or a validation_share.")

    def with_validation(self, rows: np.ndarray, share: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Splits rows into training and validation rows, and checks that training has every class."""
        task, share = self._task, self._split.validation_share if share is None else share
        is_validation = np.zeros(len(rows), bool)
        if share and len(rows):
            is_validation = np.isin(
                self._groups[rows], self._held_out(*self._strata(rows), share, "split.validation_share")
            )
        rarest, count = self._rarest_class(task.training_labels(rows[~is_validation]))
        if not count:
            raise UserError(f"A fold would have no '{rarest}' to train on: too few {self._split.group}s hold one.")
        return rows[~is_validation], rows[is_validation]

    def _rarest_class(self, labels: np.ndarray) -> tuple[str, int]:
        """Returns the name and count of the class that is rarest in `labels`, among those that the data has."""
        task = self._task
        present = np.flatnonzero(task.available)
        counts = np.bincount(labels, minlength=len(task.available))[present]
        return (task.classes or ("window",))[present[counts.argmin()]], int(counts.min())

    def _predefined(self, records: np.ndarray) -> tuple[np.ndarray, ...]:
        """Trains on the `train` split, validates on `dev` and tests on `eval`. Without `eval`, it tests on `dev`."""
        sources = self._task.dataset.records
        parts = np.array([sources[index].part or "" for index in records])
        if not parts.all():
            raise UserError(
                f"split.scheme=predefined needs each record in a train, dev or eval folder, and "
                f"{sources[records[parts == ''][0]].name} is in none. Prepare the data again, or choose another scheme."
            )
        train, dev, test = (records[parts == part] for part in ("train", "dev", "eval"))
        if not len(test):
            dev, test = _NONE, dev
        # A subject or a copy that is in two parts stays in the later one alone.
        dev = dev[~np.isin(self._record_groups[dev], self._record_groups[test])]
        train = train[~np.isin(self._record_groups[train], self._record_groups[np.r_[dev, test]])]
        if not (len(self.rows_of(train)) and len(self.rows_of(test))):
            raise UserError(
                "split.scheme=predefined needs labelled windows in a train part, and in a dev or eval part."
            )
        rows, validation = self.with_validation(self.rows_of(train), share=0 if len(dev) else None)
        validation = self.rows_of(dev) if len(dev) else validation
        if self._split.score_on == "test":
            return rows, validation, self.rows_of(test), test
        if not len(validation):
            raise UserError("split.score_on=validation needs dev and eval parts, or a split.validation_share.")
        return rows, validation, validation, dev if len(dev) else self._records_with(train, validation, _NONE)

    def _by_group(self, records: np.ndarray) -> Iterator[_Sides]:
        """Yields the folds of the holdout, leave-one-out and k-fold schemes."""
        split, rows = self._split, self.rows_of(records)
        ids, strata = self._strata(rows)
        if split.group == "source" and len(ids) < 2:
            raise UserError(
                "All sources share subject names or recordings, so a split by source cannot separate them. "
                "If equal names in different sources are different people, set data.distinct_subjects=True."
            )
        if split.scheme == "holdout":
            tests = [self._held_out(ids, strata, split.test_share, "split.test_share")]
        elif split.scheme == "leave_one_out":
            tests = list(ids[:, None])
        else:
            tests = self._k_folds(rows, ids, strata)
        spare = self._groups_without_pieces(records)
        if split.scheme == "holdout":
            spare = self._random_fraction(spare, split.test_share)
        for place, test in enumerate(tests):
            tested = np.isin(self._groups[rows], test)
            test_records = self._records_with(records, rows[tested], spare[place :: len(tests)])
            yield _Sides(rows[~tested], rows[tested], test_records)

    def _k_folds(self, rows: np.ndarray, ids: np.ndarray, strata: np.ndarray) -> list[np.ndarray]:
        """Returns the test groups of each of k stratified folds."""
        task, split, count = self._task, self._split, self._split.folds
        labels = task.pieces.label[rows]
        if split.per_subject and (split.group != "window" or task.labeler.forecast):
            # A patient has few seizures, and each fold should test on one.
            wanted = rows[labels == task.positive] if task.available[task.positive] else rows
            count = max(2, min(count, len(np.unique(self._groups[wanted]))))
        if len(ids) < count:
            raise UserError(
                f"{count} folds (split.folds) need at least as many {split.group}s, and there are {len(ids)}."
            )
        rarest, size = self._rarest_class(labels)
        if split.group == "window" and size < count:
            raise UserError(f"{count} folds (split.folds) need as many {rarest} windows, and there are {size}.")
        if np.unique(strata, return_counts=True)[1].max() < count:
            shuffled = self._shuffled_by_stratum(ids, strata)
            return [shuffled[fold::count] for fold in range(count)]
        folds = stratified_fold_numbers(strata, count, self._seed)
        return [ids[folds == fold] for fold in range(count)]

    def _groups_without_pieces(self, records: np.ndarray) -> np.ndarray:
        """Returns, in random order, the groups that are too short for a piece or lost all to a cap."""
        with_pieces = self._record_groups[self._task.pieces.record[self.rows_of(records)]]
        return np.random.default_rng([self._seed, 5]).permutation(
            np.setdiff1d(self._record_groups[records], with_pieces)
        )

    def _random_fraction(self, groups: np.ndarray, share: float) -> np.ndarray:
        return np.random.default_rng([self._seed, 6]).permutation(groups)[: round(share * len(groups))]

    def _records_with(self, records: np.ndarray, rows: np.ndarray, spare: np.ndarray) -> np.ndarray:
        """Returns the records that are in the same group as any of `rows`, or in one of the groups `spare`."""
        groups = np.r_[self._record_groups[self._task.pieces.record[rows]], spare]
        return records[np.isin(self._record_groups[records], groups)]

    def _strata(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the groups in `rows` and the stratum of each: its record label, or else its highest class."""
        task = self._task
        kinds = task.pieces.label
        if not task.dataset.continuous:
            labels = [record.label or "" for record in task.dataset.records]
            kinds = np.unique(labels, return_inverse=True)[1][task.pieces.record]
        ids, group_of = np.unique(self._groups[rows], return_inverse=True)
        strata = np.zeros(len(ids), int)
        np.maximum.at(strata, group_of, kinds[rows])
        return ids, strata

    def _shuffled_by_stratum(self, ids: np.ndarray, strata: np.ndarray) -> np.ndarray:
        """Sorts groups by their stratum, in random order within each stratum."""
        return ids[np.lexsort((np.random.default_rng([self._seed, 1]).random(len(ids)), strata))]

    def _held_out(self, ids: np.ndarray, strata: np.ndarray, share: float, key: str) -> np.ndarray:
        """Chooses the fraction `share` of each stratum's groups: at least one, but never all of them."""
        shuffled, ordered = self._shuffled_by_stratum(ids, strata), np.sort(strata)
        members = [shuffled[ordered == stratum] for stratum in np.unique(strata)]
        held = np.concatenate([each[: min(max(1, round(share * len(each))), len(each) - 1)] for each in members])
        if not len(held):
            raise UserError(f"A share ({key}) cannot be held out of {count_of(len(ids), 'group')}.")
        return held

    def _in_time_order(self, records: np.ndarray) -> Iterator[_Sides]:
        """Trains on a subject's first records and tests on the next ones, which then join the training data."""
        task = self._task
        split = self._split
        if self._version == 1:
            records = np.intersect1d(records, task.pieces.record)
        order = earliest_first(task.dataset, records.tolist(), by_session=self._version != 1)
        # A later copy of a record is dropped, since it would be tested after training on the first.
        _, first_copies = np.unique(self._copy_groups[order], return_index=True)
        order = [order[position] for position in np.sort(first_copies)]
        ordered_records = [task.dataset.records[index] for index in order]

        seizures = sum(len(record.events) for record in ordered_records)
        num_classes = np.count_nonzero(task.available)
        if num_classes > 1 and seizures < _LEAST_SEIZURES_IN_TIME_ORDER:
            raise UserError(f"a chronological split needs 3 seizures, and there are {seizures}.")
        # `hours[n]` is the length of the first n records. The small increments keep rounding from moving a cut.
        hours = np.cumsum([0, *(record.duration / 3600 for record in ordered_records)]) + 1e-9 * np.arange(
            len(order) + 1
        )
        with_pieces = np.flatnonzero(np.isin(order, task.pieces.record))
        groups = self._record_groups[order]

        def splits_a_group(cut: int) -> bool:
            return bool(np.isin(groups[:cut], groups[cut:]).any())

        def can_train_on(count: int) -> bool:
            has_every_class = len(set(task.pieces.label[self.rows_of(order[:count])])) == num_classes
            return hours[count] >= split.first_hours and has_every_class and not splits_a_group(count)

        cut = next(filter(can_train_on, range(with_pieces[-1] + 1)), None)
        if cut is None:
            raise UserError(f"no record follows the first {split.first_hours:g} h (split.first_hours) and a seizure.")
        while cut < len(order):
            # Each fold needs a piece to test on, so records without one join a neighbouring fold.
            after_next_piece = with_pieces[with_pieces >= cut][0] + 1
            end = max(after_next_piece, int(np.searchsorted(hours, hours[cut] + split.step_hours)))
            while splits_a_group(end):
                end += 1
            if end > with_pieces[-1]:
                end = len(order)
            yield _Sides(
                train=self.rows_of(order[:cut]), test=self.rows_of(order[cut:end]), test_records=np.sort(order[cut:end])
            )
            cut = end
