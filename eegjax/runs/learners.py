"""From a config to its learner: the user's own, or else the one that `supervised` makes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from eegjax.components import Component
from eegjax.data.datasets.catalog import source_names
from eegjax.errors import UserError
from eegjax.evaluation.scoring import Scorer
from eegjax.evaluation.validation import predicts_logits, validation_scores
from eegjax.learners.supervised import host_of, supervised
from eegjax.preprocessing.augmentation import Augmentation
from eegjax.runs.config_components import Components
from eegjax.tasks.folds import Windows
from eegjax.tasks.windows import Task
from eegjax.training.fitted import FittedFold
from eegjax.training.learner import Learner, check_learner, jitted
from eegjax.training.samplers import window_weights

_SIGNATURES = {"init": "init(key, batch)", "step": "step(state, batch, key)", "predict": "predict(state, batch)"}


def supervised_learner(
    config: ConfigDict,
    components: Components,
    task: Task,
    *,
    noise: tuple[str, ...],
    init_from: Callable[[FittedFold], Any] | None = None,
    record_weights: np.ndarray | None = None,
) -> Learner:
    """Returns the learner that a config's keys describe.

    `noise` has those kinds of `augment.noise` that suit the data. `record_weights` has each record's weight.
    """
    train = config.train
    keys = {field.name: config.augment[field.name] for field in dataclasses.fields(Augmentation)}
    built_in = Augmentation(**{**keys, "noise": noise})
    augmentations = [Component.of(built_in) if built_in.active else None, components.get("augment.function")]
    return supervised(
        components["model.module"],
        components["train.optimizer"],
        loss=components["loss.function"],
        learning_rate=train.learning_rate,
        schedule=components["train.schedule"],
        warmup_share=train.warmup_share,
        clip_norm=train.clip_norm,
        weight_decay=train.weight_decay,
        freeze=train.freeze,
        classification=config.loss.classification,
        reconstruction=config.loss.reconstruction,
        l2=config.loss.l2,
        low=config.filter.low,
        high=config.filter.high,
        notch=config.filter.notch,
        features=components.get("features.function"),
        scaling=config.scaling.method,
        gain=config.scaling.gain,
        fit_scaling_on=config.scaling.fit_on,
        augment=[augmentation for augmentation in augmentations if augmentation],
        balance=train.balance,
        sample_weight=functools.partial(_draw_weights, config, source_weights(config, task), record_weights),
        carry=train.carry,
        carry_reset=train.carry_reset,
        precision=train.precision,
        batch_stats_steps=train.batch_stats_steps,
        init_from=init_from,
    )


def own_learner(component: Component) -> Learner:
    """Makes the learner that `learner.function` names. An error in one of its functions names that function."""
    with component.expected_to("return an eegjax.Learner"):
        learner = component()
    check_learner(learner, name=f"What {component.label} returns")

    def reporting(field: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            with component.expected_to(f"have a {_SIGNATURES.get(field, field)} that runs"):
                return function(*arguments)

        return call

    functions = {field: reporting(field, function) for field, function in learner._asdict().items() if function}
    return jitted(learner._replace(**functions), known={})


def with_validation(learner: Learner, config: ConfigDict, scorer: Scorer | None) -> Learner:
    """Makes a learner validate with the config's level and metrics, unless it is the user's and has its own way."""
    train = config.train
    is_own = config.learner.function is not None
    if scorer is None or learner.predict is None or (is_own and learner.validate):
        return learner
    metrics = {**{name: name for name in scorer.optional_metrics}, **scorer.own_metrics}
    is_asked_for = train.patience or train.keep_best or train.validate_every

    def validate(fold: FittedFold) -> dict[str, float]:
        if is_own and not is_asked_for and not predicts_logits(fold):
            return {}
        scores = validation_scores if is_own else host_of(learner).validate
        return scores(fold, level=config.eval.level, metrics=metrics)

    return learner._replace(validate=validate)


def source_weights(config: ConfigDict, task: Task) -> dict[str, float]:
    """Returns how often training draws each source, by its name."""
    if not task.dataset.records[0].source or not config.data.sources:
        return {"": 1.0}
    names = source_names(config.data.sources)
    try:
        weights = [float(weight) for weight in config.data.source_weights] or [1.0] * len(names)
    except ValueError:
        weights = []
    if len(weights) != len(names) or not all(0 < weight < np.inf for weight in weights):
        raise UserError(f"data.source_weights must be {len(names)} numbers above 0, one for each of data.sources.")
    return dict(zip(names, weights))


def _draw_weights(
    config: ConfigDict, of_source: dict[str, float], of_record: np.ndarray | None, windows: Windows
) -> np.ndarray | None:
    """Returns each window's relative chance to be drawn, or None if all are drawn equally often."""
    train = config.train
    table = windows.table
    records = windows.task.dataset.records
    record_weights = None if of_record is None else of_record[table.record]
    if len(of_source) < 2 and not train.balance_subjects:
        return record_weights
    names = list(of_source)
    sources = np.array([names.index(record.source) if len(names) > 1 else 0 for record in records])
    _, subjects = np.unique([record.subject or record.name for record in records], return_inverse=True)
    weights = window_weights(
        table.label,
        sources=sources[table.record],
        source_weights=np.array(list(of_source.values())),
        subjects=subjects[table.record] if train.balance_subjects else None,
        by_class=train.balance,
    )
    return weights if record_weights is None else weights * record_weights
