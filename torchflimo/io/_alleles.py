"""Allele counts from any of the formats, which are told apart by their content."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import get_args

from ._count_columns import KNOWN_NAMES, Choices
from ._count_table import read_long_table
from ._counts import AlleleCounts
from ._design import Design
from ._errors import PathLike
from ._layout import as_name
from ._sample_times import read_sample_times
from ._source import Source, open_source
from ._sync import is_sync, read_sync
from ._table import Table
from ._vcf import read_vcf
from ._vcf_empty_calls import Policy
from ._vcf_records import is_vcf, open_records
from ._wfabc import is_wfabc, read_wfabc
from ._wide_counts import find_samples, read_wide_table

_HEAD_LINES = 1000


def read_allele_counts(
    path: PathLike,
    *,
    pops: PathLike | None = None,
    times: Sequence[int] | None = None,
    replicates: Sequence[int | str] | None = None,
    time: str | int | None = None,
    by: str | int | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    count: str | int | None = None,
    size: str | int | None = None,
    samples: PathLike | None = None,
    generation_time: float | None = None,
    pooled: bool = False,
    progress: bool | None = None,
    empty_calls: Policy = "auto",
) -> AlleleCounts:
    """Read a long or wide table, or a VCF, BCF, sync or WFABC file, plain or gzipped.

    A column is named, or numbered from 1.

    Args:
        path: The file.
        pops: For a sync file or a wide table, the file of generation,replicate pairs. Default:
            FILE.pops, and failing that, header names such as T10_R2.
        times: The generation of each sample of such a file, in place of `pops`.
        replicates: With `times`, the replicate of each sample.
        time: The column of times in a long table or in `samples`, if it has an unusual name.
        by: The column of loci in a table, or of the samples' names in `samples`.
        sheet: The sheet of a workbook in which several hold data.
        decimal: "." or ",", where a table leaves it open.
        encoding: The code page of a file that is neither UTF-8 nor UTF-16.
        count: The column of the allele's copies or, in a wide table, the word that those columns'
            names share. For a VCF, the field to count: "GT" or "AD".
        size: Likewise, the column or word of the gene copies sampled.
        samples: For a VCF, a table with the name, the time and any replicate of each sample.
        generation_time: Years in a generation, where the times are years before present.
        pooled: The samples are pools, so a VCF's allele depths are counted and not its genotypes.
        progress: Whether to show a progress bar. Default: on a terminal, for a long read.
        empty_calls: A VCF's genotypes without reads are "missing", or are counted ("keep").
            "auto" keeps them only if the file looks imputed.

    Raises:
        DataFileError: The file is wrong or ambiguous.
    """
    if generation_time is not None and not 0 < generation_time < math.inf:
        raise ValueError(f"`generation_time=YEARS` must be above 0, not {generation_time!r}.")
    if empty_calls not in get_args(Policy):
        raise ValueError(f"`empty_calls=...` must be auto, missing or keep, not {empty_calls!r}.")
    time, by, count, size, sheet = (as_name(each) for each in (time, by, count, size, sheet))
    design = Design(pops, times, replicates)
    choices = Choices(time, by, count, size, generation_time)
    for_tables: dict[str, object] = asdict(choices) | {"sheet": sheet}
    with open_source(path, encoding, progress) as source:
        if is_vcf(source):
            _refuse_options(source, "a VCF", design._asdict() | {"size": size})
            if samples is None:
                raise source.error(
                    None,
                    "a VCF does not say when its samples lived",
                    "Give a table of their names and generations with `samples=FILE`",
                )
            with open_records(source, with_total_depths=empty_calls != "keep") as records:
                reading = {"sheet": sheet, "decimal": decimal, "encoding": encoding}
                dated = read_sample_times(source, records.samples, samples, choices, **reading)
                return read_vcf(source, records, dated, count, pooled, empty_calls)
        for_vcf = {"samples": samples, "empty_calls": None if empty_calls == "auto" else True}
        _refuse_options(source, "this file, which is no VCF", for_vcf)
        head = source.peek(_HEAD_LINES)
        if is_sync(head):
            _refuse_options(source, "a sync file", for_tables)
            return read_sync(source, head, design)
        if is_wfabc(head):
            _refuse_options(source, "a WFABC file", design._asdict() | for_tables)
            return read_wfabc(source)
        table = Table(source, [*KNOWN_NAMES, *choices.names()], sheet, decimal)
        if wide := find_samples(table, choices):
            _refuse_options(source, "a wide table", {"generation_time": generation_time})
            return read_wide_table(table, wide, by, design)
        _refuse_options(source, "a table with one row for each sample", design._asdict())
        return read_long_table(table, choices)


def _refuse_options(source: Source, kind: str, options: Mapping[str, object]) -> None:
    for name, value in options.items():
        if value is not None:
            raise source.error(None, f"`{name}=...` does not apply to {kind}", "Leave it out")
