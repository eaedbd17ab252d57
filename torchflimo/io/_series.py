"""The place of each row in its time series, so that skipped times become gaps."""

import re

import numpy as np
import pandas as pd

from ._errors import counted, quoted
from ._table import Columns, Table

_MOST_STEPS_PER_ROW = 10


def place_in_time(table: Table, columns: Columns, time: int, groups: np.ndarray) -> np.ndarray:
    """Steps (n_rows,) since the first time of the row's group. The step is the shortest one."""
    source, lines, name = table.source, columns.lines, quoted(table.names[time])
    scales = [columns.numbers[time]] if time in columns.numbers else _dates(table, columns, time)
    times = scales[0]
    if np.isnan(times).any():
        line = lines[np.isnan(times).argmax()]
        raise source.error(line, f"the time in column {name} is missing", "Fill it in")
    order = np.lexsort((times, groups))
    follows = np.diff(groups[order]) == 0  # (n_rows - 1,): the next row is of the same series
    repeated = follows & (np.diff(times[order]) == 0)
    if repeated.any():
        at = repeated.argmax()
        raise source.error(
            lines[order[at + 1]],
            f"the time in column {name} repeats that of line {lines[order[at]]}",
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
            f"the times in column {name} are not evenly spaced",
            "Number the steps 1, 2, 3, ... in a column, and name it with `time=NAME`",
        )
    steps = np.zeros(len(times))
    steps[1:][follows] = np.rint(jumps / step)
    if steps.sum() > _MOST_STEPS_PER_ROW * len(times):
        raise source.error(
            lines[order[steps.argmax()]],
            f"the time in column {name} leaps by {steps.max():,.0f} steps",
            "Correct it, or split the series in two",
        )

    if (np.diff(order)[follows] < 0).any():
        source.notes.append(f"Sorted the rows by column {name}.")
    if time in columns.numbers and not np.isclose(step, 1):
        source.notes.append(f"One step of the series is {step:g} in column {name}.")
    if n_skipped := int(steps.sum()) - len(jumps):
        source.notes.append(f"Column {name} skips {counted(n_skipped, 'step')}.")
    elapsed = steps.cumsum().astype(np.int64)
    places = np.empty_like(elapsed)
    places[order] = elapsed - np.maximum.accumulate(np.where(steps == 0, elapsed, 0))
    return places


def _dates(table: Table, columns: Columns, time: int) -> list[np.ndarray]:
    """The dates (n_rows,) in days, months and years: a series is even in one of them."""
    codes, texts = columns.labels[time]
    # Only with the year first is the order of day and month beyond doubt.
    iso = [text.replace("/", "-") if re.match(r"\d{4}[-/]", text) else "" for text in texts]
    dates = pd.to_datetime(iso, format="ISO8601", errors="coerce", utc=True)
    if dates.isna().any():
        bad = int(dates.isna().argmax())
        raise table.source.error(
            columns.lines[(codes == bad).argmax()],
            f"{quoted(texts[bad])} in column {quoted(table.names[time])} is neither a number "
            "nor a date with the year first",
            "Write dates as 2024-01-31, or number the steps",
        )
    days = (dates - dates.min()).total_seconds() / 86400
    scales = (days, 12 * dates.year + dates.month, dates.year)
    return [np.asarray(scale, dtype=np.float64)[codes] for scale in scales]
