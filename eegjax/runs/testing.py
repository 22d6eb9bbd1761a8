"""Testing each fold's model and the baselines, and combining the results. Both `run` and `evaluate` do it here."""

import contextlib
import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from eegjax.components import Component
from eegjax.config.keys import NOISE_KINDS
from eegjax.detection.detections import TooShortError
from eegjax.detection.trained_model import AlarmSettings
from eegjax.detection.windowing import hop_in_samples
from eegjax.errors import UserError
from eegjax.evaluation.alarms import Trace
from eegjax.evaluation.predictions import FoldPredictions, traces_to_arrays
from eegjax.evaluation.results import Results
from eegjax.evaluation.robustness import SNRS_DB, noisy_batches
from eegjax.evaluation.run_events import EventSettings
from eegjax.evaluation.scoring import Scorer
from eegjax.evaluation.validation import fit_threshold, missing_class
from eegjax.learners.inference import windows_on_all_devices
from eegjax.learners.pipeline import Pipeline
from eegjax.preprocessing.noise import noise_bands
from eegjax.run_folder import VERSION
from eegjax.runs.baseline_tests import Baselines
from eegjax.runs.predictors import LearnerPredictor, Predictor
from eegjax.tasks.folds import Fold, Split
from eegjax.tasks.windows import Task, WindowTable
from eegjax.training.fitted import FittedFold
from eegjax.training.history import History
from eegjax.training.learner import Learner

_MAX_DEFAULT_HOP_SECONDS = 2.0


