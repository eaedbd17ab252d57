"""Checking sampling times and allele counts."""

from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor


def read_times(times: Any) -> tuple[int, ...]:
    values = np.asarray(times.cpu() if isinstance(times, Tensor) else times, dtype=float)
    if values.ndim != 1 or len(values) < 2:
        raise ValueError(
            f"times must list the generations of two samples or more, not be {times!r}."
        )
    if not (np.isfinite(values) & (values == values.round())).all():
        raise ValueError(
            f"times must be whole generations, not {values.tolist()}. Divide years by the length "
            "of a generation, and round."
        )
    generations = tuple(int(value) for value in values)
    for earlier, later in pairwise(generations):
        if later <= earlier:
            raise ValueError(
                f"times must increase, but {later} follows {earlier}. Sort the samples from the "
                "oldest, and add up those of one generation."
            )
    return generations


def check_counts(counts: Tensor, sizes: Tensor, first: int | None = None) -> None:
    """Both are (D, ..., T). `first` is the position of the first data set, if it is known."""
    seen = ~counts.isnan()
    faults = {
        "Both must be finite and not negative; mark a missing sample by size 0 or a NaN count": (
            (counts < 0) | (sizes < 0) | counts.isinf() | sizes.isinf()
        ),
        "Give the size, or make the count NaN too": (counts > 0) & sizes.isnan(),
        "A count cannot exceed its size, which is in gene copies: two for each diploid": (
            counts > sizes
        ),
        "A size is a number of gene copies, so at least 1": seen & (sizes > 0) & (sizes < 1),
    }
    if torch.stack(list(faults.values())).any():
        remedy, wrong = next(fault for fault in faults.items() if fault[1].any())
        at = tuple(wrong.nonzero()[0].tolist())
        where = f"Sample {at[-1]}" + (f" of replicate {at[1]}" if len(at) == 3 else "")
        where += " of a data set" if first is None else f" of data set {first + at[0]}"
        raise ValueError(
            f"{where} has count {float(counts[at]):g} and size {float(sizes[at]):g}. {remedy}."
        )
    fractions = (counts > 0) & (counts < 1) & (sizes > 1)
    # Relaxed counts of a rare allele can be fractions too, but not all of them.
    if ~(counts > 1).any() & (fractions.sum() > (0.75 * (seen & (sizes > 0)).sum()).clamp(min=2)):
        raise ValueError(
            "The counts lie between 0 and 1, like frequencies. Multiply them by the sample sizes."
        )


def drop_missing(counts: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """Counts and sizes with 0 in both for a missing sample."""
    present = ~counts.isnan() & (sizes > 0)
    return counts.where(present, 0.0), sizes.where(present, 0.0)


def polymorphic(counts: Tensor, sizes: Tensor, shared: bool = False) -> Tensor:
    """(D, n_populations, T) -> (D, n_starts): whether the samples show both alleles."""
    counts, sizes = by_start(counts, shared), by_start(sizes, shared)
    return (counts > 0).any(-1) & (counts < sizes).any(-1)


def informative(counts: Tensor, sizes: Tensor, shared: bool = False) -> Tensor:
    """(D, n_starts): whether the samples show both alleles, and are of two times or more."""
    return polymorphic(counts, sizes, shared) & ((by_start(sizes, shared) > 0).sum(-1) >= 2)


def by_start(values: Tensor, shared: bool) -> Tensor:
    """(D, n_populations, T) -> (D, n_starts, T): the sum over populations that share a start.

    There is one start if the populations have a `shared` founder, and otherwise one for each.
    """
    return values.sum(1, keepdim=True) if shared else values
