"""Testing a trained model on any data."""

import copy
import dataclasses
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import jax
import numpy as np
from ml_collections import ConfigDict

from eegjax.data.datasets import catalog
from eegjax.data.store import Dataset
from eegjax.detection.channel_choice import choose_channels
from eegjax.detection.descriptions import training_data
from eegjax.detection.detections import Detections
from eegjax.detection.detector import Detector
from eegjax.detection.loading import choose_models, load_models
from eegjax.detection.trained_model import Network, TrainedModel
from eegjax.detection.windowing import hop_in_samples
from eegjax.errors import UserError, count_of, short_list, warn
from eegjax.runs.config_loading import config_of_run
from eegjax.runs.leaks import leak_warnings, seen_by
from eegjax.runs.sources.labels import labeler_for
from eegjax.runs.sources.request import Request, Tested, headline_defaults, independent_group
from eegjax.tasks.copies import sample_digest
from eegjax.tasks.folds import Fold, Split
from eegjax.tasks.sampling import Sampling, make_task
from eegjax.tasks.schemes import make_fold
from eegjax.tasks.windows import Task, WindowSizes, WindowTable

_ALARM_SETTINGS = ("hop", "smoothing", "hysteresis", "least_duration", "merge")
_NONE = np.zeros(0, int)


def from_model(source: Path | Detector, request: Request) -> Tested:
    """Tests a model on all windows of the data. A run with one model a subject tests each subject with its own."""
    if request.data is None:
        raise UserError("A trained model needs data to be scored on. Give a store or a folder of recordings.")
    if request.keys.get("eval.baselines"):
        raise UserError("Baselines need training data, so only the result of fit can have them.")
    detectors = {None: source} if isinstance(source, Detector) else _detectors(load_models(source))
    config = None if isinstance(source, Detector) else config_of_run(source)
    first = next(iter(detectors.values()))
    network = first.models[0].network
    given = _open(request, network)
    dataset, left_out = _for_model(given, network, subjects=None if None in detectors else set(detectors))

    sizes = _sizes(network, dataset, config)
    labeler, notes = labeler_for(network.classes, network.positive, dataset, sizes, request, config)
    if labeler.frames not in (0, network.pipeline.num_frames or 0):
        raise UserError(f"The labels have {labeler.frames} frames in a window, and the model has other outputs.")
    if frames := network.pipeline.num_frames:
        hop = request.keys.get("detection.hop") or first.hop
        stride = hop_in_samples(hop, fs=first.fs, length=first.window, frames=frames)
        sizes = WindowSizes(first.window, first.window, first.window, stride).in_frames(frames)
    task = make_task(dataset, sizes, labeler, sampling=Sampling(every_class=False))
    split = Split(scheme="none", group=independent_group(task), per_subject=None not in detectors)
    defaults = {f"detection.{name}": getattr(first, name) for name in _ALARM_SETTINGS}
    pipeline = dataclasses.replace(network.pipeline, channels=len(dataset.channels))
    evaluation = request.evaluation(task, split, pipeline, {**headline_defaults(task, config), **defaults})
    if {"detection.false_alarms_per_day", "detection.alarm_share", "detection.stuck_share"} & set(request.keys):
        raise UserError("A threshold is never fitted on the data that is scored. Set it on a detector, or give it.")

    originals = {record.name: record for record in given.records}
    digests = [
        [sample_digest(each) for each in records]
        for records in (dataset.records, [originals[r.name] for r in dataset.records])
    ]
    folds: list[Fold] = []
    predictions = {}
    seen = []
    for subject, detector in detectors.items():
        records = np.array([index for index in task.used if subject in (None, dataset.records[index].subject)], int)
        rows = np.flatnonzero(np.isin(task.pieces.record, records))
        if not len(rows):
            continue
        fold = make_fold(task, split, _NONE, _NONE, rows, records, number=len(folds), subject=subject)
        predictor = _DetectorPredictor(detector, task, evaluation.config.detection, request)
        predictions[fold.name] = evaluation.test(fold, predictor, history=None, threshold=predictor.threshold)
        folds.append(fold)
        seen += [
            seen_by(model.provenance, dataset.records, each, records) for model in detector.models for each in digests
        ]
    leaks = leak_warnings(seen, "the model")
    for leak in leaks:
        warn(leak)

    provenance = first.models[0].provenance
    origin = f"The model was trained on {training_data(first.models)}{', which is SIMULATED' * provenance.simulated}"
    members = f", and is the mean of {count_of(len(first.models), 'model')}" * (len(first.models) > 1)
    if first.look_ahead or request.look_ahead:
        notes = [*notes, "Events were found with look_ahead."]
    name = first.name or ("A detector" if isinstance(source, Detector) else source.resolve().name)
    return Tested(
        evaluation,
        folds,
        predictions,
        name=name,
        notes=[*leaks, f"{origin}{members}.", *dataset.notes, *notes],
        parameters=sum(leaf.size for leaf in jax.tree.leaves(network.weights["variables"]["params"])),
        split="no training on this data" if not leaks else "all of the data",
        left_out=left_out,
    )


