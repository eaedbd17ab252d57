"""A table in a text file or a workbook, streamed into numeric and label columns."""

import csv
import math
import re
from collections.abc import Collection, Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from ._errors import counted, listed, quoted
from ._layout import (
    ONE_COLUMN,
    Row,
    find_header,
    find_separator,
    is_comment,
    is_text,
    name_key,
    numeric_columns,
    split_cells,
)
from ._numbers import NumberColumns
from ._source import Source
from ._workbook import read_sheet

_HEAD_ROWS = 100
_BLOCK_CELLS = 200_000
_MOST_CELLS = 500_000_000
_SUMMARY_ROW = re.compile(
    r"((grand|sub) ?)?(totals?|totale|sum|summe|somme|gesamt|mean|average|median)\s*:?",
    re.IGNORECASE,
)


class Labels(NamedTuple):
    """A text column: `codes` (n_rows,) index `names`, which are in order of appearance."""

    codes: np.ndarray
    names: list[str]


class Columns(NamedTuple):
    """The columns asked for, by index, and each row's line in the file (n_rows,)."""

    numbers: dict[int, np.ndarray]
    labels: dict[int, Labels]
    lines: np.ndarray


class Table:
    """Finds the header on opening; `read` then consumes the rows, once."""

    def __init__(
        self, source: Source, known: Collection[str], sheet: str | None, decimal: str | None
    ) -> None:
        self.source = source
        self._decimal = decimal
        self._separator = ","
        if source.workbook is not None:
            rows: Iterator[Row] = iter(read_sheet(source, sheet))
        elif sheet is not None:
            raise source.error(None, "the file is no workbook", "Leave out `sheet=NAME`")
        else:
            rows = self._text_rows()
        # A quoted empty cell is how programs write a missing value in a lone column.
        keep_empty = self._separator == ONE_COLUMN
        self._rows = (
            row for row in rows if "".join(row.cells).strip() or (keep_empty and row.cells)
        )
        head = list(islice(self._rows, _HEAD_ROWS))
        if not head:
            raise source.error(None, "the file is empty", "Export the data again")
        header, start = find_header(head, {name_key(name) for name in known})
        self._head = head[start:]
        if not self._head:
            raise source.error(
                None, "the file has no rows of numbers", "Give a table with a header and data"
            )
        self.header_line = None if header is None else head[header].line
        self._name_columns(None if header is None else head[header].cells)
        skipped = [row for at, row in enumerate(head[:start]) if at != header]
        if skipped:
            source.notes.append(
                f"Skipped {counted(len(skipped), 'line')} above the data, "
                f"from {quoted(' '.join(skipped[0].cells).strip())} on line {skipped[0].line}."
            )

    def _text_rows(self) -> Iterator[Row]:
        head = self.source.peek(_HEAD_ROWS)
        if head and (declared := re.fullmatch(r'"?sep=(.)"?', head[0].rstrip(" "), re.IGNORECASE)):
            self._separator = declared[1]
            self.source.lines = chain([""], islice(self.source.lines, 1, None))
        else:
            self._separator = find_separator(head, self._decimal)
        return self._split_rows()

    def _split_rows(self) -> Iterator[Row]:
        n_lines, exhausted = 0, False

        def lines() -> Iterator[str]:
            nonlocal n_lines, exhausted
            for line in self.source.lines:
                n_lines += 1
                yield "" if line.isspace() else line + "\n"
            exhausted = True

        first_line = 1
        try:
            for cells in split_cells(lines(), self._separator):
                if exhausted:
                    raise csv.Error
                yield Row(first_line, cells)
                first_line = n_lines + 1
        except csv.Error:
            raise self.source.error(
                first_line, "a cell or a quotation never ends", 'Close or remove the stray "'
            ) from None

    def _name_columns(self, header: list[str] | None) -> None:
        if header is None:
            header = [""] * max(len(row.cells) for row in self._head)
            self.source.notes.append(
                f"Found no header: line {self._head[0].line} was read as data."
            )
        elif self.source.workbook is not None:
            header = header + [""] * (max(len(row.cells) for row in self._head) - len(header))
        self.named = [bool(cell.strip()) for cell in header]
        self.names = [" ".join(cell.split()) or str(at) for at, cell in enumerate(header, 1)]
        rows = [row for row in self._head if not is_comment(row.cells[0])]
        self.numeric = [index for index in numeric_columns(rows) if index < len(header)]
        with_text = {i for row in rows for i, cell in enumerate(row.cells) if is_text(cell)}
        self.text = sorted(with_text.intersection(range(len(header))).difference(self.numeric))

    def find(self, name: str) -> int:
        """The column of that name or, failing that, of that number, counting from 1."""
        found = [index for index, own in enumerate(self.names) if own == name]
        found = found or self.matching([name])
        if not found and name.isdecimal() and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        if len(found) == 1:
            return found[0]
        if found:
            cause = f"{len(found)} columns are named {quoted(name)}"
            raise self.source.error(self.header_line, cause, "Rename them, or give a number")
        cause = f"there is no column {quoted(name)}"
        raise self.source.error(self.header_line, cause, f"Choose among {listed(self.names, 20)}")

    def matching(self, names: Collection[str]) -> list[int]:
        keys = {name_key(name) for name in names}
        return [index for index, name in enumerate(self.names) if name_key(name) in keys]

    def find_one_of(self, names: Collection[str], role: str, remedy: str) -> int | None:
        found = self.matching(names)
        if len(found) > 1:
            cause = f"several columns may hold {role}: {listed([self.names[i] for i in found])}"
            raise self.source.error(self.header_line, cause, remedy)
        return found[0] if found else None

    def note_unused(self, used: Collection[int | None]) -> None:
        filled = {*self.numeric, *self.text}
        unused = [
            name
            for index, name in enumerate(self.names)
            if index not in used and (self.named[index] or index in filled)
        ]
        if unused:
            self.source.notes.append(f"Columns not used: {listed(unused)}.")

    def read(self, numbers: Sequence[int], labels: Sequence[int] = ()) -> Columns:
        collector = NumberColumns(self.source, self._separator, self._decimal)
        seen: dict[int, dict[str, int]] = {index: {} for index in labels}
        codes: dict[int, list[np.ndarray]] = {index: [] for index in labels}
        line_parts = []
        for block in self._blocks():
            lines = np.array([row.line for row in block])
            line_parts.append(lines)
            for index in numbers:
                collector.add(index, self.names[index], [row.cells[index] for row in block], lines)
            for index, names in seen.items():
                found = [names.setdefault(row.cells[index].strip(), len(names)) for row in block]
                codes[index].append(np.array(found, dtype=np.int32))
        if not line_parts:
            raise self.source.error(None, "the file holds only comments", "Export the data again")
        if self._separator == ONE_COLUMN and any("," in row.cells[0] for row in self._head):
            self.source.notes.append("Read as one column, whose commas are part of the numbers.")
        text = {index: Labels(np.concatenate(codes[index]), list(seen[index])) for index in labels}
        return Columns(collector.finish(), text, np.concatenate(line_parts))

    def required_labels(self, columns: Columns, index: int) -> Labels:
        """A label column that every row must fill."""
        labels = columns.labels[index]
        if "" in labels.names:
            line = columns.lines[(labels.codes == labels.names.index("")).argmax()]
            cause = f"column {quoted(self.names[index])} is empty here"
            raise self.source.error(line, cause, "Repeat the name on every row")
        by_case: dict[str, str] = {}
        for name in labels.names:
            if (twin := by_case.setdefault(name.casefold(), name)) != name:
                self.source.notes.append(
                    f"{quoted(twin)} and {quoted(name)} differ only in case, and were kept apart."
                )
                break
        return labels

    def refuse_if_too_large(self, shape: tuple[int, ...], content: str, remedy: str) -> None:
        """A long table may be small, and yet spread over a vast array of 8 bytes a cell."""
        if (n_cells := math.prod(shape)) > _MOST_CELLS:
            raise self.source.error(None, f"{content} would take {n_cells * 8e-9:,.0f} GB", remedy)

    def _blocks(self) -> Iterator[list[Row]]:
        width = len(self.names)
        rows = chain(self._head, self._rows)
        comments: list[int] = []
        last: list[Row] = []
        while block := list(islice(rows, max(_HEAD_ROWS, _BLOCK_CELLS // width))):
            comments += [row.line for row in block if is_comment(row.cells[0])]
            block = [row for row in block if not is_comment(row.cells[0])]
            for row in block:
                if len(row.cells) != width:
                    self._fit_to_header(row)
            # Before the numbers are read, so that a label among them gets the better message.
            last = [*last[-5:], *block]
            self._refuse_summary_row(last)
            if block:
                yield block
        if comments:
            self.source.notes.append(
                f"Skipped {counted(len(comments), 'comment line')}, from line {comments[0]}."
            )

    def _fit_to_header(self, row: Row) -> None:
        width = len(self.names)
        # Between spaces, nothing shows which cell a short row lacks.
        if "".join(row.cells[width:]).strip() or self._separator == " ":
            raise self.source.error(
                row.line,
                f"the row has {counted(len(row.cells), 'cell')}, but the table has "
                f"{counted(width, 'column')}",
                "Name every column, quote cells that hold the separator, and write NA for gaps",
            )
        row.cells.extend([""] * (width - len(row.cells)))

    def _refuse_summary_row(self, rows: list[Row]) -> None:
        def label(row: Row) -> str:
            return next(filter(is_text, row.cells), "").strip()

        labels = [label(row) for row in rows[-20:]]
        for row, text in zip(rows[-5:], labels[-5:], strict=True):
            if _SUMMARY_ROW.fullmatch(text) and labels.count(text) == 1:
                raise self.source.error(
                    row.line,
                    f"the row marked {quoted(text)} looks like a summary of the rows above",
                    "Delete it, or change the label if it is an observation",
                )
