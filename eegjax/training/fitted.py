"""A fold with its state, as `fit` returns it and as a learner's functions on the host see it."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from eegjax.errors import UserError
from eegjax.tasks.folds import Fold, Windows
from eegjax.training.arrays import Data, as_data
from eegjax.training.feeds import Feed
from eegjax.training.inference import batch_size_for, map_batches
from eegjax.training.learner import Batch, Learner
from eegjax.training.program import with_features


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FittedFold(Fold):
    """One item of the result of `fit`. It is a `Fold`, so it also has `name`, `train`, `test`, `info` and so on.

    Attributes:
        state: The learner's state, as NumPy arrays. It is None before `init`.
        history: For each logged name, an array with a value for each step. Validation scores are under
            `validation_` and their name, and their steps under "validation_step".
        failure: Why training failed, or None.
        steps_taken: The number of steps so far.
        kept_step: The step that `state` is from. With `keep_best` it may be earlier than the last.
        stopped_by: "patience" or "callback", if training ended early.
        notes: What a report must say about the training, such as that the loss exploded.
        learner: The learner.
        constants: What the learner's `prepare` returned.
        seed: The seed, which with the fold's `number` decides all random draws.
        steps: The number of steps that were asked for.
        batch_size: The number of examples in a step.
        workdir: The folder with the fold's checkpoint and log, or None.
    """

    learner: Learner
    seed: int
    steps: int
    batch_size: int
    workdir: Path | None = None
    constants: Any = None
    state: Any = None
    history: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    failure: str | None = None
    steps_taken: int = 0
    kept_step: int = 0
    stopped_by: str | None = None
    notes: tuple[str, ...] = ()
    feed: Feed | None = None  # This has the training data in memory, for as long as training lasts.

    def __repr__(self) -> str:
        return f"<FittedFold {self.name}: {self.failure or f'{self.steps_taken:,} of {self.steps:,} steps'}>"

    def predict(self, data: Windows | Mapping[str, Any]) -> Any:
        """Applies the learner's `predict` to any number of examples, a batch at a time.

        Args:
            data: Windows, such as `test`, or a dict of arrays with the examples first.

        Returns:
            What `predict` returns, as NumPy arrays with a row for each example.

        Raises:
            UserError: If the learner has no `predict`, or the windows have another rate or other channels.
        """
        if self.learner.predict is None:
            raise UserError("The learner has no predict function. Give it one, or read the fold's state.")
        examples = as_data(data)
        if (
            isinstance(examples, Windows)
            and self.fs
            and (examples.info.fs, examples.info.channels) != (self.fs, self.channels)
        ):
            raise UserError(
                f"The windows have {', '.join(examples.info.channels)} at {examples.info.fs:g} Hz, but {self.name} was "
                f"fitted on {', '.join(self.channels)} at {self.fs:g} Hz. Give channels and fs to eegjax.windows."
            )
        predict = _compiled_predict(self.learner.predict, self.learner.transform, examples.info.fs or self.fs)
        shared = {"step": np.int32(self.kept_step)}
        if self.learner.prepare:
            shared["constants"] = self.constants
        batches = (examples.batch(rows) for rows in _rows_of_batches(examples))
        return map_batches(functools.partial(predict, self._state_on_device, shared), batches, name="predict")

    def batches(self, data: Windows | Mapping[str, Any]) -> Iterator[Batch]:
        """Reads any number of examples in order, a batch at a time. `prepare` can take statistics from them.

        Args:
            data: Windows, such as `train`, or a dict of arrays with the examples first.

        Yields:
            Dicts of NumPy arrays. With a `transform`, they hold `features` in place of `x`.
        """
        examples = as_data(data)
        read = self.feed.host_reader(examples) if self.feed else examples.batch
        all_rows = _rows_of_batches(examples)
        for rows in all_rows:
            batch = read(rows)
            if self.learner.transform and "x" in batch:
                transform = functools.partial(_transform, self.learner.transform, examples.info.fs or self.fs)
                size = _batch_size(examples)
                batch["features"] = map_batches(transform, [batch.pop("x")], min_size=size, name="transform")
            yield batch

    @functools.cached_property
    def _state_on_device(self) -> Any:
        return jax.device_put(self.state)


def _batch_size(examples: Data) -> int:
    if isinstance(examples, Windows):
        return batch_size_for(math.prod(examples.shape[1:]))
    return batch_size_for(max(math.prod(array.shape[1:]) for array in jax.tree.leaves(list(examples.values()))))


def _rows_of_batches(examples: Data) -> list[np.ndarray]:
    if not len(examples):
        raise UserError("The data has no examples. A fold has validation or test windows only if its split makes them.")
    size = _batch_size(examples)
    return np.split(np.arange(len(examples)), range(size, len(examples), size))


def _transform(transform: Callable[..., Any], fs: float | None, x: np.ndarray) -> Any:
    return transform(x, fs)


@functools.lru_cache(maxsize=32)
def _compiled_predict(predict: Callable[..., Any], transform: Any, fs: float | None) -> Callable[..., Any]:
    def predict_batch(state: Any, shared: Batch, batch: Batch) -> Any:
        return predict(state, {**with_features(batch, transform, fs), **shared})

    return jax.jit(predict_batch)
