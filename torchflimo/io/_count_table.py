"""Allele counts from a table with one row for each sample."""

import numpy as np

from . import _count_cells as cells
from ._columns import Columns
from ._count_columns import LABEL_ROLES, Choices, find_roles
from ._counts import AlleleCounts, assemble
from ._errors import counted
from ._generations import as_generations, years_per_generation
from ._table import Table

_NUMERIC_ROLES = ("time", "count", "frequency", "size", "position")


def read_long_table(table: Table, choices: Choices) -> AlleleCounts:
    roles = find_roles(table, choices)
    divisor = years_per_generation(table, roles["time"], choices.generation_time)
    if "locus" in roles or "position" in roles:
        roles.pop("id", None)
    is_frequency = "frequency" in roles
    sample = cells.Sample(
        roles["frequency" if is_frequency else "count"], roles["size"], is_frequency
    )

    def check(columns: Columns) -> None:
        cells.read_sample(table, columns, sample)
        if divisor is None:
            cells.whole_numbers(table, columns, roles["time"], signed=True, required=True)
        times = cells.required_numbers(table, columns, roles["time"])
        if "position" in roles:
            cells.whole_numbers(table, columns, roles["position"], required=True)
        for role in roles.keys() - {*_NUMERIC_ROLES, "id"}:
            table.refuse_empty_labels(columns, roles[role])
        if repeat := cells.first_repeat(_keys(columns, roles)):
            earlier, later = repeat
            raise table.source.error(
                columns.lines[later],
                f"{'generation' if divisor is None else 'time'} {times[later]:.15g} was already "
                f"given on line {columns.lines[earlier]}",
                "Add the two samples up, or tell them apart in a column called locus or replicate",
            )

    columns = table.read(
        [index for role, index in roles.items() if role in _NUMERIC_ROLES],
        [index for role, index in roles.items() if role not in _NUMERIC_ROLES],
        check,
    )
    if "id" in roles:
        _settle_id(columns, roles)
    check(columns)
    table.note_unused(roles.values())
    count, size = cells.read_sample(table, columns, sample)
    cells.empty_the_missing(table, count, size, columns.lines)

    loci, chromosome, position = cells.find_places(table, columns, roles)
    replicates = cells.labels_or_one(table, columns, roles.get("replicate"))
    generations = as_generations(columns.numbers[roles["time"]], divisor)
    times, when = np.unique(generations, return_inverse=True)
    shape = (len(loci.names), len(replicates.names), len(times))
    table.refuse_if_too_large(
        shape,
        f"{shape[0]:,} loci in {counted(shape[1], 'replicate')} at {shape[2]:,} different times",
        "Bin the times, or split the file",
    )
    counts, sizes = np.zeros((2, *shape), dtype=np.int32)
    for totals, values in (counts, count), (sizes, size):  # years of one generation add up
        np.add.at(totals, (loci.codes, replicates.codes, when), values.astype(np.int32))
    used: dict[str, list[int | None]] = {
        "frequencies" if is_frequency else "counts": [sample.allele],
        "sizes": [sample.size],
        "generations" if divisor is None else "years": [roles["time"]],
        "loci": [roles.get(role) for role in ("locus", "chromosome", "position")],
        "replicates": [roles.get("replicate")],
    }
    return assemble(
        table.source,
        loci.names,
        times,
        counts,
        sizes,
        table.describe(used),
        chromosome=chromosome,
        position=position,
    )


def _keys(columns: Columns, roles: dict[str, int]) -> list[np.ndarray]:
    """What tells one sample from another, each (n_rows,)."""
    return [
        columns.numbers[index] if role in _NUMERIC_ROLES else columns.labels[index].codes
        for role, index in roles.items()
        if role in ("time", *LABEL_ROLES)
    ]


def _settle_id(columns: Columns, roles: dict[str, int]) -> None:
    """A column ID names loci if it is needed to tell series apart. It may also number the rows."""
    index = roles.pop("id")
    names = columns.labels[index].names
    names_series = len(names) < len(columns.lines) and "" not in names
    if names_series and (len(names) == 1 or cells.first_repeat(_keys(columns, roles))):
        roles["locus"] = index
