"""Starting each fold from a trained model, and finding the test data that this model has seen."""

import dataclasses
import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import traverse_util

from eegjax.detection.loading import load_models
from eegjax.detection.trained_model import TrainedModel
from eegjax.errors import UserError, some
from eegjax.tasks.copies import sample_digest
from eegjax.tasks.splits import Fold
from eegjax.tasks.windows import Task
from eegjax.training.optimizers import matches
from eegjax.training.pipeline import Pipeline
from eegjax.training.step import Program


class FineTuning:
    """Of a run's models, a fold starts from the one that has seen least of its test data, or else the final one."""

    def __init__(self, path: str, program: Program, task: Task, folds: Sequence[Fold]):
        self._task, self._name = task, f"train.init_from ({path})"
        models = load_models(Path(path).expanduser())
        self._digests = [sample_digest(record) for record in task.dataset.records]
        self._firsts = {fold.name: self._choose(models, fold) for fold in folds}
        self.fingerprint = _digest(models)
        first, pipeline = models[0], program.pipeline
        self._head = _head(pipeline) if first.classes != task.classes else set()
        self._check_fit(first, program)
        self.notes = [f"Fine-tuned from {path}, which was trained on {first.data}."]
        if self._head:
            self.notes.append(
                f"Its classes were {' / '.join(first.classes)}, so these are new: {some(sorted(self._head))}."
            )
        self.doubts = [*self._leaks(folds), *self._other_input(first, pipeline)]

    def first_model(self, fold: Fold) -> TrainedModel:
        return self._firsts[fold.name]

    def variables(self, fold: Fold, fresh: Any) -> Any:
        trained, fresh = _flat(self.first_model(fold).weights["variables"]), _flat(fresh)
        flat = {path: value if path in self._head else trained[path] for path, value in fresh.items()}
        return traverse_util.unflatten_dict(flat, sep="/")

    def _choose(self, models: Sequence[TrainedModel], fold: Fold) -> TrainedModel:
        own = [model for model in models if model.subject in (None, fold.subject)]
        if not own and len({model.subject for model in models}) > 1:
            raise UserError(f"{self._name} has one model a subject. Name one file in its models/ folder.")
        return min(own or models, key=lambda model: (*map(len, self._seen(model, fold)), bool(model.tested_on)))

    def _seen(self, model: TrainedModel, fold: Fold) -> tuple[set[str], set[str]]:
        """The fold's test records, and subjects, that `model` trained on."""
        records, names, digests = self._task.dataset.records, set(model.trained_on), set(model.trained_digests)
        known = {i for i, record in enumerate(records) if record.name in names or self._digests[i] in digests}
        subjects = {*(model.trained_subjects or ()), *(records[index].subject for index in known)}
        return (
            {records[index].name for index in fold.test_records if index in known},
            {subject for index in fold.test_records if (subject := records[index].subject) and subject in subjects},
        )

    def _leaks(self, folds: Sequence[Fold]) -> list[str]:
        records: set[str] = set()
        subjects: set[str] = set()
        for fold in folds:
            seen = self._seen(self.first_model(fold), fold)
            records, subjects = records | seen[0], subjects | seen[1]
        lines = []
        if records:
            lines.append(
                f"LEAK: the first model trained on test records, by their name or samples: {some(sorted(records))}. "
                "The scores are inflated."
            )
        if subjects:
            lines.append(
                f"LEAK across subjects: the first model trained on test subjects {some(sorted(subjects))}, so the "
                "scores are not those of unseen people."
            )
        if any(model.trained_subjects is None for model in self._firsts.values()):
            lines.append("The first model is of version 1, and lists no subjects. Check that it saw no test subject.")
        return lines

    def _check_fit(self, first: TrainedModel, program: Program) -> None:
        pipeline = program.pipeline
        theirs, ours = _shapes(first.weights["variables"]), _shapes(jax.eval_shape(pipeline.init, jax.random.key(0)))
        if pipeline.num_subjects:
            # Another data set numbers other people.
            self._head |= _moving_with(pipeline, num_subjects=pipeline.num_subjects + 1)
        misfits = [
            f"{path} is {theirs.get(path, 'absent')} there and {ours.get(path, 'absent')} here"
            for path in sorted({*theirs, *ours} - self._head)
            if theirs.get(path) != ours.get(path)
        ]
        scale, shape = np.shape(first.weights["scale"]), pipeline.feature_shape
        if scale != shape[len(shape) - len(scale) :]:
            misfits.append(f"its scaling is for features {scale}, and here they are {shape}")
        if misfits:
            arguments = ", ".join(f"{name}={value}" for name, value in first.pipeline.module.arguments.items())
            raise UserError(
                f"{self._name} does not fit this config's model: {some(misfits, 4)}. It is "
                f"{first.origins['module'].name}({arguments}), on windows of {first.pipeline.length} samples and "
                f"{len(first.channels)} channels. Set the model, window and features as in its run."
            )
        for path in self._head:
            if any(matches(pattern, path.partition("/")[2]) for pattern in program.optimizer.freeze):
                raise UserError(f"train.freeze names {path}, which is new for these classes and must be trained.")

    def _other_input(self, first: TrainedModel, pipeline: Pipeline) -> list[str]:
        def traits(pipeline: Pipeline, channels: Sequence[str]) -> dict[str, Any]:
            function = pipeline.function
            return {
                "rate": pipeline.fs,
                "filter": (pipeline.low, pipeline.high, pipeline.notch),
                "feature function": function and (getattr(function.target, "__name__", ""), dict(function.arguments)),
                "list of channels": None if first.any_channels or len(channels) == 1 else some(channels, 32),
            }

        theirs, ours = traits(first.pipeline, first.channels), traits(pipeline, self._task.dataset.channels)
        return [
            f"The first model's {name} was {theirs[name]}, and here it is {ours[name]}."
            for name in theirs
            if theirs[name] != ours[name]
        ]


def _flat(variables: Any) -> dict[str, Any]:
    return traverse_util.flatten_dict(variables, sep="/")


def _shapes(variables: Any) -> dict[str, tuple[int, ...]]:
    return {path: value.shape for path, value in _flat(variables).items()}


def _head(pipeline: Pipeline) -> set[str]:
    return _moving_with(pipeline, num_classes=pipeline.num_classes + 1)


def _moving_with(pipeline: Pipeline, **change: Any) -> set[str]:
    """The variables whose shape depends on a setting."""
    key, changed = jax.random.key(0), dataclasses.replace(pipeline, **change)
    before, after = (_shapes(jax.eval_shape(each.init, key)) for each in (pipeline, changed))
    return {path for path in before if before[path] != after.get(path)}


def _digest(models: Sequence[TrainedModel]) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves([model.weights for model in models]):
        digest.update(np.asarray(leaf).tobytes())
    return digest.hexdigest()
