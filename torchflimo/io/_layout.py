"""What the first lines of a table say about its separator and its columns."""

import csv
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ._dates import is_date
from ._numbers import is_missing, is_number

# In order of precedence: a file with semicolons may well have commas in every number.
_SEPARATORS = ("\t", ";", ",", "|", " ")
ONE_COLUMN = "\x1f"  # A separator that no table holds.
_INVISIBLE = re.compile("[\u200b\u2060\u00ad\u200e\u200f]")
_ODD_SPACE = re.compile(r"[^\S\x00-\x7f]")


class Row(NamedTuple):
    line: int
    cells: list[str]


def name_key(name: str) -> str:
    """Column names match whatever their letter case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_#-]+", "", name.casefold()) or name.strip()


def as_name(given: str | int | None) -> str | None:
    """A column or a sheet may be given by a number, which may also be its name."""
    return None if given is None else str(given)


def as_label(cell: str) -> str:
    """Labels that print alike are one label."""
    return (cell if cell.isascii() else _ODD_SPACE.sub(" ", _INVISIBLE.sub("", cell))).strip()


def is_comment(text: str) -> bool:
    return text.startswith(("# ", "##", "```")) or text == "#"


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def split_cells(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def find_separator(lines: list[str], decimal: str | None) -> str:
    """The separator that lays bare a number or a date on the most lines."""
    lines = [line for line in lines if line.strip() and not is_comment(line)]

    def split(line: str, separator: str) -> list[str]:
        try:
            return next(split_cells([line], separator))
        except csv.Error:  # An overlong cell: the wrong separator for a very wide table.
            return [line]

    def score(separator: str) -> int:
        rows = (split(line, separator) for line in lines)
        return sum(len(row) > 1 and any(is_number(c) or is_date(c) for c in row) for row in rows)

    scores = {separator: score(separator) for separator in _SEPARATORS}
    best = max(scores, key=lambda separator: scores[separator])
    lone_numbers = [at for at, line in enumerate(lines) if is_number(line.strip().strip('"'))]
    if scores[best] == 0 and not lone_numbers and lines:  # No numbers: go by the header.
        return next((s for s in _SEPARATORS[:-1] if s in lines[0]), ONE_COLUMN)
    if scores[best] == 0:
        return ONE_COLUMN
    if best in ", " and len(lone_numbers) >= scores[best]:
        # A line such as 1,5 is one number or two. The header, where there is one, tells which.
        above = [line for line in lines[: lone_numbers[0]] if not is_missing(line)]
        above = [line for line in above if not any(map(is_number, split(line, best)))] or above
        if len(split(above[-1], best)) == 1 if above else decimal == best:
            return ONE_COLUMN
    return best


def numeric_columns(rows: list[Row]) -> list[int]:
    """The columns in which numbers are not outnumbered by text."""
    balance: dict[int, int] = {}
    has_number = set()
    for row in rows:
        for index, cell in enumerate(row.cells):
            if is_number(cell):
                has_number.add(index)
                balance[index] = balance.get(index, 0) + 1
            elif not is_missing(cell):
                balance[index] = balance.get(index, 0) - 1
    return sorted(index for index in has_number if balance[index] >= 0)


def add_row_names_column(rows: list[Row], separator: str, unquoted: set[int]) -> bool:
    """Give an empty first cell to a header that lacks one because R wrote row names below it."""
    first = next((at for at, row in enumerate(rows) if any(map(is_number, row.cells))), 0)
    body = rows[first:]
    if not first or is_comment(rows[first - 1].cells[0]):
        return False
    if {len(row.cells) for row in body} != {len(rows[first - 1].cells) + 1}:
        return False
    names = [row.cells[0] for row in body]
    if len(set(names)) < len(names) or not any(row.cells[-1].strip() for row in body):
        return False
    # A comma or a space may stand inside a cell, and make a row too long for another reason.
    numbered = separator != "," and names == [str(n) for n in range(1, len(names) + 1)]
    labelled = separator in "\t;" and all(map(is_text, names)) and len(body[0].cells) > 2
    in_quotes = all(row.line not in unquoted for row in rows[first - 1 :])
    if numbered or labelled or in_quotes:
        rows[first - 1].cells.insert(0, "")
    return numbered or labelled or in_quotes
