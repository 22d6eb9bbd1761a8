"""Starting each fold from trained weights, and finding the test data that this first model has already seen."""

import collections
import dataclasses
import hashlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util

from eegjax.errors import UserError, count_of, short_list
from eegjax.learners.optimizers import matches
from eegjax.learners.pipeline import Pipeline
from eegjax.learners.step import TrainSpec
from eegjax.runs.first_models import UNKNOWN_DATA, FirstModel, load_first_models
from eegjax.runs.leaks import Seen, leak_warnings, seen_by
from eegjax.tasks.folds import Fold

_LAYERS_LISTED = 40


class FineTuning:
    """The first model of each fold, checked against the config's model.

    If `train.init_from` names a folder, each fold starts from the model that has seen least of the fold's test data. Of
    equally good ones, it takes the final model.
    """

    def __init__(self, path: str, folds: Sequence[Fold], *, only: Sequence[str] = ()):
        self._path = path
        self._task = folds[0].train.task
        self._folds = folds
        self._only = only
        self._label = f"train.init_from ({path})"
        models = load_first_models(path)
        self._digests = [self._task.digest_of(index) for index in range(len(self._task.dataset.records))]
        self._first_models = {fold.name: self._choose(models, fold) for fold in folds}
        self._model = self.first_model(folds[0])
        self._loaded: dict[str, str] = {}  # for each variable that is loaded, its path in the first model
        self._dtypes: dict[str, Any] = {}
        self.fingerprint = _digest(models)
        self.keeps_scaling = False
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def adapt_to(self, spec: TrainSpec, variables: Any) -> None:
        """Chooses what to load into the config's model, whose `variables` need have only shapes."""
        ours = traverse_util.flatten_dict(variables, sep="/")
        theirs = self._model.variables
        wanted = self._wanted(ours)
        found = {path: name for path in wanted if (name := self._name_there(path)) in theirs}
        new = self._for_other_classes(spec.pipeline, found, ours)
        self._loaded = {path: name for path, name in found.items() if path not in new}
        self._dtypes = {path: ours[path].dtype for path in self._loaded}
        self._check_loaded(ours, missing=[path for path in wanted if path not in found and _is_parameter(path)])
        self.keeps_scaling = self._scaling_fits(spec.pipeline)
        random = [path for path in ours if path not in self._loaded and _is_parameter(path)]
        for path in random:
            if any(matches(pattern, _in_collection(path)) for pattern in spec.optimizer.freeze):
                raise UserError(f"train.freeze names {path}, which is not loaded, and so must be trained.")

        seen = [self._seen_test_data(self.first_model(fold), fold) for fold in self._folds]
        self.warnings = [*leak_warnings(seen, "the first model"), *self._input_warnings(spec.pipeline)]
        self.notes = [self._origin(), self._inventory(ours)]
        if new and self._model.classes:
            self.notes.append(
                f"Its classes were {' / '.join(self._model.classes)}, so these are new: {short_list(sorted(new))}."
            )
        if self._model.scaling and not self.keeps_scaling:
            self.notes.append("Its scaling was for other input, so the scaling is fitted anew.")

    def first_model(self, fold: Fold) -> FirstModel:
        return self._first_models[fold.name]

    def weights(self, fold: Fold) -> dict[str, Any]:
        """Returns what is loaded from a fold's first model, as `supervised` takes it."""
        model = self.first_model(fold)
        variables = {path: model.variables[name].astype(self._dtypes[path]) for path, name in self._loaded.items()}
        scaling = model.scaling if self.keeps_scaling else {}
        return {**scaling, "variables": traverse_util.unflatten_dict(variables, sep="/")}

    def _choose(self, models: Sequence[FirstModel], fold: Fold) -> FirstModel:
        suitable = [model for model in models if model.provenance.subject in (None, fold.subject)]
        if not suitable and len({model.provenance.subject for model in models}) > 1:
            raise UserError(f"{self._label} has one model a subject. Name one file in its models/ or states/ folder.")

        def leak_size(model: FirstModel) -> tuple[int, int, bool]:
            seen = self._seen_test_data(model, fold)
            is_final = not model.provenance.tested_on
            return len(seen.records), len(seen.subjects), not is_final

        return min(suitable or models, key=leak_size)

    def _seen_test_data(self, model: FirstModel, fold: Fold) -> Seen:
        return seen_by(model.provenance, self._task.dataset.records, self._digests, fold.test_records)

    def _wanted(self, ours: Collection[str]) -> list[str]:
        """Returns the variables that `train.init_only` names. A layer's running statistics go with it."""
        paths = [_in_collection(path) for path in ours if _is_parameter(path)]
        for pattern in self._only:
            if not any(matches(pattern, path) for path in paths):
                raise UserError(
                    f"train.init_only names {pattern}, which is no parameter. The paths are {short_list(paths, 30)}."
                )
        return [path for path in ours if any(matches(each, _in_collection(path)) for each in self._only or ["*"])]

    def _name_there(self, path: str) -> str:
        """Returns a variable's path in the first model. An encoder that was trained alone lacks its layer's name."""
        if len(self._only) != 1 or self._model.network:
            return path
        layer = self._only[0].strip("/").removeprefix("params/")
        if any(matches(layer, _in_collection(name)) for name in self._model.variables):
            return path
        return path.replace(f"/{layer}/", "/", 1)

    def _for_other_classes(self, pipeline: Pipeline, found: Mapping[str, str], ours: Mapping[str, Any]) -> set[str]:
        """Returns the variables that must start at random, because they are for other classes or other people."""
        new: set[str] = set()
        model = self._model
        if model.classes != self._task.classes:
            new = _variables_shaped_by(pipeline, num_classes=pipeline.num_classes + 1) & set(found)
        if not model.classes:
            new = {path for path in new if model.variables[found[path]].shape != ours[path].shape}
        if pipeline.num_subjects:
            # Subject numbers in another data set refer to other people.
            new |= _variables_shaped_by(pipeline, num_subjects=pipeline.num_subjects + 1) & set(found)
        return new

    def _check_loaded(self, ours: Mapping[str, Any], missing: Sequence[str]) -> None:
        """Refuses to load nothing, to load less than `train.init_only` names, and arrays that do not fit."""
        loads_nothing = not any(map(_is_parameter, self._loaded))
        if loads_nothing or (self._only and missing):
            theirs = list(self._model.variables)
            raise UserError(
                f"{self._label} has {'no parameter that can be loaded into' if loads_nothing else 'nothing for'} "
                f"{short_list(_layers(missing or ours))}. It has {short_list(_layers(theirs), 20)}. To pick a part of "
                "a state or file, write PATH::PART. To load it into one layer, name that layer in train.init_only."
            )
        for model in {id(model): model for model in self._first_models.values()}.values():
            arrays = {path: model.variables.get(name) for path, name in self._loaded.items()}
            mismatches = [
                f"{path} is {'absent' if array is None else array.shape} there and {ours[path].shape} here"
                for path, array in sorted(arrays.items())
                if array is None or array.shape != ours[path].shape
            ]
            if mismatches:
                raise UserError(
                    f"{self._label} does not fit this config's model: {short_list(mismatches, 4)}. {_describe(model)}"
                    "Set the model, window and features as they were, or name the layers that fit in train.init_only."
                )
            for path, array in arrays.items():
                if not (array is not None and jnp.issubdtype(array.dtype, jnp.number) and np.isfinite(array).all()):
                    raise UserError(f"{self._label} has values for {path} that are no finite numbers.")

    def _scaling_fits(self, pipeline: Pipeline) -> bool:
        """Trained weights suit the scaling that they were trained with, unless that is for other channels."""
        if not self._model.scaling:
            return False
        shape = np.shape(self._model.scaling["scale"])
        has_other_channels = self._model.channels != self._task.dataset.channels
        if shape and has_other_channels and getattr(pipeline.model, "any_channels", False):
            return False
        return shape == pipeline.feature_shape[len(pipeline.feature_shape) - len(shape) :]

    def _origin(self) -> str:
        titles = [title for model in self._first_models.values() for title in model.provenance.data.split(" + ")]
        note = f"Fine-tuned from {self._path}, which was trained on {' + '.join(dict.fromkeys(titles))}."
        if UNKNOWN_DATA in titles:
            note += " The training data of those weights is unknown, so it may include the test data."
        return note

    def _inventory(self, ours: Mapping[str, Any]) -> str:
        """Says what was loaded, what was left at random and what was not used."""
        ours = {path: array for path, array in ours.items() if _is_parameter(path)}
        used = set(self._loaded.values())
        # A state's other entries, such as its optimiser's, are listed too, since one may be what the user meant.
        theirs = {path: array for path, array in self._model.variables.items() if not path.startswith("batch_stats/")}
        lists = {
            "Loaded": ([path for path in ours if path in self._loaded], ours),
            "Left at random": ([path for path in ours if path not in self._loaded], ours),
            "Not used": ([path for path in theirs if path not in used], theirs),
        }
        sentences = []
        for title, (paths, arrays) in lists.items():
            size = count_of(sum(arrays[path].size for path in paths), "value")
            names = short_list(_whole_layers(paths, arrays), _LAYERS_LISTED)
            sentences.append(f"{title}: {names} ({size})." if paths else f"{title}: nothing.")
        return " ".join(sentences)

    def _input_warnings(self, pipeline: Pipeline) -> list[str]:
        """Warns of each way in which this run's input differs from the first model's, though the shapes agree."""

        def describe(fs: float | None, channels: Sequence[str], pipeline: Pipeline | None) -> dict[str, Any]:
            found: dict[str, Any] = {"rate": fs} if fs else {}
            if channels and not takes_any_channels:
                found["list of channels"] = short_list(channels, 32) if len(channels) > 1 else "one channel"
            if pipeline:
                function = pipeline.function
                found["filter"] = (pipeline.low, pipeline.high, pipeline.notch)
                found["feature function"] = function and (
                    getattr(function.target, "__name__", ""),
                    dict(function.arguments),
                )
            return found

        model = self._model
        takes_any_channels = getattr(pipeline.model, "any_channels", False)
        theirs = describe(model.fs, model.channels, model.network.pipeline if model.network else None)
        ours = describe(pipeline.fs, self._task.dataset.channels, pipeline)
        return [
            f"The first model's {name} was {theirs[name]}, and here it is {ours[name]}."
            for name in theirs
            if theirs[name] != ours[name]
        ]