class Evaluation:
    """Tests and scores the folds of one split, as the `seed`, `eval` and `detection` keys of a config say.

    `pipeline` gives the baselines their features.
    """

    def __init__(self, config: ConfigDict, scorer: Scorer, split: Split, pipeline: Pipeline):
        self.config = config
        self.scorer = scorer
        self._task = scorer.task
        self._split = split
        self._pipeline = pipeline
        self._baselines = Baselines(scorer.task, pipeline, seed=config.seed)
        kinds = {config.eval.noise, *(NOISE_KINDS if config.eval.robustness else ())}
        noise_bands(sorted(kinds - {None}), pipeline.length, pipeline.fs)
        scorer.check_own_metrics()
        self.alarm_settings()  # A hop that does not suit the frames is refused before training.

    @property
    def scores_events(self) -> bool:
        """Events are scored on whole recordings. Training must not have seen those, and their labels must be true."""
        task = self._task
        is_about_seizures = task.labeler.marks_seizures or task.labeler.forecast is not None
        is_fair = self._split.group != "window" and not task.shuffled
        return self.config.eval.events and task.dataset.continuous and is_about_seizures and is_fair

    @property
    def notes(self) -> list[str]:
        """What a report must say about the way of testing."""
        settings = self.config.eval
        if settings.events and self._task.dataset.continuous and not self.scores_events:
            return ["No event scores: they need true seizure labels and recordings unseen in training."]
        if settings.noise and self.scores_events:
            return ["eval.noise is added only to the test windows. The event scores come from clean recordings."]
        return []

    @property
    def event_settings(self) -> EventSettings:
        detection = self.config.detection
        sizes = self._task.sizes
        has_budget = detection.threshold is None and self._task.labeler.forecast is None
        return EventSettings(
            hop=(sizes.frame if sizes.frames else self._hop) / self._task.dataset.fs,
            hysteresis=detection.hysteresis,
            least_duration=detection.least_duration,
            merge=detection.merge,
            false_alarms_per_day=detection.false_alarms_per_day if has_budget else None,
            alarm_share=detection.alarm_share,
            chronological=self._split.scheme == "chronological",
        )

    @property
    def _hop(self) -> int:
        """The samples from one of a detector's windows to the next."""
        sizes, fs = self._task.sizes, self._task.dataset.fs
        default = sizes.test_stride / fs if sizes.frames else min(sizes.length / fs / 2, _MAX_DEFAULT_HOP_SECONDS)
        return hop_in_samples(self.config.detection.hop or default, fs=fs, length=sizes.length, frames=sizes.frames)

    def alarm_settings(self, threshold: float = 0.5) -> AlarmSettings:
        detection = self.config.detection
        dataset = self._task.dataset
        return AlarmSettings(
            hop=self._hop,
            smoothing=detection.smoothing,
            threshold=threshold,
            hysteresis=detection.hysteresis,
            least_duration=detection.least_duration,
            merge=detection.merge,
            # This also makes an alarm wait for the smoothing to fill, for which a labelled record may be too short.
            stuck_share=detection.stuck_share if dataset.continuous else None,
        )

    def threshold(self, fold: Fold, predictor: Predictor) -> float:
        """Returns a fold's threshold. If there is a budget of false alarms, scoring replaces it later."""
        task = self._task
        if self.config.detection.threshold is not None:
            return self.config.detection.threshold
        use_validation = self.may_tune_on_validation(fold) and not missing_class(task, fold.validation.pieces)

        def alarm_probability(rows: np.ndarray) -> np.ndarray:
            # Of windows that vote, each piece's first is enough.
            table = task.test_windows(rows) if task.sizes.frames else task.pieces.take(rows)
            probabilities = task.by_piece(rows, self._clean_probabilities(predictor, table))[:, 0]
            return probabilities[:, list(task.labeler.alarm_classes or [task.positive])].sum(axis=-1)

        windows = fold.validation if use_validation else fold.train
        return fit_threshold(task, windows.pieces, alarm_probability, seed=self.config.seed)

    def may_tune_on_validation(self, fold: Fold) -> bool:
        """Returns whether validation data may choose the threshold. It may not if it is what is scored."""
        return len(fold.validation) > 0 and self._split.score_on == "test"

    def test_fitted(self, fold: FittedFold) -> FoldPredictions:
        """Tests a fold of any learner that predicts logits."""
        if fold.failure:
            return FoldPredictions({"failure": fold.failure}, {})
        predictor = LearnerPredictor(fold, self._task, self.alarm_settings())
        threshold = self.threshold(fold, predictor) if self.scores_events else None
        return self.test(fold, predictor, History.of(fold), threshold)

    def test(
        self, fold: Fold, predictor: Predictor, history: History | None, threshold: float | None
    ) -> FoldPredictions:
        """Returns a fold's predictions. Its arrays of probabilities end in the axes `(piece, window, class)`."""
        task = self._task
        settings = self.config.eval
        notes = list(history.notes) if history else []
        metadata = {**(training_metadata(history) if history else {}), "threshold": threshold, "notes": notes}
        arrays = {}

        @contextlib.contextmanager
        def further_test(name: str) -> Iterator[None]:
            """Turns a failure into a note, so that it costs none of the other scores."""
            try:
                yield
            except (UserError, ValueError, ArithmeticError) as error:
                notes.append(f"{name} failed, and has no score: {str(error).rstrip('.')}")

        if len(fold.test):
            arrays = self._model_arrays(fold, predictor)
            if not np.isfinite(arrays["probabilities"]).all():
                return FoldPredictions({"failure": "the trained model gave probabilities that were not finite"}, {})
            predicted = np.unique(arrays["probabilities"].argmax(axis=-1))
            if len(predicted) == 1 and np.ptp(task.pieces.label[fold.test.pieces]):
                notes.append(f"The model gives every test window the same class, '{task.classes[predicted[0]]}'")
            if any(not np.isfinite(array).all() for array in arrays.values()):
                notes.append("In some noise the model's probabilities are not finite, so those levels have no score")
            for name in settings.baselines:
                with further_test(f"The baseline {name}"):
                    noisy = None
                    if settings.noise:
                        noisy = self._noisy_batches(self._baselines.task, fold, settings.noise, settings.snr_db)
                    arrays.update(self._baselines.test(name, fold, noisy))
            if fold.number == 0:
                arrays.update(self._reconstruction(fold, predictor))
            if self.scores_events:
                with further_test("The run over whole recordings"):
                    arrays.update(_traces(predictor, fold.test_records.tolist(), side="test"))
            if self.may_tune_on_validation(fold):
                with further_test("The test on validation data"):
                    metadata["validation"] = self._validation_scores(fold, predictor)
        if self.scores_events and self.event_settings.false_alarms_per_day and self._split.score_on == "test":
            # The validation recordings help to choose the threshold for the budget of false alarms.
            records = np.unique(task.pieces.record[fold.validation.pieces]).tolist()
            with further_test("The run over the validation recordings"):
                arrays.update(_traces(predictor, records, side="validation"))
        return FoldPredictions(metadata, arrays)

    def results(self, folds: Sequence[Fold], predictions: Mapping[str, FoldPredictions]) -> Results:
        pipeline = self._pipeline
        settings = self.config.eval
        chunk_seconds = None
        if pipeline.carry:
            seconds_per_feature = pipeline.length / pipeline.feature_shape[0] / pipeline.fs
            chunk_seconds = pipeline.carry * seconds_per_feature
        return Results(
            scorer=self.scorer,
            all_folds=folds,
            by_fold=predictions,
            event_settings=self.event_settings,
            baselines=settings.baselines,
            noise_kinds=NOISE_KINDS if settings.robustness else (),
            chunk_seconds=chunk_seconds,
        )

    def _validation_scores(self, fold: Fold, predictor: Predictor) -> dict[str, float]:
        """Scores the final weights on all validation windows, so that a sweep can choose a point without test data."""
        windows = fold.validation
        by_piece = self._task.by_piece(windows.pieces, self._clean_probabilities(predictor, windows.table))
        if not np.isfinite(by_piece).all():
            raise UserError("The probabilities are not finite.")
        of_label = by_piece[np.arange(len(by_piece)), :, self._task.pieces.label[windows.pieces]]
        metrics = self.scorer.metrics(self.scorer.decide(windows.pieces, by_piece))
        return {"score": metrics[self.scorer.metric], "loss": float(-np.log(np.maximum(of_label, 1e-12)).mean())}

    def _model_arrays(self, fold: Fold, predictor: Predictor) -> dict[str, np.ndarray]:
        """Returns the probabilities of the test windows: as they are, after each chunk, and under each noise."""
        settings = self.config.eval
        table = fold.test.table
        by_piece = functools.partial(self._task.by_piece, fold.test.pieces)

        def under_noise(kind: str, snr_db: float) -> np.ndarray:
            return predictor.probabilities(table, self._noisy_batches(self._task, fold, kind, snr_db))

        if settings.noise:
            by_chunk = under_noise(settings.noise, settings.snr_db)
        else:
            by_chunk = self._clean_probabilities(predictor, table)
        arrays = {"probabilities": by_piece(by_chunk)}
        if self._pipeline.carry:
            chunks_seen = np.arange(1, by_chunk.shape[1] + 1, dtype=np.float32)
            running_mean = by_chunk.cumsum(axis=1) / chunks_seen[:, None]
            arrays["early"] = running_mean.swapaxes(0, 1).reshape(len(chunks_seen), *arrays["probabilities"].shape)
        if settings.robustness:
            for kind in NOISE_KINDS:
                arrays[f"noise/{kind}"] = np.stack([by_piece(under_noise(kind, snr_db)) for snr_db in SNRS_DB])
        return arrays

    def _clean_probabilities(self, predictor: Predictor, table: WindowTable) -> np.ndarray:
        # Where whole recordings are scanned on all devices, the windows use that same compiled program.
        pipeline = self._pipeline
        size = windows_on_all_devices(pipeline, pipeline.channels) if self.scores_events else pipeline.batch_size()
        return predictor.probabilities(table, self._task.batches(table, size), many=self.scores_events)

    def _noisy_batches(self, task: Task, fold: Fold, kind: str, snr_db: float) -> Iterator[np.ndarray]:
        """Yields the fold's test windows with noise, which is the same for the model and for each baseline."""
        batches = task.batches(task.test_windows(fold.test.pieces), self._pipeline.batch_size())
        seed = (self.config.seed + fold.number) % 2**31
        return noisy_batches(batches, self._pipeline.fs, kind=kind, snr_db=snr_db, seed=seed)

    def _reconstruction(self, fold: Fold, predictor: Predictor) -> dict[str, np.ndarray]:
        """Returns the first positive test window and its reconstruction, if the model is an autoencoder."""
        task = self._task
        pieces = task.pieces.take(fold.test.pieces)
        reconstruction = predictor.reconstruction(task.read(pieces.take([(pieces.label == task.positive).argmax()])))
        return {} if reconstruction is None else {"reconstruction": reconstruction}


