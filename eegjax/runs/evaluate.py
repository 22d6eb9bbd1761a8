"""The function `eegjax.evaluate`, which scores a fitted learner, a trained model or a file of predictions."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from eegjax.detection.detector import Detector
from eegjax.errors import UserError
from eegjax.evaluation.evaluators import all_metrics
from eegjax.evaluation.results import Results
from eegjax.files import refuse_foreign, to_json_types
from eegjax.progress import Progress
from eegjax.run_folder import FORMAT, VERSION, RunFolder
from eegjax.runs.config_components import load_evaluators
from eegjax.runs.description import describe_evaluation
from eegjax.runs.run import report
from eegjax.runs.scoring import write_scores
from eegjax.runs.sources.fitted import from_fitted
from eegjax.runs.sources.models import from_model
from eegjax.runs.sources.predictions import from_file
from eegjax.runs.sources.request import Request, Tested
from eegjax.training.fit import progress_display
from eegjax.training.fitted import FittedFold
from eegjax.training.saved_states import save_state

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
_FOLDERS_OF_FIT = {"checkpoints", "logs", "states", "tensorboard"}


def evaluate(
    source: Iterable[FittedFold] | Detector | str | os.PathLike[str],
    data: Any = None,
    *,
    workdir: str | os.PathLike[str] | None = None,
    threshold: float | None = None,
    subjects: Sequence[str] = (),
    labels: str | Callable[..., Any] | None = None,
    classes: str | Mapping[str, Sequence[str]] | None = None,
    level: str | None = None,
    metric: str | None = None,
    extra_metrics: Sequence[Callable[..., float]] = (),
    evaluators: Sequence[Callable[..., Any] | str] = (),
    baselines: Sequence[str] = (),
    events: bool = True,
    noise: str | None = None,
    snr_db: float | None = None,
    robustness: bool = False,
    detection: Mapping[str, Any] | None = None,
    look_ahead: bool = False,
    progress: bool | Progress = False,
) -> dict[str, Any]:
    """Scores windows, and seizure events in recordings that are continuous, as a run is scored.

    Args:
        source: The result of `fit` on the folds of one `split`, whose learner predicts logits. Or a detector, or the
            path of a model file, of a run folder, or "pretrained". Or the path of a CSV file with the columns `record`,
            `start`, `duration` and `p_<class>`, or of a run's own predictions.csv.
        data: Anything that `windows` takes. The result of `fit` and a run's own predictions.csv need none.
        workdir: A folder for the report, scores.csv, errors.csv and the other files. Without one, nothing is written.
        threshold: The probability at which an alarm rises, and from which a window is positive. By default an alarm has
            the model's threshold, or 0.5 for a file, and a window gets its most probable class. It is never fitted on
            the data that is scored.
        subjects: The subjects to score. By default all are.
        labels: The label function, as for `windows`. By default it is that of the source's run, or follows from the
            names of the classes.
        classes: The record labels that make up each class, in the order of the source's classes.
        level: The level of the headline: "window", "frame", "vote" or "record". By default it is that of the source's
            run.
        metric: The headline metric, such as "accuracy", "balanced_accuracy" or "auc".
        extra_metrics: Metrics of your own, each a function of labels and probabilities.
        evaluators: Functions of your own from `eegjax.Predictions` to a list of `eegjax.Score`, or their import paths.
        baselines: For the result of `fit`, classifiers to score on the same folds: "svm", "knn", "svm_spectrum",
            "trees_bands", or "time", which knows only the time since a recording began.
        events: Whether to score seizure events.
        noise: A kind of noise that is added to all test windows: "muscle", "eye" or "white".
        snr_db: The signal-to-noise ratio of `noise`, which is 0 by default.
        robustness: Whether to score under three noises from −20 to +20 dB too.
        detection: Values for the keys of a config's `detection` section, such as {"smoothing": 5}.
        look_ahead: Whether the event scores of `pretrained` use the minute after each moment too.
        progress: Whether to show a progress bar.

    Returns:
        The same dict as `run` returns. The main score is under "headline". If a model has seen any of the records or
        subjects, one of the "notes" begins with LEAK.

    Raises:
        UserError: If the source or the data cannot be read, they do not fit each other, or `workdir` holds other files.

    Example:
        >>> import eegjax, numpy as np
        >>> noise = np.random.default_rng(0).normal(0, 20, (4, 640, 1))
        >>> clips = [eegjax.Recording(x, 64, ["C3"], name=f"r{n}", label="AB"[n % 2]) for n, x in enumerate(noise)]
        >>> folds = eegjax.split(eegjax.windows(clips, length=1), folds=2)
        >>> fitted = eegjax.fit(eegjax.supervised(eegjax.models.MLP), folds, steps=2, progress=False)
        >>> evaluate(fitted)["headline"]["metric"]
        'accuracy'
    """
    folder = RunFolder(Path(workdir).expanduser()) if workdir else None
    if folder:
        _check_workdir(folder, source)
    own_evaluators = load_evaluators(evaluators)
    given = {"level": level, "metric": metric, "noise": noise, "snr_db": snr_db, "baselines": baselines or None}
    given |= {"events": None if events else False, "robustness": robustness or None}
    keys = {f"eval.{name}": value for name, value in given.items()}
    keys |= {f"detection.{name}": value for name, value in {"threshold": threshold, **(detection or {})}.items()}

    with progress_display(progress) as shown:
        request = Request(
            data=data,
            subjects=[subjects] if isinstance(subjects, str) else list(map(str, subjects)),
            labels=labels,
            classes=classes,
            keys={key: value for key, value in keys.items() if value is not None},
            extra_metrics=extra_metrics,
            progress=shown,
            look_ahead=look_ahead,
        )
        tested = _test(source, request)
    results = tested.evaluation.results(tested.folds, tested.predictions)
    metrics = all_metrics(results, own_evaluators)
    notes = [*tested.notes, *results.task.notes, *tested.evaluation.notes, *metrics["notes"]]
    metrics.update(format=FORMAT, version=VERSION, parameters=tested.parameters, notes=list(dict.fromkeys(notes)))
    if folder:
        _write(folder, tested, results, metrics)
    return to_json_types({**metrics, "workdir": folder.path if folder else getattr(tested.folds[0], "workdir", None)})


def _test(source: Any, request: Request) -> Tested:
    if isinstance(source, Detector):
        return from_model(source, request)
    path = Path(source).expanduser() if isinstance(source, str | os.PathLike) else None
    if path and path.suffix.lower() not in _TABLE_SUFFIXES:
        return from_model(path, request)
    if request.look_ahead:
        raise UserError("look_ahead is set, but only a model with a context network, such as `pretrained`, can use it.")
    return from_file(path, request) if path else from_fitted(source, request)


def _check_workdir(folder: RunFolder, source: Any) -> None:
    """Accepts a new folder, that of an earlier evaluation, and that of `fit`."""
    if not (folder.path / "config.json").is_file():
        if not (folder.path.is_dir() and {each.name for each in folder.path.glob("[!.]*")} <= _FOLDERS_OF_FIT):
            refuse_foreign(folder.path, "config.json")
    elif "evaluated" not in folder.metadata():
        raise UserError(f"{folder.path} holds a run, whose scores would be lost. Choose another --workdir.")
    elif isinstance(source, str | os.PathLike) and Path(source).expanduser().resolve().is_relative_to(
        folder.path.resolve()
    ):
        raise UserError(f"{source} lies in {folder.path}, and would be overwritten. Choose another --workdir.")


def _write(folder: RunFolder, tested: Tested, results: Results, metrics: Mapping[str, Any]) -> None:
    # An earlier evaluation may have left files that this one does not write.
    for pattern in ("metrics.json", "errors.csv", "scores.csv", "predictions.csv", "tables/*.*", "figures/*.*"):
        for path in folder.path.glob(pattern):
            path.unlink()
    fitted = [fold for fold in tested.folds if isinstance(fold, FittedFold) and not fold.failure]
    about = {"source": tested.name, "split": tested.split, "left_out": tested.left_out}
    folder.write("config.json", describe_evaluation(tested.evaluation, about, has_states=bool(fitted)))
    for fold in fitted:
        save_state(folder.path, fold)
    write_scores(folder, results, metrics)
    report(folder)
