"""Scoring a file of predictions against the labels of the data that they were made on."""

import dataclasses
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from eegjax.components import Component
from eegjax.data.datasets import catalog
from eegjax.data.recording import Source
from eegjax.data.store import Dataset
from eegjax.errors import UserError, count_of, short_list, warn
from eegjax.evaluation.alarms import Trace
from eegjax.evaluation.predictions import FoldPredictions, traces_to_arrays
from eegjax.evaluation.voting import rows_by_value
from eegjax.learners.pipeline import Pipeline
from eegjax.run_folder import RunFolder
from eegjax.runs.config_folds import load_data
from eegjax.runs.config_loading import config_of_run
from eegjax.runs.sources.labels import labeler_for
from eegjax.runs.sources.request import Request, Tested, headline_defaults, independent_group
from eegjax.runs.sources.tables import PredictionTable, read_predictions
from eegjax.tasks.folds import Split
from eegjax.tasks.labeling import UNLABELLED, Labeler
from eegjax.tasks.schemes import make_fold
from eegjax.tasks.windows import Task, WindowSizes, WindowTable

_KEYS_READ = (
    "eval.level",
    "eval.metric",
    "eval.events",
    *(f"detection.{name}" for name in ("threshold", "hysteresis", "merge")),
)
_ENOUGH_COVERED = 0.95
_NONE = np.zeros(0, int)


def from_file(path: Path, request: Request) -> Tested:
    if unusable := sorted(key.partition(".")[2] for key in request.keys if key not in _KEYS_READ):
        raise UserError(f"{short_list(unusable)} needs a model to run, and {path} holds only its predictions.")
    config = config_of_run(path.parent) if path.name == "predictions.csv" else None
    if request.data is None and config is None:
        raise UserError(f"{path} needs the data that it was predicted on. Give a store or a folder of recordings.")
    whole = catalog.open_data(request.data) if request.data is not None else load_data(config, request.progress)
    dataset, table, left_out = _predicted_part(whole, read_predictions(path, whole), request)
    has_frames = config is not None and "frame" in RunFolder(path.parent).metrics()["levels"]
    table = _with_durations(table, dataset, None if has_frames else config)
    covered = _with_gaps_between_rows(dataset, table)
    share_covered = _recorded_samples(covered) / _recorded_samples(dataset)
    if dataset.continuous and share_covered < _ENOUGH_COVERED:
        dataset = covered

    length = max(1, round(float(np.median(table.durations)) * dataset.fs))
    sizes = WindowSizes(length, length, length, length)
    positive = RunFolder(path.parent).metrics()["positive"] if config else len(table.classes) - 1
    # A function that labels frames is asked about whole windows, as it was in the run.
    asked = WindowSizes.of(dataset.fs, **config.window) if config and has_frames else sizes
    labeler, notes = labeler_for(table.classes, positive, dataset, asked, request, config)
    labels = _labels(table, dataset, labeler, notes)
    labelled = np.flatnonzero(labels != UNLABELLED)
    if not len(labelled):
        raise UserError(f"No row of {path} lies wholly in one class of {dataset.title}, so there is nothing to score.")
    if len(labelled) < len(labels):
        notes.append(f"Rows that lie in no single class have no window score: {len(labels) - len(labelled):,}.")
    task = _task(dataset, labeler, sizes, table.take(labelled), labels[labelled], config)

    by_fold = dict(sorted(rows_by_value(table.folds).items(), key=lambda item: (len(item[0]), item[0])))
    shares_records = sum(len(np.unique(table.records[rows])) for rows in by_fold.values()) > len(dataset.records)
    group = "window" if shares_records else config.split.group if config else independent_group(task)
    split = Split(scheme="none", group=group, per_subject=bool(config and config.split.per_subject))
    pipeline = Pipeline(module=Component.of(type(None)), fs=dataset.fs, length=length, channels=len(dataset.channels))
    defaults = {**headline_defaults(task, config), "detection.hop": _step(table), "detection.smoothing": 1}
    evaluation = request.evaluation(task, split, pipeline, defaults)
    threshold = request.keys.get("detection.threshold", 0.5)
    if all(table.predicted):
        # A run's row may be a vote of windows, which need not agree with their mean probability.
        votes = np.array([table.classes.index(name) for name in table.predicted.tolist()])[labelled]
        evaluation.scorer = dataclasses.replace(evaluation.scorer, votes=votes)

    folds, predictions = [], {}
    for number, rows in enumerate(by_fold.values()):
        records = np.unique(table.records[rows])
        pieces = np.flatnonzero(np.isin(labelled, rows))
        subject = dataset.records[records[0]].subject if split.per_subject else None
        fold = make_fold(task, split, _NONE, _NONE, pieces, records, number=number, subject=subject)
        arrays = {"probabilities": table.probabilities[labelled[pieces], None]} if len(pieces) else {}
        if evaluation.scores_events:
            by_record = rows_by_value(table.records[rows]).items()
            arrays |= traces_to_arrays(
                {index: _trace(table.take(rows[own]), labeler) for index, own in by_record}, "test"
            )
        folds.append(fold)
        predictions[fold.name] = FoldPredictions({"threshold": threshold}, arrays)
    if evaluation.scores_events and dataset is covered:
        left_out += f" The rows cover {share_covered:.0%} of the recorded time, and only that counts for false alarms."
    if evaluation.scores_events and config:
        notes.append(
            f"Events follow from these rows alone, at a threshold of {threshold:g}, so they differ from the run's."
        )
    if list(by_fold) not in ([""], list(map(str, range(len(by_fold))))):
        notes.append(f"The folds {short_list(by_fold)} of {path.name} are numbered from 0 here, in that order.")
    if left_out:
        warn(left_out.strip())
    notes.append("eegjax cannot tell what these predictions were trained on.")
    described = f"its {len(folds)} folds" if len(folds) > 1 else "all of its rows"
    return Tested(
        evaluation, folds, predictions, path.name, [*dataset.notes, *notes], split=described, left_out=left_out.strip()
    )


