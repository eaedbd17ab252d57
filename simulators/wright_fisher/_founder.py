"""Samples that are listed for several replicates, as a founder's often is."""

import math
from dataclasses import dataclass

import numpy as np

from ._loci import Loci

_COINCIDENCE = 1e-6  # samples that agree with a smaller chance than this are one sample


@dataclass(frozen=True)
class Copies:
    """Each is (n_populations, T): whether a sample was taken, and whether it is a copy."""

    sampled: np.ndarray
    repeats: np.ndarray

    def share_a_founder(self, stated: bool | None) -> bool:
        """As stated or, failing that, whether every replicate lists the same first sample."""
        if stated not in (None, True, False):
            raise ValueError(f"shared_founder must be True, False or None, not {stated!r}.")
        if len(self.repeats) == 1:
            return False
        return bool(self.repeats[1:, 0].all() if stated is None else stated)

    def counted_once(self, loci: Loci) -> Loci:
        return loci.without(self.repeats.reshape(loci.counts.shape[1:]))

    def notes(self, stated: bool | None) -> list[str]:
        notes, shared = [], self.share_a_founder(stated)
        if shared:
            notes.append("The replicates share one founder, whose sample counts once.")
        elif stated is None and len(self.sampled) > 1 and self.sampled[:, 0].sum() == 1:
            notes.append(
                "Only one replicate was sampled at the first time. If that sample is of the "
                "founder of all, `shared_founder=True` makes the test more powerful."
            )
        if n_others := int(self.repeats[:, int(shared) :].sum()):
            notes.append(f"Samples left out because they repeat another replicate's: {n_others}.")
        return notes


def count_copies_once(counts: np.ndarray, sizes: np.ndarray) -> tuple[Loci, bool, list[str]]:
    """For a fit outside a scan: the loci, whether their replicates share a founder, and notes."""
    loci = Loci(counts, sizes)
    copies = find_copies(loci)
    shared = copies.share_a_founder(None)
    return copies.counted_once(loci), shared, copies.notes(shared)


def find_copies(loci: Loci) -> Copies:
    some = loci.evenly_spaced()
    sampled = np.asarray(some.sizes.any(0))
    repeats = np.zeros_like(sampled)
    for time in np.flatnonzero(sampled.sum(0) > 1):
        alike: dict[bytes, list[int]] = {}
        for replicate in np.flatnonzero(sampled[:, time]).tolist():
            content = (each[:, replicate, time].tobytes() for each in (some.counts, some.sizes))
            alike.setdefault(b"".join(content), []).append(replicate)
        for first, *others in alike.values():
            log_chance = _log_chance_of_a_tie(
                some.counts[:, first, time], some.sizes[:, first, time]
            )
            repeats[others, time] = len(others) * log_chance < math.log(_COINCIDENCE)
    return Copies(sampled, repeats)


def _log_chance_of_a_tie(counts: np.ndarray, sizes: np.ndarray) -> float:
    """Of a second sample with the same counts (D,): 1 / sqrt(1 + 2 pi variance) at each locus."""
    variance = counts * (1 - counts / sizes.clip(min=1))
    return -0.5 * float(np.log1p(2 * math.pi * variance).sum())
