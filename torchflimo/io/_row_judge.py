"""Whether one of a table's first rows holds names, units or data.

A row is judged against the rows below it. One that has values where they have values is data,
whatever its labels say, unless those values are years or the numbers of the columns.
"""

import re
from collections.abc import Collection
from itertools import pairwise
from typing import NamedTuple

from ._dates import YEARS, is_date
from ._errors import quoted
from ._layout import Row, is_text, name_key, numeric_columns
from ._numbers import as_number, is_missing, is_number
from ._source import Source

_UNIT = re.compile(
    r"\(.*\)|\[.*\]|%|\u2030|\u00b0\w?|deg\w*|[kcm\u00b5\u03bcun]?(g|m|l|s|mol|pa|w|v|hz)[23\u00b2\u00b3]?"
    r"|ha|ppm|ppb|min|hours|days|years|counts|individuals|usd|eur|\w{1,6}(/\w{1,6})+|y{4}[-/md]*",
    re.IGNORECASE,
)
_VALUE_LIKE = re.compile(r"\d|\binf(inity)?\b|\u221e|^#\S+[!?]$", re.IGNORECASE)
# Counts do not rise by equal steps by chance for so long a run. A shorter one is in doubt.
_SURE_RUN, _DOUBTFUL_RUN = 6, 4
_LONGEST_STEP = 25  # years between the columns of a header, on average
_MANY_FRACTIONS = 10  # under which a lone 0 is more likely pandas' name of the column


class Names(NamedTuple):
    """Keys of column names: all that the caller would recognise, and those that label rows."""

    known: Collection[str]
    labels: Collection[str]


