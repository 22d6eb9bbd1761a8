"""Any config as a scikit-learn estimator on arrays."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from eegjax.config.checking import editable, resolve
from eegjax.config.code import Code
from eegjax.config.imports import import_object
from eegjax.config.loading import read_config
from eegjax.config.names import name_of
from eegjax.config.overrides import apply_overrides
from eegjax.data.epochs import Epochs, as_epochs
from eegjax.data.recording import Recording, Source
from eegjax.data.store import Dataset
from eegjax.detection.detector import Detector
from eegjax.detection.trained_model import TrainedModel
from eegjax.errors import UserError
from eegjax.runs.dividing import Division
from eegjax.runs.fit import fit_folds
from eegjax.runs.parts import parts_of
from eegjax.runs.plan import plan_for
from eegjax.tasks.cutting import Sampling, make_task
from eegjax.tasks.splits import Split, final_fold
from eegjax.tasks.windows import Geometry

_OWN_PARAMETERS = ("config", "fs", "overrides", "channels_first")


class Classifier(ClassifierMixin, BaseEstimator):
    """Trains `config`, a name or a config, on X of shape (n, time, channel) in µV, or on `mne.Epochs`.

    `overrides` maps config keys to values. `set_params`, and so `GridSearchCV`, takes keys too, as
    `train.steps` or `train__steps`. An epoch that is longer than the config's window gets the mean of its
    windows' probabilities; a shorter one is the window. After `fit`, `detector_` is the trained model.
    """

    def __init__(
        self,
        config: str | Path | ConfigDict = "best",
        fs: float | None = None,
        *,
        overrides: Mapping[str, Any] | None = None,
        channels_first: bool = False,
    ):
        self.config = config
        self.fs = fs
        self.overrides = overrides
        self.channels_first = channels_first

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        params = super().get_params(deep=False)
        keys = {key.replace(".", "__"): value for key, value in (self.overrides or {}).items()}
        return {**params, **keys} if deep else params

    def set_params(self, **params: Any) -> "Classifier":
        super().set_params(**{name: value for name, value in params.items() if name in _OWN_PARAMETERS})
        keys = {name.replace("__", "."): value for name, value in params.items() if name not in _OWN_PARAMETERS}
        if keys:
            overrides = {**(self.overrides or {}), **keys}
            self._config(overrides)  # refuses a key that does not exist
            self.overrides = overrides
        return self

    def fit(self, X: Any, y: Any = None, groups: Any = None) -> "Classifier":
        """`groups` names each epoch's subject, for a loss that asks and for keeping validation data apart."""
        epochs = as_epochs(X, channels_first=self.channels_first)
        labels = _labels(epochs, y)
        classes, numbers = np.unique(labels, return_inverse=True)
        if len(classes) < 2:
            raise UserError(f"y holds one class, {classes[0]}, and a classifier needs two.")
        config = resolve(self._config(self.overrides or {}))
        dataset = _dataset(epochs, self._rate(epochs), numbers, groups)
        members = {str(name): [str(number)] for number, name in enumerate(classes)}
        sampling = Sampling(balance=config.data.balance, shuffle_labels=config.data.shuffle_labels)
        task = make_task(dataset, _geometry(config, dataset), members, config.seed, sampling)
        split = Split(group="record" if groups is None else "subject", validation_share=config.split.validation_share)
        plan = plan_for(config, parts_of(config), Division(task, [final_fold(task, split, config.seed)], (), ()))
        (fitted,) = fit_folds(plan, plan.folds)
        if fitted.model is None:
            raise UserError(f"Training failed: {fitted.failure}. Lower train.learning_rate, or look at X.")
        self.classes_, self._model = classes, fitted.model
        self._offsets, self._samples = task.geometry.offsets, epochs.x.shape[1]
        self._named_channels = epochs.channels
        return self

    @property
    def detector_(self) -> Detector:
        check_is_fitted(self, "classes_")
        return Detector([self._model])

    def predict_proba(self, X: Any) -> np.ndarray:
        detector, epochs = self.detector_, as_epochs(X, channels_first=self.channels_first)
        x = epochs.x
        if epochs.fs not in (None, detector.fs):
            raise UserError(
                f"The Epochs are at {epochs.fs:g} Hz, and those of `fit` at {detector.fs:g}. Resample them."
            )
        if epochs.channels and self._named_channels:
            if missing := [name for name in self._named_channels if name not in epochs.channels]:
                raise UserError(f"The Epochs lack {', '.join(missing)}, which those of `fit` had.")
            x = x[..., [epochs.channels.index(name) for name in self._named_channels]]
        if x.shape[1:] != (self._samples, len(detector.channels)):
            fitted = (self._samples, len(detector.channels))
            raise UserError(f"X has epochs of (time, channel) = {x.shape[1:]}, and those of `fit` were {fitted}.")
        return np.mean([detector.predict(x[:, start : start + detector.window]) for start in self._offsets], 0)

    def predict(self, X: Any) -> np.ndarray:
        best = self.predict_proba(X).argmax(-1)
        return self.classes_[best]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        """The model is pickled as it is stored, with those of its parts that were given as objects."""
        state = dict(super().__getstate__())
        if "_model" in state:
            model = state.pop("_model")
            parts = {role: getattr(model.pipeline, role).target for role, each in model.origins.items() if each.code}
            objects = [target for role, target in parts.items() if not _found_by_name(model.origins[role].name, target)]
            state["_stored"] = (*model.stored(), objects)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "_stored" in state:
            about, arrays, objects = state.pop("_stored")
            for target in objects:
                Code.of(name_of(target), target)  # makes it known by its fingerprint
            state["_model"] = TrainedModel.restored(about, arrays)
        super().__setstate__(state)

    def _config(self, overrides: Mapping[str, Any]) -> ConfigDict:
        overrides = {key.replace("__", "."): value for key, value in overrides.items()}
        if isinstance(self.config, str | Path):
            return read_config(str(self.config), overrides, is_continuous=lambda _: False)
        config = editable(self.config)
        apply_overrides(config, overrides)
        return config

    def _rate(self, epochs: Epochs) -> float:
        if self.fs is None and epochs.fs is None:
            raise UserError("An array does not say its sampling rate. Give it: Classifier(config, fs=...).")
        if None not in (self.fs, epochs.fs) and self.fs != epochs.fs:
            raise UserError(f"fs is {self.fs}, but the Epochs are at {epochs.fs:g} Hz. Leave fs out.")
        return epochs.fs or self.fs or 0


