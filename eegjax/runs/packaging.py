"""Packaging a fold's trained weights as a self-contained model, with its threshold and a record of its data."""

import dataclasses

import numpy as np

from eegjax.detection.trained_model import Network, Origin, Provenance, TrainedModel, signal_traits
from eegjax.evaluation.validation import missing_class, sample_each_class
from eegjax.runs.arguments import Bound
from eegjax.runs.plan import RunPlan
from eegjax.runs.predictors import ModelPredictor
from eegjax.tasks.folds import Fold
from eegjax.tasks.windows import Task
from eegjax.training.fitted import FittedFold
from eegjax.training.history import History
from eegjax.training.inference import batch_size_for
from eegjax.training.saved_states import data_seen

_WINDOWS_PER_CLASS_FOR_TRAITS = 64


def package_model(plan: RunPlan, fold: FittedFold) -> TrainedModel:
    """Returns the model of a fold of the supervised learner."""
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
        provenance=_provenance(plan, fold),
        history=dataclasses.replace(History.of(fold), notes=(*fold.notes, *_validation_notes(plan, fold))),
    )
    threshold = _given_threshold(plan, fold)
    if threshold is None:
        threshold = evaluation.threshold(fold, ModelPredictor(model, task))
    return dataclasses.replace(model, alarm=evaluation.alarm_settings(threshold))


def _origin(bound: Bound) -> Origin:
    return Origin(bound.name, is_own=bound.code is not None, token=bound.code.token if bound.code else None)


def _given_threshold(plan: RunPlan, fold: Fold) -> float | None:
    """Returns the threshold that the config or the first model supplies, if one does."""
    detection = plan.config.detection
    if detection.threshold is None and plan.fine_tuning and detection.false_alarms_per_day:
        # The first model's threshold was chosen for a budget on more hours than one patient's data has.
        return plan.fine_tuning.first_model(fold).threshold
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


def _provenance(plan: RunPlan, fold: Fold) -> Provenance:
    own = Provenance(**data_seen(fold), usual=_usual_traits(plan.task, fold.train.pieces, seed=plan.config.seed))
    if not plan.fine_tuning:
        return own
    earlier = plan.fine_tuning.first_model(fold).provenance
    return dataclasses.replace(
        own,
        data=" + ".join(dict.fromkeys([*own.data.split(" + "), *earlier.data.split(" + ")])),
        simulated=own.simulated or earlier.simulated,
        trained_on=tuple(dict.fromkeys(own.trained_on + earlier.trained_on)),
        trained_subjects=tuple(sorted({*(own.trained_subjects or ()), *(earlier.trained_subjects or ())})),
        trained_digests=tuple(dict.fromkeys(own.trained_digests + earlier.trained_digests)),
    )


def _usual_traits(task: Task, pieces: np.ndarray, *, seed: int) -> tuple[tuple[float, float], ...]:
    """Returns the 2nd and 98th percentiles of amplitude and frequency. A detector warns of signal far outside them."""
    rows, _ = sample_each_class(task, pieces, np.full(len(task.classes), _WINDOWS_PER_CLASS_FOR_TRAITS), seed)
    batches = task.batches(task.pieces.take(rows), batch_size_for(task.sizes.length * len(task.dataset.channels)))
    traits = np.concatenate([signal_traits(batch, task.dataset.fs) for batch in batches])
    is_flat = traits[:, 0] == 0
    if not is_flat.all():
        traits = traits[~is_flat]
    return tuple((low, high) for low, high in np.percentile(traits, [2, 98], axis=0).T.tolist())