class _DetectorPredictor:
    """Predicts with a detector, on channels that are already those that it is to run on."""

    def __init__(self, detector: Detector, task: Task, settings: ConfigDict, request: Request):
        self._task = task
        self._progress = request.progress
        self._scanned = 0
        self._detector = copy.copy(detector)
        self._detector.look_ahead = detector.look_ahead or request.look_ahead
        self._networks = [model.network.on(task.dataset.channels) for model in detector.models]
        self.threshold = settings.threshold
        if self.threshold is None:
            self.threshold = self._detector.threshold_for(len(task.dataset.channels))
        self._detector.threshold = self.threshold
        for name in _ALARM_SETTINGS:
            setattr(self._detector, name, settings[name])

    def probabilities(self, table: WindowTable, batches: Iterable[np.ndarray], *, many: bool = False) -> np.ndarray:
        found = []
        for windows in batches:
            found.append(self._of_batch(windows, many))
            self._progress.update("Testing", sum(map(len, found)), len(table.label))
        return np.concatenate(found)

    def scan(self, index: int) -> Detections:
        record = self._task.dataset.records[index]
        self._scanned += 1
        self._progress.update("Detecting", self._scanned, len(self._task.used))
        return self._detector.scan(record, record.channels)

    def reconstruction(self, window: np.ndarray) -> None:
        return None

    def _of_batch(self, windows: np.ndarray, many: bool) -> np.ndarray:
        """A model of one channel runs on each, and the channel that is nearest to an alarm decides."""
        networks = self._networks
        inputs = np.split(windows, windows.shape[2], axis=-1) if len(networks[0].channels) == 1 else [windows]
        by_input = np.array(
            [np.mean([each.probabilities([x], on_all_devices=many) for each in networks], axis=0) for x in inputs]
        )
        steps = by_input if networks[0].pipeline.num_frames else by_input.mean(axis=2, keepdims=True)
        highest = networks[0].alarm_probability(steps).argmax(axis=0)
        return np.take_along_axis(by_input, highest[None, ..., None], axis=0)[0]


def _detectors(models: Sequence[TrainedModel]) -> dict[str | None, Detector]:
    subjects = sorted({model.provenance.subject for model in models if model.provenance.subject})
    if len(subjects) < 2:
        return {None: Detector(choose_models(models, None))}
    return {subject: Detector(choose_models(models, subject)) for subject in subjects}


def _open(request: Request, network: Network) -> Dataset:
    """Opens the data. Raw files may differ in their channels, so a model that needs its own is given those at once."""
    is_raw = isinstance(request.data, str | os.PathLike) and Path(request.data).expanduser().is_dir()
    channels = network.channels if is_raw and len(network.channels) > 1 and not network.any_channels else ()
    return catalog.open_data(request.data, channels=channels, subjects=request.subjects)


def _for_model(dataset: Dataset, network: Network, subjects: set[str | None] | None) -> tuple[Dataset, str]:
    """Converts the data to the model's channels and rate. It also says which subjects have no model."""
    records = [record for record in dataset.records if subjects is None or record.subject in subjects]
    if not records:
        raise UserError(
            f"The run has one model a subject, and none for {dataset.title}. Name one file in its models/ folder."
        )
    lost = sorted({str(record.subject) for record in dataset.records} - {str(record.subject) for record in records})
    wanted = choose_channels(network, dataset.title, dataset.channels, None)
    converted = dataclasses.replace(
        dataset, records=[record.converted(wanted, network.pipeline.fs) for record in records]
    )
    return converted, f"There is no model for {short_list(lost)}." if lost else ""


def _sizes(network: Network, dataset: Dataset, config: ConfigDict | None) -> WindowSizes:
    """Returns the run's pieces and votes if labelled records can hold them, and otherwise single windows."""
    length = network.pipeline.length
    if config and not dataset.continuous and not network.pipeline.num_frames:
        sizes = WindowSizes.of(network.pipeline.fs, **config.window)
        if sizes.piece <= np.median([record.samples for record in dataset.records]):
            return sizes._replace(train_stride=sizes.piece)
    return WindowSizes(length, length, length, length)