def _predicted_part(whole: Dataset, table: PredictionTable, request: Request) -> tuple[Dataset, PredictionTable, str]:
    """Keeps the wanted records that have rows. It also says which of the wanted records have none."""
    wanted = {
        record.name for record in (catalog.with_only(whole, request.subjects) if request.subjects else whole).records
    }
    kept = [index for index in np.unique(table.records).tolist() if whole.records[index].name in wanted]
    if not kept:
        raise UserError(f"The file has no row for {short_list(request.subjects)}.")
    dataset = dataclasses.replace(whole, records=[whole.records[index] for index in kept])
    table = table.take(np.flatnonzero(np.isin(table.records, kept)))
    table = table._replace(records=np.searchsorted(kept, table.records)).take(np.lexsort((table.starts, table.records)))
    wanted -= {record.name for record in dataset.records}
    lacking = [record for record in whole.records if record.name in wanted]
    if not lacking:
        return dataset, table, ""
    seizures = count_of(sum(len(record.events) for record in lacking), "seizure")
    names = short_list([record.name for record in lacking], 4)
    return dataset, table, f"There is no row for {count_of(len(lacking), 'record')} with {seizures}: {names}."


def _with_durations(table: PredictionTable, dataset: Dataset, config: ConfigDict | None) -> PredictionTable:
    """Fills in the durations of a run's own rows: from its config, or else as the step between them."""
    if np.isfinite(table.durations).all():
        return table
    to_the_end = np.array([record.duration for record in dataset.records])[table.records] - table.starts
    if len(table.records) == len(dataset.records) and not dataset.continuous:
        return table._replace(durations=to_the_end)
    duration = _step(table._replace(durations=to_the_end))
    if config:
        sizes = WindowSizes.of(dataset.fs, **config.window)
        duration = (sizes.piece if config.eval.level == "vote" else sizes.length) / dataset.fs
    return table._replace(durations=np.minimum(duration, to_the_end))


