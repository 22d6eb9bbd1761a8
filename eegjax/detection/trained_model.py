"""A trained model with all that it needs to run, in one .npz file. docs/formats.md has the layout."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import traverse_util

from eegjax.config.code import Code
from eegjax.config.imports import import_object
from eegjax.errors import UserError
from eegjax.files import check_version, read_arrays, write_arrays
from eegjax.parts import Part, frozen
from eegjax.training.inference import map_batches
from eegjax.training.objective import FIXED_TERMS
from eegjax.training.pipeline import Pipeline, Weights, compiled_probabilities

FORMAT = "eegjax-model"
VERSION = 2
# The pipeline's parts, and the config section that names each.
_SECTIONS = {"module": "model", "function": "features"}
_ARRAYS = ("weights", "losses", "validations")


class Origin(NamedTuple):
    """Where a part of the pipeline is found again."""

    name: str
    code: Code | None = None


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class TrainedModel:
    pipeline: Pipeline
    origins: Mapping[str, Origin]
    weights: Weights
    channels: tuple[str, ...]
    classes: tuple[str, ...]
    positive: int
    hop: int  # samples between decisions
    smoothing: int
    threshold: float
    hysteresis: float = 0.0
    least_duration: float = 0.0
    merge: float = 0.0
    stuck_share: float | None = None
    derives_channels: bool = False  # whether it was trained on parts of its montage, and so prefers any such part
    data: str
    simulated: bool
    subject: str | None
    # The range of `signal_traits` in the training data: (amplitude, frequency) × (low, high).
    usual: tuple[tuple[float, float], ...]
    trained_on: tuple[str, ...]  # with those of any model that it was fine-tuned from, as for the next two
    trained_subjects: tuple[str, ...] | None = None  # None in files of version 1
    trained_digests: tuple[str, ...] = ()
    tested_on: tuple[str, ...]
    losses: np.ndarray  # rows of a step and `loss_names`
    loss_names: tuple[str, ...] = FIXED_TERMS
    validations: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 1)))
    validation_names: tuple[str, ...] = ()
    steps: int | None = None
    kept_step: int | None = None
    stopped_by: str | None = None
    notes: tuple[str, ...] = ()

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
        return jax.device_put(self.weights)

    def save(self, path: Path) -> None:
        write_arrays(path, *self.stored())

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        about = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        arrays = traverse_util.flatten_dict({name: about.pop(name) for name in _ARRAYS}, sep="/")
        pipeline = {field.name: getattr(self.pipeline, field.name) for field in dataclasses.fields(self.pipeline)}
        del pipeline["channels"], about["origins"]
        for role, origin in self.origins.items():
            pipeline[f"{role}_arguments"] = sorted(pipeline[role].arguments.items())
            pipeline[f"{role}_code"] = origin.code and dataclasses.asdict(origin.code)
            pipeline[role] = origin.name
        return {**about, "format": FORMAT, "version": VERSION, "pipeline": pipeline}, arrays

    @classmethod
    def load(cls, path: Path, like: Pipeline | None = None) -> "TrainedModel":
        """`like` is a pipeline with the same parts, such as another fold's, which need not be loaded again."""
        about, arrays = read_arrays(path)
        if about.get("format") != FORMAT:
            raise UserError(f"{path} is not a trained model. Those are in the models/ folder of a run.")
        check_version(path, about["version"], VERSION)
        run = path.resolve().parent.parent
        return cls.restored(about, arrays, code=run / "code" if (run / "config.json").is_file() else None, like=like)

    @classmethod
    def restored(
        cls,
        about: Mapping[str, Any],
        arrays: Mapping[str, np.ndarray],
        *,
        code: Path | None = None,
        like: Pipeline | None = None,
    ) -> "TrainedModel":
        """The inverse of `stored`. `code` is the folder with the copies of the user's files."""
        fields = {name: frozen(value) for name, value in about.items() if name not in ("format", "version", "pipeline")}
        settings, origins = dict(about["pipeline"]), {}
        for role, section in _SECTIONS.items():
            arguments, record = settings.pop(f"{role}_arguments", ()), settings.pop(f"{role}_code", None)
            if settings[role] is not None:
                origins[role] = Origin(settings[role], record and Code(**record))
                copy = code and code / section
                settings[role] = getattr(like, role) if like else _part(origins[role], dict(frozen(arguments)), copy)
        pipeline = Pipeline(channels=len(about["channels"]), **settings)
        return cls(pipeline=pipeline, origins=origins, **traverse_util.unflatten_dict(arrays, sep="/"), **fields)


def _part(origin: Origin, arguments: Mapping[str, Any], copy: Path | None) -> Part:
    target = origin.code.load(copy) if origin.code else import_object(origin.name)
    identity = object() if origin.code else (target, frozen(arguments))
    return Part(target=target, arguments=arguments, label=origin.name, identity=identity)


def signal_traits(windows: np.ndarray, fs: float) -> np.ndarray:
    """The sd in µV and the frequency of mean crossings in Hz of each window and channel, as (n, 2)."""
    centered = windows - windows.mean(1, keepdims=True)
    crossings = np.diff(centered > 0, axis=1).mean(1) * fs / 2
    return np.stack([centered.std(1).ravel(), crossings.ravel()], -1)
