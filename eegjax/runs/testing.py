"""Running a fold's model, and the baselines, on that fold's test data."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from eegjax.components import Component
from eegjax.config.keys import NOISE_KINDS
from eegjax.data.recording import Source
from eegjax.detection.detections import TooShortError
from eegjax.detection.detector import Detector
from eegjax.detection.trained_model import Network, TrainedModel
from eegjax.evaluation import baselines
from eegjax.evaluation.alarms import Trace
from eegjax.evaluation.fold_results import FoldResult, traces_to_arrays
from eegjax.evaluation.robustness import SNRS_DB, noisy_batches
from eegjax.learners.pipeline import Pipeline, Weights, compiled_features
from eegjax.learners.precision import true_float32
from eegjax.run_folder import VERSION
from eegjax.runs.plan import RunPlan
from eegjax.tasks.splits import Fold
from eegjax.training.inference import map_batches
from eegjax.training.signal import window_features

_BASELINE_BATCH = 8192
_MAX_BYTES_CACHED = 2**28


class FoldTester:
    """Tests the folds of one run. It caches the baselines' features, which all folds share."""

    def __init__(self, plan: RunPlan):
        self._plan = plan
        self._task = plan.task
        self._cached_features: dict[Any, np.ndarray | None] = {}

    def test(self, fold: Fold, model: TrainedModel) -> FoldResult:
        """Returns the fold's result. Its arrays of probabilities end in the axes `(piece, window, class)`."""
        plan = self._plan
        history = model.history
        metadata = {
            "version": VERSION,
            "training": {"steps": history.steps, "kept_step": history.kept_step, "stopped_by": history.stopped_by},
            "notes": history.notes,
            "threshold": model.alarm.threshold,
            "device": jax.local_devices()[0].device_kind,
        }
        arrays = {}
        if len(fold.test):
            arrays = self._predictions(fold, model.network)
            if not all(np.isfinite(array).all() for array in arrays.values()):
                return FoldResult({"failure": "the trained model gave probabilities that were not finite"}, {})
            for name in plan.config.eval.baselines:
                arrays.update(self._baseline_predictions(name, fold))
            if fold.number == 0:
                arrays.update(self._reconstruction(fold, model.network))
            if plan.scores_events:
                arrays.update(self._traces(model, fold.test_records.tolist(), side="test"))
        if plan.scores_events and plan.event_settings.false_alarms_per_day and plan.config.split.score_on == "test":
            # The validation recordings help to choose the threshold for the budget of false alarms.
            records = np.unique(self._task.pieces.record[fold.validation]).tolist()
            arrays.update(self._traces(model, records, side="validation"))
        return FoldResult(metadata, arrays)

    def _predictions(self, fold: Fold, network: Network) -> dict[str, np.ndarray]:
        """Returns the probabilities of the test windows: as they are, after each chunk, and under each noise."""
        settings = self._plan.config.eval
        shape = self._result_shape(fold)

        def under_noise(kind: str, snr_db: float) -> np.ndarray:
            return network.probabilities(self._noisy_test_batches(fold, kind, snr_db))

        if settings.noise:
            by_chunk = under_noise(settings.noise, settings.snr_db)
        else:
            batches = self._task.batches(self._task.test_windows(fold.test), self._plan.test_batch_size)
            by_chunk = network.probabilities(batches, on_all_devices=self._plan.scores_events)
        arrays = {"probabilities": by_chunk.mean(axis=1).reshape(shape)}
        if network.pipeline.carry:
            chunks_seen = np.arange(1, by_chunk.shape[1] + 1, dtype=np.float32)
            running_mean = by_chunk.cumsum(axis=1) / chunks_seen[:, None]
            arrays["early"] = running_mean.swapaxes(0, 1).reshape(-1, *shape)
        if settings.robustness:
            for kind in NOISE_KINDS:
                arrays[f"noise/{kind}"] = np.stack(
                    [under_noise(kind, snr_db).mean(axis=1).reshape(shape) for snr_db in SNRS_DB]
                )
        return arrays

    def _noisy_test_batches(self, fold: Fold, kind: str, snr_db: float) -> Iterator[np.ndarray]:
        """Yields the fold's test windows with noise, which is the same for the model and for each baseline."""
        pipeline = self._plan.spec.pipeline
        batches = self._task.batches(self._task.test_windows(fold.test), pipeline.batch_size())
        seed = (self._plan.config.seed + fold.number) % 2**31
        return noisy_batches(batches, pipeline.fs, kind=kind, snr_db=snr_db, seed=seed)

    def _baseline_predictions(self, name: str, fold: Fold) -> dict[str, np.ndarray]:
        """Fits a baseline on the fold's training pieces. Returns its one-hot predictions and its scores."""
        seed = self._plan.config.seed
        labels = self._task.test_windows(fold.train).label
        sample = baselines.training_rows(labels, seed)
        features = self._baseline_features(name, self._window_rows(fold.train)[sample])
        predict = baselines.fit_baseline(name, features, labels[sample], seed=seed)

        predicted, scores = zip(*map(predict, self._baseline_test_features(name, fold)))
        one_hot = np.eye(len(self._task.classes), dtype=np.float32)[np.concatenate(predicted)]
        shape = self._result_shape(fold)
        return {
            f"baseline/{name}": one_hot.reshape(shape),
            f"scores/baseline/{name}": np.concatenate(scores).astype(np.float32).reshape(shape),
        }

    def _baseline_test_features(self, name: str, fold: Fold) -> Iterator[np.ndarray]:
        """Yields a baseline's features for the fold's test windows, one batch at a time."""
        settings = self._plan.config.eval
        if settings.noise:
            features_of = functools.partial(compiled_features, self._baseline_pipeline(name))
            for batch in self._noisy_test_batches(fold, settings.noise, settings.snr_db):
                yield map_batches(features_of, [batch])
        else:
            test_rows = self._window_rows(fold.test)
            for rows in np.array_split(test_rows, math.ceil(len(test_rows) / _BASELINE_BATCH)):
                yield self._baseline_features(name, rows)

    def _baseline_pipeline(self, name: str) -> Pipeline:
        """Returns the model's pipeline, with the baseline's own feature function if it has one."""
        pipeline = self._plan.spec.pipeline
        function = baselines.FEATURE_FUNCTIONS.get(name)
        return dataclasses.replace(pipeline, function=Component.of(function)) if function else pipeline

    def _window_rows(self, pieces: np.ndarray) -> np.ndarray:
        """Returns the rows that the given pieces have in the table of all test windows."""
        windows_per_piece = len(self._task.sizes.offsets)
        return (pieces[:, None] * windows_per_piece + np.arange(windows_per_piece)).ravel()

    def _baseline_features(self, name: str, rows: np.ndarray) -> np.ndarray:
        """Returns a baseline's features for the given rows of the table of all test windows."""
        task = self._task
        pipeline = self._baseline_pipeline(name)
        function = baselines.FEATURE_FUNCTIONS.get(name)
        all_windows = task.test_windows(np.arange(len(task.pieces.label)))
        if function not in self._cached_features:
            fits = 4 * len(all_windows.label) * math.prod(pipeline.feature_shape) <= _MAX_BYTES_CACHED
            self._cached_features[function] = window_features(task, pipeline, all_windows) if fits else None
        cached = self._cached_features[function]
        return window_features(task, pipeline, all_windows.take(rows)) if cached is None else cached[rows]

    def _reconstruction(self, fold: Fold, network: Network) -> dict[str, np.ndarray]:
        """Returns the first positive test window and its reconstruction, if the model is an autoencoder."""
        task = self._task
        is_positive = task.pieces.label[fold.test] == task.positive
        window = task.read(task.pieces.take(fold.test[[is_positive.argmax()]]))
        compiled = jax.jit(_reconstruct, static_argnums=0)
        _, reconstruction = compiled.eval_shape(network.pipeline, network.weights, window)
        if reconstruction is None:
            return {}
        return {"reconstruction": np.concatenate(compiled(network.pipeline, network.weights, window))}

    def _traces(self, model: TrainedModel, records: Sequence[int], side: str) -> dict[str, np.ndarray]:
        """Runs the model as a detector over whole recordings."""
        detector = Detector([model])
        traces = [_trace(detector, self._task.dataset.records[index]) for index in records]
        return traces_to_arrays(records, traces, side) if traces else {}

    def _result_shape(self, fold: Fold) -> tuple[int, int, int]:
        return len(fold.test), len(self._task.sizes.offsets), len(self._task.classes)


