"""Packaging a fold's trained weights as a self-contained model, with its threshold and a record of its data."""

import dataclasses
from collections.abc import Callable, Iterable

import numpy as np

from eegjax.detection.trained_model import AlarmSettings, Network, Origin, Provenance, TrainedModel, signal_traits
from eegjax.evaluation.validation import fit_threshold, missing_class, sample_each_class
from eegjax.learners.pipeline import Weights
from eegjax.runs.plan import RunPlan
from eegjax.tasks.splits import Fold
from eegjax.tasks.windows import Task
from eegjax.training.folds import History

_WINDOWS_PER_CLASS_FOR_TRAITS = 64


def package_model(
    plan: RunPlan, fold: Fold, weights: Weights, history: History, digest_of: Callable[[int], str]
) -> TrainedModel:
    """Returns the model of a trained fold. `digest_of` gives the hash of the record with a given index."""
    task = plan.task
    detection = plan.config.detection
    bound = {
        "module": plan.components.bound["model.module"],
        "function": plan.components.bound.get("features.function"),
    }
    network = Network(
        pipeline=plan.spec.pipeline,
        origins={role: Origin(component.name, component.code) for role, component in bound.items() if component},
        weights=weights,
        channels=task.dataset.channels,
        classes=task.classes,
        positive=task.positive,
        alarm_classes=task.labeler.alarm_classes,
        derives_channels=plan.config.data.missing_channels == "flat",
        all_electrodes=plan.config.data.missing_channels == "flat" and plan.config.data.all_electrodes,
    )
    alarm = AlarmSettings(
        hop=round(plan.event_settings.hop * task.dataset.fs),
        smoothing=detection.smoothing,
        threshold=_threshold(plan, fold, network),
        hysteresis=detection.hysteresis,
        least_duration=detection.least_duration,
        merge=detection.merge,
        # This also makes an alarm wait for the smoothing to fill, for which a labelled record may be too short.
        stuck_share=detection.stuck_share if task.dataset.continuous else None,
    )
    history = dataclasses.replace(history, notes=_validation_notes(plan, fold))
    return TrainedModel(network=network, alarm=alarm, provenance=_provenance(plan, fold, digest_of), history=history)


def _threshold(plan: RunPlan, fold: Fold, network: Network) -> float:
    """Returns the model's threshold. If the run has a budget of false alarms, scoring replaces it later."""
    if (threshold := _given_threshold(plan, fold)) is not None:
        return threshold
    use_validation = _may_tune_on_validation(plan, fold) and not missing_class(plan.task, fold.validation)

    def alarm_probability(batches: Iterable[np.ndarray]) -> np.ndarray:
        by_chunk = network.probabilities(batches, on_all_devices=plan.scores_events)
        return network.alarm_probability(by_chunk.mean(axis=1))

    return fit_threshold(
        plan.task,
        pieces=fold.validation if use_validation else fold.train,
        alarm_probability=alarm_probability,
        batch_size=plan.test_batch_size,
        seed=plan.config.seed,
    )


def _given_threshold(plan: RunPlan, fold: Fold) -> float | None:
    """Returns the threshold that the config or the first model supplies, if one does."""
    detection = plan.config.detection
    if detection.threshold is None and plan.fine_tuning and detection.false_alarms_per_day:
        # The first model's threshold was chosen for a budget on more hours than one patient's data has.
        return plan.fine_tuning.first_model(fold).alarm.threshold
    return detection.threshold


def _may_tune_on_validation(plan: RunPlan, fold: Fold) -> bool:
    """Returns whether validation data may choose the threshold. It may not if it is scored in place of test data."""
    return len(fold.validation) > 0 and plan.config.split.score_on == "test"


def _validation_notes(plan: RunPlan, fold: Fold) -> tuple[str, ...]:
    """Says what follows if the fold's validation data lacks a class."""
    missing = missing_class(plan.task, fold.validation) if len(fold.validation) else None
    if not missing or plan.validation is None:
        return ()
    consequences = []
    if plan.validation.keep_best or plan.validation.patience:
        consequences.append("it is a poor guide to the best step")
    if _given_threshold(plan, fold) is None and _may_tune_on_validation(plan, fold):
        consequences.append("the threshold was fitted on training data")
    return (f"The validation data has no '{missing}', so {' and '.join(consequences)}",) if consequences else ()


def _provenance(plan: RunPlan, fold: Fold, digest_of: Callable[[int], str]) -> Provenance:
    task = plan.task
    dataset = task.dataset
    seen = np.unique(task.pieces.record[np.r_[fold.train, fold.validation]]).tolist()
    names = [dataset.records[index].name for index in seen]
    digests = [digest_of(index) for index in seen]
    subjects = {dataset.records[index].subject for index in seen}
    simulated = dataset.simulated
    if plan.fine_tuning:
        earlier = plan.fine_tuning.first_model(fold).provenance
        names += earlier.trained_on
        digests += earlier.trained_digests
        subjects.update(earlier.trained_subjects or ())
        simulated = simulated or earlier.simulated
    return Provenance(
        data=dataset.title,
        simulated=simulated,
        subject=fold.subject,
        usual=_usual_traits(task, fold.train, batch_size=plan.spec.pipeline.batch_size(), seed=plan.config.seed),
        trained_on=tuple(dict.fromkeys(names)),
        trained_subjects=tuple(sorted(filter(None, subjects))),
        trained_digests=tuple(dict.fromkeys(filter(None, digests))),
        tested_on=tuple(dataset.records[index].name for index in fold.test_records),
    )


def _usual_traits(task: Task, pieces: np.ndarray, *, batch_size: int, seed: int) -> tuple[tuple[float, float], ...]:
    """Returns the 2nd and 98th percentiles of amplitude and frequency. A detector warns of signal far outside them."""
    rows, _ = sample_each_class(task, pieces, np.full(len(task.classes), _WINDOWS_PER_CLASS_FOR_TRAITS), seed)
    batches = task.batches(task.pieces.take(rows), batch_size)
    traits = np.concatenate([signal_traits(batch, task.dataset.fs) for batch in batches])
    is_flat = traits[:, 0] == 0
    if not is_flat.all():
        traits = traits[~is_flat]
    return tuple((low, high) for low, high in np.percentile(traits, [2, 98], axis=0).T.tolist())
