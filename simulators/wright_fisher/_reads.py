"""Sequencing reads: the size of their pool, and filters on count and depth."""

from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import gammainc

from ._data import informative
from ._loci import Loci, as_array
from ._ne import FEWEST_LOCI

# A generous rate at which short reads show one given wrong base.
_ERROR_RATE = 0.005
# An allele is real if errors at that rate give as many reads with less than this chance: in all
# samples together, or in a single one. The second is smaller, as a locus has many samples.
_CHANCE_OVERALL, _CHANCE_IN_A_SAMPLE = 1e-3, 1e-6


def read_pool_size(pool_size: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    """The gene copies in each sample's pool, as a view of the counts' shape."""
    if pool_size is None:
        return None
    copies = as_array(pool_size)
    if not (copies >= 1).all():
        raise ValueError(
            f"pool_size must be a number of gene copies, 1 or more, not {pool_size!r}."
        )
    try:
        return np.broadcast_to(copies, shape)
    except ValueError:
        raise ValueError(
            f"pool_size must be one number, or broadcast to the shape of the counts, {shape}, not "
            f"have shape {copies.shape}."
        ) from None


@dataclass(frozen=True)
class Filters:
    min_count: int | None
    min_depth: int | None
    max_depth: int | None

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if value is not None and not (isinstance(value, Real) and float(value) >= 0):
                raise ValueError(f"{name} must be a number, 0 or more, not {value!r}.")
        if self.max_depth is not None and (self.min_depth or 0) > self.max_depth:
            raise ValueError(
                f"The least depth, {self.min_depth}, is above the greatest, {self.max_depth}, so "
                "no sample would be left. Swap them."
            )

    def apply(
        self, loci: Loci, shared: bool, are_reads: bool
    ) -> tuple[Loci, np.ndarray, list[str]]:
        """The loci without their shallow samples, which loci (D,) to leave out, and notes."""
        left_out, error_like, variable = np.zeros((3, len(loci)), dtype=bool)
        if self.min_depth is not None:
            left_out = loci.anywhere(informative, shared)
            loci = loci.without(loci.sizes < self.min_depth)
            left_out &= ~loci.anywhere(informative, shared)
        for rows, *block in loci.blocks():
            counts, sizes = (each.numpy() for each in block)  # (B, n_populations, T)
            is_rarer = 2 * counts.sum((1, 2), keepdims=True) <= sizes.sum((1, 2), keepdims=True)
            rarer = np.where(is_rarer, counts, sizes - counts)
            left_out[rows] |= rarer.sum((1, 2)) < (self.min_count or 0)
            if self.max_depth is not None:
                left_out[rows] |= sizes.max((1, 2)) > self.max_depth
            if self.min_count is None:
                variable[rows] = rarer.any((1, 2)) & ~left_out[rows]
                error_like[rows] = variable[rows] & _could_be_errors(rarer, sizes)
        n_doubted = int(error_like.sum())
        # Genotypes have rare alleles too, but it is unfiltered reads that have little else.
        if not n_doubted or not (are_reads or n_doubted > max(FEWEST_LOCI, variable.sum() / 2)):
            return loci, left_out, []
        note = (
            f"Loci left out because read errors could explain their rarer allele: {n_doubted:,}. "
            "`min_count=1` keeps them."
        )
        return loci, left_out | error_like, [note]


def _could_be_errors(rarer: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """(B, n_populations, T) -> (B,). gammainc(k, mean) is a Poisson's chance of k or more."""
    total, expected = rarer.sum((1, 2)), _ERROR_RATE * sizes
    doubted = (total > 0) & (gammainc(total, expected.sum((1, 2))) > _CHANCE_OVERALL)
    stands_out = gammainc(rarer[doubted], expected[doubted]) < _CHANCE_IN_A_SAMPLE
    doubted[doubted] = ~stands_out.any((1, 2))
    return doubted
