"""The functions of the supervised learner that run on the host, once for each fold."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from eegjax.errors import UserError
from eegjax.evaluation.validation import validation_scores
from eegjax.learners.adapters import asks_for
from eegjax.learners.batch_stats import update_batch_stats
from eegjax.learners.pipeline import Pipeline, Weights
from eegjax.learners.precision import true_float32
from eegjax.learners.scaling import Scaler
from eegjax.learners.schedules import Schedule
from eegjax.learners.shape_checks import Shapes, check_schedule, check_spec
from eegjax.learners.step import WINDOW_STREAM, Constants, Sizes, TrainSpec, TrainState
from eegjax.tasks.cutting import all_windows
from eegjax.tasks.folds import Windows
from eegjax.tasks.groups import subject_numbers
from eegjax.training.arrays import Arrays, Data
from eegjax.training.fitted import FittedFold
from eegjax.training.inference import map_batches
from eegjax.training.program import fold_key
from eegjax.training.samplers import BatchSampler

_WINDOWS_FOR_RECONSTRUCTION = 256
_WINDOWS_FOR_CLASS_FRACTIONS = 8192


@dataclasses.dataclass(frozen=True, kw_only=True)
class Host:
    """Holds those arguments of `supervised` that are not compiled. Its methods are the learner's."""

    spec: TrainSpec  # It does not know the data's sizes yet.
    rates: Schedule
    scaler: Scaler
    gain: float
    fit_scaling_on: str
    balance: bool
    sample_weight: Callable[[Any], Any] | None
    batch_stats_steps: int
    init_from: Mapping[str, Any] | Callable[[FittedFold], Mapping[str, Any]] | None

    def prepare(self, fold: FittedFold) -> Constants:
        """Checks the components against a fold's data, and fits the scaling on its training windows."""
        sizes = self._sizes(fold.train)
        spec = self.spec.for_data(sizes)
        self.check(fold.train, fold.batch_size, fold.steps)
        first = self._first_weights(fold)
        if "scale" in first:
            # Trained weights suit only the scaling that they were trained with.
            shift, scale = first["shift"], first["scale"]
        else:
            is_on_all = self.fit_scaling_on == "all" and isinstance(fold.train, Windows)
            shift, scale = self.scaler.fit(
                fold, all_windows(fold.train.task) if is_on_all else fold.train, spec.pipeline
            )
            scale = np.asarray(scale / self.gain, np.float32)
        window_key = None
        if spec.pipeline.carry:
            _, train_key = jax.random.split(fold_key(fold.seed, fold.number))
            window_key = jax.random.key_data(jax.random.fold_in(train_key, WINDOW_STREAM))
        return Constants(
            sizes=sizes,
            shift=shift,
            scale=scale,
            peak_rate=np.float32(self.rates.learning_rate),
            class_fractions=self._class_fractions(fold, spec.pipeline),
            window_key=window_key,
            variables=first.get("variables"),
        )

    def sampler(self, fold: FittedFold) -> Callable[[np.ndarray], np.ndarray]:
        """Returns the choice of windows. A model that is fed in chunks gets the same batch for each of them."""
        chunks = self.spec_for(fold.train).pipeline.num_chunks
        return self._batch_sampler(fold, chunks).of(fold, fold.train.labels, self._draw_weights(fold))

    def schedule(self, fold: FittedFold) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
        total = fold.steps
        return lambda steps: {"learning_rate": self.rates.rates(steps, total)}

    def validate(self, fold: FittedFold, **options: Any) -> dict[str, float]:
        """Returns `validation_scores`, and an autoencoder's mean squared error on some of the validation windows."""
        scores = validation_scores(fold, **{"balance": self.balance, **options})
        if (
            not isinstance(fold.state, TrainState)
            or self.check(fold.train, fold.batch_size, fold.steps).output.reconstruction is None
        ):
            return scores
        spec = self.spec_for(fold.train)
        count = min(len(fold.validation), _WINDOWS_FOR_RECONSTRUCTION)
        windows = fold.validation.take(np.linspace(0, len(fold.validation) - 1, count).astype(int))
        errors = functools.partial(_reconstruction_errors, spec.pipeline, spec.test_weights(fold.state))
        batches = windows.task.batches(windows.table, spec.pipeline.batch_size())
        return {**scores, "reconstruction": float(map_batches(errors, batches).mean())}

    def finish(self, fold: FittedFold) -> Any:
        """Keeps only the weights to test with. A learner that builds on this one may hold more in its state."""

        def finished(node: Any) -> Any:
            if not isinstance(node, TrainState):
                return node
            weights = self.spec.test_weights(node)
            if self.batch_stats_steps and "batch_stats" in weights["variables"]:
                weights = self._with_final_batch_stats(fold, weights)
            return TrainState(weights)

        return jax.tree.map(finished, fold.state, is_leaf=lambda node: isinstance(node, TrainState))

    def spec_for(self, data: Data) -> TrainSpec:
        return self.spec.for_data(self._sizes(data))

    def check(self, data: Data, batch_size: int, steps: int) -> Shapes:
        """Runs each component on shapes alone, so that a mistake is named before anything is trained."""
        rates = check_schedule(self.rates, steps)
        rate_varies = bool(np.any(rates != np.float32(self.rates.learning_rate)))
        return check_spec(self.spec_for(data), batch_size, rate_varies)

    def _sizes(self, data: Data) -> Sizes:
        module = self.spec.pipeline.module
        needs_subjects = self.spec.objective.needs_subjects or module.needs("num_subjects")
        if isinstance(data, Arrays):
            return self._sizes_of_arrays(data, needs_subjects)
        data.task.require_every_class()
        num_subjects = None
        if needs_subjects:
            num_subjects = int(subject_numbers(data.task, "and the loss or the model asks for subjects").max()) + 1
        _, length, channels = data.shape
        return Sizes(
            fs=data.info.fs,
            length=length,
            channels=channels,
            num_classes=len(data.info.classes),
            num_frames=data.task.sizes.frames or None,
            num_subjects=num_subjects,
            channel_names=data.info.channels if asks_for(module, "channel_names") else None,
        )

    def _sizes_of_arrays(self, data: Arrays, needs_subjects: bool) -> Sizes:
        pipeline = self.spec.pipeline
        if np.ndim(data.get("x", 0)) != 3 or np.ndim(data.get("y", 0)) not in (1, 2) or data.y.dtype.kind not in "iu":
            raise UserError(
                "A supervised learner needs 'x' of shape (example, time, channel), and class indices as 'y', of shape "
                "(example,) or (example, frame)."
            )
        needs_info = pipeline.needs_rate or pipeline.module.needs("fs") or pipeline.module.needs("channel_names")
        if needs_info or (needs_subjects and "subject" not in data):
            raise UserError(
                "This learner needs the sampling rate or the subjects, or the channels' names, which the dict lacks. "
                "Use windows."
            )
        num_classes = pipeline.module.arguments.get("num_classes") or max(int(data.y.max()) + 1, 2)
        num_frames = data.y.shape[1] if data.y.ndim == 2 else None
        lowest = -1 if num_frames else 0
        if data.y.min() < lowest or data.y.max() >= num_classes:
            raise UserError(
                f"'y' runs from {data.y.min()} to {data.y.max()}, but must lie from {lowest} to {num_classes - 1}."
            )
        _, length, channels = data.x.shape
        num_subjects = int(data["subject"].max()) + 1 if needs_subjects else None
        return Sizes(
            fs=None,
            length=length,
            channels=channels,
            num_classes=num_classes,
            num_frames=num_frames,
            num_subjects=num_subjects,
        )

    def _class_fractions(self, fold: FittedFold, pipeline: Pipeline) -> np.ndarray:
        """Returns how often training draws each class. Frames are counted in a sample of the windows that it draws."""
        train = fold.train
        sampler = dataclasses.replace(self._batch_sampler(fold), size=_WINDOWS_FOR_CLASS_FRACTIONS)
        if not pipeline.num_frames:
            return sampler.class_fractions(train.labels, pipeline.num_classes, self._draw_weights(fold))
        (rows,) = sampler.of(fold, train.labels, self._draw_weights(fold))(np.zeros(1, int))
        labels = train.y[rows] if isinstance(train, Arrays) else train.take(rows).y
        counts = 1 + np.bincount(labels[labels >= 0], minlength=pipeline.num_classes)
        return (counts / counts.sum()).astype(np.float32)

    def _first_weights(self, fold: FittedFold) -> Mapping[str, Any]:
        first = self.init_from(fold) if callable(self.init_from) else self.init_from
        if first is None:
            return {}
        if not (isinstance(first, Mapping) and ("variables" in first or "params" in first)):
            raise UserError("init_from must be Flax variables with 'params', or the state.weights of a fitted fold.")
        return first if "variables" in first else {"variables": first}

    def _batch_sampler(self, fold: FittedFold, steps_per_batch: int = 1) -> BatchSampler:
        return BatchSampler(size=fold.batch_size, balance=self.balance, steps_per_batch=steps_per_batch)

    def _draw_weights(self, fold: FittedFold) -> np.ndarray | None:
        """Returns each training window's relative chance to be drawn, or None if all are drawn equally often."""
        given = self.sample_weight(fold.train) if self.sample_weight else None
        if given is None:
            return None
        weights = np.asarray(given, float)
        if weights.shape != (len(fold.train),) or not (np.isfinite(weights).all() and weights.min() >= 0):
            raise UserError(
                f"sample_weight must return {len(fold.train)} finite numbers from 0 up, one for each window."
            )
        pools = fold.train.labels if self.balance else np.zeros(len(weights), int)
        if not np.bincount(pools, weights)[np.unique(pools)].all():
            raise UserError("sample_weight gives no window a chance, or with balance, no window of some class.")
        return weights

    def _with_final_batch_stats(self, fold: FittedFold, weights: Weights) -> Weights:
        """Updates batch norm's running statistics on batches that are drawn as in training."""
        # The limit keeps a short trial run short.
        count = min(self.batch_stats_steps, fold.steps)
        rows_at = self._batch_sampler(fold).of(fold, fold.train.labels, self._draw_weights(fold))

        def batches() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for rows in rows_at(np.arange(count)):
                batch = fold.train.batch(rows)
                yield batch["x"], batch["y"]

        key = jax.random.key_data(fold_key(fold.seed, fold.number))
        return update_batch_stats(self.spec_for(fold.train), weights, batches(), key)


@functools.partial(jax.jit, static_argnums=0)
def _reconstruction_errors(pipeline: Pipeline, weights: Weights, windows: jax.Array) -> jax.Array:
    x = pipeline.inputs(weights, windows)[:, : pipeline.carry]
    with true_float32():
        output = pipeline.apply(weights["variables"], x, pipeline.initial_state(len(x))).output
    assert output.reconstruction is not None
    return ((output.reconstruction - x) ** 2).mean(axis=(1, 2))
