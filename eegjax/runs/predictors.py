"""The two things that can be tested, a trained model and a fitted fold, behind one interface."""

from collections.abc import Iterable, Iterator
from typing import Protocol

import jax
import numpy as np

from eegjax.data.recording import Source
from eegjax.detection.decisions import zero_without_signal
from eegjax.detection.detections import Detections, scan
from eegjax.detection.detector import Detector
from eegjax.detection.trained_model import AlarmSettings, TrainedModel
from eegjax.detection.windowing import StreamSettings
from eegjax.errors import UserError, warn
from eegjax.evaluation.alarms import AlarmRules
from eegjax.evaluation.validation import probabilities_from
from eegjax.learners.pipeline import Pipeline, Weights
from eegjax.learners.precision import true_float32
from eegjax.tasks.windows import Task, WindowTable
from eegjax.training.fitted import FittedFold
from eegjax.training.inference import batch_size_for


class Predictor(Protocol):
    def probabilities(self, table: WindowTable, batches: Iterable[np.ndarray], *, many: bool = False) -> np.ndarray:
        """Returns probabilities `(window, frame, class)` for the windows of `table`, whose signal is in `batches`.

        With `many`, the batches suit a model that runs on all devices.
        """

    def scan(self, index: int) -> Detections:
        """Runs as a detector over the whole record with this index."""

    def reconstruction(self, window: np.ndarray) -> np.ndarray | None:
        """Returns an autoencoder's input and output for one window, stacked, or None for any other model."""


class ModelPredictor:
    """Predicts with a trained model, exactly as `load_detector` would."""

    def __init__(self, model: TrainedModel, task: Task):
        self._network = model.network
        self._detector = Detector([model])
        self._task = task

    def probabilities(self, table: WindowTable, batches: Iterable[np.ndarray], *, many: bool = False) -> np.ndarray:
        return self._network.probabilities(batches, on_all_devices=many)

    def scan(self, index: int) -> Detections:
        record = self._task.dataset.records[index]
        return self._detector.scan(record, record.channels)

    def reconstruction(self, window: np.ndarray) -> np.ndarray | None:
        network = self._network
        compiled = jax.jit(_reconstruct, static_argnums=0)
        _, reconstruction = compiled.eval_shape(network.pipeline, network.weights, window)
        if reconstruction is None:
            return None
        return np.concatenate(compiled(network.pipeline, network.weights, window))


class LearnerPredictor:
    """Predicts with the `predict` of any learner that gives logits."""

    def __init__(self, fold: FittedFold, task: Task, alarm: AlarmSettings):
        self._fold = fold
        self._task = task
        self._alarm = alarm

    def probabilities(self, table: WindowTable, batches: Iterable[np.ndarray], *, many: bool = False) -> np.ndarray:
        def with_columns() -> Iterator[dict[str, np.ndarray]]:
            first = 0
            for x in batches:
                yield {"x": x, **self._task.columns(table.take(slice(first, first + len(x))))}
                first += len(x)

        all_logits = [self._fold.predict(batch) for batch in with_columns()]
        probabilities = np.concatenate([probabilities_from(logits, self._task) for logits in all_logits])
        if all(np.min(logits) >= 0 and np.allclose(np.sum(logits, axis=-1), 1, atol=1e-3) for logits in all_logits):
            warn("predict seems to return probabilities, but they are scored as logits. Return their logarithm.")
        return probabilities

    def scan(self, index: int) -> Detections:
        task = self._task
        alarm = self._alarm
        record: Source = task.dataset.records[index]
        length = task.sizes.length
        remaining = task.windows_over(index, stride=alarm.hop)

        def alarm_probability(windows: np.ndarray) -> np.ndarray:
            nonlocal remaining
            probabilities = self.probabilities(remaining, [windows])
            if not task.sizes.frames:
                probabilities = probabilities.mean(axis=1)
            remaining = remaining.take(slice(len(windows), None))
            if not np.isfinite(probabilities).all():
                raise UserError(f"The logits for {record.name} are not finite. Look for NaN or huge values in it.")
            probability = probabilities[..., list(task.labeler.alarm_classes)].sum(axis=-1)
            return zero_without_signal(probability, windows)[..., None]

        settings = StreamSettings(
            fs=task.dataset.fs,
            length=length,
            hop=alarm.hop,
            smoothing=alarm.smoothing,
            alarm=AlarmRules(
                threshold=alarm.threshold,
                hysteresis=alarm.hysteresis,
                least_duration=alarm.least_duration,
                merge=alarm.merge,
            ),
            frames=task.sizes.frames,
            output_per_channel=False,
            any_channels=False,
            stuck_share=alarm.stuck_share,
            batch_size=batch_size_for(length * len(record.channels)),
        )
        return scan(alarm_probability, settings, record, record.channels)

    def reconstruction(self, window: np.ndarray) -> None:
        return None


def _reconstruct(pipeline: Pipeline, weights: Weights, window: jax.Array) -> tuple[jax.Array, jax.Array | None]:
    x = pipeline.inputs(weights, window)[:, : pipeline.carry]
    with true_float32():
        return x, pipeline.apply(weights["variables"], x, pipeline.initial_state(1)).output.reconstruction
