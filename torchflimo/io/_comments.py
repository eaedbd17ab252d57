"""A header that is written as a comment, as by NumPy's savetxt and in NOAA's text files."""

import re
from collections import Counter

from ._layout import Row, is_comment, name_key
from ._numbers import is_number
from ._row_judge import Names, is_units


def uncover_header(
    rows: list[Row], separator: str, names: Names, stated: bool | None
) -> int | None:
    """Make the last comment above the data a row of names, if it is one, and return its line.

    It needs a word for each column. Prose may have that too, so one word must be a known name,
    unless the caller has `stated` that there is a header.
    """
    start = next((at for at, row in enumerate(rows) if not is_comment(row.cells[0])), 0)
    body = [row.cells for row in rows[start:] if not is_comment(row.cells[0])]
    if not start:
        return None
    width = Counter(map(len, body)).most_common(1)[0][0]
    if _heads_the_row_numbers(rows[start - 1].cells, body):
        return None
    comments = [(at, _words(rows[at].cells, separator, width)) for at in range(start)]
    if separator == " ":  # the words of a sentence are no cells
        rows[:start] = [Row(row.line, [" ".join(row.cells)]) for row in rows[:start]]
    worded = [
        (at, words)
        for at, words in comments
        if re.search(r"[^\W_]", "".join(words)) and not is_units(words)
    ]
    if not worded or stated is False or not any(map(is_number, body[0])):
        return None
    at, words = worded[-1]
    is_known = any(name_key(word) in names.known for word in words)
    if len(words) != width or all(map(is_number, words)) or not (is_known or stated):
        return None
    rows[at] = Row(rows[at].line, words)
    return rows[at].line


def _words(cells: list[str], separator: str, width: int) -> list[str]:
    """Without the mark. savetxt writes its header as given, with spaces or commas between names."""
    cells = [cells[0].lstrip("# "), *cells[1:]]
    if width > 1 and (separator == " " or len(cells) == 1):
        return " ".join(cells).replace(",", " ").split()
    return cells if cells[0] or len(cells) == width else cells[1:]


def _heads_the_row_numbers(cells: list[str], body: list[list[str]]) -> bool:
    """Whether # is the name of the first column."""
    numbers = [row[0].strip() for row in body]
    if cells[0] != "#" or len(cells) != len(body[0]) or numbers[0] not in ("0", "1"):
        return False
    return numbers == [str(int(numbers[0]) + at) for at in range(len(body))]
