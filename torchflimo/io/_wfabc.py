"""The input format of WFABC (Foll, Shim and Jensen 2015).

Line 1 has the numbers of loci and of times, and line 2 the times. Each locus then has a line of
sample sizes and a line of allele counts.
"""

import re
from array import array
from collections.abc import Iterable, Iterator

import numpy as np

from ._counts import AlleleCounts, assemble
from ._errors import counted, quoted
from ._layout import is_comment
from ._numbers import is_missing
from ._source import Source

_SHAPE = re.compile(r"[0-9]{1,12}(\s*[,;]\s*|\s+)[0-9]{1,12}")
_SEPARATOR = re.compile(r"\s*[,;]\s*|\s+")
_WHOLE = re.compile(r"-?[0-9]{1,9}(\.0{0,2})?")  # 1.000 may be a thousand.
_PLAIN = re.compile(r"[0-9]{1,9}(,[0-9]{1,9})*")
_QUOTED = re.compile(r'"([^",;]*)"')
_MISSING = -1


def is_wfabc(head: list[str]) -> bool:
    first = next((text for _, text in _rows(head) if not _is_title(text)), "")
    return bool(_SHAPE.fullmatch(first))


def _is_title(text: str) -> bool:
    """Unlike a table's header, it is a single cell."""
    return text[0].isalpha() and not re.search(r"[,;\t]", text)


def read_wfabc(source: Source) -> AlleleCounts:
    rows = _rows(source.lines)
    shape_line, text = next(rows)
    while _is_title(text):
        source.notes.append(f"Skipped line {shape_line}, {quoted(text)}, above the data.")
        shape_line, text = next(rows)
    n_loci, n_times = map(int, _SEPARATOR.split(text))
    time_line, text = next(rows, (shape_line, ""))
    times = np.array(_integers(source, time_line, text, n_times, are_times=True))
    order = np.argsort(times)
    if (np.diff(times[order]) == 0).any():
        raise source.error(time_line, "a time is listed twice", "Add the two samples up")

    values, n_lines, line_of_sizes = array("i"), 0, [_MISSING] * n_times
    for n_lines, (line, text) in enumerate(rows, 1):
        if n_lines > 2 * n_loci:
            break
        numbers = _integers(source, line, text, n_times)
        if n_lines % 2:
            line_of_sizes = numbers
        else:
            _refuse_counts_above_sizes(source, line, times, numbers, line_of_sizes)
        values.extend(numbers)
    if n_lines != 2 * n_loci or not n_lines:
        raise source.error(
            shape_line,
            f"this WFABC file announces {counted(n_loci, 'locus', 'loci')} of two lines each, "
            f"but has {'more lines' if n_lines > 2 * n_loci else counted(n_lines, 'line')} of data",
            "Correct the number, or copy the file again if it was cut short",
        )
    # Each (n_loci, n_times).
    sizes, counts = np.array(values, dtype=np.int32).reshape(n_loci, 2, n_times).swapaxes(0, 1)
    missing = (sizes == _MISSING) | (counts == _MISSING)
    if missing.any():
        source.notes.append(
            f"Left out {counted(int(missing.sum()), 'sample')} with a missing count or size."
        )
        sizes[missing] = counts[missing] = 0
    names = [str(number) for number in range(1, n_loci + 1)]
    counts, sizes = counts[:, None, order], sizes[:, None, order]
    return assemble(source, names, times[order], counts, sizes, "counts from a WFABC file")


def _refuse_counts_above_sizes(
    source: Source, line: int, times: np.ndarray, counts: list[int], sizes: list[int]
) -> None:
    for at, (count, size) in enumerate(zip(counts, sizes, strict=True)):
        if count > size != _MISSING:
            raise source.error(
                line,
                f"the count {count} at time {times[at]} is above its sample size {size}",
                "Correct it: the line of sizes comes before the line of counts",
            )


def _rows(lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    for line, text in enumerate(lines, 1):
        text = _QUOTED.sub(r"\1", text).strip().rstrip(",; \t")
        if text and not is_comment(text):
            yield line, text


def _integers(
    source: Source, line: int, text: str, n_times: int, are_times: bool = False
) -> list[int]:
    plain = _PLAIN.fullmatch(text)
    cells = text.split(",") if plain else _SEPARATOR.split(text)
    if len(cells) != n_times:
        raise source.error(
            line,
            f"this WFABC file announces {counted(n_times, 'time')}, but the line has "
            f"{counted(len(cells) if text else 0, 'value')}",
            "Give one value for each time. If the file is a table, add the header "
            "generation,count,n",
        )
    if plain:
        return list(map(int, cells))
    numbers = []
    for cell in cells:
        if _WHOLE.fullmatch(cell) and (are_times or not cell.startswith("-")):
            numbers.append(int(float(cell)))
        elif is_missing(cell) and not are_times:
            numbers.append(_MISSING)
        else:
            raise source.error(
                line,
                f"{quoted(cell)} is not a {'whole generation' if are_times else 'count'}",
                "Correct it; a missing sample has size 0 and count 0",
            )
    return numbers
