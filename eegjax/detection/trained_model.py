"""A trained model with all that it needs to run, and its .npz file. docs/formats.md describes the file."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import traverse_util

from eegjax.components import Component, frozen
from eegjax.detection.calibration import AlarmCurve
from eegjax.errors import UserError, warn
from eegjax.files import check_version, read_arrays, write_arrays
from eegjax.learners.inference import parallel_probabilities, replicate
from eegjax.learners.pipeline import Pipeline, Weights, compiled_probabilities
from eegjax.training.history import History
from eegjax.training.inference import map_batches
from eegjax.training.probes import Probe, compiled_quickly, differences, fixed_windows, measure
from eegjax.usercode.imports import import_object
from eegjax.usercode.snapshots import load_code

FORMAT = "eegjax-model"
VERSION = 4
# The pipeline's components, and the folder under a run's code/ that holds the copy of each.
_CODE_FOLDERS = {"module": "model", "function": "features"}
_ARRAY_FIELDS = ("weights", "losses", "validations", "probe", "context")
_MAPPING = "__mapping__"  # JSON's objects have only text as keys, so a mapping is stored as its pairs under this key.


class Origin(NamedTuple):
    """The import path of a component."""

    name: str
    is_own: bool = False  # whether it is the user's own code
    token: str | None = None  # finds the user's object in the process that trained it


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Network:
    """A pipeline with its weights, and the meaning of its inputs and outputs."""

    pipeline: Pipeline
    origins: Mapping[str, Origin]  # for the pipeline's "module" and "function"
    weights: Weights
    channels: tuple[str, ...]
    classes: tuple[str, ...]
    positive: int
    alarm_classes: tuple[int, ...] = ()  # the classes whose probabilities add up to the alarm's; by default `positive`
    derives_channels: bool = False  # whether it was trained on incomplete bipolar montages, and so runs on any pairs
    all_electrodes: bool = False  # whether it adds pairs for the electrodes that its montage does not cover
    probe: Probe = dataclasses.field(default_factory=dict)  # its logits on fixed input, in files from version 4 on
    context: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # the parameters of a `ContextNet`, if any

    @property
    def any_channels(self) -> bool:
        """Whether the network reads its channels as a set.

        One that was trained on a single channel has not learnt to.
        """
        scales_channels_alike = np.ndim(self.weights["scale"]) == 0
        return getattr(self.pipeline.model, "any_channels", False) and len(self.channels) > 1 and scales_channels_alike

    def on(self, channels: Sequence[str]) -> "Network":
        """Returns the network for other channels. One that takes any, and reads their names, is told these."""
        names = self.pipeline.channel_names
        if not (names and self.any_channels) or names == tuple(channels):
            return self
        pipeline = dataclasses.replace(self.pipeline, channels=len(channels), channel_names=tuple(channels))
        return dataclasses.replace(self, pipeline=pipeline)

    def probabilities(self, batches: Iterable[np.ndarray], *, on_all_devices: bool = False) -> np.ndarray:
        """Returns probabilities of shape `(window, step, class)` for batches of windows in µV.

        Using all devices suits many windows, and runs the same compiled program as detecting in a recording does.
        """
        if on_all_devices:
            weights = self._replicated_weights
            return np.concatenate([parallel_probabilities(self.pipeline, weights, batch) for batch in batches])
        return map_batches(functools.partial(compiled_probabilities, self.pipeline, self.device_weights), batches)

    def take_probe(self) -> Probe:
        """Summarises the logits that the present code gives on fixed input."""
        logits = functools.partial(_probe_program(self.pipeline), self.weights)
        windows = fixed_windows(2, self.pipeline.length, self.pipeline.channels)
        return measure(lambda x: {"logits": logits(x)}, windows)

    def alarm_probability(self, probabilities: np.ndarray) -> np.ndarray:
        """Reduces class probabilities `(..., class)` to the probability that is compared with the threshold."""
        return probabilities[..., list(self.alarm_classes or [self.positive])].sum(axis=-1)

    @functools.cached_property
    def device_weights(self) -> Weights:
        return jax.device_put(self.weights)

    @functools.cached_property
    def _replicated_weights(self) -> Weights:
        return replicate(self.weights)


@dataclasses.dataclass(frozen=True, kw_only=True)
class AlarmSettings:
    """How a detector turns probabilities into alarms. The fields are keys of the config's `detection` section."""

    hop: int  # in samples
    smoothing: int
    threshold: float
    hysteresis: float = 0.0
    least_duration: float = 0.0
    merge: float = 0.0
    stuck_share: float | None = None
    curves: tuple[AlarmCurve, ...] = ()  # set once the run's events have been scored
    look_ahead_curves: tuple[AlarmCurve, ...] = ()  # the same, for a context network that uses what follows


