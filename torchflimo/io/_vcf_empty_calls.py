"""Genotypes of samples without reads: a joint caller's filler, or the work of imputation.

A filler is the reference. Imputed calls carry other alleles about as often as the calls with reads
at the same sites do. The whole file decides, since at a rare variant the two look alike.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import compress
from typing import Literal

import numpy as np

from ._errors import counted
from ._vcf_fields import Support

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

    def find(self, support: Sequence[Support | None], copies: np.ndarray) -> np.ndarray | None:
        """(n, n_samples) the empty calls among copies (n_alleles, n, n_samples); None if none."""
        if not any(support):
            return None
        ploidy = copies.sum(0, dtype=np.int16)
        called = (ploidy > 0) & self._used & np.array([bool(own) for own in support])[:, None]
        reads = _most_reads(support, called)
        others, empty, unstated = ploidy - copies[0], called & (reads == 0), called & (reads < 0)
        self._n_unstated += int(np.count_nonzero(unstated))
        self._n_unstated_others += int(others[unstated].sum())
        if not empty.any():
            return None
        in_empty, others_in_empty = _row_sums(ploidy * empty), _row_sums(others * empty)
        with_reads = (_row_sums(ploidy * called) - in_empty).clip(1)
        frequency = (_row_sums(others * called) - others_in_empty) / with_reads
        self._n_empty += int(np.count_nonzero(empty))
        self._n_others += int(others_in_empty.sum())
        self._n_others_expected += float((frequency * in_empty).sum())
        self._has_dosages |= any(dosed for *_, dosed in filter(None, compress(support, in_empty)))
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


def _row_sums(copies: np.ndarray) -> np.ndarray:
    return copies.sum(1, dtype=np.int32)


def _most_reads(support: Sequence[Support | None], called: np.ndarray) -> np.ndarray:
    """(n, n_samples) for the calls: positive if any field shows reads, negative if none says.

    Callers filter DP and the allele depths differently, so either may be 0 alone.
    """
    reads = np.full(called.shape, -1, dtype=np.int32)
    totals = {at: own[0] for at, own in enumerate(support) if own and own[0] is not None}
    if totals:
        reads[list(totals)] = np.concatenate(list(totals.values())).reshape(len(totals), -1)
    by_width: dict[int, dict[int, np.ndarray]] = {}
    for at in np.flatnonzero((called & (reads <= 0)).any(1)).tolist():
        if (own := support[at]) and (depths := own[1]) is not None:
            by_width.setdefault(depths.shape[1], {})[at] = depths
    for alike in by_width.values():
        columns = np.moveaxis(np.array(list(alike.values())), 2, 0)
        reads[list(alike)] = reduce(np.maximum, columns, reads[list(alike)])
    return reads
