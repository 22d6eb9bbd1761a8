"""The function `eegjax.evaluate`, which scores the result of `fit` as a run is scored."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax

from eegjax.config.keys import base_config
from eegjax.config.overrides import apply_overrides
from eegjax.config.unused_keys import given_values, unused_key_notes
from eegjax.config.validation import resolve
from eegjax.errors import UserError, warn
from eegjax.evaluation.scoring import make_scorer
from eegjax.files import to_json_types
from eegjax.learners.step import TrainState
from eegjax.run_folder import FORMAT, VERSION
from eegjax.runs.key_effects import idle_scoring_keys
from eegjax.runs.testing import Evaluation, pipeline_of
from eegjax.tasks.folds import Windows
from eegjax.training.fitted import FittedFold


def evaluate(
    source: Iterable[FittedFold],
    *,
    threshold: float | None = None,
    level: str = "window",
    metric: str = "accuracy",
    extra_metrics: Sequence[Callable[..., float]] = (),
    baselines: Sequence[str] = (),
    events: bool = True,
    noise: str | None = None,
    snr_db: float = 0.0,
    robustness: bool = False,
    detection: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Scores each fitted fold on its test windows, and on its whole test recordings if those are continuous.

    Args:
        source: The result of `fit` on folds from one `split`. The learner's `predict` must give logits of shape
            `(batch, class)`, or `(batch, frame, class)`, whose probabilities are averaged over the frames.
        threshold: The probability at which an alarm rises in the event scores. By default each fold's is chosen on its
            validation windows, or else on its training windows.
        level: The level of the headline score: "window", "vote" or "record".
        metric: The headline metric, such as "accuracy", "balanced_accuracy" or "auc".
        extra_metrics: Metrics of your own, each a function of labels and probabilities.
        baselines: The classifiers to score on the same folds: "svm", "knn", "svm_spectrum" or "trees_bands".
        events: Whether to score seizure events.
        noise: A kind of noise that is added to all test windows: "muscle", "eye" or "white".
        snr_db: The signal-to-noise ratio of `noise`.
        robustness: Whether to score under three noises from −20 to +20 dB too.
        detection: Values for the keys of a config's `detection` section, such as {"smoothing": 5}.

    Returns:
        The same dict as `run` returns. The main score is under "headline", and folds that failed are under "failed".

    Raises:
        UserError: If the folds have no labelled test windows, or the learner predicts no logits.

    Example:
        >>> import eegjax, numpy as np
        >>> noise = np.random.default_rng(0).normal(0, 20, (4, 640, 1))
        >>> clips = [eegjax.Recording(x, 64, ["C3"], name=f"r{n}", label="AB"[n % 2]) for n, x in enumerate(noise)]
        >>> folds = eegjax.split(eegjax.windows(clips, length=1), folds=2)
        >>> fitted = eegjax.fit(eegjax.supervised(eegjax.models.MLP), folds, steps=2, progress=False)
        >>> evaluate(fitted)["headline"]["metric"]
        'accuracy'
    """
    folds = _checked_folds(source)
    first = folds[0]
    task = first.train.task
    task.require_every_class()

    config = base_config()
    arguments = {"level": level, "baselines": baselines, "events": events, "noise": noise, "snr_db": snr_db}
    keys = {f"eval.{name}": value for name, value in {**arguments, "robustness": robustness}.items()}
    keys.update({f"detection.{name}": value for name, value in {"threshold": threshold, **(detection or {})}.items()})
    apply_overrides(config, {**keys, "seed": first.seed % 2**31})
    scorer = make_scorer(task, level=level, metric=metric, metrics=extra_metrics)
    evaluation = Evaluation(resolve(config, to_train=False), scorer, first.split, pipeline_of(first.learner, task))
    idle_keys = idle_scoring_keys(evaluation.config, scorer, scores_events=evaluation.scores_events)
    if not evaluation.scores_events:
        idle_keys.update({key: "there are no event scores" for key in keys if key.startswith("detection.")})
    for note in unused_key_notes(given_values(config), idle_keys):
        warn(note)

    predictions = {fold.name: evaluation.test_fitted(fold) for fold in folds}
    metrics = evaluation.metrics(evaluation.summary(folds, predictions))
    notes = [*task.notes, *first.split.notes, *_notes_on_leaks(folds), *evaluation.notes, *metrics["notes"]]
    result = {"format": FORMAT, "version": VERSION, **metrics, "parameters": _count_parameters(first), "notes": notes}
    return to_json_types({**result, "workdir": first.workdir})


def _checked_folds(source: Any) -> list[FittedFold]:
    folds = list(source) if isinstance(source, Iterable) else [source]
    if not (folds and all(isinstance(fold, FittedFold) for fold in folds)):
        raise UserError("evaluate takes the result of eegjax.fit.")
    if not all(isinstance(fold.test, Windows) for fold in folds) or not any(len(fold.test) for fold in folds):
        raise UserError("These folds have no test windows. Fit on the folds of eegjax.split, or use their `predict`.")
    task = folds[0].test.task
    is_one_split = all(fold.split is folds[0].split and fold.train.task is fold.test.task is task for fold in folds)
    if not is_one_split or len({fold.number for fold in folds}) < len(folds):
        raise UserError(
            "The folds must come from one split, and each only once. Evaluate each split or seed by itself."
        )
    if any(not fold.test.for_testing or len(fold.test) != len(task.test_rows(fold.test.pieces)) for fold in folds):
        raise UserError("A fold's test windows must be whole pieces, as eegjax.split makes them.")
    if any(fold.learner.predict is None for fold in folds):
        raise UserError("The learner has no predict function, so there is nothing to score.")
    return folds


def _notes_on_leaks(folds: Sequence[FittedFold]) -> list[str]:
    """Says what a run's report would say from its config."""
    if folds[0].split.group != "window":
        return []
    return ["The split is by window, so parts of one recording are on both sides and scores are inflated."]


def _count_parameters(fold: FittedFold) -> int | None:
    """Counts the parameters of a supervised learner. No other state says which of its arrays are parameters."""
    if not isinstance(fold.state, TrainState):
        return None
    return sum(leaf.size for leaf in jax.tree.leaves(fold.state.weights["variables"]["params"]))