def _is_parameter(path: str) -> bool:
    return path.startswith("params/")


def _in_collection(path: str) -> str:
    return path.partition("/")[2]


def _layers(paths: Iterable[str]) -> list[str]:
    """Returns the layers that hold some variables, as `train.freeze` would name them."""
    names = (path.removeprefix("params/") for path in paths)
    return list(dict.fromkeys(name.rpartition("/")[0] or name for name in names))


def _whole_layers(paths: Sequence[str], everything: Iterable[str]) -> list[str]:
    """Names `paths` by the outermost layers that hold no other path of `everything`."""

    def prefixes(path: str) -> list[str]:
        names = path.removeprefix("params/").split("/")
        return ["/".join(names[:count]) for count in range(1, len(names) + 1)]

    own = collections.Counter(prefix for path in paths for prefix in prefixes(path))
    total = collections.Counter(prefix for path in everything for prefix in prefixes(path))
    outermost = (next((each for each in prefixes(path) if own[each] == total[each]), path) for path in paths)
    return list(dict.fromkeys(outermost))


def _describe(model: FirstModel) -> str:
    network = model.network
    if network is None:
        return ""
    arguments = ", ".join(f"{name}={value}" for name, value in network.pipeline.module.arguments.items())
    return (
        f"It is {network.origins['module'].name}({arguments}), on windows of {network.pipeline.length} samples and "
        f"{count_of(len(network.channels), 'channel')}. "
    )


def _variables_shaped_by(pipeline: Pipeline, **change: Any) -> set[str]:
    """Returns the paths of the variables whose shapes differ once `change` is made to the pipeline."""

    def shapes(pipeline: Pipeline) -> dict[str, tuple[int, ...]]:
        variables = traverse_util.flatten_dict(jax.eval_shape(pipeline.init, jax.random.key(0)), sep="/")
        return {path: value.shape for path, value in variables.items()}

    before, after = shapes(pipeline), shapes(dataclasses.replace(pipeline, **change))
    return {path for path in before if before[path] != after.get(path)}


def _digest(models: Sequence[FirstModel]) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(
        [model.network.weights if model.network else dict(model.variables) for model in models]
    ):
        digest.update(np.asarray(leaf).tobytes())
    return digest.hexdigest()
