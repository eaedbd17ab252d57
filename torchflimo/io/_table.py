"""A table in a text file or a workbook, streamed into numeric and label columns."""

import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from itertools import chain, islice

import numpy as np

from ._columns import Columns, LabelCollector, Labels
from ._comments import uncover_header
from ._dates import is_date
from ._errors import DataFileError, counted, listed, quoted
from ._header import column_names, find_header
from ._layout import (
    ONE_COLUMN,
    Row,
    add_row_names_column,
    as_label,
    is_comment,
    is_text,
    name_key,
    numeric_columns,
)
from ._limits import MOST_CELLS
from ._numbers import NumberColumns, as_number, is_missing
from ._row_judge import Names
from ._rows import read_text_rows
from ._source import Source
from ._workbook import read_sheet

_HEAD_ROWS = 100
_BLOCK_CELLS = 200_000
_FEWEST_ROWS = 8  # of a very wide table: enough for a header of several rows, and data
_SUMMARY_ROW = re.compile(
    r"((grand|sub) ?)?(totals?|totale|sum|summe|somme|gesamt|mean|average|median)\s*:?",
    re.IGNORECASE,
)


def _rows_in_a_block(width: int, most: int) -> int:
    return min(most, max(_FEWEST_ROWS, _BLOCK_CELLS // max(width, 1)))


class Table:
    """Finds the header on opening; `read` then consumes the rows, once."""

    def __init__(
        self,
        source: Source,
        known: Collection[str],
        sheet: str | None,
        decimal: str | None,
        *,
        labels: Collection[str] = (),
        header: bool | None = None,
    ) -> None:
        """`known` are the names that the caller would recognise; `labels` mark a header."""
        self.source = source
        self.decimal = decimal
        self._separator = ","
        if source.workbook is not None:
            rows: Iterator[Row] = iter(read_sheet(source, sheet))
        elif sheet is not None:
            raise source.error(None, "the file is no workbook", "Leave out `sheet=NAME`")
        else:
            rows, self._separator, unquoted = read_text_rows(source, decimal)
        # A quoted empty cell is how programs write a missing value in a lone column.
        keep_empty = self._separator == ONE_COLUMN
        self._rows = (
            row for row in rows if "".join(row.cells).strip() or (keep_empty and row.cells)
        )
        head = self._first_rows()
        names = Names(*({name_key(name) for name in each} for each in (known, labels)))
        if source.workbook is None and (
            line := uncover_header(head, self._separator, names, header)
        ):
            source.notes.append(f"Took the comment on line {line} for the header.")
        if source.workbook is None and add_row_names_column(head, self._separator, unquoted):
            source.notes.append(
                "The header is one cell short: took the first column for row names."
            )
        found = find_header(source, head, names, header)
        self._head = head[found.start :]
        if not self._head:
            raise source.error(
                None, "the file has no rows of numbers", "Give a table with a header and data"
            )
        self.header_line = None if found.main is None else head[found.main].line
        self._tiers = [head[at].cells for at in found.rows if at != found.main]
        self._name_columns(None if found.main is None else column_names(head, found))
        skipped = [row for at, row in enumerate(head[: found.start]) if at != found.main]
        if skipped:
            source.notes.append(
                f"Skipped {counted(len(skipped), 'line')} above the data, "
                f"from {quoted(' '.join(skipped[0].cells).strip())} on line {skipped[0].line}."
            )

    def _first_rows(self) -> list[Row]:
        head: list[Row] = []
        for row in self._rows:
            head.append(row)
            if len(head) >= _rows_in_a_block(len(row.cells), _HEAD_ROWS):
                break
        if not head:
            raise self.source.error(None, "the file is empty", "Export the data again")
        return head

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

    def first_cells(self, index: int) -> list[str]:
        """The column's cells in the first rows, by which its content is judged."""
        rows = (row.cells for row in self._head if not is_comment(row.cells[0]))
        return [as_label(cells[index]) if index < len(cells) else "" for cells in rows]

    def first_numbers(self, index: int) -> np.ndarray:
        """Those cells as numbers, under whichever decimal mark reads them, or else as NaN."""
        return np.array([as_number(cell) for cell in self.first_cells(index)])

    def has_commas_in_one_column(self) -> bool:
        return self._separator == ONE_COLUMN and any("," in row.cells[0] for row in self._head)

    def holds_dates(self, index: int) -> bool:
        cells = [cell for cell in self.first_cells(index) if not is_missing(cell)]
        return bool(cells) and all(map(is_date, cells))

    def find(self, name: str) -> int:
        """The column of that name or, failing that, of that number, counting from 1."""
        found = [index for index, own in enumerate(self.names) if own == name]
        found = [index for index in found if self.named[index]] or found or self.matching([name])
        found = found or [
            index
            for cells in self._tiers
            for index, cell in enumerate(cells[: len(self.names)])
            if name_key(cell) == name_key(name)
        ]
        if not found and name.isdecimal() and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        if len(found) == 1:
            return found[0]
        if found:
            cause = f"{len(found)} columns are named {quoted(name)}"
            if len({self.names[index] for index in found}) == len(found):
                choices = listed([self.names[index] for index in found])
                raise self.source.error(self.header_line, cause, f"Choose among {choices}")
            raise self.source.error(self.header_line, cause, "Rename them, or give a number")
        cause = f"there is no column {quoted(name)}"
        raise self.source.error(self.header_line, cause, f"Choose among {listed(self.names, 20)}")

    def matching(self, names: Collection[str]) -> list[int]:
        keys = {name_key(name) for name in names}
        return [index for index, name in enumerate(self.names) if name_key(name) in keys]

    def the_one(self, found: Sequence[int], role: str, remedy: str) -> int:
        """The one column found. Several are refused."""
        if len(found) > 1:
            raise self.ambiguity(found, role, remedy)
        return found[0]

    def ambiguity(self, found: Sequence[int], role: str, remedy: str) -> DataFileError:
        cause = f"several columns may hold {role}: {listed([self.names[i] for i in found])}"
        return self.source.error(self.header_line, cause, remedy)

    def describe(self, roles: Mapping[str, Sequence[int | None]]) -> str:
        """Which columns served as what, such as "values from 'x'; times from 'year'"."""
        names = {
            role: [self.names[index] for index in indices if index is not None]
            for role, indices in roles.items()
        }
        return "; ".join(
            f"{role} from column{'s' * (len(found) > 1)} {listed(found, 3)}"
            for role, found in names.items()
            if found
        )

    def note_unused(self, used: Collection[int | None]) -> None:
        used, filled = set(used), {*self.numeric, *self.text}
        unused = [
            name if self.named[index] else f"unnamed {name}"
            for index, name in enumerate(self.names)
            if index not in used and (self.named[index] or index in filled)
        ]
        if unused:
            self.source.notes.append(f"Columns not used: {listed(unused)}.")

    def read(
        self,
        numbers: Sequence[int],
        labels: Sequence[int] = (),
        check: Callable[[Columns], object] | None = None,
    ) -> Columns:
        """`check` raises for a wrong row, so that a long file is not first read to its end.

        It sees each block but the last alone, and all rows so far whenever their number doubles.
        """
        collector = NumberColumns(self.source, self._separator, self.decimal)
        texts = {index: LabelCollector() for index in labels}
        line_parts: list[np.ndarray] = []

        def gather(values: dict[int, np.ndarray], blocks: slice) -> Columns:
            found = {index: column.labels(blocks) for index, column in texts.items()}
            return Columns(values, found, np.concatenate(line_parts[blocks]))

        for n_read, block in enumerate(self._blocks()):
            if n_read and check is not None:
                blocks = slice(None) if n_read.bit_count() == 1 else slice(-1, None)
                if values := collector.so_far(blocks):
                    check(gather(values, blocks))
            if n_read == 1:
                self.source.count_lines_ahead()
            lines = np.array([row.line for row in block])
            line_parts.append(lines)
            for index in numbers:
                collector.add(index, self.names[index], [row.cells[index] for row in block], lines)
            for index, column in texts.items():
                column.add([row.cells[index] for row in block])
        if not line_parts:
            raise self.source.error(None, "the file holds only comments", "Export the data again")
        if self.has_commas_in_one_column():
            self.source.notes.append("Read as one column, whose commas are part of the numbers.")
        return gather(collector.finish(), slice(None))

    def refuse_empty_labels(self, columns: Columns, index: int) -> None:
        codes, names = columns.labels[index]
        if empty := [code for code in np.unique(codes).tolist() if not names[code]]:
            line = columns.lines[(codes == empty[0]).argmax()]
            cause = f"column {quoted(self.names[index])} is empty here"
            raise self.source.error(line, cause, "Repeat the name on every row")

    def required_labels(self, columns: Columns, index: int) -> Labels:
        """A label column that every row must fill."""
        self.refuse_empty_labels(columns, index)
        labels = columns.labels[index]
        by_letters: dict[str, str] = {}
        for name in labels.names:
            letters = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
            if (twin := by_letters.setdefault(letters, name)) != name:
                what = "case" if twin.casefold() == name.casefold() else "width or a final dot"
                self.source.notes.append(
                    f"{quoted(twin)} and {quoted(name)} differ only in {what}, and were kept apart."
                )
                break
        return labels

    def refuse_if_too_large(self, shape: tuple[int, ...], content: str, remedy: str) -> None:
        """A long table may be small, and yet spread over a vast array of 8 bytes a cell."""
        if (n_cells := math.prod(shape)) > MOST_CELLS:
            raise self.source.error(None, f"{content} would take {n_cells * 8e-9:,.0f} GB", remedy)

    def _blocks(self) -> Iterator[list[Row]]:
        width = len(self.names)
        rows = chain(self._head, self._rows)
        comments: list[int] = []
        last: list[Row] = []
        while block := list(islice(rows, _rows_in_a_block(width, _BLOCK_CELLS))):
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
