"""Telling the user what a model was trained on, and what its alarms mean."""

import re
from collections.abc import Sequence

from eegjax.data.labels.vocabulary import Vocabulary
from eegjax.detection.trained_model import Network, TrainedModel

SEIZURE = "seizure"
_BONN_CLASS_WITH_SEIZURES = re.compile(r"[A-D]*E[A-D]*")
_BEFORE_SEIZURE = re.compile(r"pre[-_ ]?(ictal|seizure)", re.IGNORECASE)


def training_data(models: Sequence[TrainedModel]) -> str:
    """Names every data set that any of the models was trained on. Folds may differ in that."""
    return " + ".join(dict.fromkeys(title for model in models for title in model.provenance.data.split(" + ")))


def alarm_label(network: Network) -> str:
    """Returns "seizure" if that is what the network's alarms are for, and otherwise the name of their class."""
    name = network.classes[network.positive]
    are_seizure_types = len(network.alarm_classes) > 1
    is_seizure = _BONN_CLASS_WITH_SEIZURES.fullmatch(name) or Vocabulary().meaning(name, in_table=True).is_seizure
    return SEIZURE if are_seizure_types or is_seizure else name


def is_forecaster(network: Network) -> bool:
    return bool(_BEFORE_SEIZURE.search(alarm_label(network)))


def alarm_caveat(network: Network) -> str | None:
    """Returns a sentence that says what the alarms are for, unless they are for seizures."""
    label = alarm_label(network)
    if is_forecaster(network):
        return f"This model is a forecaster. Its alarms are for the class '{label}', and are not detected seizures."
    if label != SEIZURE:
        return f"This model's alarms are for the class '{label}'. They are seizures only if that class is one."
    return None
