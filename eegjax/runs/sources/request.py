"""What `evaluate` was asked for, and what testing any source gives."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from eegjax.config.keys import base_config
from eegjax.config.overrides import apply_overrides
from eegjax.config.unused_keys import unused_key_notes
from eegjax.config.validation import resolve
from eegjax.errors import warn
from eegjax.evaluation.metrics import METRIC_NAMES
from eegjax.evaluation.predictions import FoldPredictions
from eegjax.evaluation.scoring import make_scorer
from eegjax.learners.pipeline import Pipeline
from eegjax.progress import Progress
from eegjax.runs.key_effects import idle_scoring_keys
from eegjax.runs.testing import Evaluation
from eegjax.tasks.folds import Fold, Split
from eegjax.tasks.windows import Task


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request:
    data: Any
    subjects: Sequence[str]
    labels: str | Callable[..., Any] | None
    classes: str | Mapping[str, Sequence[str]] | None
    keys: Mapping[str, Any]  # the config keys under `eval` and `detection` that the arguments stand for
    extra_metrics: Sequence[Callable[..., float]]
    progress: Progress
    look_ahead: bool = False

    def evaluation(self, task: Task, split: Split, pipeline: Pipeline, defaults: Mapping[str, Any]) -> Evaluation:
        """Returns the way to test and score a task. `defaults` has config keys that the source suggests."""
        config = base_config()
        of_split = {f"split.{name}": getattr(split, name) for name in config.split if hasattr(split, name)}
        if split.scheme == "none":
            del of_split["split.scheme"]  # A config has no such scheme.
        apply_overrides(config, {**of_split, "data.shuffle_labels": task.shuffled, **defaults, **self.keys})
        scorer = make_scorer(task, level=config.eval.level, metric=config.eval.metric, metrics=self.extra_metrics)
        threshold = self.keys.get("detection.threshold")
        scorer = dataclasses.replace(scorer, threshold=threshold)
        evaluation = Evaluation(resolve(config, to_train=False), scorer, split, pipeline)

        idle = idle_scoring_keys(evaluation.config, scorer, scores_events=evaluation.scores_events)
        if not evaluation.scores_events:
            used = {"detection.threshold"} if len(task.classes) == 2 else set()
            idle |= {
                key: "there are no event scores" for key in self.keys.keys() - used if key.startswith("detection.")
            }
        for note in unused_key_notes(self.keys, idle):
            warn(note)
        return evaluation


class Tested(NamedTuple):
    """The predictions of a source, and what a report must say about them."""

    evaluation: Evaluation
    folds: Sequence[Fold]
    predictions: Mapping[str, FoldPredictions]
    name: str
    notes: Sequence[str] = ()
    parameters: int | None = None
    split: str = ""  # describes the test data, unless the config's `split` section does
    left_out: str = ""


def headline_defaults(task: Task, config: ConfigDict | None) -> dict[str, Any]:
    """Returns the level and the metric of the source's run, or else those that suit the data."""
    metric = "balanced_accuracy" if task.dataset.continuous else "accuracy"
    if config and config.eval.metric in METRIC_NAMES:
        metric = config.eval.metric
    # No other metric is defined for data that lacks a class, such as recordings without any seizure.
    return {
        "eval.level": config.eval.level if config else "window",
        "eval.metric": metric if task.available.all() else "accuracy",
    }


def independent_group(task: Task) -> str:
    """Returns what intervals may take as independent: the subjects, unless there is only one or they are not known."""
    subjects = {task.dataset.records[index].subject for index in task.used}
    return "subject" if len(subjects) > 1 and None not in subjects else "record"
