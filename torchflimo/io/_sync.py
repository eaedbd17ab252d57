"""The sync format of PoPoolation2 (Kofler, Pandey and Schlötterer 2011), read in blocks.

A line is chromosome, position, reference base, and for each sample the reads A:T:C:G:N:deletion.
Of a locus's two commonest bases, the one counted is the rarer in the first generation.
"""

import re
import sys
from collections.abc import Iterator
from itertools import islice

import numpy as np

from ._counts import AlleleCounts
from ._design import Design, Slots, find_slots
from ._errors import counted, quoted
from ._layout import is_comment
from ._numbers import is_missing
from ._sites import Sites
from ._source import Source

_BASES = np.array(list("ATCG"))
_BLOCK_CELLS = 100_000
_CELL = "[0-9]{1,9}+" + ":[0-9]{1,9}+" * 5
# R writes position 100000 as 1e+05. 5.000 does not match: it may be five thousand.
_POSITION_AS_REAL = re.compile(r"[0-9]{1,12}(\.0{0,2}|(\.[0-9]*)?[eE]\+?0?[0-9])")
_POSITION = re.compile(r"[0-9][0-9.eE+]*")
_MASKED = ".:.:.:.:.:."
_LOOKS_LIKE_CELL = re.compile(r"(?<![\w:.])(?:[0-9]+|\.)(?::(?:[0-9]+|\.)){5}(?![\w:.])")

# Chromosome, position, and the cells joined by tabs.
Record = tuple[str, str, str]


def is_sync(head: list[str]) -> bool:
    return any(_is_record(line) for line in head)


def _is_record(line: str) -> bool:
    return not line.startswith("#") and bool(_LOOKS_LIKE_CELL.search(line))


def _fields(line: str) -> list[str]:
    """Spreadsheets and editors turn the tabs into commas, semicolons or spaces."""
    return re.sub(r'[,;"]', " ", line).split()


def _count_row_names(line: str) -> int:
    """1 if R or pandas wrote the row's name before the chromosome, and otherwise 0."""
    fields = _fields(line)
    if len(fields) < 5 or not _POSITION.fullmatch(fields[2]):
        return 0
    return int(fields[3].isalpha() and fields[3] != "NA" and ":" in "".join(fields[4:]))


def read_sync(source: Source, head: list[str], design: Design) -> AlleleCounts:
    start = next(at for at, line in enumerate(head) if _is_record(line))
    if n_row_names := _count_row_names(head[start]):
        source.notes.append("Took the first column for row names.")
    n_samples = max(len(_fields(head[start])) - n_row_names - 3, 1)
    header = None
    for at, line in enumerate(head[:start]):
        fields = _fields(line.lstrip("# "))
        is_locus = len(fields) > 3 + n_row_names and fields[1 + n_row_names].isdecimal()
        if is_locus and fields != list(map(str, range(len(fields)))) and not line.startswith("#"):
            start = at  # A locus whose samples are all missing or spoilt.
            break
        if len(fields) == n_samples + 3 and (header is None or not is_comment(line)):
            header = fields[3:]
        elif fields:
            source.notes.append(f"Skipped line {at + 1}, {quoted(line)}, above the data.")
    # A fault in the first line would otherwise be blamed on the times.
    _repair(source, start + 1, _fields(head[start])[n_row_names:], n_samples)
    slots = find_slots(source, n_samples, header, design)

    records, sites = _records(source, start, n_samples, n_row_names), Sites(source, slots.shape)
    while block := list(islice(records, max(1, _BLOCK_CELLS // n_samples))):
        contigs, positions, cells = zip(*block, strict=True)
        text = "\n".join(cells).replace(":", "\t").split("\n")
        reads = np.loadtxt(text, dtype=np.int32, delimiter="\t", ndmin=2)
        bases = reads.reshape(len(block), n_samples, 6)[:, :, :4]
        counts, sizes, alleles, multiallelic = _two_alleles(bases, slots)
        chromosomes, places = list(map(sys.intern, contigs)), np.array(positions, dtype=np.int64)
        sites.add(chromosomes, places, counts, sizes, alleles.tolist(), multiallelic)
    return sites.finish(
        slots.times, f"reads from {counted(n_samples, 'column')} of a sync file", are_reads=True
    )


def _records(source: Source, start: int, n_samples: int, n_row_names: int) -> Iterator[Record]:
    clean = re.compile(
        rf'([^\s#"]\S*+)\t([0-9]{{1,18}}+)\t\S++\t({_CELL}(?:\t{_CELL}){{{n_samples - 1}}})\s*+'
    )
    n_comments = 0
    for number, line in enumerate(islice(source.lines, start, None), start + 1):
        if not n_row_names and (match := clean.fullmatch(line)):
            yield match[1], match[2], match[3]
        elif line.startswith("#") or is_comment(line):
            n_comments += 1
        elif fields := _fields(line):
            yield _repair(source, number, fields[n_row_names:], n_samples)
    if n_comments:
        source.notes.append(f"Skipped {counted(n_comments, 'comment line')} among the data.")


def _repair(source: Source, number: int, fields: list[str], n_samples: int) -> Record:
    """A line that is not in the clean form: made so, or refused with its fault named."""
    if len(fields) != n_samples + 3:
        raise source.error(
            number,
            f"the line has {counted(len(fields), 'field')}, not chromosome, position, base and "
            f"{counted(n_samples, 'sample')}",
            "Write 0:0:0:0:0:0 for a missing sample, or copy the file again if it was cut short",
        )
    contig, site, base, *cells = fields
    if _POSITION_AS_REAL.fullmatch(site) and float(site) % 1 == 0:
        site = f"{float(site):.0f}"
    if not re.fullmatch("[0-9]{1,18}", site):
        raise source.error(
            number, f"the position {quoted(site)} is not a whole number", "Correct or delete it"
        )
    if ":" in base:
        raise source.error(number, "the reference base is missing", "Add it as column 3, or N")
    for at, cell in enumerate(cells):
        if re.fullmatch(_CELL, cell):
            continue
        if cell != _MASKED and not is_missing(cell):
            raise source.error(
                number,
                f"{quoted(cell)} in column {at + 4} is not six counts A:T:C:G:N:deletion",
                "Correct it, or write 0:0:0:0:0:0 for a missing sample",
            )
        cells[at] = "0:0:0:0:0:0"
    return contig, site, "\t".join(cells)


def _two_alleles(bases: np.ndarray, slots: Slots) -> tuple[np.ndarray, ...]:
    """Reads (n, n_samples, 4) to counts and sizes (n, n_replicates, T), allele and flag (n,)."""
    totals = bases.sum(1, dtype=np.int64)  # (n, 4)
    ranked = np.argsort(-totals, axis=1, kind="stable")
    totals = np.take_along_axis(totals, ranked, 1)
    pair = np.take_along_axis(bases, ranked[:, None, :2], 2)  # (n, n_samples, 2), commonest first
    at_start = pair[:, slots.time == 0].sum(1, dtype=np.int64)
    rose = at_start[:, 0] < at_start[:, 1]
    counts = slots.arrange(np.where(rose[:, None], pair[..., 0], pair[..., 1]))
    sizes = slots.arrange(pair.sum(2))
    allele = np.where(totals[:, 1] > 0, _BASES[np.where(rose, ranked[:, 0], ranked[:, 1])], "N")
    return counts, sizes, allele, totals[:, 2] > 0
