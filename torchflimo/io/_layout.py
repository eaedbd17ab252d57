"""What the first lines of a table say about its separator, its header and its columns."""

import csv
import re
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from ._numbers import is_missing, is_number

# In order of precedence: a file with semicolons may well have commas in every number.
_SEPARATORS = ("\t", ";", ",", "|", " ")
ONE_COLUMN = "\x1f"  # A separator that no table holds.
_UNIT = re.compile(r"\(.*\)|\[.*\]")
_VALUE_LIKE = re.compile(r"\d|\binf(inity)?\b|\u221e|^#\S+[!?]$", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]


def name_key(name: str) -> str:
    """Column names match whatever their letter case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_#-]+", "", name.casefold()) or name.strip()


def is_comment(text: str) -> bool:
    return text.startswith(("# ", "##", "```")) or text == "#"


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def split_cells(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def find_separator(lines: list[str], decimal: str | None) -> str:
    """The separator that lays bare a number on the most lines."""
    lines = [line for line in lines if line.strip() and not is_comment(line)]

    def split(line: str, separator: str) -> list[str]:
        try:
            return next(split_cells([line], separator))
        except csv.Error:  # An overlong cell: the wrong separator for a very wide table.
            return [line]

    def score(separator: str) -> int:
        rows = (split(line, separator) for line in lines)
        return sum(len(row) > 1 and any(map(is_number, row)) for row in rows)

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


def find_header(rows: list[Row], known: Collection[str]) -> tuple[int | None, int]:
    """The positions in `rows` of the header, if any, and of the first row of data.

    `known` holds the keys of the column names that the caller would recognise.
    """
    with_numbers = [row for row in rows if any(map(is_number, row.cells))]
    numeric = numeric_columns(with_numbers[len(with_numbers) // 2 :])
    # The first column of a header may be blank, above row labels.
    named = [index for index in numeric if index > 0] or numeric

    def n_known(row: Row) -> int:
        return sum(name_key(cell) in known for cell in row.cells)

    def is_data(row: Row) -> bool:
        cells = row.cells
        filled = numeric and all(i < len(cells) and is_number(cells[i]) for i in numeric)
        return bool(filled and not n_known(row)) or not any(map(is_text, cells))

    def is_header(row: Row) -> bool:
        cells = row.cells
        n_named = sum(i < len(cells) and bool(cells[i].strip()) for i in named)
        return 2 * n_named >= len(named) and (n_known(row) > 0 or not any(map(is_number, cells)))

    candidates: list[int] = []
    first_data = len(rows)
    for at, row in enumerate(rows):
        if not "".join(row.cells).strip():
            continue
        follows = bool(candidates) and rows[candidates[-1]].line + 1 == row.line
        # Right under a header, "<0.5" is a spoilt value and not a second header.
        spoilt = follows and len(numeric) == 1 and _VALUE_LIKE.search(row.cells[0])
        if is_data(row) or (spoilt and not n_known(row) and len(row.cells) == 1):
            first_data = at
            break
        if is_header(row):
            candidates.append(at)

    def is_units(at: int) -> bool:
        filled = [cell.strip() for cell in rows[at].cells if not is_missing(cell)]
        return bool(filled) and all(map(_UNIT.fullmatch, filled))

    def is_remark(at: int) -> bool:
        cells = rows[at].cells
        return is_comment(cells[0]) and not n_known(rows[at])

    candidates = [at for at in candidates if not is_remark(at)]
    if not candidates:
        # Only lines without a number can be a title. Any other is data, and is checked as such.
        starts = (
            at
            for at, row in enumerate(rows[:first_data])
            if any(map(is_number, row.cells)) and not is_comment(row.cells[0])
        )
        return None, next(starts, first_data)
    header = max(candidates, key=lambda at: (n_known(rows[at]), not is_units(at), at))
    return header, header + 1 + (header + 1 < first_data and is_units(header + 1))
