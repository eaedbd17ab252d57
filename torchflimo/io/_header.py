"""Which of a table's first rows name its columns, and where its data begin."""

from collections import Counter
from typing import NamedTuple

from ._layout import Row, is_comment, name_key
from ._numbers import is_number
from ._row_judge import Names, RowJudge, is_units, lone_name
from ._source import Source


class Header(NamedTuple):
    """Positions among the rows: of the header's rows, of its `main` one, and of the first data."""

    rows: list[int]
    main: int | None
    start: int


def find_header(source: Source, rows: list[Row], names: Names, stated: bool | None) -> Header:
    """`stated` says whether there is a header, if the caller knows."""
    judge = RowJudge(rows, names)
    if stated is False:
        return Header([], None, 0)
    candidates: list[int] = []
    first_data = len(rows)
    for at, row in enumerate(rows):
        if not "".join(row.cells).strip() or (is_comment(row.cells[0]) and not judge.n_known(row)):
            continue
        above = [rows[each] for each in candidates]
        if judge.has_values(row):
            if not any(map(judge.names_all, above)) and judge.has_names(source, at, above, stated):
                return _extend(judge, at, at, candidates)
            if judge.is_data(row, under_header=any(map(judge.names_all, above))):
                first_data = at
                break
        elif judge.lacks_its_values(at, above):
            first_data = at
            break
        elif judge.names_most(row):
            candidates.append(at)
    if not candidates:
        # Only lines without a number can be a title. Any other is data, and is checked as such.
        starts = (
            at
            for at, row in enumerate(rows[:first_data])
            if any(map(is_number, row.cells)) and not is_comment(row.cells[0])
        )
        return Header([], None, next(starts, first_data))
    return _assemble(judge, candidates)


def column_names(rows: list[Row], header: Header) -> list[str]:
    """Those of the main row. Where it repeats a name, the header's other rows are joined to it."""
    assert header.main is not None
    names = [" ".join(cell.split()) for cell in rows[header.main].cells]
    block = [rows[at].cells for at in header.rows if len(rows[at].cells) >= len(names)]
    repeated = {name for name, count in Counter(names).items() if name and count > 1}
    tiers = [
        _filled_rightwards(cells)
        for cells in block
        if not (is_units(cells) or lone_name(cells) >= 0)
    ]
    for index, name in enumerate(names):
        if name in repeated and len(tiers) > 1:
            names[index] = " ".join(filter(None, (tier[index] for tier in tiers)))
    last = rows[header.rows[-1]].cells
    if header.rows[-1] != header.main and (index := lone_name(last)) in range(len(names)):
        names[index] = last[index].strip()
    return names


def _assemble(judge: RowJudge, candidates: list[int]) -> Header:
    rows = judge.rows

    def merit(at: int) -> tuple[int, ...]:
        # pandas labels each row of its header, and that of tickers names no measurement.
        is_ticker = "ticker" in map(name_key, rows[at].cells) and at > candidates[0]
        row = rows[at]
        return judge.n_known(row), judge.spans(row), not is_units(row.cells), not is_ticker, at

    first = main = max(candidates, key=merit)
    while first - 1 in candidates and rows[first - 1].line + 1 == rows[first].line:
        first -= 1
    return _extend(judge, first, main, candidates)


def _extend(judge: RowJudge, first: int, main: int, candidates: list[int]) -> Header:
    """The header with the rows below its main one, such as units."""
    start, rows = main + 1, judge.rows
    while start < len(rows) and judge.continues_header(main, start, start in candidates):
        start += 1
    return Header(list(range(first, start)), main, start)


def _filled_rightwards(cells: list[str]) -> list[str]:
    """A merged cell has its text in its first column only."""
    filled, last = [], ""
    for cell in cells:
        last = " ".join(cell.split()) or last
        filled.append(last)
    return filled
