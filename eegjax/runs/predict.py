"""Running a fold's model, and the baselines, on that fold's test data."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from eegjax.config.keys import NOISE_KINDS
from eegjax.detection.detector import Detector
from eegjax.detection.scanning import TooShortError, Trace
from eegjax.detection.trained_model import TrainedModel
from eegjax.evaluation import baselines
from eegjax.evaluation.robustness import SNRS_DB, noisy_probabilities
from eegjax.parts import Part
from eegjax.run_folder import VERSION
from eegjax.runs.events import stored_traces
from eegjax.runs.plan import RunPlan
from eegjax.tasks.splits import Fold
from eegjax.training.inputs import window_features
from eegjax.training.pipeline import Pipeline, Weights

_BASELINE_BATCH = 8192
_MOST_BYTES_KEPT = 2**28


class Predictor:
    def __init__(self, plan: RunPlan):
        self._plan = plan
        self._features: dict[Any, np.ndarray | None] = {}

    def __call__(self, fold: Fold, model: TrainedModel) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """What the fold's result file holds. Probabilities end in the axes (piece, window, class)."""
        plan, settings = self._plan, self._plan.config.eval
        training = {name: getattr(model, name) for name in ("steps", "kept_step", "stopped_by")}
        about = {"version": VERSION, "training": training, "notes": model.notes, "threshold": model.threshold}
        about["device"] = jax.local_devices()[0].device_kind
        for_budget = {}
        if plan.scores_events and plan.config.detection.false_alarms_per_day and plan.config.split.score_on == "test":
            records = np.unique(plan.task.pieces.record[fold.validation]).tolist()
            for_budget = self._traces(records, "validation", model)
        if not len(fold.test):
            return about, for_budget
        task, pipeline = plan.task, model.pipeline
        table, seed = task.test_windows(fold.test), (plan.config.seed + fold.number) % 2**31
        shape = (len(fold.test), len(task.geometry.offsets), len(task.classes))

        def batches() -> Iterator[np.ndarray]:
            return task.batches(table, pipeline.batch_size(len(model.channels)))

        def noisy(kind: str, snr_db: float) -> np.ndarray:
            return noisy_probabilities(pipeline, model.weights, batches(), kind, snr_db, seed)

        by_step = noisy(settings.noise, settings.snr_db) if settings.noise else model.probabilities(batches())
        arrays = {"probabilities": by_step.mean(1).reshape(shape)}
        if pipeline.carry:
            so_far = by_step.cumsum(1) / np.arange(1, by_step.shape[1] + 1, dtype=np.float32)[:, None]
            arrays["early"] = so_far.swapaxes(0, 1).reshape(-1, *shape)
        for kind in NOISE_KINDS if settings.robustness else ():
            arrays[f"noise/{kind}"] = np.stack([noisy(kind, snr).mean(1).reshape(shape) for snr in SNRS_DB])
        if not all(np.isfinite(array).all() for array in arrays.values()):
            return {"failure": "the trained model gave probabilities that were not finite"}, {}
        for name in settings.baselines:
            predicted, scores = self._baseline(name, fold)
            arrays[f"baseline/{name}"] = np.eye(len(task.classes), dtype=np.float32)[predicted].reshape(shape)
            arrays[f"scores/baseline/{name}"] = scores.astype(np.float32).reshape(shape)
        if fold.number == 0:
            ictal = task.pieces.label[fold.test] == task.positive
            arrays.update(_reconstruction(model, task.read(task.pieces.take(fold.test[[ictal.argmax()]]))))
        if plan.scores_events:
            arrays.update(self._traces(fold.test_records.tolist(), "test", model))
        return about, {**arrays, **for_budget}

    def _baseline(self, name: str, fold: Fold) -> tuple[np.ndarray, np.ndarray]:
        task, seed = self._plan.task, self._plan.config.seed
        voters = np.arange(len(task.geometry.offsets))
        train, test = ((pieces[:, None] * len(voters) + voters).ravel() for pieces in (fold.train, fold.test))
        labels = task.test_windows(fold.train).label
        kept = baselines.training_rows(labels, seed)
        predict = baselines.fitted(name, self._baseline_features(name, train[kept]), labels[kept], seed=seed)
        parts = np.array_split(test, math.ceil(len(test) / _BASELINE_BATCH))
        predicted, scores = zip(*(predict(self._baseline_features(name, rows)) for rows in parts))
        return np.concatenate(predicted), np.concatenate(scores)

    def _baseline_features(self, name: str, rows: np.ndarray) -> np.ndarray:
        """Of these rows of all test windows. They are kept for the other folds, if they are small."""
        task, pipeline = self._plan.task, self._plan.program.pipeline
        if function := baselines.FEATURE_FUNCTIONS.get(name):
            pipeline = dataclasses.replace(pipeline, function=Part.of(function))
        table = task.test_windows(np.arange(len(task.pieces.label)))
        if function not in self._features:
            fits = 4 * len(table.label) * math.prod(pipeline.feature_shape) <= _MOST_BYTES_KEPT
            self._features[function] = window_features(task, pipeline, table) if fits else None
        kept = self._features[function]
        return window_features(task, pipeline, table.take(rows)) if kept is None else kept[rows]

    def _traces(self, records: Sequence[int], side: str, model: TrainedModel) -> dict[str, np.ndarray]:
        detector, traces = Detector([model]), []
        for index in records:
            record = self._plan.task.dataset.records[index]
            try:
                found = detector.scan(record, record.channels)
                traces.append(Trace(found.times, found.smoothed, found.allowed))
            except TooShortError:  # it raises no alarm, and so its seizures are missed
                traces.append(Trace(np.zeros(0), np.zeros(0), np.zeros(0, bool)))
        return stored_traces(records, traces, side) if traces else {}


def is_current(plan: RunPlan, about: dict[str, Any], arrays: dict[str, np.ndarray]) -> bool:
    """Whether a fold's result is all that is asked. Failed and final folds have no probabilities."""
    if "probabilities" not in arrays:
        return True
    # Robustness may be asked of a finished run. Version 1 could miss recordings and a baseline's scores.
    return about.get("version", 1) == VERSION and ("noise/white" in arrays or not plan.config.eval.robustness)


def _rebuilt(pipeline: Pipeline, weights: Weights, window: jax.Array) -> tuple[jax.Array, jax.Array | None]:
    x = pipeline.inputs(weights, window)[:, : pipeline.carry]
    return x, pipeline.apply(weights["variables"], x, pipeline.initial_state(1)).output.reconstruction


def _reconstruction(model: TrainedModel, window: np.ndarray) -> dict[str, np.ndarray]:
    compiled = jax.jit(_rebuilt, static_argnums=0)
    if compiled.eval_shape(model.pipeline, model.weights, window)[1] is None:
        return {}
    return {"reconstruction": np.concatenate(compiled(model.pipeline, model.weights, window))}