class RowJudge:
    """Knows what the later rows hold in each column."""

    def __init__(self, rows: list[Row], names: Names) -> None:
        self.rows, self._names = rows, names
        with_numbers = [row for row in rows if any(map(is_number, row.cells))]
        later = with_numbers[len(with_numbers) // 2 :]
        self._numeric = numeric_columns(later)
        # The first column of a header may be blank, above row labels.
        self._named = [index for index in self._numeric if index > 0] or self._numeric
        self._dated = [i for row in later[-1:] for i, cell in enumerate(row.cells) if is_date(cell)]
        self._typed = self._dated + self._numeric
        self._percent = {i for row in later for i, cell in enumerate(row.cells) if "%" in cell}

    def n_known(self, row: Row) -> int:
        return sum(name_key(cell) in self._names.known for cell in row.cells)

    def has_values(self, row: Row) -> bool:
        return any(self._is_value(row, index) for index in range(len(row.cells)))

    def is_data(self, row: Row, under_header: bool) -> bool:
        """For a row with values. Otherwise it is a title, such as "Latitude, 52"."""
        if under_header and all(_cell(row, index) for index in self._numeric):
            return True
        if self._dated and all(is_date(_cell(row, index)) for index in self._dated):
            return True
        complete = self._numeric and all(self._is_value(row, index) for index in self._numeric)
        return bool(complete) or not any(map(is_text, row.cells))

    def lacks_its_values(self, at: int, above: list[Row]) -> bool:
        """Whether a row without values is data all the same, with missing or spoilt ones."""
        row = self.rows[at]
        if all(map(is_missing, row.cells)):
            return True
        if not above:
            return self._has_only_gaps(row) and self._label_recurs(at)
        if len(row.cells) == 1 == len(self._numeric):  # Under a header, "<0.5" is no second one.
            follows = above[-1].line + 1 == row.line and not is_units(row.cells)
            return follows and bool(_VALUE_LIKE.search(row.cells[0])) and not self.n_known(row)
        if not any(map(self.names_all, above)) or self._names_the_index(row):
            return False
        repeats_header = any(row.cells == other.cells for other in above)
        return self._has_only_gaps(row) or (self._label_recurs(at) and not repeats_header)

    def names_most(self, row: Row) -> bool:
        return 2 * sum(bool(_cell(row, index)) for index in self._named) >= len(self._named)

    def spans(self, row: Row) -> bool:
        return len(row.cells) > max(self._named, default=0)

    def names_all(self, row: Row) -> bool:
        """Whether the row gives each column of numbers a name of its own."""
        names = {_cell(row, index) for index in self._named} - {""}
        return len(names) == len(self._named) and (len(row.cells) > 1 or self._named == [0])

    def continues_header(self, main: int, at: int, is_candidate: bool) -> bool:
        row = self.rows[at]
        if self.has_values(row) or self._label_recurs(at):
            return False
        if is_units(row.cells) or self._names_the_index(row):
            return True
        if {"-"} <= {cell.strip() for cell in row.cells} <= {"-", ""}:
            # Dashes for units. Were they missing values, the row would have a label or a time.
            return len(row.cells) > 1 and (
                self.n_known(self.rows[main]) > 0 or len(row.cells) > len(self._numeric)
            )
        over_all = len(self._typed) > 1 and all(is_text(_cell(row, i)) for i in self._typed)
        return is_candidate and over_all

    def has_names(self, source: Source, at: int, above: list[Row], stated: bool | None) -> bool:
        """Whether a row with values is a header, which no row above it is."""
        row = self.rows[at]
        if not self.names_most(row):
            return False
        if at + 1 == len(self.rows):  # A lone row is data, unless it is plainly a row of years.
            years = list(filter(_is_year, row.cells))
            return len(years) >= _SURE_RUN and _rises(years, evenly=True)
        if stated:
            return not above
        if any(self._is_value(row, index) for index in self._dated) or self._label_recurs(at):
            return False
        values = [cell.strip() for i, cell in enumerate(row.cells) if self._is_value(row, i)]
        keys = [name_key(cell) for cell in row.cells]
        over_numbers = any(is_text(_cell(row, index)) for index in self._numeric)
        if any(key in self._names.labels for key in keys) or (over_numbers and self.n_known(row)):
            return True
        verdict = True if all(map(is_date, values)) else self._numbers_are_names(at, values)
        if not verdict and self.n_known(row):  # "year,5,10" is a header, and "T,20.3" may be
            verdict = _rises(values, evenly="t" in keys) or None
        if verdict is None:
            raise source.error(
                row.line,
                f"{quoted(' '.join(row.cells).strip())} may be the header or a row of data",
                "Say which with `header=True` or `header=False`",
            )
        return verdict

    def _numbers_are_names(self, at: int, values: list[str]) -> bool | None:
        """None where both readings are plausible."""
        numbers = list(map(as_number, values))
        if not all(number.is_integer() for number in numbers):
            return False
        steps = {later - earlier for earlier, later in pairwise(numbers)}
        later_rows = [row for row in self.rows[at + 1 :] if self.has_values(row)]
        below = [_cell(row, i) for row in later_rows for i in self._named if self._is_value(row, i)]
        fractional = 2 * sum(bool(re.search("[.,]", cell)) for cell in below) > len(below)
        if len(set(values)) == len(values) > 1 and all(map(_is_year, values)):
            alike = 2 * sum(map(_is_year, below)) >= len(below)
            years = [int(value[:4]) for value in values]
            close = max(years) - min(years) <= _LONGEST_STEP * (len(years) - 1)
            ordered = min(steps) > 0 or max(steps) < 0
            if not alike and close and (ordered or len(numbers) >= _SURE_RUN):
                return True if len(numbers) > 2 or steps == {1} else None
            if steps == {1} and len(numbers) < _SURE_RUN:
                return None
        if len(steps) > 1 or min(steps, default=1) <= 0:
            return False
        if any(_rises([_cell(row, i) for i in self._named], evenly=True) for row in later_rows[:1]):
            return False
        from_zero = numbers[0] == 0 and steps <= {1}
        index = [_cell(row, 0) for row in later_rows]
        if from_zero and not _cell(self.rows[at], 0) and "" not in index:
            return True  # as pandas writes a frame and its index
        if len(numbers) >= _SURE_RUN or (from_zero and fractional and len(numbers) > 1):
            return True
        lone_zero = from_zero and fractional and len(below) >= _MANY_FRACTIONS
        long_run = len(numbers) >= _DOUBTFUL_RUN - (from_zero or fractional)
        # 1, 2, 3 would be a strange row among fractions, or among large numbers.
        unlike = fractional or 2 * sum(as_number(cell) > 10 * numbers[-1] for cell in below) > len(
            below
        )
        numbered = numbers[0] <= 1 and steps == {1} and unlike
        return None if lone_zero or long_run or numbered else False

    def _has_only_gaps(self, row: Row) -> bool:
        return self.names_most(row) and all(is_missing(_cell(row, i)) for i in self._numeric)

    def _names_the_index(self, row: Row) -> bool:
        index = lone_name(row.cells)
        return index in self._dated or (index == 0 and 0 in self._numeric)

    def _is_value(self, row: Row, index: int) -> bool:
        """5% and 95% may well name columns, unless these hold percentages."""
        cell = _cell(row, index)
        return is_date(cell) or (is_number(cell) and ("%" not in cell or index in self._percent))

    def _label_recurs(self, at: int) -> bool:
        row = self.rows[at]
        labels = [i for i, cell in enumerate(row.cells) if is_text(cell) and not is_date(cell)]
        return any(
            _cell(later, index) == _cell(row, index)
            for later in self.rows[at + 1 :]
            if any(map(is_number, later.cells))
            for index in labels
        )


def _cell(row: Row, index: int) -> str:
    return row.cells[index].strip() if index < len(row.cells) else ""


def _is_year(cell: str) -> bool:
    """2021, or a date such as 202103 or 20210301."""
    match = re.fullmatch(r"([0-9]{4})((0[1-9]|1[0-2])([0-3][0-9])?)?(\.0)?", cell)
    return bool(match and int(match[1]) in YEARS)


def _rises(cells: list[str], evenly: bool = False) -> bool:
    try:
        steps = {later - earlier for earlier, later in pairwise(map(float, cells))}
    except ValueError:
        return False
    return (
        bool(steps)
        and min(steps) > 0
        and (len(steps) == 1 or not evenly)
        and len(cells) > 1 + evenly
    )


def is_units(cells: list[str]) -> bool:
    filled = [cell.strip() for cell in cells if not is_missing(cell)]
    return bool(filled) and all(map(_UNIT.fullmatch, filled))


def lone_name(cells: list[str]) -> int:
    """The column of the row's only text, or -1. pandas gives its index's name a row of its own."""
    filled = [index for index, cell in enumerate(cells) if cell.strip()]
    return filled[0] if len(filled) == 1 < len(cells) and is_text(cells[filled[0]]) else -1
