"""Samples and time series from tables, wide or long."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ._columns import Columns, Labels
from ._errors import PathLike, counted, listed
from ._layout import as_name
from ._sample_columns import KNOWN_NAMES, LABEL_NAMES, choose_columns
from ._series import check_times, place_by_header, place_in_time
from ._source import open_source
from ._sync import is_sync
from ._table import Table
from ._vcf_records import is_vcf

_MISSING_CODES = (-99, -999, -9999)


@dataclass(frozen=True)
class Samples:
    """D data sets: number `d` is `values[d, :lengths[d]]`, and NaN pads the rest.

    `values` is (D, longest) and `lengths` is (D,). `notes` says what was skipped or assumed,
    and `description` what was read from which columns.
    """

    names: tuple[str, ...]
    values: np.ndarray
    lengths: np.ndarray
    notes: tuple[str, ...]
    description: str = ""


def read_samples(
    path: PathLike,
    column: str | int | Sequence[str | int] | None = None,
    *,
    by: str | int | None = None,
    wide: Literal["columns", "rows"] | None = None,
    series: bool = False,
    time: str | int | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    progress: bool | None = None,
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
            t, step, generation, year, month, week, day or date, or else the column of dates.
        sheet: The sheet of a workbook in which several hold data.
        decimal: "." or ",", where the file leaves it open.
        encoding: The code page of a file that is neither UTF-8 nor UTF-16.
        header: Whether the first row of numbers names the columns, where the file leaves it open.
        progress: Whether to show a progress bar. Default: on a terminal, for a long read.

    Raises:
        DataFileError: The file is wrong or ambiguous.
    """
    if wide not in (None, "columns", "rows"):
        raise ValueError(f"wide must be 'columns', 'rows' or None, not {wide!r}.")
    if wide == "rows" and time is not None:
        raise ValueError("With `wide=rows` the times are in the header. Leave out `time=NAME`.")
    series = series or time is not None
    if isinstance(column, str) or not isinstance(column, Iterable):
        column = () if column is None else [column]
    wanted = list(map(str, column))
    by, time, sheet = as_name(by), as_name(time), as_name(sheet)
    given = [name for name in (*wanted, by, time) if name and not name.isdecimal()]
    with open_source(path, encoding, progress) as source:
        if is_vcf(source) or is_sync(source.peek(2)):
            kind = "a VCF" if is_vcf(source) else "a sync file"
            remedy = "Fit the Wright-Fisher model to it, or scan it"
            raise source.error(None, f"the file is {kind}, with allele counts", remedy)
        markers = [*given, *LABEL_NAMES]
        table = Table(source, [*given, *KNOWN_NAMES], sheet, decimal, labels=markers, header=header)
        chosen, group, clock = choose_columns(table, wanted, by, time, wide, series)
        table.note_unused({*chosen, group, clock})
        numbers, labels = list(chosen), [] if group is None else [group]
        if clock is not None:
            (labels if clock in table.text else numbers).append(clock)

        def check(columns: Columns) -> None:
            codes = np.zeros(len(columns.lines))
            if group is not None and wide != "rows":
                table.refuse_empty_labels(columns, group)
                codes = columns.labels[group].codes
            if clock is not None:
                check_times(table, columns, clock, codes)

        columns = table.read(list(dict.fromkeys(numbers)), labels, check)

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
    origin = table.describe({"values": chosen, "names": [group], "times": [clock]})
    return _finish(table, names, values, series, origin)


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


def _finish(
    table: Table, names: list[str], values: np.ndarray, series: bool, origin: str
) -> Samples:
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
    shortest, longest = int(lengths.min()), int(lengths.max())
    extent = f"{shortest:,} to " * (shortest < longest) + counted(longest, "value")
    description = f"Read {counted(len(names), 'data set')} of {extent}: {origin}."
    return Samples(tuple(names), values[:, :longest], lengths, tuple(notes), description)
