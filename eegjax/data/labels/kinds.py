"""Deciding which rows of a label table are seizures.

A table either lists nothing but seizures, or has a column that says what kind of event each row is.
"""

from collections.abc import Mapping
from typing import NamedTuple

from eegjax.data.labels.headings import Column
from eegjax.data.labels.sheets import Sheet
from eegjax.data.labels.szcore import UNREVIEWED
from eegjax.data.labels.vocabulary import (
    Meaning,
    Vocabulary,
    denies_seizure,
    doubts_seizure,
    names_other_event,
    normalize,
    tokens,
)
from eegjax.data.labels.words import STRUCK_OUT
from eegjax.errors import short_list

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
    doubt: str = ""  # what there is to decide, if the meaning is doubtful for a reason beyond the text

    def doubted(self, why: str) -> "Kind":
        return Kind(self.text, Meaning.DOUBTFUL, why)


class Kinds(NamedTuple):
    """The kind of each row of a table."""

    of_rows: list[Kind]
    has_kind_column: bool  # False for a table that lists only seizures
    notes: tuple[str, ...] = ()


_Columns = Mapping[Column, list[Kind]]


def kinds_of(sheet: Sheet, vocabulary: Vocabulary, levels: Levels, *, is_bids: bool) -> Kinds:
    """Finds the columns that say what each row is, and interprets the rows by them.

    `is_bids` says that the table is a BIDS events file, which may list events of any kind without saying so.
    """
    columns = {
        column: _column_kinds(sheet.cells(column), vocabulary, levels.get(column.heading, {}))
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
    notes: list[str] = []
    if deciding:
        of_rows = [_combine(dict(zip(deciding, kinds))) for kinds in zip(*deciding.values())]
        of_rows = _with_unknown_kinds_doubted(of_rows, vocabulary, is_seizure_list)
    elif is_bids and not is_seizure_list and not sheet.having("seizure type"):
        of_rows = [Kind("", Meaning.DOUBTFUL, "nothing in its BIDS events file says what kind of event it is.")] * len(
            sheet.rows
        )
    else:
        of_rows, notes = _all_seizures(sheet, columns, is_seizure_list)
    for column, kinds in columns.items():
        for index, remark in enumerate(kinds):
            if (
                column.role not in ("kind", "flag")
                and of_rows[index].meaning.is_seizure
                and _objects(remark.text, vocabulary)
            ):
                of_rows[index] = of_rows[index].doubted(f"its column '{column.heading}' says '{remark.text}'.")
    for column in sheet.having("verdict"):
        for index, cell in enumerate(sheet.cells(column)):
            if of_rows[index].meaning.is_seizure and normalize(cell) in (*_NO, "?"):
                of_rows[index] = of_rows[index].doubted(f"its column '{column.heading}' says '{cell}'.")
    return Kinds(of_rows, has_kind_column=bool(deciding), notes=tuple(notes))


def _with_unknown_kinds_doubted(kinds: list[Kind], vocabulary: Vocabulary, is_seizure_list: bool) -> list[Kind]:
    """Doubts the rows of an unknown kind, unless the table calls its seizures just that, so that the rest are none."""
    seizures = {kind.text for kind in kinds if kind.meaning.is_seizure}
    by_other_words = [text for text in seizures if not _names_seizure_plainly(text, vocabulary)]
    if is_seizure_list or by_other_words:
        why = "it stands among seizures, and may be a type of one that eegjax does not know."
    elif seizures or vocabulary.named or vocabulary.seizure_free:
        return kinds
    else:
        why = "nothing in its table names a seizure. If this text does, --seizure_labels says so."
    # In a list of seizures, "eyes deviated" may describe one.
    is_known = vocabulary.is_event_name if is_seizure_list else names_other_event
    return [kind.doubted(why) if kind.meaning == Meaning.OTHER and not is_known(kind.text) else kind for kind in kinds]


def _names_seizure_plainly(text: str, vocabulary: Vocabulary) -> bool:
    is_flag = text in _YES or text.isdigit()
    return is_flag or (vocabulary.meaning(text).is_seizure and not vocabulary.is_free_text(text))


def _column_kinds(cells: list[str], vocabulary: Vocabulary, levels: Mapping[str, str]) -> list[Kind]:
    kinds = {cell: _kind(cell, vocabulary, levels) for cell in set(cells)}
    return [kinds[cell] for cell in cells]


def _kind(cell: str, vocabulary: Vocabulary, levels: Mapping[str, str]) -> Kind:
    if normalize(cell) in EMPTY:
        return Kind("", Meaning.OTHER)
    if normalize(cell) == UNREVIEWED:
        return Kind(
            cell, Meaning.DOUBTFUL, "this stretch was not reviewed. Finish the review, or say no if it has no seizure."
        )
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
        return bool(seizures) or any(kind.meaning == Meaning.BACKGROUND or kind.doubt for kind in kinds)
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


def _combine(kinds: Mapping[Column, Kind]) -> Kind:
    """Returns the kind of one row from all deciding columns. It is doubtful if they contradict each other."""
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
        why = f"'{yes[0].heading}' says that this is a seizure, and '{no[0].heading}' that it is none."
        return kinds[yes[0]].doubted(why)
    doubtful = [column for column, kind in kinds.items() if kind.meaning == Meaning.DOUBTFUL]
    edges = [column for column in yes if kinds[column].meaning != Meaning.SEIZURE]
    with_text = [column for column, kind in kinds.items() if kind.text]
    return kinds[(doubtful or edges or yes or no or with_text or list(kinds))[0]]


def _all_seizures(sheet: Sheet, columns: _Columns, is_seizure_list: bool) -> tuple[list[Kind], list[str]]:
    """Takes every row for a seizure, unless a remark denies or doubts that. Also returns notes for the user."""
    of_rows = []
    notes = []
    for index, (line, cells) in enumerate(sheet.rows):
        remarks = {column: kinds[index].text for column, kinds in columns.items() if kinds[index].text}
        if denial := next((text for column, text in remarks.items() if _denies(column, text)), None):
            of_rows.append(Kind(denial, Meaning.BACKGROUND))
            if any(cells[column.position] for column in sheet.having("onset", "time")):
                notes.append(f"{sheet.path.name}, line {line} is not taken for a seizure, because it says '{denial}'.")
        elif doubt := next((text for text in remarks.values() if doubts_seizure(text)), None):
            of_rows.append(Kind(doubt, Meaning.DOUBTFUL))
        else:
            of_rows.append(Kind("", Meaning.SEIZURE))
    for column, kinds in columns.items():
        texts = sorted({kind.text for kind in kinds if tokens(kind.text)})
        if texts and column.role in ("unknown", "remark") and not is_seizure_list:
            notes.append(
                f"{sheet.path.name}: every row is taken as a seizure. If '{column.heading}' ({short_list(texts, 4)}) "
                "says which rows are, name those texts with --seizure_labels."
            )
    return of_rows, notes


def _objects(remark: str, vocabulary: Vocabulary) -> bool:
    """Returns whether a remark denies, doubts or strikes out a row that is otherwise taken for a seizure."""
    if vocabulary.is_named(remark):
        return False
    return denies_seizure(remark) or doubts_seizure(remark) or normalize(remark) in STRUCK_OUT


def _denies(column: Column, text: str) -> bool:
    is_other_event = normalize(text) in ("artifact", "artefact", "bckg", "background", "interictal", "nesz")
    return denies_seizure(text) or (is_other_event and column.role != "remark")
