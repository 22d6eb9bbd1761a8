"""Any config as a scikit-learn estimator on arrays."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from eegjax.config.keys import KEYS, owner_of
from eegjax.config.loading import DataKind, read_config
from eegjax.config.overrides import apply_overrides
from eegjax.config.suggestions import key_suggestion
from eegjax.config.unused_keys import given_values, keys_outside
from eegjax.config.validation import editable, resolve
from eegjax.data.epochs import Epochs, as_epochs
from eegjax.data.recording import Recording, Source
from eegjax.data.store import Dataset
from eegjax.detection.detector import Detector
from eegjax.detection.trained_model import TrainedModel
from eegjax.errors import UserError, short_list, warn
from eegjax.runs.config_components import load_components
from eegjax.runs.packaging import package_model
from eegjax.runs.plan import plan_for
from eegjax.tasks.cutting import windows
from eegjax.tasks.labeling import order_classes
from eegjax.tasks.splitting import split
from eegjax.tasks.windows import WindowSizes
from eegjax.training.fit import fit
from eegjax.usercode.imports import import_object
from eegjax.usercode.names import name_of

_OWN_PARAMETERS = ("config", "fs", "overrides", "channels_first", "pos_label")
# `fit` reads only these keys and sections. The others describe a run's data, folds, tests and files.
_KEYS_READ = (
    *("seed", "filter", "features", "scaling.method", "scaling.gain", "augment", "model", "loss"),
    *("data.balance", "data.shuffle_labels", "split.validation_share", "eval.extra_metrics", "eval.metric_args"),
    *(f"window.{name}" for name in ("unit", "length", "train_stride", "test_stride")),
    *(f"detection.{name}" for name in ("hop", "smoothing", "threshold", "hysteresis", "least_duration", "merge")),
    "train",
)
_TRAIN_KEYS_NOT_READ = ("train.final", "train.tensorboard", "train.checkpoint_seconds")
_NOT_READ_REASON = "a Classifier only trains one model on the arrays that `fit` gets"


class Classifier(ClassifierMixin, BaseEstimator):
    """A scikit-learn classifier that trains any config on epochs of EEG.

    An epoch that is longer than the config's window gets the mean probability of its windows. If it is shorter, the
    whole epoch is the window.

    Args:
        config: A config, or a name that `load_config` takes.
        fs: The sampling rate of X in Hz. `mne.Epochs` bring their own.
        overrides: New values by dotted config key. `set_params`, and so `GridSearchCV`, takes such keys too, written as
            "train.steps" or "train__steps".
        channels_first: Whether X has the shape `(n, channel, time)`, and not `(n, time, channel)`.
        pos_label: The class on which `detector_` alarms. By default it is the label that names a seizure, such as
            "ictal". If none does, it is the last of `classes_`.

    Attributes:
        classes_: The sorted labels, in the order of the columns of `predict_proba`.
        n_features_in_: The length of the second axis of X, as scikit-learn counts features.

    Example:
        >>> X = np.random.default_rng(0).normal(0, 20, (16, 128, 2))
        >>> y = ["ictal", "interictal"] * 8
        >>> overrides = {"model.module": "eegjax.models.MLP", "train.steps": 5}
        >>> classifier = Classifier("ullah_p1dcnn", fs=128, overrides=overrides).fit(X, y)
        >>> classifier.predict_proba(X).shape
        (16, 2)
    """

    def __init__(
        self,
        config: str | Path | ConfigDict = "best",
        fs: float | None = None,
        *,
        overrides: Mapping[str, Any] | None = None,
        channels_first: bool = False,
        pos_label: Any = None,
    ):
        self.config = config
        self.fs = fs
        self.overrides = overrides
        self.channels_first = channels_first
        self.pos_label = pos_label

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Returns the constructor's arguments.

        Args:
            deep: Whether to add each override as a parameter of its own, such as "train__steps".
        """
        params = super().get_params(deep=False)
        if deep and isinstance(self.overrides, Mapping):
            params.update({key.replace(".", "__"): value for key, value in self.overrides.items()})
        return params

    def set_params(self, **params: Any) -> "Classifier":
        """Sets arguments of the constructor, or config keys such as `train__steps`. Values are checked by `fit`.

        Args:
            **params: The new values.

        Returns:
            This classifier.

        Raises:
            UserError: If a name is neither an argument nor a config key.
        """
        keys = {name: value for name, value in params.items() if name not in _OWN_PARAMETERS}
        for name, value in params.items():
            if name in _OWN_PARAMETERS:
                setattr(self, name, value)
        current = self.get_params()
        changed = {
            _dotted(name): value for name, value in keys.items() if name not in current or current[name] is not value
        }
        for key in changed:
            if key.partition("[")[0] not in KEYS and not owner_of(key) and not key.startswith("options."):
                raise UserError(f"There is no config key {key}.{key_suggestion(key, KEYS)}")
        if changed:
            self.overrides = {**{_dotted(key): value for key, value in (self.overrides or {}).items()}, **changed}
        return self

    def fit(
        self,
        X: Any,
        y: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> "Classifier":
        """Trains one model.

        Args:
            X: Epochs in µV of shape `(n, time, channel)`, or `(n, time)` for one channel, or `mne.Epochs`.
            y: The label of each epoch. For `mne.Epochs`, the default is their event codes.
            groups: The subject of each epoch. It keeps validation data apart, and goes to a loss that takes subjects.
                In `cross_val_score`, pass it as `params={"groups": ...}` as well as `groups=`.
            sample_weight: How often each epoch is drawn for training, relative to the others. An epoch with weight 0 is
                left out. Validation scores are not weighted.

        Returns:
            This classifier.

        Raises:
            UserError: If the arrays or the config are at fault, or if the loss stops being finite.
        """
        epochs = as_epochs(X, channels_first=self.channels_first)
        labels = _checked_labels(epochs, y)
        weights = _checked_weights(sample_weight, len(labels))
        kept = np.flatnonzero(weights)
        classes = np.unique(labels[kept])
        if len(classes) < 2:
            raise UserError(f"y holds one class, {classes[0]}, and a classifier needs two.")
        unresolved = self._config()
        config = resolve(unresolved)
        if config.learner.function is not None:
            raise UserError(
                "A Classifier takes no learner.function. For a learner of your own, give the arrays to eegjax.fit."
            )
        if config.split.validation_share and groups is None:
            warn(
                "fit got no groups, so one subject's epochs may be on both sides of the validation split. Pass groups= "
                'to fit, or params={"groups": subjects} to cross_val_score.'
            )
        if config.train.balance and np.ptp([weights[kept][labels[kept] == label].mean() for label in classes]) > 1e-9:
            warn("train.balance draws the classes equally often, so sample_weight acts only within each class.")

        dataset = _dataset(epochs, self._sampling_rate(epochs), np.searchsorted(classes, labels), groups, rows=kept)
        sizes = _window_sizes(config, dataset)
        all_windows = windows(
            dataset,
            length=sizes.length,
            stride=sizes.train_stride,
            piece=sizes.piece,
            test_stride=sizes.test_stride,
            unit="samples",
            classes={str(label): [str(index)] for index, label in enumerate(classes)},
            positive=str(classes[self._positive_class(classes)]),
            balance=config.data.balance,
            shuffle_labels=config.data.shuffle_labels,
            seed=config.seed,
        )
        folds = split(
            all_windows,
            by="record" if groups is None else "subject",
            scheme="none",
            validation_share=config.split.validation_share,
            seed=config.seed,
        )

        given = given_values(unresolved)
        idle_keys = keys_outside(given, _KEYS_READ, _NOT_READ_REASON) | dict.fromkeys(
            _TRAIN_KEYS_NOT_READ, _NOT_READ_REASON
        )
        if sizes.piece == sizes.length:
            idle_keys.update(dict.fromkeys(("window.train_stride", "window.test_stride"), "each epoch is one window"))
        if groups is None:
            idle_keys["train.balance_subjects"] = "fit got no groups"
        if not config.split.validation_share:
            idle_keys["eval.extra_metrics"] = "there is no validation data"
        record_weights = weights[kept] if np.ptp(weights[kept]) else None
        plan = plan_for(
            config, load_components(config), folds, given=given, idle_keys=idle_keys, record_weights=record_weights
        )

        steps = plan.steps(folds[0])
        (fitted,) = fit(plan.learner, folds, steps, seed=config.seed, progress=False, **plan.fit_arguments)
        if fitted.failure:
            raise UserError(f"Training failed: {fitted.failure}. Lower train.learning_rate, or look at X.")
        self.classes_ = classes
        self.n_features_in_ = epochs.x.shape[2 if self.channels_first or epochs.channels else 1]
        self._model = package_model(plan, fitted)
        self._offsets = sizes.offsets
        self._samples = epochs.x.shape[1]
        self._named_channels = epochs.channels
        return self

    @property
    def detector_(self) -> Detector:
        """The trained model as a `Detector`, which finds the positive class in continuous recordings."""
        check_is_fitted(self, "classes_")
        return Detector([self._model])

    def predict_proba(self, X: Any) -> np.ndarray:
        """Computes the probability of each class.

        Args:
            X: Epochs with the length, channels and layout of those that `fit` got.

        Returns:
            Probabilities of shape `(n, class)`, in the order of `classes_`.

        Raises:
            UserError: If the epochs differ from those of `fit` in rate, length or channels.
        """
        detector = self.detector_
        epochs = as_epochs(X, channels_first=self.channels_first)
        x = epochs.x
        if epochs.fs not in (None, detector.fs):
            raise UserError(
                f"The Epochs are at {epochs.fs:g} Hz, and those of `fit` at {detector.fs:g}. Resample them."
            )
        if epochs.channels and self._named_channels:
            if missing := [name for name in self._named_channels if name not in epochs.channels]:
                raise UserError(f"The Epochs lack {', '.join(missing)}, which those of `fit` had.")
            x = x[..., [epochs.channels.index(name) for name in self._named_channels]]
        fitted_shape = (self._samples, len(detector.channels))
        if x.shape[1:] != fitted_shape:
            # The second sentence is in the wording that scikit-learn's users and checks know.
            raise UserError(
                f"X has epochs of (time, channel) = {x.shape[1:]}, and those of `fit` were {fitted_shape}. X has "
                f"{x[0].size} features, but Classifier is expecting {math.prod(fitted_shape)} features as input."
            )
        return np.mean([detector.predict(x[:, start : start + detector.window]) for start in self._offsets], axis=0)

    def predict(self, X: Any) -> np.ndarray:
        """Predicts the most probable class of each epoch.

        Args:
            X: Epochs with the length, channels and layout of those that `fit` got.

        Returns:
            Labels from `classes_`, of shape `(n,)`.
        """
        most_probable = self.predict_proba(X).argmax(axis=-1)
        return self.classes_[most_probable]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        """Pickles the model in its file format. Components that no import path leads to are pickled beside it."""
        state = dict(super().__getstate__())
        if "_model" in state:
            model = state.pop("_model")
            objects = {}
            for role, origin in model.network.origins.items():
                target = getattr(model.network.pipeline, role).target
                if origin.is_own and not _is_importable(origin.name, target):
                    objects[role] = target
            state["_stored"] = (*model.to_stored(), objects)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {"pos_label": None, **state}  # Pickles from eegjax 0.1 lack this argument.
        if "_stored" in state:
            metadata, arrays, objects = state.pop("_stored")
            if isinstance(objects, list):
                # Before version 4, the objects were listed without their roles.
                roles = [role for role in ("module", "function") if metadata["pipeline"].get(f"{role}_code")]
                names = {role: metadata["pipeline"][role] for role in roles}
                objects = {
                    role: each for role in roles for each in objects if len(roles) == 1 or name_of(each) == names[role]
                }
            state["_model"] = TrainedModel.from_stored(metadata, arrays, objects=objects)
        super().__setstate__(state)

    def _config(self) -> ConfigDict:
        overrides = {_dotted(key): value for key, value in (self.overrides or {}).items()}
        if isinstance(self.config, str | Path):
            return read_config(str(self.config), overrides, kind_of_data=lambda _: DataKind(continuous=False))
        config = editable(self.config)
        apply_overrides(config, overrides)
        return config

    def _sampling_rate(self, epochs: Epochs) -> float:
        fs = self.fs if epochs.fs is None else epochs.fs
        if fs is None:
            raise UserError("An array does not say its sampling rate. Give it: Classifier(config, fs=...).")
        if self.fs not in (None, fs):
            raise UserError(f"fs is {self.fs}, but the Epochs are at {fs:g} Hz. Leave fs out.")
        return fs

    def _positive_class(self, classes: np.ndarray) -> int:
        if self.pos_label is None:
            names = [str(label) for label in classes]
            return names.index(order_classes(names)[-1])
        if self.pos_label not in classes.tolist():
            raise UserError(f"pos_label is {self.pos_label!r}, which is not one of the labels {short_list(classes)}.")
        return classes.tolist().index(self.pos_label)


def _dotted(key: str) -> str:
    return key.replace("__", ".")


def _checked_labels(epochs: Epochs, y: Any) -> np.ndarray:
    if y is None and epochs.codes is None:
        raise UserError("fit requires y to be passed, but the target y is None. Give a label for each epoch.")
    labels = column_or_1d(epochs.codes if y is None else y, warn=True)
    check_classification_targets(labels)
    if len(labels) != len(epochs.x):
        raise UserError(f"X has {len(epochs.x)} epochs, and y has {len(labels)} labels.")
    return labels


def _checked_weights(sample_weight: Any, count: int) -> np.ndarray:
    weights = np.asarray(1.0 if sample_weight is None else sample_weight, float)
    if weights.ndim == 0:
        weights = np.full(count, weights)
    if weights.shape != (count,):
        raise UserError(f"X has {count} epochs, and sample_weight has the shape {weights.shape}.")
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
        raise UserError("sample_weight must be finite and not negative, and not every weight may be zero.")
    return weights


def _dataset(epochs: Epochs, fs: float, class_indices: np.ndarray, groups: Any, rows: np.ndarray) -> Dataset:
    """Makes each of the given rows of epochs a short recording, with its class index as its label."""
    subjects = [None] * len(class_indices) if groups is None else list(groups)
    if len(subjects) != len(class_indices):
        raise UserError(f"X has {len(class_indices)} epochs, and groups has {len(subjects)} values.")
    channels = epochs.channels or tuple(f"EEG{number + 1}" for number in range(epochs.x.shape[2]))
    recordings = [
        Recording(
            epochs.x[row], fs, channels, name=f"epoch {row}", subject=subjects[row], label=str(class_indices[row])
        )
        for row in rows
    ]
    return Dataset("other", "arrays", [Source.of(recording) for recording in recordings])


def _window_sizes(config: ConfigDict, dataset: Dataset) -> WindowSizes:
    """Returns the config's window sizes, with the whole epoch as the piece."""
    samples = dataset.records[0].samples
    keys: dict[str, Any] = {**config.window, "piece": None}
    sizes = WindowSizes.of(dataset.fs, **keys)
    return sizes._replace(length=min(sizes.length, samples), piece=samples)


def _is_importable(name: str, target: Any) -> bool:
    try:
        return not name.startswith("__main__.") and import_object(name) is target
    except UserError:
        return False
