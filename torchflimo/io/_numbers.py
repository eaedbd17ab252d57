"""Cells to numbers, with a decimal point or a decimal comma.

Every cell is read both ways until one way fails. If both survive and disagree, as on 1,234,
the file is ambiguous and is refused.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from ._errors import DataFileError, quoted
from ._source import Source

_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "#nv", "<na>", "nan", "-nan", "null", "none", "nd"}
    | {"n.d.", "missing", "-", "--", "\u2013", "\u2014", ".", "?", "\\n"}
)
_GROUPING = {".": ", '\u2019", ",": ". '\u2019"}
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}([{grouping}])[0-9]{{3}}(?:\1[0-9]{{3}})*)"
        rf"(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    )
    for mark, grouping in _GROUPING.items()
}
_PLAIN = re.compile(r"-?[0-9]{1,30}(\.[0-9]*)?")
_MARK_NAMES = {".": "point", ",": "comma"}


class StoredNumber(str):
    """A workbook's cell that holds a number and not text, so that its point is beyond doubt."""

    def without_mark(self) -> str:
        """1.234 as 1234e-3, which is the same under either decimal mark."""
        sign, digits, exponent = Decimal(self).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def is_number(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(cell)) or any(_read(cell, mark) for mark in _PATTERNS)


def as_number(cell: str) -> float:
    return (_read(cell, ".") or _read(cell, ",") or (math.nan, False))[0]


def _read(cell: str, mark: str) -> tuple[float, bool] | None:
    """The cell's value, and whether it has thousands marks. None if it is no finite number."""
    text = cell.strip()
    if not text.isascii():
        # Full-width digits and no-break spaces, but not superscripts: 10² is not 102.
        text = "".join(
            c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text
        )
        text = text.replace("\u2212", "-").replace("\u2013", "-")
    match = _PATTERNS[mark].fullmatch(text.removesuffix("%").rstrip())
    if match is None:
        return None
    digits = (match[0].replace(match[1], "") if match[1] else match[0]).replace(",", ".")
    value = float(digits)
    if text.endswith("%"):
        value = float(Decimal(repr(value)) / 100)  # 0.53 / 100 is not the number nearest 0.0053
    return (value, bool(match[1])) if math.isfinite(value) else None


class _Cell(NamedTuple):
    line: int
    column: str
    text: str


class _Reading:
    """The cells so far under one decimal mark."""

    def __init__(self, mark: str) -> None:
        self.mark = mark
        self.parts: dict[int, list[np.ndarray]] = {}
        self.first_grouped: _Cell | None = None
        self.failure: _Cell | None = None
        self.n_read = 0

    def convert(self, cells: Sequence[str], joined: str, at: Callable[[int], _Cell]) -> np.ndarray:
        other_mark = "," if self.mark == "." else "."
        if other_mark not in joined and "_" not in joined:  # Python would read 1_2 as 12.
            with suppress(ValueError):
                plain = [cell.replace(",", ".") for cell in cells] if "," in joined else cells
                values = np.array(plain, dtype=np.float64)
                if not np.isinf(values).any():
                    self.n_read += len(cells)
                    return values
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if number := _read(cell, self.mark):
                values[row] = number[0]
                self.n_read += 1
                if number[1] and self.first_grouped is None:
                    self.first_grouped = at(row)
            elif not is_missing(cell):
                self.failure = at(row)
                break
        return values


