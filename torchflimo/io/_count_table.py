"""Allele counts from a table with one row for each sample."""

import numpy as np
import pandas as pd

from ._counts import LARGEST_COUNT, AlleleCounts, assemble
from ._errors import counted, listed, quoted
from ._source import Source
from ._table import Columns, Labels, Table

# The names that each column may go by. The first is preferred to the others.
_ROLES = {
    "generation": ("generation", "generations", "gen", "time", "t"),
    "count": ("count", "counts", "allele_count", "alt_count", "derived"),
    "n": ("n", "size", "sizes", "sample_size", "coverage", "depth"),
    "locus": ("locus", "snp", "marker", "dataset"),
    "replicate": ("replicate", "rep"),
    "chromosome": ("chromosome", "chrom", "chr"),
    "position": ("position", "pos"),
}


def read_count_table(
    source: Source, time: str | None, by: str | None, sheet: str | None, decimal: str | None
) -> AlleleCounts:
    known = [name for names in _ROLES.values() for name in names]
    table = Table(source, [*known, *filter(None, (time, by))], sheet, decimal)
    roles = _find_roles(table, {"generation": time, "locus": by})
    table.note_unused(roles.values())
    numeric = [role for role in ("generation", "count", "n", "position") if role in roles]
    columns = table.read(
        [roles[role] for role in numeric], [i for role, i in roles.items() if role not in numeric]
    )
    lines = columns.lines
    generation = _whole_numbers(table, columns, roles["generation"], signed=True, required=True)
    count, size = (_whole_numbers(table, columns, roles[role]) for role in ("count", "n"))
    if (count > size).any():
        at = (count > size).argmax()
        raise source.error(
            lines[at],
            f"the count {count[at]:.0f} is above its sample size {size[at]:.0f}",
            "Correct it: n counts gene copies, two for each diploid individual",
        )
    missing = np.isnan(count) | np.isnan(size)
    if missing.any():
        source.notes.append(
            f"Left out {counted(int(missing.sum()), 'sample')} with a missing count or size, "
            f"from line {lines[missing.argmax()]}."
        )
        count[missing] = size[missing] = 0

    loci, chromosome, position = _loci(table, columns, roles)
    replicates = _labels(table, columns, roles.get("replicate"))
    times, when = np.unique(generation, return_inverse=True)
    shape = (len(loci.names), len(replicates.names), len(times))
    table.refuse_if_too_large(
        shape,
        f"{shape[0]:,} loci in {counted(shape[1], 'replicate')} at {shape[2]:,} different times",
        "Bin the times, or split the file",
    )
    slots = np.ravel_multi_index((loci.codes, replicates.codes, when), shape)  # (n_rows,)
    _refuse_repeats(source, slots, generation, lines)
    counts, sizes = np.zeros((2, *shape), dtype=np.int32)
    counts.flat[slots], sizes.flat[slots] = count, size
    return assemble(
        source, loci.names, times, counts, sizes, chromosome=chromosome, position=position
    )


def _find_roles(table: Table, given: dict[str, str | None]) -> dict[str, int]:
    roles = {role: table.find(name) for role, name in given.items() if name is not None}
    for role, names in _ROLES.items():
        free = [table.names[i] for i in table.matching(names) if i not in roles.values()]
        if role not in roles and free:
            preferred = [table.names[i] for i in table.matching(names[:1])]
            found = table.find_one_of(
                [name for name in preferred if name in free] or free,
                f"the {role}",
                f"Call just one of them {role}",
            )
            assert found is not None
            roles[role] = found
    if absent := [role for role in ("generation", "count", "n") if role not in roles]:
        remedy = "Name the columns generation, count (copies of the allele) and n (copies sampled)"
        if absent == ["generation"]:
            remedy = "Name the column that counts generations with `time=NAME`"
        cause = f"there is no column {listed(absent)} among {listed(table.names)}"
        raise table.source.error(table.header_line, cause, remedy)
    return roles


def _whole_numbers(
    table: Table, columns: Columns, index: int, signed: bool = False, required: bool = False
) -> np.ndarray:
    values, name = columns.numbers[index], quoted(table.names[index])
    missing = np.isnan(values)
    if required and missing.any():
        line = columns.lines[missing.argmax()]
        raise table.source.error(line, f"the value in column {name} is missing", "Fill it in")
    largest = 2**53 if required else LARGEST_COUNT
    wrong = (values != np.rint(values)) | (np.abs(values) > largest) | ((values < 0) & (not signed))
    if (wrong := wrong & ~missing).any():
        at = wrong.argmax()
        raise table.source.error(
            columns.lines[at],
            f"{values[at]:.15g} in column {name} is not a whole number"
            + ("" if signed else f" from 0 to {largest:,}"),
            "Give whole generations, and counts in place of frequencies; write NA for a gap",
        )
    return values


def _labels(table: Table, columns: Columns, index: int | None) -> Labels:
    if index is None:
        return Labels(np.zeros(len(columns.lines), dtype=np.int32), ["1"])
    return table.required_labels(columns, index)


def _loci(
    table: Table, columns: Columns, roles: dict[str, int]
) -> tuple[Labels, np.ndarray | None, np.ndarray | None]:
    """Each row's locus, and each locus's chromosome and position (D,) where the table has them."""
    contigs = _labels(table, columns, roles.get("chromosome"))
    sites = np.zeros(len(columns.lines), dtype=np.int64)
    if "position" in roles:
        sites = _whole_numbers(table, columns, roles["position"], required=True).astype(np.int64)
    loci = _labels(table, columns, roles.get("locus"))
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
    return loci, chromosome, position


def _refuse_repeats(
    source: Source, slots: np.ndarray, generation: np.ndarray, lines: np.ndarray
) -> None:
    order = np.argsort(slots, kind="stable")
    repeated = np.diff(slots[order]) == 0
    if repeated.any():
        earlier, later = order[repeated.argmax() :][:2]
        raise source.error(
            lines[later],
            f"generation {generation[later]:.0f} was already given on line {lines[earlier]}",
            "Add the two samples up, or tell them apart in a column called locus or replicate",
        )
