"""Finding the trained models in a file, in a run folder, or among those that ship with eegjax."""

import dataclasses
import os
import re
from collections.abc import Sequence
from pathlib import Path

from eegjax.detection.detector import Detector
from eegjax.detection.trained_model import TrainedModel
from eegjax.errors import UserError, short_list
from eegjax.run_folder import RunFolder

PRETRAINED_NAMES = ("pretrained-v1", "pretrained-v2", "pretrained-v3")


def load_detector(path: str | os.PathLike[str], subject: str | None = None) -> Detector:
    """Opens a trained model as a seizure detector.

    Args:
        path: A model file, a run folder, or "pretrained" for the newest model that ships with eegjax. A name such as
            "pretrained-v1" always gives the same model. A run folder gives its final model if it has one, and otherwise
            the mean of its folds' models.
        subject: The subject whose models to take, if the run has one model for each.

    Returns:
        The detector.

    Raises:
        UserError: If there is no model at `path`, or if `subject` is missing or unknown.

    Example:
        >>> detector = load_detector("pretrained")
        >>> detector.fs, detector.window, detector.name
        (64.0, 512, 'pretrained-v3')
    """
    return Detector(choose_models(load_models(Path(path).expanduser()), subject))


def load_models(path: Path) -> list[TrainedModel]:
    """Loads the model in a file, or all models of a run.

    A file or run named "pretrained" takes precedence over ours.
    """
    if path.is_file():
        return [TrainedModel.load(path)]
    if re.fullmatch(r"pretrained(-v\d+)?", str(path)) and not (path / "config.json").exists():
        return [_load_pretrained(str(path))]
    if not path.is_dir():
        raise UserError(f"There is no model or run folder {path}.")
    folder = RunFolder(path)
    names = folder.metrics()["models"]
    if "evaluated" in folder.metadata():
        raise UserError(f"{path} holds the scores of an evaluation, and no model.")
    if folder.metadata()["config"].get("learner", {}).get("function"):
        raise UserError(f"{path} is the run of a learner of your own. It holds that learner's states, and no model.")
    if not names:
        raise UserError(f"{path} holds no trained model: all its folds failed.")
    first = TrainedModel.load(folder.model_path(names[0]))
    return [first, *(TrainedModel.load(folder.model_path(name), like=first.network.pipeline) for name in names[1:])]


def choose_models(models: Sequence[TrainedModel], subject: str | None) -> list[TrainedModel]:
    """Returns the subject's final model if there is one, and otherwise the models of all its folds."""
    subject = None if subject is None else str(subject)
    subjects = sorted({str(model.provenance.subject) for model in models if model.provenance.subject is not None})
    if subject is not None and not subjects:
        raise UserError("These models are not for single subjects, so leave out the subject.")
    if subject not in subjects and (subject is not None or len(subjects) > 1):
        raise UserError(
            f"This run has one model a subject. Choose a subject (--subject) from {short_list(subjects, 30)}."
        )
    chosen = [model for model in models if subject in (None, str(model.provenance.subject))]
    final = [model for model in chosen if not model.provenance.tested_on]
    return final or chosen


def _load_pretrained(name: str) -> TrainedModel:
    name = PRETRAINED_NAMES[-1] if name == "pretrained" else name
    if name not in PRETRAINED_NAMES:
        raise UserError(f"There is no model {name}. Choose from pretrained, {', '.join(PRETRAINED_NAMES)}.")
    model = TrainedModel.load(Path(__file__).with_name(f"{name}.npz"))
    return dataclasses.replace(model, provenance=dataclasses.replace(model.provenance, name=name))
