"""How a task's predictions are scored: at which levels, and with which metrics."""

import dataclasses
import functools
import itertools
from collections.abc import Container, Mapping, Sequence
from typing import Any

import numpy as np

from eegjax.components import Component
from eegjax.errors import UserError, check_choice
from eegjax.evaluation.metrics import (
    METRIC_NAMES,
    METRICS,
    OPTIONAL_METRICS,
    confusion_matrix,
    confusion_metrics,
    resampled_metric,
)
from eegjax.evaluation.voting import Decisions, decide
from eegjax.tasks.windows import Task
from eegjax.training.return_checks import description


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scorer:
    """Turns probabilities into decisions, and decisions into metrics. Validation and testing both use it."""

    task: Task
    preferred_level: str = "window"
    metric: str = "accuracy"  # the headline metric
    optional_metrics: tuple[str, ...] = ()  # built-in metrics that are computed only on request
    own_metrics: Mapping[str, Component] = dataclasses.field(default_factory=dict)
    threshold: float | None = None  # of the positive class, which without one must be the more likely of two
    votes: np.ndarray | None = None  # each piece's predicted class, if only its windows' mean probability is known

    @functools.cached_property
    def levels(self) -> list[str]:
        """The levels at which the task can be scored, without any that would repeat another."""
        pieces = self.task.pieces
        has_votes = len(self.task.sizes.offsets) > 1
        levels = ["window", "vote"] if has_votes else ["frame" if self.task.sizes.frames else "window"]
        if not self.task.has_one_label_per_record:
            return levels
        has_one_window_per_record = not has_votes and len(np.unique(pieces.record)) == len(pieces.record)
        return ["record"] if has_one_window_per_record else [*levels, "record"]

    @property
    def level(self) -> str:
        """The level of the headline and of predictions.csv."""
        return self.preferred_level if self.preferred_level in self.levels else self.levels[0]

    @property
    def metric_names(self) -> tuple[str, ...]:
        return (*METRICS, *self.optional_metrics, *self.own_metrics)

    def decide(self, rows: np.ndarray, probabilities: np.ndarray, level: str | None = None) -> Decisions:
        """Returns the decisions for some rows of pieces, from probabilities `(piece, window, class)`."""
        pieces = self.task.pieces.take(rows)
        starts = pieces.start[:, None] + self.task.sizes.offsets
        decisions = decide(level or self.level, pieces.record, starts, pieces.label, probabilities)
        if self.votes is not None and (level or self.level) == "window":
            decisions = decisions._replace(predicted=self.votes[rows])
        if self.threshold is None or len(self.task.classes) != 2:
            return decisions
        positive = self.task.positive
        is_positive = decisions.probabilities[:, positive] >= self.threshold
        if (level or self.level) == "vote":
            share = np.mean(probabilities[..., positive] >= self.threshold, axis=1)
            is_positive = np.where(share == 0.5, is_positive, share > 0.5)
        return decisions._replace(predicted=np.where(is_positive, positive, 1 - positive))

    def confusion(self, decisions: Decisions) -> np.ndarray:
        return confusion_matrix(decisions.label, decisions.predicted, len(self.task.classes))

    def has_every_class(self, decisions: Decisions) -> bool:
        return len(np.unique(decisions.label)) == len(self.task.classes)

    def metrics(self, decisions: Decisions, class_weights: np.ndarray | None = None) -> dict[str, float]:
        """Computes all metrics. In the built-in ones, each decision counts as often as its class's weight says."""
        positive = self.task.positive
        weights = np.ones(len(self.task.classes)) if class_weights is None else class_weights
        values: dict = confusion_metrics(self.confusion(decisions) * weights[:, None], positive)
        for name in self.optional_metrics:
            (values[name],) = resampled_metric(name, decisions, positive, groups=decisions.label, weights=weights[None])
        for name, metric in self.own_metrics.items():
            try:
                values[name] = call_metric(metric, decisions.label, decisions.probabilities)
            except UserError:
                # Many metrics are undefined when a class is absent, and say so by raising.
                if self.has_every_class(decisions):
                    raise
                values[name] = np.nan
        return {name: float(value) for name, value in values.items()}

    def check_own_metrics(self) -> None:
        """Calls the user's metrics on random probabilities, so that a mistake shows before training."""
        num_classes = len(self.task.classes)
        labels = np.arange(8 * num_classes) % num_classes
        probabilities = np.random.default_rng(0).dirichlet(np.ones(num_classes), len(labels))
        for metric in self.own_metrics.values():
            call_metric(metric, labels, probabilities)


def make_scorer(
    task: Task, *, level: str, metric: str = "accuracy", metrics: Sequence[Any] | Mapping[str, Any] = ()
) -> Scorer:
    """Returns the scorer for a headline `metric` and further `metrics`, which are built-in names or functions."""
    check_choice("level", level, ("window", "frame", "vote", "record"))
    items = metrics.items() if isinstance(metrics, Mapping) else [(None, item) for item in metrics]
    own: dict[str, Component] = {}
    named = {metric}
    for name, item in items:
        if callable(item):
            own[name or metric_name(item, taken=own)] = item if isinstance(item, Component) else Component.of(item)
        else:
            check_choice("A metric", item, METRIC_NAMES)
            named.add(item)
    check_choice("metric", metric, [*METRIC_NAMES, *own])
    # A user's own metric keeps its name even if an optional built-in one has the same.
    optional = tuple(name for name in OPTIONAL_METRICS if name in named and name not in own)
    return Scorer(task=task, preferred_level=level, metric=metric, optional_metrics=optional, own_metrics=own)


def metric_name(function: Any, taken: Container[str]) -> str:
    """Returns the name of a user's metric, with a number after it if that name is in use."""
    stem = getattr(getattr(function, "func", function), "__name__", type(function).__name__).strip("<>")
    candidates = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
    return next(name for name in candidates if name not in taken and name not in (*METRICS, "loss"))


def call_metric(metric: Component, labels: np.ndarray, probabilities: np.ndarray) -> float:
    """Calls a user's metric, and checks that it returns one number."""
    contract = f"be a function from labels (n,) and probabilities (n, {probabilities.shape[1]}) to one number"
    with metric.expected_to(contract):
        value = metric(labels, probabilities)
    if value is None or isinstance(value, tuple | list | dict | str) or np.ndim(value):
        raise UserError(f"{metric.label} must return one number, but it returned {description(value)}.")
    return float(value)
