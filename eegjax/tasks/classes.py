"""Which record labels make up which class."""

import itertools
import re
from collections.abc import Iterator, Sequence

from eegjax.data.datasets import bonn
from eegjax.data.labels.vocabulary import names_seizure
from eegjax.errors import UserError, some

Classes = dict[str, list[str]]
_BONN_GROUPING = re.compile(r"[A-E]+(-[A-E]+)+")


def choose_classes(grouping: str, labels: Sequence[str], *, is_bonn: bool) -> tuple[Classes, list[str]]:
    """The classes that `grouping` names, and notes. A config's Bonn sets mean nothing for other labels."""
    known = sorted(set(labels))
    letters = set(grouping.replace("-", ""))
    if is_bonn or not _BONN_GROUPING.fullmatch(grouping) or letters <= set(known) or any(_readings(grouping, known)):
        return parse_classes(grouping, known), []
    if len(known) < 2:
        raise UserError(f"All records have the label '{known[0]}', and a classifier needs two.")
    ordered = sorted(known, key=lambda label: (names_seizure(label), _as_number(label)))
    note = f"Each label is a class, and '{ordered[-1]}' is the positive one. data.classes can choose otherwise."
    return {label: [label] for label in ordered}, [note]


def parse_classes(grouping: str, labels: Sequence[str]) -> Classes:
    """Class names, each with its record labels, from "AB-CD-E" or "rest+sleep-seizure". A label may hold - or +."""
    readings = list(itertools.islice(_readings(grouping, labels), 2))
    if len(readings) > 1:
        first, second = (" against ".join(map(str, reading)) for reading in readings)
        raise UserError(
            f"data.classes is '{grouping}', which could be {first}, or {second}. Put spaces around its dashes."
        )
    letters = [[bonn.SETS.get(letter, letter) for letter in group.strip().upper()] for group in grouping.split("-")]
    by_letter = set(labels) <= set(bonn.FILE_LETTERS) or all(each in labels for group in letters for each in group)
    if readings and not (by_letter and "+" not in grouping):
        groups, joint = readings[0], "+"
    elif by_letter:
        groups, joint = letters, ""
    else:
        groups, joint = [group.split("+") for group in grouping.split("-")], "+"
    seen: list[str] = []
    for member in itertools.chain.from_iterable(group or [""] for group in groups):
        if member not in labels or member in seen:
            problem = "stands twice" if member in seen else f"is not one of {some(sorted(set(labels)))}"
            raise UserError(f"data.classes is '{grouping}', but '{member}' {problem}. Example: AB-CD-E.")
        seen.append(member)
    if len(groups) < 2:
        raise UserError(f"data.classes is '{grouping}', a single class. Put a dash between two, as in ABCD-E.")
    return {joint.join(group): group for group in groups}


def _readings(text: str, labels: Sequence[str]) -> Iterator[list[list[str]]]:
    """Each way to read `text` as two or more classes of labels that stand once."""
    return (reading for reading in _splits(text.strip(), frozenset(labels)) if len(reading) > 1)


def _splits(text: str, labels: frozenset[str]) -> Iterator[list[list[str]]]:
    for label in sorted(labels):
        if text == label:
            yield [[label]]
        rest = text.removeprefix(label).lstrip()
        if text.startswith(label) and rest.startswith(("-", "+")):
            for first, *others in _splits(rest[1:].lstrip(), labels - {label}):
                yield [[label, *first], *others] if rest[0] == "+" else [[label], first, *others]


def _as_number(label: str) -> float:
    return float(label) if re.fullmatch(r"-?\d+(\.\d+)?", label) else 0.0
