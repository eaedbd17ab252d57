"""Tables of results as CSV, TSV or JSON, written whole or not at all."""

import gzip
import io
import json
import math
import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, Literal

import pandas as pd

from .._archive import write_atomically
from ._errors import DataFileError, PathLike

_BLOCK_ROWS = 20_000
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_OTHER_FORMATS = (".xlsx", ".xls", ".ods", ".parquet", ".npz", ".pt", ".png", ".pdf", ".svg")

Format = Literal["csv", "tsv", "json"]


def write_table(
    table: pd.DataFrame | Mapping[str, Any], path: PathLike = "-", format: Format | None = None
) -> None:
    """Write a table's columns to `path`, or to standard output for "-".

    A file appears only when it is complete. `format` defaults to the one that the name ends in,
    or to CSV, and a further .gz compresses. JSON is a list of rows, with null for NaN and
    infinities. In CSV and TSV, text that a spreadsheet would run as a formula gets a leading '.

    Raises:
        DataFileError: The file cannot be written.
    """
    frame = pd.DataFrame(table, copy=False)
    format = choose_format(path, format)
    if os.fspath(path) == "-":
        _write(frame, sys.stdout, format)
        sys.stdout.flush()
        return
    with replacing(path) as binary, ExitStack() as stack:
        stream: Any = binary
        if os.fspath(path).lower().endswith(".gz"):
            stream = stack.enter_context(gzip.GzipFile("", "wb", 6, binary, mtime=0))
        text = io.TextIOWrapper(stream, "utf-8", "backslashreplace", newline="")
        _write(frame, text, format)
        text.detach()


def choose_format(path: PathLike, format: Format | None) -> Format:
    suffix = Path(os.fspath(path).lower().removesuffix(".gz")).suffix
    if suffix in _OTHER_FORMATS:
        raise DataFileError(
            path, None, f"tables are not written as {suffix}", "End the name in .csv, .tsv or .json"
        )
    return format or ("json" if suffix == ".json" else "tsv" if suffix == ".tsv" else "csv")


@contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """A stream whose content takes the place of `path` once the block has run without error."""
    given = Path(path).expanduser()
    try:
        is_device = given.exists() and not given.is_file()  # or a pipe: it must not be replaced
        with open(given, "wb") if is_device else write_atomically(given) as stream:
            yield stream
    except BrokenPipeError:
        raise
    except OSError as error:
        cause = f"the file cannot be written ({error.strerror or error})"
        raise DataFileError(path, None, cause, "Choose another place for it") from error


def _write(frame: pd.DataFrame, stream: IO[str], format: Format) -> None:
    blocks = (frame.iloc[at : at + _BLOCK_ROWS] for at in range(0, max(len(frame), 1), _BLOCK_ROWS))
    if format == "json":
        lead = "\n"
        stream.write("[")
        for block in blocks:
            for row in block.to_dict("records"):
                record = {str(name): _for_json(value) for name, value in row.items()}
                stream.write(lead + json.dumps(record, allow_nan=False, default=str))
                lead = ",\n"
        stream.write("\n]\n")
        return
    for number, block in enumerate(blocks):
        block = block.copy()
        for at, dtype in enumerate(block.dtypes):
            if not pd.api.types.is_numeric_dtype(dtype):
                block.isetitem(at, block.iloc[:, at].astype(object).map(_as_plain_text))
        block.to_csv(
            stream,
            sep="\t" if format == "tsv" else ",",
            header=[_as_plain_text(str(name)) for name in block.columns] if number == 0 else False,
            index=False,
            lineterminator="\n",
        )


def _for_json(value: Any) -> Any:
    absent = value is pd.NA or (isinstance(value, float) and not math.isfinite(value))
    return None if absent else value


def _as_plain_text(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        value = "'" + value
    # The csv module leaves a bare \r unquoted, and it would start a new row.
    return value.replace("\r\n", "\n").replace("\r", "\n")