def _step(table: PredictionTable) -> float:
    """Returns the commonest time from one row of a record to the next."""
    steps = np.diff(table.starts)[np.diff(table.records) == 0].round(3)
    values, counts = np.unique(steps[steps > 0], return_counts=True)
    return float(values[counts.argmax()] if len(values) else np.median(table.durations))


def _labels(table: PredictionTable, dataset: Dataset, labeler: Labeler, notes: list[str]) -> np.ndarray:
    """Labels each row. A run's own rows keep the labels that they state, and a note counts any that differ."""
    labels = np.full(len(table.starts), UNLABELLED)
    lengths = np.maximum(1, np.round(table.durations * dataset.fs).astype(int))
    for index, rows in rows_by_value(table.records).items():
        record: Source = dataset.records[index]
        starts = np.round(table.starts[rows] * record.fs).astype(int)
        for length, alike in rows_by_value(np.clip(record.samples - starts, 1, lengths[rows])).items():
            labels[rows[alike]] = labeler.label(record, starts[alike], length)
    if not all(table.labels):
        return labels
    stated = np.array([table.classes.index(name) for name in table.labels.tolist()])
    if differing := np.count_nonzero(stated != labels):
        notes.append(f"The file's own labels are used, and {differing:,} of them differ from the data's.")
    return stated


def _task(
    dataset: Dataset,
    labeler: Labeler,
    sizes: WindowSizes,
    table: PredictionTable,
    labels: np.ndarray,
    config: ConfigDict | None,
) -> Task:
    pieces = WindowTable(table.records, np.round(table.starts * dataset.fs).astype(int), labels)
    return Task(
        dataset=dataset,
        labeler=labeler,
        sizes=sizes,
        pieces=pieces,
        windows=pieces,
        window_piece=np.arange(len(labels)),
        available=np.bincount(labels, minlength=len(labeler.classes)),
        notes=(),
        shuffled=bool(config and config.data.shuffle_labels),
    )


def _trace(table: PredictionTable, labeler: Labeler) -> Trace:
    """Turns one record's rows into decisions. Each moment gets the mean probability of the rows that cover it."""
    probabilities = table.probabilities[:, list(labeler.alarm_classes)].sum(axis=1)
    ends = (table.starts + table.durations).round(6)
    if labeler.forecast:
        # A forecast can be made only once its window has ended.
        order = np.argsort(ends)
        return Trace(ends[order], probabilities[order], np.ones(len(ends), bool))
    edges, places = np.unique(np.r_[table.starts.round(6), ends], return_inverse=True)
    signs = np.repeat([1, -1], len(ends))
    counts = np.bincount(places, signs).cumsum()
    means = np.bincount(places, signs * np.tile(probabilities, 2)).cumsum() / np.maximum(counts, 1)
    # A decision belongs to a stretch only if it comes after that stretch's start.
    return Trace(edges + 1e-7, means.round(9), counts > 0)


def _with_gaps_between_rows(dataset: Dataset, table: PredictionTable) -> Dataset:
    """Returns the data with a gap wherever no row lies, since no false alarm could be raised there."""
    records = list(dataset.records)
    for index, rows in rows_by_value(table.records).items():
        record = records[index]
        ends = np.maximum.accumulate(table.starts[rows] + table.durations[rows])
        between = zip(np.r_[0, ends].tolist(), np.r_[table.starts[rows], record.duration].tolist())
        gaps: list[tuple[float, float]] = []
        for start, stop in sorted([*record.gaps, *between]):
            if gaps and start <= gaps[-1][1]:
                gaps[-1] = (gaps[-1][0], max(stop, gaps[-1][1]))
            elif (stop - start) * record.fs >= 1:
                gaps.append((start, stop))
        records[index] = dataclasses.replace(record, gaps=tuple(gaps))
    return dataclasses.replace(dataset, records=records)


def _recorded_samples(dataset: Dataset) -> int:
    return sum(stop - start for record in dataset.records for start, stop in record.stretches())
