"""Deciding which rows of a label table are seizures.

A table either lists nothing but seizures, or has a column that says what kind of event each row is.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

from eegjax.data.labels.headings import Column
from eegjax.data.labels.sheets import Sheet
from eegjax.data.labels.vocabulary import Meaning, Vocabulary, denies_seizure, is_doubtful, normalize, tokens
from eegjax.errors import UserError, short_list

EMPTY = ("", "n/a", "na", "nan", "-")
_YES = ("1", "1.0", "true", "yes", "y")
_NO = ("0", "0.0", "false", "no", "n")
_KIND_ROLES = ("kind", "description", "flag")

# What the codes in each column stand for, by the column's heading. A BIDS sidecar gives this.
Levels = Mapping[str, Mapping[str, str]]


class Kind(NamedTuple):
    """A cell's text and its meaning."""

    text: str
    meaning: Meaning


class Kinds(NamedTuple):
    """The kind of each row of a table."""

    of_rows: list[Kind]
    has_kind_column: bool  # False for a table that lists only seizures
    notes: tuple[str, ...] = ()


_Columns = Mapping[Column, list[Kind]]


def kinds_of(sheet: Sheet, vocabulary: Vocabulary, levels: Levels) -> Kinds:
    """Finds the columns that say what each row is, and interprets the rows by them."""
    columns = {
        column: [_kind(cell, vocabulary, levels.get(column.heading, {})) for cell in sheet.cells(column)]
        for column in sheet.having(*_KIND_ROLES, "seizure type", "remark", "unknown")
    }
    is_seizure_list = "seizure" in normalize(sheet.path.stem) or any(
        column.of_seizure for column in sheet.having("onset")
    )
    deciding = {
        column: kinds for column, kinds in columns.items() if _holds_kinds(column, kinds, vocabulary, is_seizure_list)
    }
    for column, kinds in columns.items():
        if column not in deciding and (flags := _as_flags(column, kinds, is_only_candidate=not deciding)):
            deciding[column] = flags
    if not deciding:
        # Unknown kinds are passed over and reported. Only in a list of seizures is a description just a remark.
        roles = ("kind",) if is_seizure_list else ("kind", "description")
        deciding = {
            column: kinds
            for column, kinds in columns.items()
            if column.role in roles and any(kind.text for kind in kinds)
        }
    if not deciding:
        return _all_seizures(sheet, columns, is_seizure_list)

    by_row = zip(*deciding.values())
    of_rows = [_combine(sheet, line, dict(zip(deciding, kinds))) for (line, _), kinds in zip(sheet.rows, by_row)]
    has_free_text = not any(column.role in ("kind", "flag") for column in deciding)
    notes = _passed_over_remarks(sheet, of_rows, vocabulary) if has_free_text else ()
    return Kinds(of_rows, has_kind_column=True, notes=notes)


def _kind(cell: str, vocabulary: Vocabulary, levels: Mapping[str, str]) -> Kind:
    if normalize(cell) in EMPTY:
        return Kind("", Meaning.OTHER)
    meaning = vocabulary.meaning(cell, in_table=True)
    if meaning == Meaning.OTHER and cell in levels:
        return Kind(f"{cell} ({levels[cell]})", vocabulary.meaning(levels[cell], in_table=True))
    return Kind(cell, meaning)


def _holds_kinds(column: Column, kinds: list[Kind], vocabulary: Vocabulary, is_seizure_list: bool) -> bool:
    """Returns whether a column's cells tell seizures from other events, and are not merely remarks."""
    seizures = [kind.text for kind in kinds if kind.meaning.is_seizure]
    if column.role == "seizure type":
        return False
    if column.role in ("kind", "flag") or (column.role == "description" and not is_seizure_list):
        return bool(seizures) or any(kind.meaning == Meaning.BACKGROUND for kind in kinds)
    if is_seizure_list:
        # A remark that mentions a seizure must not turn the other rows into something else.
        names = [kind for kind in kinds if vocabulary.is_event_name(kind.text)]
        names_seizure = any(kind.meaning.is_seizure for kind in names)
        names_other_kinds = any(kind.meaning != Meaning.SEIZURE for kind in names)
        is_code_column = column.role == "unknown" and names_seizure
        return is_code_column or any(map(vocabulary.is_named, seizures)) or (names_seizure and names_other_kinds)
    has_seizure_word = any(vocabulary.meaning(text).is_seizure for text in seizures)
    return has_seizure_word or (column.role == "unknown" and any(vocabulary.is_event_name(kind.text) for kind in kinds))


