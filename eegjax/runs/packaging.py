"""Packaging a fold's trained weights as a self-contained model, with its threshold and a record of its data."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from eegjax.data.store import Dataset
from eegjax.detection.trained_model import History, Network, Origin, Provenance, TrainedModel, signal_traits
from eegjax.evaluation.validation import missing_class, sample_each_class
from eegjax.files import write_arrays
from eegjax.run_folder import VERSION
from eegjax.runs.arguments import Bound
from eegjax.runs.plan import RunPlan
from eegjax.runs.predictors import ModelPredictor
from eegjax.tasks.folds import Fold
from eegjax.tasks.windows import Task
from eegjax.training.fitted import FittedFold
from eegjax.training.inference import batch_size_for
from eegjax.training.trees import arrays_by_path

_WINDOWS_PER_CLASS_FOR_TRAITS = 64


def package_model(plan: RunPlan, fold: FittedFold, digest_of: Callable[[int], str]) -> TrainedModel:
    """Returns the model of a fold of the supervised learner. `digest_of` gives the hash of the record with an index."""
    task = plan.task
    evaluation = plan.evaluation
    assert evaluation is not None
    assert plan.spec is not None
    bound = {
        "module": plan.components.bound["model.module"],
        "function": plan.components.bound.get("features.function"),
    }
    network = Network(
        pipeline=plan.spec.pipeline,
        origins={role: _origin(component) for role, component in bound.items() if component},
        weights=fold.state.weights,
        channels=task.dataset.channels,
        classes=task.classes,
        positive=task.positive,
        alarm_classes=task.labeler.alarm_classes,
        derives_channels=plan.config.data.missing_channels == "flat",
        all_electrodes=plan.config.data.missing_channels == "flat" and plan.config.data.all_electrodes,
    )
    model = TrainedModel(
        network=dataclasses.replace(network, probe=network.take_probe()),
        alarm=evaluation.alarm_settings(),
        provenance=_provenance(plan, fold, digest_of),
        history=dataclasses.replace(History.of(fold), notes=(*fold.notes, *_validation_notes(plan, fold))),
    )
    threshold = _given_threshold(plan, fold)
    if threshold is None:
        threshold = evaluation.threshold(fold, ModelPredictor(model, task))
    return dataclasses.replace(model, alarm=evaluation.alarm_settings(threshold))


def save_state(path: Path, fold: FittedFold) -> None:
    """Writes the state of a learner of the user's own, with each leaf under its path, and the curves of its log."""
    history = dataclasses.asdict(History.of(fold))
    curves = {name: history.pop(name) for name in ("losses", "validations")}
    metadata = {"format": "eegjax-state", "version": VERSION, **history}
    write_arrays(path, metadata, {**curves, **arrays_by_path(fold.state, "state")})


def _origin(bound: Bound) -> Origin:
    return Origin(bound.name, is_own=bound.code is not None, token=bound.code.token if bound.code else None)


def _given_threshold(plan: RunPlan, fold: Fold) -> float | None:
    """Returns the threshold that the config or the first model supplies, if one does."""
    detection = plan.config.detection
    if detection.threshold is None and plan.fine_tuning and detection.false_alarms_per_day:
        # The first model's threshold was chosen for a budget on more hours than one patient's data has.
        return plan.fine_tuning.first_model(fold).alarm.threshold
    return detection.threshold


def _validation_notes(plan: RunPlan, fold: Fold) -> tuple[str, ...]:
    """Says what follows if the fold's validation data lacks a class."""
    assert plan.evaluation is not None
    missing = missing_class(plan.task, fold.validation.pieces) if len(fold.validation) else None
    if not missing:
        return ()
    consequences = []
    if plan.config.train.keep_best or plan.config.train.patience:
        consequences.append("it is a poor guide to the best step")
    if _given_threshold(plan, fold) is None and plan.evaluation.may_tune_on_validation(fold):
        consequences.append("the threshold was fitted on training data")
    return (f"The validation data has no '{missing}', so {' and '.join(consequences)}",) if consequences else ()


def _provenance(plan: RunPlan, fold: Fold, digest_of: Callable[[int], str]) -> Provenance:
    task = plan.task
    dataset = task.dataset
    seen = np.unique(task.pieces.record[np.r_[fold.train.pieces, fold.validation.pieces]]).tolist()
    names = [dataset.records[index].name for index in seen]
    digests = [digest_of(index) for index in seen]
    subjects = {dataset.records[index].subject for index in seen}
    simulated = dataset.simulated
    titles = _titles_of(dataset, seen)
    if plan.fine_tuning:
        earlier = plan.fine_tuning.first_model(fold).provenance
        titles += earlier.data.split(" + ")
        names += earlier.trained_on
        digests += earlier.trained_digests
        subjects.update(earlier.trained_subjects or ())
        simulated = simulated or earlier.simulated
    return Provenance(
        data=" + ".join(dict.fromkeys(titles)),
        simulated=simulated,
        subject=fold.subject,
        usual=_usual_traits(task, fold.train.pieces, seed=plan.config.seed),
        trained_on=tuple(dict.fromkeys(names)),
        trained_subjects=tuple(sorted(filter(None, subjects))),
        trained_digests=tuple(dict.fromkeys(filter(None, digests))),
        tested_on=tuple(dataset.records[index].name for index in fold.test_records),
    )


def _titles_of(dataset: Dataset, records: Sequence[int]) -> list[str]:
    """Returns the titles of the sources that some records come from. A fold may have left other sources out."""
    sources = list(dict.fromkeys(record.source for record in dataset.records))
    used = {dataset.records[index].source for index in records}
    titles = dataset.title.split(" + ")
    if len(used) == len(sources):
        return titles
    # If a source's own title has a plus sign, the titles cannot be told apart, and the sources' names stand for them.
    names = titles if len(titles) == len(sources) else sources
    return [name for name, source in zip(names, sources) if source in used]


def _usual_traits(task: Task, pieces: np.ndarray, *, seed: int) -> tuple[tuple[float, float], ...]:
    """Returns the 2nd and 98th percentiles of amplitude and frequency. A detector warns of signal far outside them."""
    rows, _ = sample_each_class(task, pieces, np.full(len(task.classes), _WINDOWS_PER_CLASS_FOR_TRAITS), seed)
    batches = task.batches(task.pieces.take(rows), batch_size_for(task.sizes.length * len(task.dataset.channels)))
    traits = np.concatenate([signal_traits(batch, task.dataset.fs) for batch in batches])
    is_flat = traits[:, 0] == 0
    if not is_flat.all():
        traits = traits[~is_flat]
    return tuple((low, high) for low, high in np.percentile(traits, [2, 98], axis=0).T.tolist())
