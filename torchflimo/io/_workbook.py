"""One sheet of an .xlsx workbook as rows of text."""

import datetime
import io
import math
import unicodedata
import warnings
from itertools import chain
from typing import Any

from ._errors import listed, quoted
from ._layout import Row, name_key
from ._numbers import StoredNumber, is_number
from ._source import Source


def read_sheet(source: Source, sheet: str | None) -> list[Row]:
    sheets = _load(source, data_only=True)
    if sheet is not None:
        names = [name for name in sheets if name == sheet]
        names = names or [name for name in sheets if name_key(name) == name_key(sheet)]
        if not names and sheet.isdecimal() and int(sheet) >= 1:
            names = list(sheets)[int(sheet) - 1 : int(sheet)]
        if len(names) != 1:
            cause = f"the workbook has no sheet {quoted(sheet)}"
            raise source.error(None, cause, f"Choose among {listed(list(sheets))}")
    else:
        filled = [name for name, rows in sheets.items() if any(map(any, rows))]
        names = [name for name in filled if any(map(is_number, chain(*sheets[name])))]
        if len(names) == 1 < len(filled):
            source.notes.append(f"Read sheet {quoted(names[0])}, the only one with numbers.")
        names = names or filled[:1]
        if len(names) > 1:
            cause = f"several sheets hold data: {listed(names)}"
            raise source.error(None, cause, "Choose one with `sheet=NAME`")
    rows = sheets[names[0]] if names else []
    if any("" in row for row in rows):
        _refuse_uncomputed_formulas(source, names[0], rows)
    return [Row(line, cells if any(cells) else []) for line, cells in enumerate(rows, 1)]


def _refuse_uncomputed_formulas(source: Source, sheet: str, rows: list[list[str]]) -> None:
    """Workbooks written by scripts store formulas without values, which would pass as missing."""
    formulas = _load(source, data_only=False)[sheet]
    found = [
        (line, formula, value)
        for line, (row, formula_row) in enumerate(zip(rows, formulas, strict=False), 1)
        for value, formula in zip(row, formula_row, strict=False)
        if formula.startswith("=")
    ]
    # A spreadsheet program computes all formulas or none, and some may rightly give "".
    if found and not any(value for _, _, value in found):
        line, formula, _ = found[0]
        raise source.error(
            line,
            f"the formula {quoted(formula)} has no stored value",
            "Open the workbook in a spreadsheet program and save it again",
        )


def _load(source: Source, data_only: bool) -> dict[str, list[list[str]]]:
    try:
        import openpyxl
    except ImportError:
        raise source.error(
            None, "reading a workbook needs openpyxl", "Run: pip install 'torchflimo[xlsx]'"
        ) from None
    assert source.workbook is not None
    source.workbook.seek(0)
    sheets = {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which we do not read.
            content = io.BytesIO(source.workbook.read())
            book = openpyxl.load_workbook(content, read_only=True, data_only=data_only)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some writers declare fewer rows than they store.
                sheets[sheet.title] = [list(map(_as_text, row)) for row in sheet.values]
            book.close()
    except Exception as error:  # openpyxl passes on whatever zipfile or its XML parser raise.
        raise source.error(
            None,
            "the file is a zip archive, but no intact .xlsx workbook",
            "Unpack it, or save it again as .xlsx or CSV",
        ) from error
    return sheets


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, float) and math.isfinite(value):
        return StoredNumber(value)
    return "" if value is None else unicodedata.normalize("NFC", str(value))