def _labels(epochs: Epochs, y: Any) -> np.ndarray:
    if y is None and epochs.codes is None:
        raise UserError("fit needs y, a label for each epoch.")
    labels = column_or_1d(epochs.codes if y is None else y, warn=True)
    check_classification_targets(labels)
    if len(labels) != len(epochs.x):
        raise UserError(f"X has {len(epochs.x)} epochs, and y has {len(labels)} labels.")
    return labels


def _dataset(epochs: Epochs, fs: float, numbers: np.ndarray, groups: Any) -> Dataset:
    subjects = [None] * len(numbers) if groups is None else list(groups)
    if len(subjects) != len(numbers):
        raise UserError(f"X has {len(numbers)} epochs, and groups has {len(subjects)} values.")
    channels = epochs.channels or tuple(f"EEG{number + 1}" for number in range(epochs.x.shape[2]))
    recordings = (
        Recording(x, fs, channels, name=f"epoch {place}", subject=subject, label=str(number))
        for place, (x, number, subject) in enumerate(zip(epochs.x, numbers, subjects))
    )
    return Dataset("other", "arrays", [Source.of(recording) for recording in recordings])


def _geometry(config: ConfigDict, dataset: Dataset) -> Geometry:
    """The config's windows, within a piece that is the whole epoch."""
    sizes: dict[str, Any] = {**config.window, "piece": None}
    samples, asked = dataset.records[0].samples, Geometry.of(dataset.fs, **sizes)
    return asked._replace(length=min(asked.length, samples), piece=samples)


def _found_by_name(name: str, target: Any) -> bool:
    try:
        return not name.startswith("__main__.") and import_object(name) is target
    except UserError:
        return False
