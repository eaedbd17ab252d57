"""Allele counts from a table with one row for each locus, and two columns for each sample.

A column's name is a word for what it holds and a label for its sample, in either order: d1 and n1,
F15.R1.freq and F15.R1.cov, or count_T10 and depth_T10.
"""

import re
from collections.abc import Sequence

import numpy as np

from . import _count_cells as cells
from ._columns import Columns
from ._count_columns import LABEL_ROLES, NAMES, Choices, find_labels
from ._counts import AlleleCounts, assemble
from ._design import Design, find_slots
from ._errors import listed, quoted
from ._generations import TIME_NAMES
from ._layout import name_key
from ._table import Table

_ONLY_WIDE = {"count": ("d", "k"), "size": (), "frequency": ()}
_BREAK = r"(?:[\s._:-]+|(?<=[0-9])(?=[a-z])|(?<=[a-z])(?=[0-9]))"


def find_samples(table: Table, choices: Choices) -> dict[str, cells.Sample]:
    """The columns of each sample by its label, in the file's order. Empty if the table is long."""
    if table.matching(TIME_NAMES) or choices.time is not None:
        return {}
    words = {
        role: [*(name for names in NAMES[role] for name in names), *extra]
        for role, extra in _ONLY_WIDE.items()
    }
    if choices.count is not None:
        is_frequency = name_key(choices.count) in words["frequency"]
        words |= {"count": [], "frequency": []}
        words["frequency" if is_frequency else "count"] = [choices.count]
    if choices.size is not None:
        words["size"] = [choices.size]
    counts, sizes, frequencies = (_by_label(table, each) for each in words.values())
    alleles, is_frequency = counts or frequencies, not counts
    if len(alleles.keys() & sizes.keys()) < 2:
        return {}
    if lone := alleles.keys() ^ sizes.keys():
        numbered = [label for label in lone if re.search("[0-9]", label)]
        if names := [table.names[(alleles | sizes)[label][0]] for label in sorted(numbered)]:
            cause = f"there is no matching column of counts or sizes for {listed(names)}"
            raise table.source.error(table.header_line, cause, "Give both for every sample")
    return {
        label: cells.Sample(
            table.the_one(found, "a sample's counts", "Give their word with `count=NAME`"),
            table.the_one(sizes[label], "a sample's sizes", "Give their word with `size=NAME`"),
            is_frequency,
        )
        for label, found in alleles.items()
        if label in sizes
    }


def read_wide_table(
    table: Table, samples: dict[str, cells.Sample], by: str | None, design: Design
) -> AlleleCounts:
    source = table.source
    numbers = [int(label) for label in samples if label.isdecimal()]
    if numbers != sorted(numbers) == list(range(1, len(samples) + 1)):
        cause = "the samples are numbered out of order, so the times may follow either order"
        raise source.error(table.header_line, cause, "Sort the columns, or name them as n_T10")
    slots = find_slots(source, len(samples), list(samples), design)
    numbers = [index for sample in samples.values() for index in (sample.allele, sample.size)]
    roles = find_labels(table, numbers, LABEL_ROLES)
    if "replicate" in roles:
        cause = f"column {quoted(table.names[roles['replicate']])} puts replicates in rows"
        remedy = "Give each replicate's samples columns of their own, or each sample a row"
        raise source.error(table.header_line, cause, remedy)
    id_column = roles.pop("id", None)
    if by is not None:
        roles["locus"] = table.find(by)
    elif "locus" not in roles and "position" not in roles:
        unnamed_first = [0] * (not table.named[0])
        if found := [id_column] if id_column is not None else table.text[:1] or unnamed_first:
            roles["locus"] = found[0]
    table.note_unused([*numbers, *roles.values()])

    def read_all(columns: Columns) -> np.ndarray:
        """(2, n_rows, n_samples): counts and sizes."""
        return np.stack([cells.read_sample(table, columns, s) for s in samples.values()], -1)

    position = [roles["position"]] if "position" in roles else []
    labels = [index for role, index in roles.items() if role != "position"]
    columns = table.read([*numbers, *position], labels, read_all)
    count, size = read_all(columns)
    cells.empty_the_missing(table, count, size, columns.lines)
    loci, chromosome, sites = cells.find_places(table, columns, roles)
    names = loci.names
    if not roles.keys() & {"locus", "position"}:
        names = [str(number) for number in range(1, len(count) + 1)]
        chromosome = None if chromosome is None else chromosome[loci.codes]
    elif repeat := cells.first_repeat([loci.codes]):
        earlier, later = columns.lines[list(repeat)]
        cause = f"locus {quoted(names[loci.codes[repeat[1]]])} was already given on line {earlier}"
        raise source.error(later, cause, "Name a column that tells the loci apart with `by=NAME`")
    first = next(iter(samples.values()))
    used = {
        "frequencies" if first.is_frequency else "counts": numbers[::2],
        "sizes": numbers[1::2],
        "loci": list(roles.values()),
    }
    return assemble(
        source,
        names,
        slots.times,
        slots.arrange(count),
        slots.arrange(size),
        table.describe(used),
        chromosome=chromosome,
        position=sites,
    )


def _by_label(table: Table, words: Sequence[str]) -> dict[str, list[int]]:
    """The columns whose name has one of the words, by the rest of their name."""
    found: dict[str, list[int]] = {}
    word = "|".join(map(re.escape, sorted(words, key=len, reverse=True))) or "(?!)"
    forms = [
        re.compile(form, re.IGNORECASE)
        for form in (rf"(?:{word}){_BREAK}(.+)", rf"(.+?){_BREAK}(?:{word})")
    ]
    for index, name in enumerate(table.names):
        match = forms[0].fullmatch(name) or forms[1].fullmatch(name)
        if match and index not in table.text:
            found.setdefault(match[1].upper(), []).append(index)
    return found