def is_complete(result: FoldResult, settings: ConfigDict) -> bool:
    """Returns whether a stored result holds all that `config.eval` asks for. If not, the fold is tested again."""
    if "probabilities" not in result.arrays:
        return True  # The fold has failed, or is a final model without test data.
    version = result.metadata.get("version", 1)
    if version == 1:
        return False  # It could lack recordings and a baseline's scores.
    if version == 2 and settings.noise and settings.baselines:
        return False  # Its baselines were tested without the noise.
    return "noise/white" in result.arrays or not settings.robustness


def _trace(detector: Detector, record: Source) -> Trace:
    try:
        found = detector.scan(record, record.channels)
    except TooShortError:
        # A recording that is shorter than a window raises no alarm, so its seizures count as missed.
        return Trace(times=np.zeros(0), smoothed=np.zeros(0), allowed=np.zeros(0, bool))
    return Trace(times=found.times, smoothed=found.smoothed, allowed=found.allowed)


def _reconstruct(pipeline: Pipeline, weights: Weights, window: jax.Array) -> tuple[jax.Array, jax.Array | None]:
    x = pipeline.inputs(weights, window)[:, : pipeline.carry]
    with true_float32():
        return x, pipeline.apply(weights["variables"], x, pipeline.initial_state(1)).output.reconstruction
