"""The place of each row in its time series, so that skipped times become gaps."""

import re
from collections import Counter
from contextlib import suppress

import numpy as np
import pandas as pd

from . import _dates
from ._columns import Columns
from ._errors import DataFileError, counted, listed, quoted
from ._source import Source
from ._table import Table

_MOST_STEPS_PER_ROW = 10
_WEEKS_IN_A_YEAR = 53
# A time in a column's name: 2001, R's X2001, "day 3", or the World Bank's "2001 [YR2001]".
_NUMBERED = re.compile(r"([^\W\d_]+[ ._]?|)([0-9]+(?:\.[0-9]+)?|-[0-9]+)(?: \[.*\])?")
_FEWEST_TIMES = 3  # in a header that has other names too


def place_in_time(table: Table, columns: Columns, time: int, groups: np.ndarray) -> np.ndarray:
    """Steps (n_rows,) since the first time of the row's group. The step is the shortest one."""
    name = f"column {quoted(table.names[time])}"
    if time in columns.numbers:
        return _place_numbers(table.source, name, columns.numbers[time], columns.lines, groups)
    codes, texts = columns.labels[time]
    return _place_dates(table.source, name, texts, codes, columns.lines, groups)


def check_times(table: Table, columns: Columns, time: int, groups: np.ndarray) -> None:
    """Refuse what no further rows can mend: a time that is missing, unreadable or repeated."""
    name = f"column {quoted(table.names[time])}"
    if time in columns.numbers:
        times = columns.numbers[time]
    else:
        codes, texts = columns.labels[time]
        used, places = np.unique(codes, return_inverse=True)
        _read_dates(table.source, name, [texts[code] for code in used], places, columns.lines)
        times = codes.astype(float)
    _sort(table.source, name, times, columns.lines, groups)


def timed_columns(table: Table, possible: list[int]) -> list[int]:
    """Of the columns that a row's values may be in, those named by times, if most are."""
    kinds = [
        _kind_of_time(table.names[index]) if table.named[index] else None for index in possible
    ]
    commonest, n_timed = next(iter(Counter(filter(None, kinds)).most_common(1)), (None, 0))
    if n_timed < _FEWEST_TIMES or 2 * n_timed <= len(possible) or n_timed == len(possible):
        return possible
    timed = [index for index, kind in zip(possible, kinds, strict=True) if kind == commonest]
    times = _header_numbers([table.names[index] for index in timed])
    if commonest in ("date", "number") or (times is not None and times.min() >= _dates.YEARS.start):
        return timed
    others = [table.names[index] for index in sorted(set(possible).difference(timed))]
    raise table.source.error(
        table.header_line,
        f"{listed(others)} may or may not belong with {listed([table.names[i] for i in timed], 3)}",
        "Name each column of values with `column=NAME`, or delete the others",
    )


def place_by_header(table: Table, chosen: list[int]) -> np.ndarray:
    """Steps (n_chosen,) of columns that are named by their times. Others keep their order."""
    names, order = [table.names[index] for index in chosen], np.arange(len(chosen))
    lines, groups = np.full(len(chosen), table.header_line), np.zeros(len(chosen))
    if not all(table.named[index] for index in chosen):
        return order
    if all(_kind_of_time(name) == "date" for name in names):
        texts = [name.removeprefix("X") for name in names]
        return _place_dates(table.source, "the header", texts, order, lines, groups)
    if (times := _header_numbers(names)) is None:
        return order
    return _place_numbers(table.source, "the header", times, lines, groups)


def _kind_of_time(name: str) -> str | None:
    """The word before the name's number, or else "number" or "date"."""
    if _dates.is_date(name.removeprefix("X")):
        return "date"
    match = _NUMBERED.fullmatch(name)
    return match and (match[1] or "number")


def _header_numbers(names: list[str]) -> np.ndarray | None:
    matches = [match for name in names if (match := _NUMBERED.fullmatch(name))]
    if len(matches) == len(names) and len({match[1] for match in matches}) == 1:
        return np.array([float(match[2]) for match in matches])
    with suppress(ValueError):
        numbers = np.array(names, dtype=float)
        return numbers if np.isfinite(numbers).all() else None
    return None


