"""Starting each fold from a trained model, and finding the test data that this first model has already seen."""

import dataclasses
import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import traverse_util

from eegjax.detection.descriptions import training_data
from eegjax.detection.loading import load_models
from eegjax.detection.trained_model import Network, TrainedModel
from eegjax.errors import UserError, short_list
from eegjax.learners.optimizers import matches
from eegjax.learners.pipeline import Pipeline
from eegjax.learners.step import TrainSpec
from eegjax.runs.leaks import Seen, leak_warnings, seen_by
from eegjax.tasks.copies import sample_digest
from eegjax.tasks.folds import Fold
from eegjax.tasks.windows import Task


class FineTuning:
    """The first model of each fold, checked against the config's model.

    If `train.init_from` names a run, each fold starts from the model that has seen least of the fold's test data. Of
    equally good ones, it takes the final model.
    """

    def __init__(self, path: str, task: Task, folds: Sequence[Fold]):
        self._path = path
        self._task = task
        self._folds = folds
        self._label = f"train.init_from ({path})"
        models = load_models(Path(path).expanduser())
        self._digests = [sample_digest(record) for record in task.dataset.records]
        self._first_models = {fold.name: self._choose(models, fold) for fold in folds}
        self._model = models[0]
        self._new_variables: set[str] = set()  # the paths of variables that are initialised at random
        self.fingerprint = _digest(models)
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def adapt_to(self, spec: TrainSpec) -> None:
        """Checks the first model against the config's, and finds the variables that must be new."""
        network = self._model.network
        pipeline = spec.pipeline
        if network.classes != self._task.classes:
            self._new_variables |= _variables_shaped_by(pipeline, num_classes=pipeline.num_classes + 1)
        if pipeline.num_subjects:
            # Subject numbers in another data set refer to other people.
            self._new_variables |= _variables_shaped_by(pipeline, num_subjects=pipeline.num_subjects + 1)
        self._check_shapes(network, pipeline)
        self._check_new_variables_train(spec.optimizer.freeze)

        self.notes = [
            f"Fine-tuned from {self._path}, which was trained on {training_data(list(self._first_models.values()))}."
        ]
        if self._new_variables:
            self.notes.append(
                f"Its classes were {' / '.join(network.classes)}, so these are new: "
                f"{short_list(sorted(self._new_variables))}."
            )
        seen = [self._seen_test_data(self.first_model(fold), fold) for fold in self._folds]
        self.warnings = [*leak_warnings(seen, "the first model"), *self._input_warnings(network, pipeline)]

    def first_model(self, fold: Fold) -> TrainedModel:
        return self._first_models[fold.name]

    def weights(self, fold: Fold) -> dict[str, Any]:
        """Returns the weights of a fold's first model, without the variables that must be new."""
        weights = self.first_model(fold).network.weights
        kept = {
            path: value for path, value in _flatten(weights["variables"]).items() if path not in self._new_variables
        }
        return {**weights, "variables": traverse_util.unflatten_dict(kept, sep="/")}

    def _choose(self, models: Sequence[TrainedModel], fold: Fold) -> TrainedModel:
        suitable = [model for model in models if model.provenance.subject in (None, fold.subject)]
        if not suitable and len({model.provenance.subject for model in models}) > 1:
            raise UserError(f"{self._label} has one model a subject. Name one file in its models/ folder.")

        def leak_size(model: TrainedModel) -> tuple[int, int, bool]:
            seen = self._seen_test_data(model, fold)
            is_final = not model.provenance.tested_on
            return len(seen.records), len(seen.subjects), not is_final

        return min(suitable or models, key=leak_size)

    def _seen_test_data(self, model: TrainedModel, fold: Fold) -> Seen:
        return seen_by(model.provenance, self._task.dataset.records, self._digests, fold.test_records)

    def _check_shapes(self, network: Network, pipeline: Pipeline) -> None:
        theirs = _shapes(network.weights["variables"])
        ours = _shapes(jax.eval_shape(pipeline.init, jax.random.key(0)))
        mismatches = [
            f"{path} is {theirs.get(path, 'absent')} there and {ours.get(path, 'absent')} here"
            for path in sorted({*theirs, *ours} - self._new_variables)
            if theirs.get(path) != ours.get(path)
        ]
        scale_shape = np.shape(network.weights["scale"])
        feature_shape = pipeline.feature_shape
        if scale_shape != feature_shape[len(feature_shape) - len(scale_shape) :]:
            mismatches.append(f"its scaling is for features {scale_shape}, and here they are {feature_shape}")
        if mismatches:
            arguments = ", ".join(f"{name}={value}" for name, value in network.pipeline.module.arguments.items())
            raise UserError(
                f"{self._label} does not fit this config's model: {short_list(mismatches, 4)}. It is "
                f"{network.origins['module'].name}({arguments}), on windows of {network.pipeline.length} samples and "
                f"{len(network.channels)} channels. Set the model, window and features as in its run."
            )

    def _check_new_variables_train(self, frozen_patterns: Sequence[str]) -> None:
        for path in self._new_variables:
            _, _, path_in_collection = path.partition("/")
            if any(matches(pattern, path_in_collection) for pattern in frozen_patterns):
                raise UserError(f"train.freeze names {path}, which is new for these classes and must be trained.")

    def _input_warnings(self, network: Network, pipeline: Pipeline) -> list[str]:
        """Warns of each way in which this run's input differs from the first model's, though the shapes agree."""

        def describe(pipeline: Pipeline, channels: Sequence[str]) -> dict[str, Any]:
            function = pipeline.function
            return {
                "rate": pipeline.fs,
                "filter": (pipeline.low, pipeline.high, pipeline.notch),
                "feature function": function and (getattr(function.target, "__name__", ""), dict(function.arguments)),
                "list of channels": None if network.any_channels or len(channels) == 1 else short_list(channels, 32),
            }

        theirs = describe(network.pipeline, network.channels)
        ours = describe(pipeline, self._task.dataset.channels)
        return [
            f"The first model's {name} was {theirs[name]}, and here it is {ours[name]}."
            for name in theirs
            if theirs[name] != ours[name]
        ]


def _flatten(variables: Any) -> dict[str, Any]:
    return traverse_util.flatten_dict(variables, sep="/")


def _shapes(variables: Any) -> dict[str, tuple[int, ...]]:
    return {path: value.shape for path, value in _flatten(variables).items()}


def _variables_shaped_by(pipeline: Pipeline, **change: Any) -> set[str]:
    """Returns the paths of the variables whose shapes differ once `change` is made to the pipeline."""
    key = jax.random.key(0)
    before = _shapes(jax.eval_shape(pipeline.init, key))
    after = _shapes(jax.eval_shape(dataclasses.replace(pipeline, **change).init, key))
    return {path for path in before if before[path] != after.get(path)}


def _digest(models: Sequence[TrainedModel]) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves([model.network.weights for model in models]):
        digest.update(np.asarray(leaf).tobytes())
    return digest.hexdigest()
