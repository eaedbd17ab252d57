"""A file's data sets, in groups that one simulator can fit as a batch."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from .. import io, simulate, simulators
from .._landscape import resolve_bounds
from ..simulators.wright_fisher import count_copies_once
from ._messages import note, say
from ._models import GK, OWN, RICKER, WRIGHT_FISHER, ModelChoice
from ._options import ColumnOptions, FileOptions, read_numbers, refuse

_FOR_ALLELES = (
    "times",
    "replicates",
    "pops",
    "count",
    "size",
    "samples",
    "generation_time",
    "empty_calls",
)


@dataclass(frozen=True)
class Group:
    """`rows` (n,) are the positions in the file of the data sets in `data` (n, *event)."""

    rows: np.ndarray
    simulator: Any
    data: np.ndarray
    context: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def length(self) -> int:
        return self.data[0].size


@dataclass(frozen=True)
class Datasets:
    """A data set that is in no group cannot be fitted. `columns`, each (D,), describe them all."""

    names: tuple[str, ...]
    groups: list[Group]
    columns: dict[str, np.ndarray] = field(default_factory=dict)


def input_files(file: str, reading: FileOptions) -> list[Any]:
    return [file, reading.pops, reading.samples, io.pops_beside(file)]


def read_datasets(
    model: ModelChoice,
    file: str,
    columns: ColumnOptions,
    reading: FileOptions,
    progress: bool | None = None,
    units: bool = False,
) -> Datasets:
    if model.kind != OWN:
        refuse("is for your own models", series=columns.series, units=units or None)
    if units:
        refuse("does not apply to --units", series=columns.series, time=reading.time)
    if model.kind == WRIGHT_FISHER:
        refuse("does not apply to allele counts", **asdict(columns))
        return _group_loci(model, read_loci(file, reading, progress))
    refuse("is for allele counts", **{name: getattr(reading, name) for name in _FOR_ALLELES})
    simulator = model.build() if units else None
    n_variables = math.prod((_event_shape(model, simulator) or ()) if units else ())
    if n_variables > 1 and len(columns.column) != n_variables:
        raise ValueError(
            f"A unit of {model.name} has {n_variables} values. With --units, name the column of "
            "each with --column, in their order."
        )
    # The variables of a unit stay in one row, as those of a series do.
    series = n_variables > 1 if units else model.kind != GK and columns.series is not False
    if not series:
        refuse("is for time series", time=reading.time)
    samples = io.read_samples(
        file,
        columns.column,
        by=reading.by,
        wide=columns.wide,
        series=series,
        time=reading.time,
        sheet=reading.sheet,
        decimal=reading.decimal,
        encoding=reading.encoding,
        header=columns.header,
        progress=progress,
    )
    _report(samples)
    if units:
        return _group_units(model, simulator, samples, columns.column)
    if model.kind == RICKER:
        _refuse_other_than_counts(file, samples, model)
    return _group_by_length(model, samples)


def read_loci(
    file: str, reading: FileOptions, progress: bool | None, pooled: bool = False
) -> io.AlleleCounts:
    times: Any = reading.times and read_numbers(reading.times, "--times")
    replicates = reading.replicates and [label.strip() for label in reading.replicates.split(",")]
    loci = io.read_allele_counts(
        file,
        pops=reading.pops,
        times=times or None,
        replicates=replicates or None,
        time=reading.time,
        by=reading.by,
        sheet=reading.sheet,
        decimal=reading.decimal,
        encoding=reading.encoding,
        count=reading.count,
        size=reading.size,
        samples=reading.samples,
        generation_time=reading.generation_time,
        pooled=pooled,
        progress=progress,
        empty_calls=reading.empty_calls or "auto",
    )
    _report(loci)
    return loci


def _report(content: io.Samples | io.AlleleCounts) -> None:
    say(content.description)
    for text in content.notes:
        note(text)


def _group_loci(model: ModelChoice, loci: io.AlleleCounts) -> Datasets:
    if fixed := {"times", "n_replicates"} & model.arguments.keys():
        raise ValueError(f"The file gives {fixed.pop()}, so --set cannot. Leave it out.")
    ne = model.arguments.get("ne")
    times = (loci.times - loci.times[0]).tolist()
    if ne is None:
        ne = _estimate_ne(loci, times, model.arguments.get("h", 0.5))
    if loci.are_reads:
        note("Each read counts as a gene copy. For pools of known size, use scan `pool_size=N`.")
    once, shared, notes = count_copies_once(loci.counts, loci.sizes)
    for text in notes:
        note(text)
    simulator = model.build(
        ne=ne,
        start="shared" if shared else "estimated",
        times=times,
        n_replicates=loci.counts.shape[1] if loci.counts.ndim == 3 else None,
    )
    group = Group(np.arange(len(loci.names)), simulator, once.counts, {"sizes": once.sizes})
    return Datasets(loci.names, [group], {} if loci.allele is None else {"allele": loci.allele})


def _estimate_ne(loci: io.AlleleCounts, times: list[int], h: float) -> float:
    pool_size = math.inf if loci.are_reads else None
    ne = simulators.genome_scan(loci.counts, loci.sizes, times, h=h, pool_size=pool_size).ne
    note(f"Estimated ne = {ne:,.0f} gene copies, taking most loci for neutral. --ne overrides it.")
    return ne


def _refuse_other_than_counts(file: str, samples: io.Samples, model: ModelChoice) -> None:
    """The model would refuse them too, but only after fitting the groups before."""
    wrong = samples.values < 0
    if not model.arguments.get("relax"):
        wrong |= samples.values % 1 > 0
    if wrong.any():
        row, step = np.argwhere(wrong)[0]
        raise ValueError(
            f"{file}: {samples.values[row, step]:g}, at step {step + 1} of "
            f"{samples.names[row]!r}, is not a count. Give whole numbers from 0 up, and NA for a "
            "missing one."
        )


def _group_by_length(model: ModelChoice, samples: io.Samples) -> Datasets:
    # A recorded series does not say what came before its first count.
    defaults = {"initial": None} if model.kind == RICKER else {}
    groups, refusals = [], []
    for length in np.unique(samples.lengths)[::-1].tolist():
        rows = np.flatnonzero(samples.lengths == length)
        try:
            if length == 0:
                raise ValueError("There are no values.")
            simulator = model.build(length, **defaults)
            event = _event_shape(model, simulator) if model.kind == OWN else None
            if event is not None and math.prod(event) != length:
                raise ValueError(
                    f"{model.name} simulates {math.prod(event):,} values, but the data have "
                    f"{length:,}. If its class takes an argument n_obs, it gets the length."
                )
        except ValueError as error:
            refusals.append((rows, error))
            continue
        shape = (length,) if event is None else event
        groups.append(Group(rows, simulator, samples.values[rows, :length].reshape(-1, *shape)))
    if not groups:
        raise refusals[0][1]
    for rows, reason in refusals:
        others = f" and {len(rows) - 1:,} more" * (len(rows) > 1)
        note(f"Cannot fit {samples.names[rows[0]]!r}{others}. {reason}")
    return Datasets(samples.names, groups)


def _group_units(
    model: ModelChoice, simulator: Any, samples: io.Samples, columns: tuple[str, ...]
) -> Datasets:
    """One group. If a unit has several variables, the samples hold each one's in turn."""
    event = _event_shape(model, simulator) or ()
    names, d = samples.names, math.prod(event)
    data = samples.values.reshape(len(names) // d, d, -1).transpose(0, 2, 1)
    if d > 1:  # they are called "group:column", or by the column alone
        names = tuple(name.rpartition(":")[0] or ", ".join(columns) for name in names[::d])
    data = data.reshape(*data.shape[:2], *event)
    return Datasets(names, [Group(np.arange(len(names)), simulator, data)])


def _event_shape(model: ModelChoice, simulator: Any) -> tuple[int, ...] | None:
    """The shape of one simulated data set; None if simulating needs what only a fit derives."""
    bounds = resolve_bounds(getattr(simulator, "bounds", None), model.bounds)
    theta = [
        (low + high) / 2 if math.isfinite(high - low) else min(max(0.0, low + 1), high - 1)
        for low, high in bounds.values()
    ]
    try:
        return tuple(simulate(simulator, theta, bounds=bounds).shape[1:])
    except Exception:  # The fit meets any real fault again, and explains it better.
        return None