@dataclasses.dataclass(frozen=True, kw_only=True)
class Provenance:
    """The data that a model was trained and tested on. A fine-tuned model also lists that of its first model."""

    data: str  # the title of the data set
    simulated: bool
    subject: str | None  # set if the model is for one subject
    usual: tuple[tuple[float, float], ...]  # the (low, high) range of each of `signal_traits` in the training data
    trained_on: tuple[str, ...]  # names of records
    trained_subjects: tuple[str, ...] | None = None  # None in files of version 1
    trained_digests: tuple[str, ...] = ()  # hashes of samples, by which a renamed record is recognised
    tested_on: tuple[str, ...]
    name: str | None = None  # the versioned name of a model that ships with eegjax


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class TrainedModel:
    """The model of one fold."""

    network: Network
    alarm: AlarmSettings
    provenance: Provenance
    history: History

    def save(self, path: Path) -> None:
        write_arrays(path, *self.to_stored())

    @classmethod
    def load(cls, path: Path, like: Pipeline | None = None) -> "TrainedModel":
        """Reads a model file. If `like` is a pipeline with the same components, their code is not loaded again."""
        metadata, arrays = read_arrays(path)
        if metadata.get("format") != FORMAT:
            raise UserError(f"{path} is not a trained model. Those are in the models/ folder of a run.")
        check_version(path, metadata["version"], VERSION)
        run = path.resolve().parent.parent
        code_folder = run / "code" if (run / "config.json").is_file() else None
        return cls.from_stored(metadata, arrays, code_folder=code_folder, like=like)

    def to_stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Returns the metadata and arrays of the model's file. The file lists the fields of all four parts together."""
        metadata = _fields(self.network) | _fields(self.alarm) | _fields(self.provenance) | _fields(self.history)
        arrays = traverse_util.flatten_dict({name: metadata.pop(name) for name in _ARRAY_FIELDS}, sep="/")
        pipeline = _fields(self.network.pipeline)
        del pipeline["channels"]
        for role, origin in metadata.pop("origins").items():
            pipeline[f"{role}_arguments"] = _encoded(sorted(pipeline[role].arguments.items()))
            pipeline[f"{role}_code"] = {"name": origin.name, "token": origin.token} if origin.is_own else None
            pipeline[role] = origin.name
        return {**metadata, "format": FORMAT, "version": VERSION, "pipeline": pipeline}, arrays

    @classmethod
    def from_stored(
        cls,
        metadata: Mapping[str, Any],
        arrays: Mapping[str, np.ndarray],
        *,
        code_folder: Path | None = None,
        like: Pipeline | None = None,
        objects: Mapping[str, Any] | None = None,
    ) -> "TrainedModel":
        """Undoes `to_stored`. The user's code is in `objects`, by its role, or among the copies in `code_folder`."""
        values = {name: frozen(value) for name, value in metadata.items() if name != "pipeline"}
        values.update(traverse_util.unflatten_dict(arrays, sep="/"))
        for name in ("curves", "look_ahead_curves"):
            values[name] = tuple(AlarmCurve(*curve) for curve in values.get(name, ()))

        settings = {"mirrored_notch": metadata["version"] < 4, **metadata["pipeline"]}
        values["origins"] = {}
        for role, folder_name in _CODE_FOLDERS.items():
            arguments = dict(frozen(_decoded(settings.pop(f"{role}_arguments", ()))))
            code = settings.pop(f"{role}_code", None)
            if settings[role] is None:
                continue
            origin = values["origins"][role] = Origin(settings[role], bool(code), code and code.get("token"))
            if like:
                settings[role] = getattr(like, role)
                continue
            target = (objects or {}).get(role)
            if target is None:
                target = _find(origin, code_folder and code_folder / folder_name, has_probe="probe" in values)
            identity = object() if origin.is_own else (target, frozen(arguments))
            settings[role] = Component(target=target, arguments=arguments, label=origin.name, identity=identity)
        settings["channel_names"] = frozen(settings.get("channel_names"))
        values["pipeline"] = Pipeline(channels=len(metadata["channels"]), **settings)

        network = _from_fields(Network, values)
        if not like:
            _check_probe(network)
        return cls(
            network=network,
            alarm=_from_fields(AlarmSettings, values),
            provenance=_from_fields(Provenance, values),
            history=_from_fields(History, values),
        )


def signal_traits(windows: np.ndarray, fs: float) -> np.ndarray:
    """Returns the sd in µV and the mean-crossing frequency in Hz of each channel of each window, as `(n, 2)`."""
    centered = windows - windows.mean(axis=1, keepdims=True)
    crossings_per_sample = np.diff(centered > 0, axis=1).mean(axis=1)
    return np.stack([centered.std(axis=1).ravel(), crossings_per_sample.ravel() * fs / 2], axis=-1)


def _encoded(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {_MAPPING: _encoded(list(value.items()))}
    return [_encoded(item) for item in value] if type(value) in (list, tuple) else value


def _decoded(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _decoded(item) for key, item in value.get(_MAPPING, value.items())}
    return [_decoded(item) for item in value] if type(value) in (list, tuple) else value


def _fields(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}


def _from_fields(kind: Any, values: Mapping[str, Any]) -> Any:
    """Makes a dataclass from those `values` that are its fields. A field that an older file lacks keeps its default."""
    return kind(**{field.name: values[field.name] for field in dataclasses.fields(kind) if field.name in values})


def _find(origin: Origin, copy: Path | None, *, has_probe: bool) -> Any:
    if not origin.is_own:
        return import_object(origin.name)
    target, is_original = load_code(origin.name, origin.token, copy)
    if not (is_original or has_probe):
        warn(f"This model has no copy of {origin.name}. If that has changed since training, its results are wrong.")
    return target


def _check_probe(network: Network) -> None:
    """Warns if a model no longer computes what it computed when it was saved."""
    if not network.probe:
        return
    names = " or ".join(origin.name for origin in network.origins.values())
    changed = f"The code of {names} has changed since this model was trained"
    try:
        probe = network.take_probe()
    except Exception as error:
        raise UserError(f"{changed}, and fails with its weights: {type(error).__name__}: {error}") from error
    if differences(network.probe, probe, tolerance=1e-3):
        warn(f"{changed}, so its results may be wrong.")


@functools.lru_cache(maxsize=32)
def _probe_program(pipeline: Pipeline) -> Callable[..., Any]:
    return compiled_quickly(pipeline.logits)
