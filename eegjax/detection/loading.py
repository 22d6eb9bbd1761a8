"""Finding the trained models in a file or a run folder."""

import os
from collections.abc import Sequence
from pathlib import Path

from eegjax.detection.detector import Detector
from eegjax.detection.trained_model import TrainedModel
from eegjax.errors import UserError, some
from eegjax.run_folder import RunFolder

PRETRAINED = Path(__file__).with_name("pretrained.npz")


def load_detector(path: str | os.PathLike[str], subject: str | None = None) -> Detector:
    """Opens "pretrained", a model file, or a run folder: its final model, or else the mean of its folds'.

    `subject` picks the models of one subject from a run that has one model a subject.
    """
    return Detector(choose_models(load_models(Path(path).expanduser()), subject))


def load_models(path: Path) -> list[TrainedModel]:
    if str(path) == "pretrained" and not (path.is_file() or (path / "config.json").exists()):
        path = PRETRAINED
    if path.is_file():
        return [TrainedModel.load(path)]
    if not path.is_dir():
        raise UserError(f"There is no model or run folder {path}.")
    folder = RunFolder(path)
    names = folder.metrics()["models"]
    if not names:
        raise UserError(f"{path} holds no trained model: all its folds failed.")
    first = TrainedModel.load(folder.model_path(names[0]))
    return [first, *(TrainedModel.load(folder.model_path(name), like=first.pipeline) for name in names[1:])]


def choose_models(models: Sequence[TrainedModel], subject: str | None) -> list[TrainedModel]:
    subject = None if subject is None else str(subject)
    subjects = sorted({str(model.subject) for model in models if model.subject is not None})
    if subject is not None and not subjects:
        raise UserError("These models are not for single subjects, so leave out the subject.")
    if subject not in subjects and (subject is not None or len(subjects) > 1):
        raise UserError(f"This run has one model a subject. Choose a subject (--subject) from {some(subjects, 30)}.")
    chosen = [model for model in models if subject in (None, str(model.subject))]
    return [model for model in chosen if not model.tested_on] or chosen
