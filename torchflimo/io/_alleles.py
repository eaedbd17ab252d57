"""Allele counts from any of the three formats, which are told apart by their content."""

from collections.abc import Sequence

from ._count_table import read_count_table
from ._counts import AlleleCounts
from ._errors import PathLike
from ._source import Source, open_source
from ._sync import is_sync, read_sync
from ._wfabc import is_wfabc, read_wfabc

_HEAD_LINES = 1000


def read_allele_counts(
    path: PathLike,
    *,
    pops: PathLike | None = None,
    times: Sequence[int] | None = None,
    replicates: Sequence[int | str] | None = None,
    time: str | None = None,
    by: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> AlleleCounts:
    """Read a table with generation, count and n, a sync file or a WFABC file, plain or gzipped.

    Args:
        path: The file.
        pops: For a sync file, the file of generation,replicate pairs. Default: FILE.pops, and
            failing that, header names such as T10_R2.
        times: For a sync file, the generation of each sample column, in place of `pops`.
        replicates: With `times`, the replicate of each sample column.
        time: For a table, the column of generations, if it has an unusual name.
        by: For a table, the column of loci, if it has an unusual name.
        sheet: The sheet of a workbook in which several hold data.
        decimal: "." or ",", where a table leaves it open.
        encoding: The code page of a file that is neither UTF-8 nor UTF-16.

    Raises:
        DataFileError: The file is wrong or ambiguous.
    """
    for_sync: dict[str, object] = {"pops": pops, "times": times, "replicates": replicates}
    for_tables: dict[str, object] = {"time": time, "by": by, "sheet": sheet}
    with open_source(path, encoding) as source:
        head = source.peek(_HEAD_LINES)
        if is_sync(head):
            _refuse_options(source, "a sync file", for_tables)
            return read_sync(source, head, pops, times, replicates)
        if is_wfabc(head):
            _refuse_options(source, "a WFABC file", for_sync | for_tables)
            return read_wfabc(source)
        _refuse_options(source, "a table", for_sync)
        return read_count_table(source, time, by, sheet, decimal)


def _refuse_options(source: Source, kind: str, options: dict[str, object]) -> None:
    for name, value in options.items():
        if value is not None:
            raise source.error(None, f"`{name}=...` does not apply to {kind}", "Leave it out")