def pipeline_of(learner: Learner, task: Task) -> Pipeline:
    """Returns a pipeline without a model, whose features are those of the learner's `transform`."""
    transform = learner.transform
    return Pipeline(
        module=Component.of(type(None)),
        function=Component.of(lambda x, fs: transform(x, fs)) if transform else None,
        fs=task.dataset.fs,
        length=task.sizes.length,
        channels=len(task.dataset.channels),
    )


def training_metadata(history: History) -> dict[str, Any]:
    """Returns what a fold's file of predictions says about its training."""
    return {
        "version": VERSION,
        "training": {"steps": history.steps, "kept_step": history.kept_step, "stopped_by": history.stopped_by},
        "notes": history.notes,
        "device": jax.local_devices()[0].device_kind,
    }


def is_complete(predictions: FoldPredictions, settings: ConfigDict) -> bool:
    """Returns whether stored predictions hold all that `config.eval` asks for. If not, the fold is tested again."""
    if "probabilities" not in predictions.arrays:
        return True  # The fold has failed, has nothing to score, or is a final model without test data.
    version = predictions.metadata.get("version", 1)
    if version == 1:
        return False  # It could lack recordings and a baseline's scores.
    if version == 2 and settings.noise and settings.baselines:
        return False  # Its baselines were tested without the noise.
    return "noise/white" in predictions.arrays or not settings.robustness


def _traces(predictor: Predictor, records: Iterable[int], side: str) -> dict[str, np.ndarray]:
    """Runs a predictor as a detector over whole recordings."""
    traces = {}
    for index in records:
        try:
            found = predictor.scan(index)
            traces[index] = Trace(times=found.times, smoothed=found.smoothed, allowed=found.allowed)
        except TooShortError:
            # A recording that is shorter than a window raises no alarm, so its seizures count as missed.
            traces[index] = Trace(times=np.zeros(0), smoothed=np.zeros(0), allowed=np.zeros(0, bool))
    return traces_to_arrays(traces, side)
