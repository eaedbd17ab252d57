"""Which columns of a table of allele counts hold what, by their names and their contents."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ._errors import listed, quoted
from ._generations import TIME_NAMES, find_time_column
from ._table import Table

# For each role, the names in order of clarity. A later group serves if the earlier have no match.
NAMES = {
    "count": (("count", "counts", "allele_count", "alt_count", "derived"), ("alt", "ac")),
    "size": (
        ("n", "size", "sizes", "sample_size", "coverage", "depth"),
        ("total", "an", "dp", "cov"),
    ),
    "frequency": (("frequency", "freq", "af"),),
    "locus": (("locus",), ("snp", "marker", "dataset")),
    "replicate": (("replicate",), ("rep",)),
    "chromosome": (("chromosome",), ("chrom", "chr")),
    "position": (("position",), ("pos",)),
    "id": (("id", "rsid", "snp_id"),),
}
LABEL_ROLES = ("locus", "replicate", "chromosome", "position", "id")
KNOWN_NAMES = (*TIME_NAMES, *(n for groups in NAMES.values() for names in groups for n in names))


@dataclass(frozen=True)
class Choices:
    """What the caller said about a table's columns."""

    time: str | None
    by: str | None
    count: str | None
    size: str | None
    generation_time: float | None

    def names(self) -> list[str]:
        given = (self.time, self.by, self.count, self.size)
        return [name for name in given if name and not name.isdecimal()]


def find_roles(table: Table, choices: Choices) -> dict[str, int]:
    """The column of each role, for a table with one row for each sample."""
    given = {
        "time": choices.time,
        "locus": choices.by,
        "count": choices.count,
        "size": choices.size,
    }
    roles = {role: table.find(name) for role, name in given.items() if name is not None}
    if len(set(roles.values())) < len(roles):
        twice = next(i for i in roles.values() if list(roles.values()).count(i) > 1)
        cause = f"column {quoted(table.names[twice])} is given two roles"
        raise table.source.error(None, cause, "Name a column of its own for each")
    reserved = {*roles.values(), *_reads_of_bases(table)}
    roles |= find_labels(table, reserved, [role for role in LABEL_ROLES if role not in roles])
    if "time" not in roles:
        roles["time"] = find_time_column(table, None, reserved)

    counts = [roles["count"]] if "count" in roles else _candidates(table, "count", reserved)
    sizes = [roles["size"]] if "size" in roles else _candidates(table, "size", reserved)
    frequencies = [] if counts else _candidates(table, "frequency", reserved)
    for role, found in (("count", counts or frequencies), ("size", sizes)):
        if not found:
            meaning = "copies of the allele" if role == "count" else "gene copies sampled"
            cause = f"there is no column {NAMES[role][0][0]!r} among {listed(table.names)}"
            remedy = f"Name the column of the {meaning} with `{role}=NAME`"
            raise table.source.error(table.header_line, cause, remedy)
    if frequencies:
        roles["frequency"] = table.the_one(frequencies, "the frequencies", "Keep one of them")
    else:
        plausible = [i for i in counts if any(_fits_within(table, i, size) for size in sizes)]
        roles["count"] = _choose(table, plausible or counts, "count")
    within = roles.get("count")
    plausible = [i for i in sizes if _fits_within(table, i if within is None else within, i)]
    roles["size"] = _choose(table, plausible or sizes, "size")
    return roles


def find_labels(table: Table, taken: Collection[int], roles: Collection[str]) -> dict[str, int]:
    """The columns that say which locus and population a row is of."""
    return {
        role: table.the_one(found, f"the {role}", f"Call just one of them {role}")
        for role in roles
        if (found := _candidates(table, role, taken))
    }


def _candidates(table: Table, role: str, taken: Collection[int]) -> list[int]:
    for rank, names in enumerate(NAMES[role]):
        found = [index for index in table.matching(names) if index not in taken]
        if rank and role in ("count", "size"):  # "alt" is as often a base
            found = [index for index in found if index not in table.text]
        if role == "id":
            found = found[:1]
        if found:
            return found
    return []


def _reads_of_bases(table: Table) -> list[int]:
    """Beside columns A, C and G, those called T and N are no times and sizes."""
    if not {"A", "C", "G"}.issubset(name.upper() for name in table.names):
        return []
    like = str.upper if "A" in table.names else str.lower
    return [i for i, name in enumerate(table.names) if name in (like("T"), "N")]


def _fits_within(table: Table, count: int, size: int) -> bool:
    """Whether most rows allow it. A few that do not are errors, and decide nothing."""
    copies, sampled = table.first_numbers(count), table.first_numbers(size)
    wrong = (copies > sampled) | (copies % 1 > 0) | (sampled % 1 > 0)
    is_text = count in table.text or size in table.text
    return not is_text and bool(2 * wrong.sum() <= np.isfinite(copies + sampled).sum())


def _choose(table: Table, found: list[int], role: str) -> int:
    alike = all(table.first_cells(index) == table.first_cells(found[0]) for index in found)
    if alike:
        found = [index for index in table.matching(NAMES[role][0][:1]) if index in found] or found
    return table.the_one(
        found[:1] if alike else found, f"the {role}s", f"Choose with `{role}=NAME`"
    )