def _place_numbers(
    source: Source, name: str, times: np.ndarray, lines: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """From 20210131 to 20210201 is one day, and not 70 steps."""
    distinct = np.unique(times)
    if len(np.unique(np.diff(distinct).round(9))) <= 1:
        return _place(source, name, [times], lines, groups)
    years, weeks = np.divmod(distinct, 100)
    like_weeks = np.isin(years, _dates.YEARS).all() and years[0] < years[-1]
    like_weeks = like_weeks and np.isin(weeks, range(1, _WEEKS_IN_A_YEAR + 1)).all()
    dates = _dates.from_numbers(times)
    if like_weeks and (dates is None or "week" in name.lower()):
        raise source.error(
            lines[0],
            f"the times in {name} look like years and weeks, and calendars differ on week 53",
            "Give the date of each week, or number the steps",
        )
    if dates is None:
        return _place(source, name, [times], lines, groups)
    source.notes.append(f"Read {name} as dates, from {dates.min():%Y-%m-%d}.")
    return _place(source, name, _dates.scales(dates), lines, groups)


def _read_dates(
    source: Source, name: str, texts: list[str], codes: np.ndarray, lines: np.ndarray
) -> list[pd.DatetimeIndex]:
    readings = _dates.readings(texts)
    if (wrong := readings[0].isna()).any():
        at = wrong[codes].argmax()
        raise source.error(
            lines[at],
            f"{quoted(texts[codes[at]])} in {name} is neither a number nor a date like the others",
            "Write dates as 2024-01-31, or number the steps",
        )
    return readings


def _place_dates(
    source: Source,
    name: str,
    texts: list[str],
    codes: np.ndarray,
    lines: np.ndarray,
    groups: np.ndarray,
) -> np.ndarray:
    """`codes` (n,) index the `texts`. Of several readings, only one may give an unbroken series."""
    readings = _read_dates(source, name, texts, codes, lines)

    def place(dates: pd.DatetimeIndex, noting: Source) -> np.ndarray:
        return _place(noting, name, [scale[codes] for scale in _dates.scales(dates)], lines, groups)

    if len(readings) > 1:
        series = []
        for dates in readings:
            with suppress(DataFileError):
                series.append((dates, place(dates, Source(source.path))))
        if len(series) != 1 or not _has_no_gaps(series[0][1]):
            at = (readings[0] != readings[1])[codes].argmax()
            one, other = (f"{dates[codes[at]]:%Y-%m-%d}" for dates in readings[:2])
            raise source.error(
                lines[at],
                f"{quoted(texts[codes[at]])} in {name} may be {one} or {other}",
                "Write the dates with the year first, as 2024-01-31",
            )
        readings = [series[0][0]]
    if not re.match("[0-9]{4}", texts[-1]):
        source.notes.append(f"Read {quoted(texts[-1])} in {name} as {readings[0][-1]:%Y-%m-%d}.")
    return place(readings[0], source)


def _has_no_gaps(places: np.ndarray) -> bool:
    return len(np.unique(places)) == places.max() + 1


def _sort(
    source: Source, name: str, times: np.ndarray, lines: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows' order (n,), and whether (n - 1,) the next in it is of the same series."""
    if np.isnan(times).any():
        line = lines[np.isnan(times).argmax()]
        raise source.error(line, f"the time in {name} is missing", "Fill it in")
    order = np.lexsort((times, groups))
    follows = np.diff(groups[order]) == 0
    repeated = follows & (np.diff(times[order]) == 0)
    if repeated.any():
        at = repeated.argmax()
        raise source.error(
            lines[order[at + 1]],
            f"the time in {name} repeats that of line {lines[order[at]]}",
            "Keep one row for each time, or name the column that tells the series apart "
            "with `by=NAME`",
        )
    return order, follows


def _place(
    source: Source, name: str, scales: list[np.ndarray], lines: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """`scales` are the times (n,) in one or more units. The first that is even counts."""
    times = scales[0]
    order, follows = _sort(source, name, times, lines, groups)
    for scale in scales:
        jumps = np.diff(scale[order])[follows]
        step = jumps.min() if len(jumps) else 1.0
        if step > 0:
            uneven = np.abs(jumps / step - np.rint(jumps / step)) > 0.02
            if not uneven.any():
                break
    else:
        raise source.error(
            lines[order[1:][follows][uneven.argmax()]],
            f"the times in {name} are not evenly spaced",
            "Number the steps 1, 2, 3, ... in a column, and name it with `time=NAME`",
        )
    steps = np.zeros(len(times))
    steps[1:][follows] = np.rint(jumps / step)
    if steps.sum() > _MOST_STEPS_PER_ROW * len(times):
        raise source.error(
            lines[order[steps.argmax()]],
            f"the time in {name} leaps by {steps.max():,.0f} steps",
            "Correct it, or split the series in two",
        )

    if (np.diff(order)[follows] < 0).any():
        source.notes.append(f"Sorted by the times in {name}.")
    if len(scales) == 1 and not np.isclose(step, 1):
        source.notes.append(f"One step of the series is {step:g} in {name}.")
    if n_skipped := int(steps.sum()) - len(jumps):
        source.notes.append(f"The time in {name} skips {counted(n_skipped, 'step')}.")
    elapsed = steps.cumsum().astype(np.int64)
    places = np.empty_like(elapsed)
    places[order] = elapsed - np.maximum.accumulate(np.where(steps == 0, elapsed, 0))
    return places
