"""The counts of many loci, kept in the precision they came in and worked on block by block."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._data import check_counts, drop_missing

_SAMPLES_AT_ONCE = 2**17  # a megabyte in double precision, which stays in the cache
_ENOUGH_LOCI = 50_000  # to estimate ne within about 1%


@dataclass(frozen=True)
class Loci:
    """Both are (D, T) or (D, n_replicates, T). A NaN count or a size of 0 is a missing sample."""

    counts: np.ndarray
    sizes: np.ndarray

    def __len__(self) -> int:
        return len(self.counts)

    def check(self) -> None:
        for rows in self._slices():
            check_counts(*self._tensors(rows), first=rows.start)

    def blocks(self) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Rows, and their counts and sizes (B, n_populations, T), with 0 in both where missing."""
        for rows in self._slices():
            yield rows, *self._by_population(rows)

    def anywhere(self, holds: Callable[[Tensor, Tensor, bool], Tensor], shared: bool) -> np.ndarray:
        """(D,): whether `holds`, which gives (B, n_starts), does so for any start."""
        found = np.empty(len(self), dtype=bool)
        for rows, counts, sizes in self.blocks():
            found[rows] = holds(counts, sizes, shared).any(1).numpy()
        return found

    def select(self, chosen: np.ndarray) -> "Loci":
        return self if chosen.all() else Loci(self.counts[chosen], self.sizes[chosen])

    def without(self, samples: np.ndarray) -> "Loci":
        """With the samples missing that a mask, which broadcasts to the counts, marks."""
        if not samples.any():
            return self
        return Loci(np.where(samples, 0, self.counts), np.where(samples, 0, self.sizes))

    def evenly_spaced(self) -> "Loci":
        """Enough loci to stand for all, as (n, n_populations, T) with 0 in both where missing."""
        rows = slice(None, None, max(1, math.ceil(len(self) / _ENOUGH_LOCI)))
        return Loci(*(each.numpy() for each in self._by_population(rows)))

    def as_gene_copies(self, pool_size: np.ndarray, whole: bool) -> "Loci":
        """Reads of pools as the binomial samples that have the same frequency and variance.

        d reads of a pool of c copies vary as d c / (d + c - 1) copies drawn from the population.
        """
        depth = self.sizes.astype(float)
        sizes = depth / (1 + (depth - 1).clip(min=0) / pool_size)
        sizes = sizes.round() if whole else sizes
        sizes = np.where(depth > 0, sizes.clip(min=1), 0.0)
        return Loci(self.counts / depth.clip(min=1) * sizes, sizes)

    def _slices(self) -> Iterator[slice]:
        length = max(1, _SAMPLES_AT_ONCE // math.prod(self.counts.shape[1:]))
        return (slice(start, start + length) for start in range(0, len(self), length))

    def _tensors(self, rows: slice) -> tuple[Tensor, Tensor]:
        counts, sizes = (each[rows].astype(np.float64) for each in (self.counts, self.sizes))
        return torch.from_numpy(counts), torch.from_numpy(sizes)

    def _by_population(self, rows: slice) -> tuple[Tensor, Tensor]:
        counts, sizes = self._tensors(rows)
        shape = len(counts), math.prod(counts.shape[1:-1]), counts.shape[-1]
        return drop_missing(counts.reshape(shape), sizes.reshape(shape))


def read_loci(counts: Any, sizes: Any, n_times: int) -> Loci:
    counts, sizes = as_array(counts), as_array(sizes)
    if counts.ndim not in (2, 3) or counts.shape[-1] != n_times or not counts.size:
        raise ValueError(
            f"counts must have shape (D, {n_times}) or (D, n_replicates, {n_times}) for these "
            f"times, and hold a locus, not have shape {counts.shape}."
        )
    if sizes.shape == counts.shape:
        return Loci(counts, sizes)
    try:
        return Loci(counts, np.broadcast_to(sizes, counts.shape).copy())
    except ValueError:
        raise ValueError(
            f"sizes must have the shape of the counts, {counts.shape}, not {sizes.shape}."
        ) from None


def as_array(values: Any) -> np.ndarray:
    array = np.asarray(values.detach().cpu() if isinstance(values, Tensor) else values)
    return array if array.dtype.kind in "iuf" else array.astype(float)
