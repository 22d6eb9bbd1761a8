"""Parsing `data.classes`, which says which record labels make up which class."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence

from eegjax.data.datasets import bonn
from eegjax.errors import UserError, short_list
from eegjax.tasks.labeling import order_classes

Classes = dict[str, list[str]]
_BONN_GROUPING = re.compile(r"[A-E]+(-[A-E]+)+")


def choose_classes(
    grouping: str | Mapping[str, Sequence[str]] | None, labels: Sequence[str], *, is_bonn: bool
) -> tuple[Classes, list[str]]:
    """Returns the classes that `grouping` names, and notes for the user.

    A config's default grouping of Bonn's sets means nothing for other data. There, each label becomes a class.
    """
    known = sorted(set(labels))
    if grouping is None:
        return {label: [label] for label in order_classes(known)}, []
    if isinstance(grouping, Mapping):
        return _checked_classes(grouping, known), []
    letters = set(grouping.replace("-", ""))
    if (
        is_bonn
        or not _BONN_GROUPING.fullmatch(grouping)
        or letters <= set(known)
        or any(_interpretations(grouping, known))
    ):
        return parse_classes(grouping, known), []
    if len(known) < 2:
        raise UserError(f"All records have the label '{known[0]}', and a classifier needs two.")
    ordered = order_classes(known)
    note = f"Each label is a class, and '{ordered[-1]}' is the positive one. data.classes can choose otherwise."
    return {label: [label] for label in ordered}, [note]


def positive_class(classes: Classes, *, is_bonn: bool) -> int:
    """Returns the index of the positive class: on Bonn the one with set E, and otherwise the last."""
    with_set_e = [index for index, name in enumerate(classes) if is_bonn and "E" in name]
    return with_set_e[0] if with_set_e else len(classes) - 1


def parse_classes(grouping: str, labels: Sequence[str]) -> Classes:
    """Parses "AB-CD-E" or "rest+sleep-seizure" into the record labels of each class. Labels may hold - or +."""
    interpretations = list(itertools.islice(_interpretations(grouping, labels), 2))
    if len(interpretations) > 1:
        first, second = (" against ".join(map(str, reading)) for reading in interpretations)
        raise UserError(
            f"data.classes is '{grouping}', which could be {first}, or {second}. Put spaces around its dashes."
        )
    letters = [[bonn.SETS.get(letter, letter) for letter in group.strip().upper()] for group in grouping.split("-")]
    by_letter = set(labels) <= set(bonn.FILE_LETTERS) or all(each in labels for group in letters for each in group)
    if interpretations and not (by_letter and "+" not in grouping):
        groups, joint = interpretations[0], "+"
    elif by_letter:
        groups, joint = letters, ""
    else:
        groups, joint = [group.split("+") for group in grouping.split("-")], "+"
    seen: list[str] = []
    for member in itertools.chain.from_iterable(group or [""] for group in groups):
        if member not in labels or member in seen:
            problem = "stands twice" if member in seen else f"is not one of {short_list(sorted(set(labels)))}"
            raise UserError(f"data.classes is '{grouping}', but '{member}' {problem}. Example: AB-CD-E.")
        seen.append(member)
    if len(groups) < 2:
        raise UserError(f"data.classes is '{grouping}', a single class. Put a dash between two, as in ABCD-E.")
    return {joint.join(group): group for group in groups}


def _checked_classes(grouping: Mapping[str, Sequence[str]], labels: Sequence[str]) -> Classes:
    classes = {str(name): [own] if isinstance(own, str) else list(map(str, own)) for name, own in grouping.items()}
    members = list(itertools.chain.from_iterable(classes.values()))
    for member in members:
        if member not in labels or members.count(member) > 1:
            raise UserError(f"classes has '{member}'. It may name each of {short_list(labels)} once.")
    return classes


def _interpretations(text: str, labels: Sequence[str]) -> Iterator[list[list[str]]]:
    """Yields each way to read `text` as two or more classes, with no label used twice."""
    return (reading for reading in _parses(text.strip(), frozenset(labels)) if len(reading) > 1)


def _parses(text: str, labels: frozenset[str]) -> Iterator[list[list[str]]]:
    """Yields each way to read `text` as labels joined by + within a class, and by - between classes."""
    for label in sorted(labels):
        if text == label:
            yield [[label]]
        rest = text.removeprefix(label).lstrip()
        if text.startswith(label) and rest.startswith(("-", "+")):
            for first, *others in _parses(rest[1:].lstrip(), labels - {label}):
                yield [[label, *first], *others] if rest[0] == "+" else [[label], first, *others]
