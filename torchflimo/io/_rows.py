"""The lines of a text table as rows of cells."""

import csv
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple

from ._layout import Row, find_separator, split_cells
from ._limits import MOST_COLUMNS, MOST_ROWS
from ._source import Source

_TELLING_LINES, _TELLING_LENGTH = 100, 20_000  # as many lines, and characters, show the separator


class TextRows(NamedTuple):
    """`unquoted` holds those of the first lines that do not begin with a quotation mark."""

    rows: Iterator[Row]
    separator: str
    unquoted: set[int]


def read_text_rows(source: Source, decimal: str | None) -> TextRows:
    source.most_lines = MOST_ROWS
    head = source.peek(_TELLING_LINES)
    if head and (declared := re.fullmatch(r'"?sep=(.)"?', head[0].rstrip(" "), re.IGNORECASE)):
        separator = declared[1]
        source.lines = chain([""], islice(source.lines, 1, None))
    else:
        separator = find_separator([line[:_TELLING_LENGTH] for line in head], decimal)
    unquoted = {number for number, line in enumerate(head, 1) if not line.startswith('"')}
    return TextRows(_split(source, separator), separator, unquoted)


def _split(source: Source, separator: str) -> Iterator[Row]:
    n_lines, exhausted = 0, False

    def lines() -> Iterator[str]:
        nonlocal n_lines, exhausted
        for line in source.lines:
            n_lines += 1
            yield "" if line.isspace() else line + "\n"
        exhausted = True

    first_line = 1
    try:
        for cells in split_cells(lines(), separator):
            if exhausted:
                raise csv.Error
            if len(cells) > MOST_COLUMNS:
                cause = f"the row has more columns than the limit of {MOST_COLUMNS:,}"
                raise source.error(first_line, cause, "Put the values in rows")
            yield Row(first_line, cells)
            first_line = n_lines + 1
    except csv.Error:
        raise source.error(
            first_line, "a cell or a quotation never ends", 'Close or remove the stray "'
        ) from None
