"""Finding the test data that a trained model has seen: by the names of records, by their samples, or by subject."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from eegjax.data.recording import Source
from eegjax.detection.trained_model import Provenance
from eegjax.errors import short_list


class Seen(NamedTuple):
    records: set[str]
    subjects: set[str]
    is_sure: bool  # A model of version 1 lists no subjects.


def seen_by(provenance: Provenance, records: Sequence[Source], digests: Sequence[str], tested: Iterable[int]) -> Seen:
    """Returns those of the `tested` records, and of their subjects, that a model was trained on."""
    names, known_digests = set(provenance.trained_on), set(provenance.trained_digests)
    seen = {index for index, record in enumerate(records) if record.name in names or digests[index] in known_digests}
    subjects = {*(provenance.trained_subjects or ()), *(records[index].subject for index in seen)}
    tested = list(tested)
    return Seen(
        records={records[index].name for index in tested if index in seen},
        subjects={subject for index in tested if (subject := records[index].subject) and subject in subjects},
        is_sure=provenance.trained_subjects is not None,
    )


def leak_warnings(found: Sequence[Seen], model: str) -> list[str]:
    """Words what any of some models has seen. `model` is what to call them, such as "the model"."""
    warnings = []
    if records := sorted({name for each in found for name in each.records}):
        warnings.append(
            f"LEAK: {model} trained on test records, by their name or samples: {short_list(records)}. "
            "The scores are inflated."
        )
    if subjects := sorted({name for each in found for name in each.subjects}):
        warnings.append(
            f"LEAK across subjects: {model} trained on test subjects {short_list(subjects, 100)}, "
            "so the scores are not those of unseen people."
        )
    if not all(each.is_sure for each in found):
        warnings.append(
            f"{model.capitalize()} is of version 1, and lists no subjects. Check that it saw no test subject."
        )
    return warnings
