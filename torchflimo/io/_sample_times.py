"""The table that gives the time, and any replicate, of each sample in a VCF."""

from typing import NamedTuple

import numpy as np

from . import _count_cells as cells
from ._columns import Columns
from ._count_columns import KNOWN_NAMES, Choices, find_labels
from ._errors import PathLike, counted, listed, quoted
from ._generations import as_generations, find_time_column, years_per_generation
from ._layout import as_label
from ._source import Source, open_source
from ._table import Table


class SampleTimes(NamedTuple):
    """Entry i puts the VCF's sample `sample[i]` in `replicate[i]` at `times[time[i]]`.

    A founder has an entry for each replicate that lists it.
    """

    times: np.ndarray
    sample: np.ndarray
    replicate: np.ndarray
    time: np.ndarray
    origin: str


def read_sample_times(
    vcf: Source,
    names: list[str],
    path: PathLike,
    choices: Choices,
    sheet: str | None,
    decimal: str | None,
    encoding: str | None,
) -> SampleTimes:
    place_of = {as_label(name): at for at, name in enumerate(names)}
    with open_source(path, encoding) as source:
        table = Table(source, [*KNOWN_NAMES, *choices.names(), "sample"], sheet, decimal)
        clock = find_time_column(table, choices.time, ())
        divisor = years_per_generation(table, clock, choices.generation_time)
        replicate = find_labels(table, [clock], ["replicate"]).get("replicate")
        possible = [index for index in range(len(table.names)) if index not in (clock, replicate)]
        possible = possible if choices.by is None else [table.find(choices.by)]
        columns = table.read([clock], possible if replicate is None else [*possible, replicate])
    identity = _column_of_names(table, columns, possible, place_of)
    codes, labels = columns.labels[identity]
    sample = np.array([place_of.get(label, -1) for label in labels])[codes]  # (n_rows,)
    used = (sample >= 0) & ~np.isnan(columns.numbers[clock])
    if not used.any():
        cause = f"no sample of the VCF has a time in column {quoted(table.names[clock])}"
        raise source.error(None, cause, "Name another column with `time=NAME`")
    columns, sample = columns.select(used), sample[used]
    if divisor is None:
        cells.whole_numbers(table, columns, clock, signed=True)
    generations = as_generations(columns.numbers[clock], divisor)
    population = np.unique(
        cells.labels_or_one(table, columns, replicate).codes, return_inverse=True
    )[1]
    _refuse_repeats(source, names, sample, population, generations, columns.lines)

    vcf.notes += [f"{source.path}: {note}" for note in source.notes]
    if undated := [names[at] for at in np.setdiff1d(np.arange(len(names)), sample)]:
        vcf.notes.append(
            f"Left out {counted(len(undated), 'sample')} without a time in {source.path}: "
            f"{listed(undated)}."
        )
    if absent := [label for label in labels if label not in place_of]:
        vcf.notes.append(
            f"The VCF lacks {counted(len(absent), 'listed sample')}: {listed(absent)}."
        )
    kind = "generations" if divisor is None else "years" + " before present" * (divisor < 0)
    origin = table.describe({kind: [clock], "samples": [identity], "replicates": [replicate]})
    times, time = np.unique(generations, return_inverse=True)
    return SampleTimes(times, sample, population, time, f"{origin} of {source.path}")


def _column_of_names(
    table: Table, columns: Columns, possible: list[int], place_of: dict[str, int]
) -> int:
    """The column that holds the most of the VCF's sample names."""
    matches = {index: len(place_of.keys() & columns.labels[index].names) for index in possible}
    if not any(matches.values()):
        cause = f"no column holds the names of the VCF's samples, {listed(list(place_of), 3)}"
        raise table.source.error(None, cause, "Spell them as the VCF does")
    first, *others = (index for index in possible if matches[index] == max(matches.values()))
    codes, names = columns.labels[first]
    differing = [
        index
        for index in others
        if columns.labels[index].names != names or (columns.labels[index].codes != codes).any()
    ]
    return table.the_one([first, *differing], "the samples' names", "Choose with `by=NAME`")


def _refuse_repeats(
    source: Source,
    names: list[str],
    sample: np.ndarray,
    population: np.ndarray,
    generations: np.ndarray,
    lines: np.ndarray,
) -> None:
    """All but `names` are (n_entries,). Only a founder may stand in several replicates."""
    is_founder = generations == generations.min()
    founders_only = np.isin(sample, sample[~is_founder], invert=True)
    if repeat := cells.first_repeat([sample, np.where(founders_only, population, 0)]):
        earlier, later = repeat
        raise source.error(
            lines[later],
            f"sample {quoted(names[sample[later]])} was already given on line {lines[earlier]}",
            "List each sample once, or a founder once for each replicate",
        )