class NumberColumns:
    """Collects numeric columns block by block, and settles their decimal mark at the end."""

    def __init__(self, source: Source, separator: str, decimal: str | None) -> None:
        if decimal not in (None, ".", ","):
            raise source.error(
                None, f"{decimal!r} is no decimal mark", "Give `decimal=.` or `decimal=,`"
            )
        self._source = source
        self._separator = separator
        self._readings = [_Reading(mark) for mark in decimal or ".,"]
        self._has_comma = False
        self._has_bare_integer = False
        self._in_percent: dict[int, bool] = {}

    def add(self, index: int, name: str, cells: Sequence[str], lines: np.ndarray) -> None:
        if self._source.workbook is not None:
            cells = [c.without_mark() if isinstance(c, StoredNumber) else c for c in cells]
        joined = "".join(cells)
        self._check_percent(index, name, cells, "%" in joined, lines)
        unmarked = "." not in joined and "," not in joined
        self._has_comma |= "," in joined
        alive = [reading for reading in self._readings if reading.failure is None]
        if len(alive) == 2 and "." in joined and not self._has_bare_integer:
            self._has_bare_integer = any(cell.strip().isdigit() for cell in cells)
        values = None
        for reading in alive:
            if values is None or not unmarked or alive[0].failure:
                values = reading.convert(
                    cells, joined, lambda row: _Cell(lines[row], name, cells[row].strip())
                )
            else:
                reading.n_read += len(cells)
            reading.parts.setdefault(index, []).append(values)
        if all(reading.failure for reading in self._readings):
            raise self._not_a_number()

    def so_far(self, blocks: slice) -> dict[int, np.ndarray]:
        """The values in those blocks, or an empty dictionary while the mark leaves them open."""
        first, *others = (
            {index: np.concatenate(parts[blocks]) for index, parts in reading.parts.items()}
            for reading in self._readings
            if reading.failure is None
        )
        agree = (np.array_equal(first[i], each[i], equal_nan=True) for each in others for i in each)
        return first if all(agree) else {}

    def finish(self) -> dict[int, np.ndarray]:
        """Each column's values (n_rows,) by its index, NaN where missing."""
        chosen, *others = [reading for reading in self._readings if reading.failure is None]
        if others:
            self._refuse_if_ambiguous(chosen, others[0])
        if cell := chosen.first_grouped:
            self._source.notes.append(
                f"Read thousands marks, first in {quoted(cell.text)} on line {cell.line}."
            )
        return {index: np.concatenate(parts) for index, parts in chosen.parts.items()}

    def _check_percent(
        self, index: int, name: str, cells: Sequence[str], has_sign: bool, lines: np.ndarray
    ) -> None:
        """Beside 3%, a bare 5 may be 5% or 500%. Only zero is the same either way."""
        if not has_sign and self._in_percent.get(index) is False:
            return
        for line, cell in zip(lines, cells, strict=True):
            if not is_number(cell) or not cell.strip(" +-0.,%"):
                continue
            if index not in self._in_percent and "%" in cell:
                self._source.notes.append(
                    f"Read the percentages in column {quoted(name)} as fractions: 1% is 0.01."
                )
            if self._in_percent.setdefault(index, "%" in cell) != ("%" in cell):
                cause = f"column {quoted(name)} mixes percentages with plain numbers"
                raise self._source.error(line, cause, "Write % after all of them, or after none")
            if not has_sign:
                return

    def _refuse_if_ambiguous(self, point: _Reading, comma: _Reading) -> None:
        for index, parts in point.parts.items():
            pairs = zip(parts, comma.parts[index], strict=True)
            if not all(np.array_equal(a, b, equal_nan=True) for a, b in pairs):
                break
        else:
            return
        cell = point.first_grouped if self._has_comma else comma.first_grouped
        cell = cell or comma.first_grouped
        assert cell is not None
        # 1.234 is doubted only where the file hints at a locale that groups with points. So does
        # a workbook that keeps it as text.
        hinted = self._separator == ";" or (self._separator != "," and self._has_bare_integer)
        if self._has_comma or hinted or self._source.workbook is not None:
            raise self._source.error(
                cell.line,
                f"the mark in {quoted(cell.text)} (column {quoted(cell.column)}) may be a decimal "
                "or a thousands mark",
                "Name the decimal mark with `decimal=.` or `decimal=,`",
            )

    def _not_a_number(self) -> DataFileError:
        # The reading that came furthest is the one that the file's author meant.
        reading = max(self._readings, key=lambda reading: reading.n_read)
        cell = reading.failure
        assert cell is not None
        where = f"{quoted(cell.text)} in column {quoted(cell.column)}"
        if is_number(cell.text):
            cause = f"{where} is no number when the decimal mark is a {_MARK_NAMES[reading.mark]}"
            return self._source.error(cell.line, cause, "Use one decimal mark throughout")
        return self._source.error(
            cell.line,
            f"{where} is not a finite number",
            "Correct it, write NA if the value is missing, or delete the line if it holds no data",
        )
