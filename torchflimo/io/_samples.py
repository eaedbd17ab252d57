"""Samples and time series from tables, wide or long."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ._errors import PathLike, counted, listed, quoted
from ._series import place_by_header, place_in_time
from ._source import open_source
from ._table import Columns, Labels, Table

_GROUP_NAMES = ("dataset", "series")
_TIME_NAMES = ("time", "t", "step", "generation", "year", "month", "week", "day", "date")
# Not taken for the measurement unless named. "time" may well be: think of lifetimes.
_INDEX_NAMES = ("index", "id", "row", "step", "Unnamed: 0", "year", "date")
_MISSING_CODES = (-99, -999, -9999)


@dataclass(frozen=True)
class Samples:
    """D data sets: number `d` is `values[d, :lengths[d]]`, and NaN pads the rest.

    `values` is (D, longest) and `lengths` is (D,). `notes` says what was skipped or assumed.
    """

    names: tuple[str, ...]
    values: np.ndarray
    lengths: np.ndarray
    notes: tuple[str, ...]


def read_samples(
    path: PathLike,
    column: str | Sequence[str] | None = None,
    *,
    by: str | None = None,
    wide: Literal["columns", "rows"] | None = None,
    series: bool = False,
    time: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Samples:
    """Read data sets of numbers from a CSV, TSV or .xlsx file, plain or gzipped.

    Args:
        path: The file.
        column: The column of values, by name or by number from 1. Several columns are several
            data sets. Needed where more than one column could hold the values.
        by: The column that names each row's data set. Default: one called dataset or series.
        wide: "columns" or "rows": every numeric column, or every row, is a data set.
        series: The values are in time order, and a missing one stays in its place as NaN.
            Otherwise missing values are dropped.
        time: The column that orders a series; it implies `series`. Default: one called time,
            t, step, generation, year, month, week, day or date.
        sheet: The sheet of a workbook in which several hold data.
        decimal: "." or ",", where the file leaves it open.
        encoding: The code page of a file that is neither UTF-8 nor UTF-16.

    Raises:
        DataFileError: The file is wrong or ambiguous.
    """
    if wide not in (None, "columns", "rows"):
        raise ValueError(f"wide must be 'columns', 'rows' or None, not {wide!r}.")
    if wide == "rows" and time is not None:
        raise ValueError("With `wide=rows` the times are in the header. Leave out `time=NAME`.")
    series = series or time is not None
    wanted = [str(column)] if isinstance(column, str | int) else list(map(str, column or ()))
    given = [name for name in (*wanted, by, time) if name and not name.isdecimal()]
    with open_source(path, encoding) as source:
        table = Table(source, [*given, *_GROUP_NAMES, *_TIME_NAMES, *_INDEX_NAMES], sheet, decimal)
        chosen = [table.find(name) for name in dict.fromkeys(wanted)]
        group = _find_role(table, by, _GROUP_NAMES, "by", chosen)
        clock = None
        if series and wide != "rows":
            clock = _find_role(table, time, _TIME_NAMES, "time", [*chosen, group])
        if wide == "rows" and group is None:
            group = next(iter([*table.text, *_index_columns(table)]), None)
        chosen = chosen or _value_columns(table, wide, [group, clock])
        table.note_unused({*chosen, group, clock})
        numbers, labels = list(chosen), [] if group is None else [group]
        if clock is not None:
            (labels if clock in table.text else numbers).append(clock)
        columns = table.read(list(dict.fromkeys(numbers)), labels)

    cells = np.stack([columns.numbers[index] for index in chosen], 1)  # (n_rows, n_chosen)
    if np.isnan(cells).all():
        cause = f"there are no numbers in column {listed([table.names[i] for i in chosen])}"
        raise source.error(None, cause, "Choose another with `column=NAME`")
    if wide == "rows":
        places = place_by_header(table, chosen) if series else np.arange(len(chosen))
        names, values = _row_names(columns, group), np.full((len(cells), places.max() + 1), np.inf)
        values[:, places] = cells
    else:
        groups = _groups(table, columns, group)
        if clock is not None:
            places = place_in_time(table, columns, clock, groups.codes)
        else:
            places = _place_in_file_order(table, columns, groups.codes, series)
        names, values = _gather(table, cells, chosen, groups, places)
    return _finish(table, names, values, series)


def _find_role(
    table: Table, given: str | None, usual: Sequence[str], option: str, taken: Sequence[int | None]
) -> int | None:
    if given is not None:
        index = table.find(given)
        if index in taken:
            cause = f"column {quoted(table.names[index])} is given two roles"
            raise table.source.error(None, cause, f"Name another column with `{option}=NAME`")
        return index
    if len(table.names) == 1:
        return None
    free = [table.names[index] for index in table.matching(usual) if index not in taken]
    role = "the times" if option == "time" else "the names of the data sets"
    return table.find_one_of(free, role, f"Choose one with `{option}=NAME`")


def _index_columns(table: Table) -> list[int]:
    # R and pandas write row numbers first, under an empty name.
    unnamed_first = table.header_line is not None and not table.named[0]
    return [0] * unnamed_first + table.matching(_INDEX_NAMES)


def _value_columns(table: Table, wide: str | None, taken: Sequence[int | None]) -> list[int]:
    excluded, numeric = {*taken, *table.text}, set(table.numeric)
    possible = [
        index
        for index, named in enumerate(table.named)
        if index not in excluded and (named or index in numeric or table.header_line is None)
    ]
    if table.header_line is None and wide is None:
        possible = [index for index in possible if index in numeric]
    indices = _index_columns(table)
    possible = [index for index in possible if index not in indices]
    if not possible:
        raise table.source.error(
            table.header_line,
            f"found no column of values among {listed(table.names)}",
            "Name it with `column=NAME`",
        )
    if len(possible) > 1 and wide is None:
        remedy = (
            "Choose with `column=NAME`, or give `wide=columns` or `wide=rows` "
            "if every column or every row is a data set"
        )
        if table.header_line is None and len(possible) == 2:
            remedy += ", or `decimal=,` if this is one column with decimal commas"
        cause = f"several columns may hold the values: {listed([table.names[i] for i in possible])}"
        raise table.source.error(table.header_line, cause, remedy)
    return possible


def _row_names(columns: Columns, group: int | None) -> list[str]:
    if group is None:
        return [str(number) for number in range(1, len(columns.lines) + 1)]
    codes, names = columns.labels[group]
    return [names[code] for code in codes]


def _groups(table: Table, columns: Columns, group: int | None) -> Labels:
    if group is None:
        return Labels(np.zeros(len(columns.lines), dtype=np.int32), [""])
    return table.required_labels(columns, group)


def _place_in_file_order(
    table: Table, columns: Columns, groups: np.ndarray, series: bool
) -> np.ndarray:
    skips = np.diff(columns.lines) > 1
    if series and skips.any():
        line = columns.lines[skips.argmax()] + 1
        if len(table.names) == 1:
            raise table.source.error(
                line,
                "this line without a value may or may not be a gap in the series",
                "Write NA there for a gap, or delete the line",
            )
        table.source.notes.append(f"Empty rows, as on line {line}, were not counted as gaps.")
    order = np.argsort(groups, kind="stable")
    sizes = np.bincount(groups)
    places = np.empty(len(groups), dtype=np.int64)
    places[order] = np.arange(len(groups)) - np.repeat(sizes.cumsum() - sizes, sizes)
    return places


def _gather(
    table: Table, cells: np.ndarray, chosen: list[int], groups: Labels, places: np.ndarray
) -> tuple[list[str], np.ndarray]:
    """One data set for each group and column. Cells that the file does not have are +inf."""
    shape = (len(groups.names), len(chosen), int(places.max()) + 1)
    table.refuse_if_too_large(
        shape,
        f"{shape[0] * shape[1]:,} data sets of up to {shape[2]:,} values",
        "Put the longest data sets in a file of their own",
    )
    values = np.full(shape, np.inf)
    values[groups.codes, :, places] = cells
    columns = [table.names[index] for index in chosen]
    if groups.names == [""]:
        names = columns
    elif len(columns) == 1:
        names = groups.names
    else:
        names = [f"{group}:{column}" for group in groups.names for column in columns]
    return names, values.reshape(len(names), -1)


def _finish(table: Table, names: list[str], values: np.ndarray, series: bool) -> Samples:
    notes = table.source.notes
    present = np.isfinite(values)  # (D, longest)
    ends = np.where(present.any(1), values.shape[1] - present[:, ::-1].argmax(1), 0)
    if series:
        lengths = ends
        inside = np.arange(values.shape[1]) < ends[:, None]
        if n_gaps := int((inside & ~present).sum()):
            notes.append(f"Kept {counted(n_gaps, 'missing value')} in place, as gaps.")
        if n_trailing := int((~inside & np.isnan(values)).sum()):
            notes.append(f"Dropped {counted(n_trailing, 'missing value')} at the end of a series.")
        values = np.where(present, values, np.nan)
    else:
        lengths = present.sum(1)
        missing = np.isnan(values)
        if missing.any():
            holders = [names[at] for at in np.flatnonzero(missing.any(1))]
            notes.append(
                f"Dropped {counted(int(missing.sum()), 'missing value')} from {listed(holders)}."
            )
        packed = np.full(values.shape, np.nan)
        packed[np.arange(values.shape[1]) < lengths[:, None]] = values[present]
        values = packed
    for code in _MISSING_CODES:
        if n_coded := int((values == code).sum()):
            notes.append(
                f"Kept {counted(n_coded, 'value')} of {code}. If that means missing, write NA."
            )
    if len(set(names)) < len(names):
        notes.append("Some data sets share a name. They were kept apart, in the file's order.")
    return Samples(tuple(names), values[:, : lengths.max()], lengths, tuple(notes))
