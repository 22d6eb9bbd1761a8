"""Reading a plain table with one line of headings, however a spreadsheet or a program has saved it."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

from eegjax.data.text import MAX_BYTES, SEPARATORS, read_lines, split_rows
from eegjax.errors import UserError, short_list


def read_table(path: Path, limit: int = MAX_BYTES) -> tuple[list[str], Iterator[tuple[int, dict[str, str]]]]:
    """Returns the headings, and the line number and the cells of each row. A heading is in lower case up to any `_`."""
    lines = read_lines(path, limit)
    first_lines = list(itertools.islice(lines, 20))
    is_hint = bool(first_lines) and first_lines[0].strip().lower().startswith("sep=")  # Excel may write this line.
    first_lines[:is_hint] = ["\n"] * is_hint
    heading_line = next((line for line in first_lines if line.strip() and not line.startswith("# ")), "")
    separator = max(SEPARATORS, key=heading_line.count)
    rows = split_rows(itertools.chain(first_lines, lines), separator, str(path))
    _, cells = next(rows, (0, []))
    headings = [start.lower() + mark + rest for start, mark, rest in (cell.partition("_") for cell in cells)]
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
