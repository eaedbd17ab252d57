"""Genotypes of samples without reads: a joint caller's filler, or the work of imputation.

A filler is the reference. Imputed calls carry other alleles about as often as the calls with reads
at the same sites do. The whole file decides, since at a rare variant the two look alike.
"""

from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any, Literal

import numpy as np

from ._errors import counted
from ._vcf_fields import DEPTH_KEYS, FieldError, allele_depths, total_depths

Policy = Literal["auto", "missing", "keep"]
# Of the other alleles expected. Imputation leans to the reference, and phasing gives a few.
_LEAST_IMPUTED_SHARE = 0.1


class EmptyCalls:
    """Finds them among the samples that are `used` (n_samples,), and gathers the evidence."""

    def __init__(self, policy: Policy, used: np.ndarray) -> None:
        self.policy, self._used = policy, used
        self._n_empty = self._n_unstated = self._n_unstated_others = 0
        self._n_others, self._n_others_expected = 0, 0.0
        self._has_dosages = False

    def find(
        self, variants: Sequence[Any], keys: Sequence[Collection[str]], copies: np.ndarray
    ) -> np.ndarray | None:
        """(n, n_samples) the empty calls among copies (n_alleles, n, n_samples); None if none."""
        rows = [at for at, own in enumerate(keys) if "DP" in own or not DEPTH_KEYS.isdisjoint(own)]
        if self.policy == "keep" or not rows:
            return None
        ploidy = copies.sum(0, dtype=np.int16)
        called = np.zeros(ploidy.shape, dtype=bool)
        called[rows] = (ploidy[rows] > 0) & self._used
        reads = _most_reads(variants, keys, called)
        others, empty, unstated = ploidy - copies[0], called & (reads == 0), called & (reads < 0)
        self._n_unstated += np.count_nonzero(unstated)
        self._n_unstated_others += int(others[unstated].sum())
        if not len(rows := np.flatnonzero(empty.any(1))):
            return None
        ploidy, others, with_reads = ploidy[rows], others[rows], (called & ~empty)[rows]
        frequency = (others * with_reads).sum(1) / (ploidy * with_reads).sum(1).clip(1)
        self._n_empty += np.count_nonzero(empty)
        self._n_others += int(others[empty[rows]].sum())
        self._n_others_expected += float(frequency @ (ploidy * empty[rows]).sum(1))
        self._has_dosages = self._has_dosages or any("DS" in keys[at] for at in rows)
        return empty

    def are_missing(self) -> bool:
        imputed = self._n_others > _LEAST_IMPUTED_SHARE * self._n_others_expected
        return self.policy == "missing" or not (imputed or self._has_dosages)

    def notes(self) -> list[str]:
        notes, calls = [], counted(self._n_empty, "genotype")
        if self._n_empty and self.are_missing():
            undoing = " If they were imputed, give `empty_calls=keep`." * (self.policy == "auto")
            notes.append(f"Took {calls} without reads for missing.{undoing}")
        elif self._n_empty:
            notes.append(
                f"Kept {calls} without reads, since the file looks imputed. "
                "`empty_calls=missing` leaves them out."
            )
        if self._n_unstated and not self._n_unstated_others:
            notes.append(
                f"Kept {counted(self._n_unstated, 'reference call')} whose depth is not stated. If "
                "a merge filled them in, as bcftools merge --missing-to-ref does, merge without."
            )
        return notes


def _most_reads(
    variants: Sequence[Any], keys: Sequence[Collection[str]], called: np.ndarray
) -> np.ndarray:
    """(n, n_samples) for the calls: positive if any field shows reads, negative if none says.

    Callers filter DP and the allele depths differently, so either may be 0 alone.
    """
    reads = np.full(called.shape, -1, dtype=np.int32)
    for at, (variant, own) in enumerate(zip(variants, keys, strict=True)):
        if "DP" in own and (depths := total_depths(variant)) is not None:
            reads[at] = depths
    for at in np.flatnonzero((called & (reads <= 0)).any(1)):
        if not DEPTH_KEYS.isdisjoint(keys[at]):
            with suppress(FieldError):
                depths = allele_depths(variants[at], keys[at], 1 + len(variants[at].ALT))[0]
                for column in depths.T:  # NumPy is slow along a short last axis
                    np.maximum(reads[at], column, out=reads[at])
    return reads
