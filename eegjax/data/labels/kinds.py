"""Finding the column of a table that says what each row is."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from eegjax.data.labels.headings import Column
from eegjax.data.labels.sheets import Sheet
from eegjax.data.labels.vocabulary import Meaning, Vocabulary, tokens
from eegjax.errors import UserError, short_list

EMPTY = ("", "n/a", "na", "nan", "-")
_YES, _NO = ("1", "1.0", "true", "yes", "y"), ("0", "0.0", "false", "no", "n")
# For each column's heading, what its codes stand for, as a BIDS sidecar gives it.
Levels = Mapping[str, Mapping[str, str]]
Kind = tuple[str, Meaning]


class Kinds(NamedTuple):
    of_rows: list[Kind]
    said: bool  # False for a table that lists seizures alone
    notes: tuple[str, ...] = ()


def kinds_of(sheet: Sheet, vocabulary: Vocabulary, levels: Levels) -> Kinds:
    read = {
        column: [_kind(cell, vocabulary, levels.get(column.heading, {})) for cell in sheet.cells(column)]
        for column in sheet.having("kind", "flag", "seizure type", "remark", "unknown")
    }
    declared = "seizure" in sheet.path.stem.lower() or any(each.of_seizure for each in sheet.having("onset"))
    telling = {column: kinds for column, kinds in read.items() if _holds_kinds(column, kinds, vocabulary, declared)}
    for column, kinds in read.items():
        if column not in telling and (flags := _as_flags(column, kinds, alone=not telling)):
            telling[column] = flags
    if not telling:
        telling = {column: kinds for column, kinds in read.items() if column.role == "kind"}
    if telling:
        rows = zip(sheet.rows, zip(*telling.values()))
        return Kinds([_agreed(sheet, line, dict(zip(telling, kinds))) for (line, _), kinds in rows], said=True)
    # Seizures alone, but for a row whose remark or type denies it.
    denials = [next((kind for kind in row if kind[1] == Meaning.BACKGROUND), None) for row in zip(*read.values())]
    of_rows = [denial or ("", Meaning.SEIZURE) for denial in denials or [None] * len(sheet.rows)]
    return Kinds(of_rows, said=False, notes=() if declared else _unread(sheet, read))


def _kind(cell: str, vocabulary: Vocabulary, levels: Mapping[str, str]) -> Kind:
    if cell.lower() in EMPTY:
        return "", Meaning.OTHER
    meaning = vocabulary.meaning(cell, in_table=True)
    if meaning == Meaning.OTHER and cell in levels:
        return f"{cell} ({levels[cell]})", vocabulary.meaning(levels[cell], in_table=True)
    return cell, meaning


def _holds_kinds(column: Column, kinds: list[Kind], vocabulary: Vocabulary, declared: bool) -> bool:
    """By its content. Where a table says that it lists seizures, a remark that mentions one is no kind."""
    seizures = [text for text, meaning in kinds if meaning.is_seizure]
    if column.role in ("kind", "flag"):
        return bool(seizures) or any(meaning == Meaning.BACKGROUND for _, meaning in kinds)
    if column.role == "seizure type":
        return False
    if declared:
        return any(map(vocabulary.is_telling, seizures))
    by_word = any(vocabulary.meaning(text).is_seizure for text in seizures)
    return by_word or (column.role == "unknown" and any(vocabulary.is_telling(text) for text, _ in kinds))


def _as_flags(column: Column, kinds: list[Kind], *, alone: bool) -> list[Kind] | None:
    """A column of yes and no. Under a heading such as `value`, a 1 is only a code."""
    texts = [text.lower() for text, _ in kinds]
    values = set(texts) - {""}
    if column.role == "flag":
        # Such a column may also number or count the seizures.
        fits = bool(values) and all(value in (*_YES, *_NO) or value.isdigit() for value in values)
    else:
        is_label = tokens(column.heading) in (["label"], ["class"], ["target"], ["y"])
        binary = column.role == "kind" and alone and bool(values) and values <= {*_YES, *_NO}
        fits = binary and (is_label or (bool(values & set(_NO)) and tokens(column.heading) != ["value"]))
    if not fits:
        return None
    return [
        ("0", Meaning.BACKGROUND) if text in _NO else (text, Meaning.SEIZURE if text else Meaning.OTHER)
        for text in texts
    ]


def _agreed(sheet: Sheet, line: int, kinds: Mapping[Column, Kind]) -> Kind:
    yes = [column for column, (_, meaning) in kinds.items() if meaning.is_seizure]
    no = [column for column, (_, meaning) in kinds.items() if meaning == Meaning.BACKGROUND]
    # A remark, such as "spikes before the seizure", does not overrule a column that is there for the kind.
    own = [column for column, (text, _) in kinds.items() if column.role in ("kind", "flag") and text]
    if own and set(yes + no) - set(own):
        return _agreed(sheet, line, {column: kinds[column] for column in own})
    if yes and no:
        raise UserError(
            f"{sheet.path}, line {line}: '{yes[0].heading}' says that this is a seizure, and '{no[0].heading}' that "
            "it is none. Mend the row, or remove one column."
        )
    edges = [column for column in yes if kinds[column][1] != Meaning.SEIZURE]
    filled = [column for column, (text, _) in kinds.items() if text]
    return kinds[(edges or yes or no or filled or list(kinds))[0]]


def _unread(sheet: Sheet, read: Mapping[Column, list[Kind]]) -> tuple[str, ...]:
    notes = []
    for column, kinds in read.items():
        texts = sorted({text for text, _ in kinds if re.search(r"[^\W\d_]", text)})
        if texts and column.role in ("unknown", "remark"):
            notes.append(
                f"{sheet.path.name}: every row is taken as a seizure. "
                f"If '{column.heading}' ({short_list(texts, 4)}) says "
                "which rows are, name those texts with --seizure_labels."
            )
    return tuple(notes)
