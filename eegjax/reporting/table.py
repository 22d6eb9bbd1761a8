"""A table of text that can be written as CSV, Markdown or LaTeX. Names in it are escaped, and never become markup."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

MISSING = "–"
_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}", "\n": " ", "\r": " "},
    **{"±": r"$\pm$", "×": r"$\times$", "µ": r"$\mu$", "−": "$-$", "–": "--"},
}


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    links: Mapping[str, str] = {}  # the link for a row on a page, by the row's first cell
    name: str = ""  # the stem of its files
    caveat: str = ""  # A report says this once, and each file of the table repeats it.
    common: Sequence[str] = ()  # the columns that `compact` may move into the title

    def without_empty_columns(self) -> "Table":
        return self._keeping([any(row[index] != MISSING for row in self.rows) for index in range(len(self.header))])

    def compact(self) -> "Table":
        """Moves each of the `common` columns into the title, if it is the same in every row."""
        columns = dict(zip(self.header, zip(*self.rows)))
        same = [name for name in self.common if len(set(columns.get(name, ()))) == 1]
        title = "; ".join([self.title, *(columns[name][0] for name in same)])
        return self._keeping([name not in same for name in self.header])._replace(title=title)

    def _keeping(self, kept: Sequence[bool]) -> "Table":
        header, *rows = (list(itertools.compress(row, kept)) for row in (self.header, *self.rows))
        return self._replace(header=header, rows=rows)

    @property
    def _remarks(self) -> str:
        return f"{self.note} {self.caveat}".strip()

    def csv(self) -> str:
        from eegjax.files import csv_text  # This import is late because `eegjax --help` imports this file.

        def value(cell: str) -> str | float:
            # As text, a negative number would be escaped like a formula.
            is_negative = cell.startswith("-") and _NUMBER.fullmatch(cell)
            return float(cell) if is_negative else "" if cell == MISSING else cell

        return csv_text([list(map(value, row)) for row in (self.header, *self.rows)])

    def markdown(self) -> str:
        def escaped(text: str) -> str:
            return re.sub(r"([\\`*|<>\[\]&]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", " ".join(text.split()))

        lines = ["| " + " | ".join(map(escaped, row)) + " |" for row in (self.header, *self.rows)]
        lines.insert(1, "|" + "---|" * len(self.header))
        return (
            "\n".join([escaped(self.title), "", *lines, *(["", escaped(self._remarks)] if self._remarks else [])])
            + "\n"
        )

    def latex(self) -> str:
        def escaped(text: str) -> str:
            return "".join(_LATEX.get(character, character) for character in text)

        head, *body = (" & ".join(map(escaped, row)) + r" \\" for row in (self.header, *self.rows))
        lines = [
            r"\begin{table}",
            rf"\caption{{{escaped(f'{self.title}. {self._remarks}'.strip())}}}",
            rf"\begin{{tabular}}{{l{'r' * (len(self.header) - 1)}}}",
            *(r"\hline", head, r"\hline", *body, r"\hline"),
            r"\end{tabular}",
            r"\end{table}",
        ]
        return "\n".join(lines) + "\n"


def number(value: float | None, digits: int = 1) -> str:
    return MISSING if value is None or value != value else f"{value:.{digits}f}"


def mean_sd(mean: float | None, sd: float | None) -> str:
    return number(mean) if MISSING in (number(mean), number(sd)) else f"{number(mean)} ± {number(sd)}"
