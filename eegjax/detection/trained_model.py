"""A trained model with all that it needs to run, in one .npz file. docs/formats.md has the layout."""

import dataclasses
import functools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from flax import traverse_util

from eegjax.errors import UserError
from eegjax.files import check_version, read_arrays, write_arrays
from eegjax.training.pipeline import Pipeline, Weights, compiled_probabilities, frozen, map_batches

FORMAT = "eegjax-model"
VERSION = 1


@dataclasses.dataclass(frozen=True, eq=False)
class TrainedModel:
    pipeline: Pipeline
    weights: Weights
    losses: np.ndarray
    channels: tuple[str, ...]
    classes: tuple[str, ...]
    positive: int
    hop: int  # samples between decisions
    smoothing: int
    threshold: float
    data: str
    simulated: bool
    subject: str | None
    trained_on: tuple[str, ...]
    tested_on: tuple[str, ...]
    # The range of `signal_traits` in the training data: (amplitude, frequency) × (low, high).
    usual: tuple[tuple[float, float], ...]

    @property
    def any_channels(self) -> bool:
        """Whether it reads its channels as a set. One that trained on a single channel has not learnt to."""
        scaled_alike = np.ndim(self.weights["scale"]) == 0
        return getattr(self.pipeline.model, "any_channels", False) and len(self.channels) > 1 and scaled_alike

    def probabilities(self, batches: Iterable[np.ndarray]) -> np.ndarray:
        """`Pipeline.probabilities` of batches of windows in µV."""
        return map_batches(functools.partial(compiled_probabilities, self.pipeline, self._on_device), batches)

    @functools.cached_property
    def _on_device(self) -> Weights:
        import jax

        return jax.device_put(self.weights)

    def save(self, path: Path) -> None:
        about = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        arrays = traverse_util.flatten_dict({"weights": about.pop("weights"), "losses": about.pop("losses")}, sep="/")
        about.update(format=FORMAT, version=VERSION, pipeline=dataclasses.asdict(self.pipeline))
        write_arrays(path, about, arrays)

    @classmethod
    def load(cls, path: Path) -> "TrainedModel":
        about, arrays = read_arrays(path)
        if about.pop("format", None) != FORMAT:
            raise UserError(f"{path} is not a trained model. Those are in the models/ folder of a run.")
        check_version(path, about.pop("version"), VERSION)
        pipeline = Pipeline(**dict(frozen(about.pop("pipeline"))))
        tree: dict[str, Any] = traverse_util.unflatten_dict(arrays, sep="/")
        return cls(pipeline, **tree, **dict(frozen(about)))


def signal_traits(windows: np.ndarray, fs: float) -> np.ndarray:
    """The sd in µV and the frequency of mean crossings in Hz of each window and channel, as (n, 2)."""
    centered = windows - windows.mean(1, keepdims=True)
    crossings = np.diff(centered > 0, axis=1).mean(1) * fs / 2
    return np.stack([centered.std(1).ravel(), crossings.ravel()], -1)
