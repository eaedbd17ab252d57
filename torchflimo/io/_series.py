"""The place of each row in its time series, so that skipped times become gaps."""

import re

import numpy as np
import pandas as pd

from ._errors import counted, quoted
from ._source import Source
from ._table import Columns, Table

_MOST_STEPS_PER_ROW = 10


def place_in_time(table: Table, columns: Columns, time: int, groups: np.ndarray) -> np.ndarray:
    """Steps (n_rows,) since the first time of the row's group. The step is the shortest one."""
    name = f"column {quoted(table.names[time])}"
    if time in columns.numbers:
        return _place(table.source, name, [columns.numbers[time]], columns.lines, groups)
    codes, texts = columns.labels[time]
    dates = _dates(texts)
    if dates.isna().any():
        bad = int(dates.isna().argmax())
        raise table.source.error(
            columns.lines[(codes == bad).argmax()],
            f"{quoted(texts[bad])} in {name} is neither a number nor a date with the year first",
            "Write dates as 2024-01-31, or number the steps",
        )
    scales = [scale[codes] for scale in _scales(dates)]
    return _place(table.source, name, scales, columns.lines, groups)


def place_by_header(table: Table, chosen: list[int]) -> np.ndarray:
    """Steps (n_chosen,) of columns that are named by their times. Others keep their order."""
    names = [table.names[index] for index in chosen]
    numbers, dates = pd.to_numeric(np.array(names, dtype=object), errors="coerce"), _dates(names)
    scales = [numbers.astype(float)] if dates.isna().any() else _scales(dates)
    if not all(table.named[index] for index in chosen) or not np.isfinite(scales[0]).all():
        return np.arange(len(chosen))
    lines = np.full(len(chosen), table.header_line)
    return _place(table.source, "the header", scales, lines, np.zeros(len(chosen)))


def _place(
    source: Source, name: str, scales: list[np.ndarray], lines: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """`scales` are the times (n,) in one or more units. The first that is even counts."""
    times = scales[0]
    if np.isnan(times).any():
        line = lines[np.isnan(times).argmax()]
        raise source.error(line, f"the time in {name} is missing", "Fill it in")
    order = np.lexsort((times, groups))
    follows = np.diff(groups[order]) == 0  # (n_rows - 1,): the next row is of the same series
    repeated = follows & (np.diff(times[order]) == 0)
    if repeated.any():
        at = repeated.argmax()
        raise source.error(
            lines[order[at + 1]],
            f"the time in {name} repeats that of line {lines[order[at]]}",
            "Keep one row for each time, or name the column that tells the series apart "
            "with `by=NAME`",
        )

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


def _dates(texts: list[str]) -> pd.DatetimeIndex:
    """NaT unless the year comes first: only then is the order of day and month beyond doubt."""
    iso = [text.replace("/", "-") if re.match(r"\d{4}[-/]", text) else "" for text in texts]
    return pd.to_datetime(iso, format="ISO8601", errors="coerce", utc=True)


def _scales(dates: pd.DatetimeIndex) -> list[np.ndarray]:
    """In days, months and years: a series is even in one of them."""
    days = (dates - dates.min()).total_seconds() / 86400
    scales = (days, 12 * dates.year + dates.month, dates.year)
    return [np.asarray(scale, dtype=np.float64) for scale in scales]
