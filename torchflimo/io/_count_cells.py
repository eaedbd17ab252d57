"""What the cells of a table of allele counts must hold, in the long and the wide layout."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ._columns import Columns, Labels
from ._errors import counted, quoted
from ._limits import LARGEST_COUNT
from ._table import Table

_LARGEST_EXACT = 2**53


class Sample(NamedTuple):
    """The columns of a sample: its copies of the allele, or their frequency, and its size."""

    allele: int
    size: int
    is_frequency: bool


class Places(NamedTuple):
    """Each row's locus, and each locus's chromosome and position (D,) where the table has them."""

    loci: Labels
    chromosome: np.ndarray | None
    position: np.ndarray | None


def read_sample(table: Table, columns: Columns, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Counts and sizes (n_rows,), NaN where missing."""
    size = whole_numbers(table, columns, sample.size)
    if sample.is_frequency:
        frequency = columns.numbers[sample.allele]
        if (wrong := (frequency < 0) | (frequency > 1)).any():
            raise table.source.error(
                columns.lines[wrong.argmax()],
                f"{frequency[wrong.argmax()]:g} in column {quoted(table.names[sample.allele])} is "
                "not a frequency from 0 to 1",
                "Correct it, or write % after percentages",
            )
        return np.rint(frequency * size), size
    count = whole_numbers(table, columns, sample.allele)
    if (count > size).any():
        at = (count > size).argmax()
        raise table.source.error(
            columns.lines[at],
            f"the count {count[at]:.0f} is above its sample size {size[at]:.0f}",
            f"Correct it: {table.names[sample.size]} counts gene copies, two for each diploid "
            "individual",
        )
    return count, size


def empty_the_missing(table: Table, count: np.ndarray, size: np.ndarray, lines: np.ndarray) -> None:
    """Both are (n_rows, ...), and get 0 where either is missing."""
    missing = np.isnan(count) | np.isnan(size)
    if missing.any():
        table.source.notes.append(
            f"Left out {counted(int(missing.sum()), 'sample')} with a missing count or size, "
            f"from line {lines[np.argwhere(missing)[0, 0]]}."
        )
        count[missing] = size[missing] = 0


def required_numbers(table: Table, columns: Columns, index: int) -> np.ndarray:
    values = columns.numbers[index]
    if (missing := np.isnan(values)).any():
        cause = f"the value in column {quoted(table.names[index])} is missing"
        raise table.source.error(columns.lines[missing.argmax()], cause, "Fill it in")
    return values


def whole_numbers(
    table: Table, columns: Columns, index: int, signed: bool = False, required: bool = False
) -> np.ndarray:
    values = required_numbers(table, columns, index) if required else columns.numbers[index]
    largest = _LARGEST_EXACT if required or signed else LARGEST_COUNT
    wrong = (values != np.rint(values)) | (np.abs(values) > largest) | ((values < 0) & (not signed))
    if (wrong := wrong & ~np.isnan(values)).any():
        at = wrong.argmax()
        raise table.source.error(
            columns.lines[at],
            f"{values[at]:.15g} in column {quoted(table.names[index])} is not a whole number"
            + ("" if signed else f" from 0 to {largest:,}"),
            "Give whole generations and counts, call a column of frequencies frequency, and "
            "write NA for a gap",
        )
    return values


def labels_or_one(table: Table, columns: Columns, index: int | None) -> Labels:
    if index is None:
        return Labels(np.zeros(len(columns.lines), dtype=np.int32), ["1"])
    return table.required_labels(columns, index)


def find_places(table: Table, columns: Columns, roles: dict[str, int]) -> Places:
    contigs = labels_or_one(table, columns, roles.get("chromosome"))
    sites = np.zeros(len(columns.lines), dtype=np.int64)
    if "position" in roles:
        sites = whole_numbers(table, columns, roles["position"], required=True).astype(np.int64)
    loci = labels_or_one(table, columns, roles.get("locus"))
    codes = loci.codes
    if "locus" not in roles:
        codes = pd.factorize(pd.factorize(sites)[0] * len(contigs.names) + contigs.codes)[0]
    first = np.unique(codes, return_index=True)[1]  # (D,) the first row of each locus
    moved = (contigs.codes != contigs.codes[first][codes]) | (sites != sites[first][codes])
    if moved.any():
        at = moved.argmax()
        raise table.source.error(
            columns.lines[at],
            f"locus {quoted(loci.names[codes[at]])} has another chromosome or position than on "
            f"line {columns.lines[first[codes[at]]]}",
            "Give each locus its own name",
        )
    chromosome = position = None
    if "chromosome" in roles:
        chromosome = np.array(contigs.names, dtype=object)[contigs.codes[first]]
    if "position" in roles:
        position = sites[first]
    places = [column for column in (chromosome, position) if column is not None]
    if places and "locus" not in roles:
        loci = Labels(codes, [":".join(map(str, place)) for place in zip(*places, strict=True)])
    return Places(loci, chromosome, position)


def first_repeat(keys: list[np.ndarray]) -> tuple[int, int] | None:
    """The first row whose keys, each (n_rows,), an earlier row has: (earlier, later)."""
    order = np.lexsort(keys)
    repeated = np.flatnonzero(np.all([np.diff(key[order]) == 0 for key in keys], axis=0))
    if not len(repeated):
        return None
    at = repeated[order[repeated + 1].argmin()]
    return order[at], order[at + 1]