def _as_flags(column: Column, kinds: list[Kind], *, is_only_candidate: bool) -> list[Kind] | None:
    """Interprets a column of yes and no, if it is one. Under a heading such as `value`, a 1 is only a code."""
    texts = [normalize(kind.text) for kind in kinds]
    values = set(texts) - {""}
    if not values:
        return None
    if column.role == "flag":
        # Such a column may also number or count the seizures.
        are_flags = all(value in (*_YES, *_NO) or value.isdigit() for value in values)
    else:
        heading = tokens(column.heading)
        is_label = heading in (["label"], ["class"], ["target"], ["y"])
        has_no = bool(values & set(_NO)) and heading != ["value"]
        are_flags = column.role == "kind" and is_only_candidate and values <= {*_YES, *_NO} and (is_label or has_no)
    if not are_flags:
        return None
    return [
        Kind("0", Meaning.BACKGROUND) if text in _NO else Kind(text, Meaning.SEIZURE if text else Meaning.OTHER)
        for text in texts
    ]


def _combine(sheet: Sheet, line: int | str, kinds: Mapping[Column, Kind]) -> Kind:
    """Returns the kind of one row from all deciding columns. It is an error if they contradict each other."""
    # A remark such as "spikes before the seizure" does not overrule a column that is there to give the kind.
    for roles in (("kind", "flag"), ("description",)):
        if filled := {column: kind for column, kind in kinds.items() if column.role in roles and kind.text}:
            is_decisive = any(kind.meaning != Meaning.OTHER for kind in filled.values())
            others = {column: kind for column, kind in kinds.items() if column.role == "description"}
            kinds = filled if is_decisive else filled | others
            break
    yes = [column for column, kind in kinds.items() if kind.meaning.is_seizure]
    no = [column for column, kind in kinds.items() if kind.meaning == Meaning.BACKGROUND]
    if yes and no:
        raise UserError(
            f"{sheet.path}, line {line}: '{yes[0].heading}' says that this is a seizure, and '{no[0].heading}' that "
            "it is none. Mend the row, or remove one column."
        )
    edges = [column for column in yes if kinds[column].meaning != Meaning.SEIZURE]
    with_text = [column for column, kind in kinds.items() if kind.text]
    return kinds[(edges or yes or no or with_text or list(kinds))[0]]


def _all_seizures(sheet: Sheet, columns: _Columns, is_seizure_list: bool) -> Kinds:
    """Takes every row for a seizure, unless a remark denies that outright."""
    of_rows = []
    notes = []
    for index, (line, _) in enumerate(sheet.rows):
        remarks = {column: kinds[index].text for column, kinds in columns.items() if kinds[index].text}
        denial = next((text for column, text in remarks.items() if _denies(column, text)), None)
        doubt = next((text for text in remarks.values() if is_doubtful(text) and Vocabulary().comes_close(text)), None)
        of_rows.append(Kind(denial, Meaning.BACKGROUND) if denial else Kind("", Meaning.SEIZURE))
        if denial and any(
            cell for column in sheet.having("onset", "time") for cell in sheet.cells(column)[index : index + 1]
        ):
            notes.append(f"{sheet.path.name}, line {line} is not taken for a seizure, because it says '{denial}'.")
        elif doubt and not denial:
            notes.append(f"{sheet.path.name}, line {line} is taken for a seizure, although it says '{doubt}'.")
    if not is_seizure_list:
        notes += _unread_columns(sheet, columns)
    return Kinds(of_rows, has_kind_column=False, notes=tuple(notes))


def _denies(column: Column, text: str) -> bool:
    names_other_event = normalize(text) in ("artifact", "artefact", "bckg", "background", "interictal", "nesz")
    return denies_seizure(text) or (names_other_event and column.role != "remark")


def _passed_over_remarks(sheet: Sheet, kinds: list[Kind], vocabulary: Vocabulary) -> tuple[str, ...]:
    """Names the rows that a column of free text did not call seizures, although it does not call them anything else."""
    rows = [
        f"line {line} ('{kind.text}')"
        for (line, _), kind in zip(sheet.rows, kinds)
        if not kind.meaning.is_seizure and not vocabulary.is_event_name(kind.text) and not denies_seizure(kind.text)
    ]
    if not rows:
        return ()
    return (
        f"{sheet.path.name}: not taken for seizures: {short_list(rows)}. If every row is one, "
        f"name the table seizures{sheet.path.suffix}, or add a column `type`.",
    )


def _unread_columns(sheet: Sheet, columns: _Columns) -> list[str]:
    notes = []
    for column, kinds in columns.items():
        texts = sorted({kind.text for kind in kinds if re.search(r"[^\W\d_]", kind.text)})
        if texts and column.role in ("unknown", "remark"):
            notes.append(
                f"{sheet.path.name}: every row is taken as a seizure. If '{column.heading}' ({short_list(texts, 4)}) "
                "says which rows are, name those texts with --seizure_labels."
            )
    return notes
