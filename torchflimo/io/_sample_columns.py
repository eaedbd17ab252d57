"""Which columns of a table of samples hold the values, the data sets' names and the times."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from . import _dates
from ._errors import listed, quoted
from ._numbers import is_number
from ._series import timed_columns
from ._table import Table

_GROUP_NAMES = ("dataset", "series")
_TIME_NAMES = ("time", "t", "step", "generation", "year", "month", "week", "day", "date")
# Not taken for the measurement unless named. "time" may well be: think of lifetimes.
_INDEX_NAMES = ("index", "id", "row", "step", "Unnamed: 0", "year", "date")
KNOWN_NAMES = (*_GROUP_NAMES, *_TIME_NAMES, *_INDEX_NAMES)
LABEL_NAMES = (*_GROUP_NAMES, "index", "id", "row", "Unnamed: 0")
_FEWEST_ROW_NUMBERS = 8  # fewer values may count up by chance


class Roles(NamedTuple):
    values: list[int]
    group: int | None
    clock: int | None


def choose_columns(
    table: Table,
    wanted: Sequence[str],
    by: str | None,
    time: str | None,
    wide: str | None,
    series: bool,
) -> Roles:
    if wide and table.decimal is None and table.has_commas_in_one_column():
        raise table.source.error(
            table.header_line,
            "this line may name one column with decimal commas, or be a title above several",
            "Give `decimal=,` for one column, or delete the title",
        )
    chosen = [table.find(name) for name in dict.fromkeys(wanted)]
    group = _find_role(table, by, _GROUP_NAMES, "by", chosen)
    clock = None
    if series and wide != "rows":
        clock = _find_role(table, time, _TIME_NAMES, "time", [*chosen, group])
        if time is None:
            clock = _judge_clock(table, clock, group)
    if wide == "rows" and group is None:
        group = next(iter([*table.text, *_index_columns(table)]), None)
    return Roles(chosen or _value_columns(table, wide, [group, clock]), group, clock)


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
    free = [index for index in table.matching(usual) if index not in taken]
    role = "the times" if option == "time" else "the names of the data sets"
    return table.the_one(free, role, f"Choose one with `{option}=NAME`") if free else None


def _judge_clock(table: Table, named: int | None, group: int | None) -> int | None:
    """The column of times, by its content as well as its name."""
    dated = [index for index in table.text if index != group and table.holds_dates(index)]
    if named is None:
        if len(dated) == 1 and len(_dates.readings(table.first_cells(dated[0]))) > 1:
            table.source.notes.append(
                f"Kept the file's order, and did not use the dates in column "
                f"{quoted(table.names[dated[0]])}. `time=NAME` uses them."
            )
            return None
        return table.the_one(dated, "the times", "Choose one with `time=NAME`") if dated else None
    if table.names[named] == "T" and not _is_ordered(table, named, group):
        raise table.source.error(
            table.header_line,
            "column 'T' is not in order, and may hold times or something else, as temperatures",
            "Name the column of times with `time=NAME`, or rename this one",
        )
    return named


def _is_ordered(table: Table, index: int, group: int | None) -> bool:
    cells = table.first_cells(index)
    groups = [""] * len(cells) if group is None else table.first_cells(group)
    series: dict[str, list[float]] = {}
    try:
        for label, cell in zip(groups, cells, strict=True):
            series.setdefault(label, []).append(float(cell.replace(",", ".")))
    except ValueError:  # Dates are times, and a wrong cell is reported when it is read.
        return True
    return all(earlier <= later for each in series.values() for earlier, later in pairwise(each))


def _index_columns(table: Table) -> list[int]:
    # R and pandas write row numbers first, under an empty name.
    unnamed_first = table.header_line is not None and not table.named[0]
    return [0] * unnamed_first + table.matching(_INDEX_NAMES)


def _numbers_the_rows(table: Table, index: int) -> bool:
    cells = table.first_cells(index)
    if len(cells) < _FEWEST_ROW_NUMBERS or cells[0] not in ("0", "1"):
        return False
    return cells == [str(int(cells[0]) + row) for row in range(len(cells))]


def _in_percent(table: Table, index: int) -> bool:
    numbers = list(filter(is_number, table.first_cells(index)))
    return 2 * sum(cell.endswith("%") for cell in numbers) > len(numbers)


def _value_columns(table: Table, wide: str | None, taken: Sequence[int | None]) -> list[int]:
    excluded, numeric = {*taken, *table.text, *_index_columns(table)}, set(table.numeric)
    has_header = table.header_line is not None
    possible = [
        index
        for index, named in enumerate(table.named)
        if index not in excluded and (named or index in numeric or (wide and not has_header))
    ]
    if not possible:
        raise table.source.error(
            table.header_line,
            f"found no column of values among {listed(table.names)}",
            "Name it with `column=NAME`",
        )
    if len(possible) > 1 and has_header and _numbers_the_rows(table, possible[0]):
        del possible[0]
    # Percentages beside plain numbers are shares or changes of them.
    possible = [index for index in possible if not _in_percent(table, index)] or possible
    if len(possible) > 1 and wide is None:
        remedy = (
            "Choose with `column=NAME`, or give `wide=columns` or `wide=rows` "
            "if every column or every row is a data set"
        )
        if not has_header and len(possible) == 2:
            remedy += ", or `decimal=,` if this is one column with decimal commas"
        raise table.ambiguity(possible, "the values", remedy)
    return timed_columns(table, possible) if wide == "rows" else possible
