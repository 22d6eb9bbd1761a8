"""Reading a plain table with one line of headings, however a spreadsheet or a program has saved it."""

import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from eegjax.data.text import MAX_BYTES, SEPARATORS, read_lines, split_rows
from eegjax.errors import UserError, short_list


def read_table(
    path: Path, *, has_column: str, limit: int = MAX_BYTES
) -> tuple[list[str], Iterator[tuple[int, dict[str, str]]]]:
    """Returns the headings, and the line number and the cells of each row. A heading is in lower case up to any `_`.

    Any title above the line that has the heading `has_column` is skipped.
    """
    lines = read_lines(path, limit)
    first_lines = list(itertools.islice(lines, 20))
    heading = re.compile(rf"(^|[,;\t|])[\s\"]*{has_column}[\s\"]*($|[,;\t|])", re.IGNORECASE)
    above = next((index for index, line in enumerate(first_lines) if heading.search(line)), 0)
    first_lines[:above] = ["\n"] * above
    heading_line = next((line for line in first_lines if line.strip() and not line.startswith("# ")), "")
    separator = max(SEPARATORS, key=heading_line.count)
    rows = split_rows(itertools.chain(first_lines, lines), separator, str(path))
    _, cells = next(rows, (0, []))
    parts = [re.split("[_ ]", cell, maxsplit=1) for cell in cells]
    headings = ["_".join([start.lower(), *rest]) for start, *rest in parts]
    named = list(filter(None, headings))
    if not named:
        raise UserError(f"{path} is empty.")
    if repeated := sorted({heading for heading in named if named.count(heading) > 1}):
        raise UserError(f"{path} has the column {short_list(repeated)} twice.")

    def cells_of(line: int, cells: Sequence[str]) -> dict[str, str]:
        if any(cells[len(headings) :]):
            raise UserError(
                f"{path}, line {line}: there are more cells than headings. Put text with a comma in quotes."
            )
        # A leading apostrophe keeps a spreadsheet from taking text for a formula or a number.
        return {name: cell.removeprefix("'") for name, cell in itertools.zip_longest(headings, cells, fillvalue="")}

    return named, ((line, cells_of(line, cells)) for line, cells in rows)
