"""Allele counts over time: what every genetic format is read into."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ._errors import counted
from ._source import Source

_LOCI_AT_ONCE = 10_000  # so that a genome needs no temporary array of its own size


@dataclass(frozen=True)
class AlleleCounts:
    """Counts of one allele at D loci and T times.

    Attributes:
        names: The D loci, in the file's order.
        chromosome: (D,) strings, or None if the file has none.
        position: (D,) integers, or None if the file has none.
        times: (T,) generations as the file numbers them, increasing.
        counts: Copies of the allele, int32: (D, T), or (D, n_replicates, T) with replicates.
        sizes: Gene copies sampled, of the same shape. A missing sample has size 0.
        monomorphic: (D,) whether the samples show a single allele, or none.
        multiallelic: (D,) whether a third allele was seen. Its copies are left out of `sizes`.
        allele: (D,) the allele counted in a sync file or a VCF, otherwise None.
        notes: What was skipped or assumed.
        description: What was read, and from which columns.
        are_reads: Whether they are sequencing reads, of a sync file or a VCF's allele depths.
    """

    names: tuple[str, ...]
    chromosome: np.ndarray | None
    position: np.ndarray | None
    times: np.ndarray
    counts: np.ndarray
    sizes: np.ndarray
    monomorphic: np.ndarray
    multiallelic: np.ndarray
    allele: np.ndarray | None
    notes: tuple[str, ...]
    description: str = ""
    are_reads: bool = False


def assemble(
    source: Source,
    names: Sequence[str],
    times: np.ndarray,
    counts: np.ndarray,
    sizes: np.ndarray,
    origin: str,
    *,
    chromosome: np.ndarray | None = None,
    position: np.ndarray | None = None,
    multiallelic: np.ndarray | None = None,
    allele: np.ndarray | None = None,
    are_reads: bool = False,
) -> AlleleCounts:
    """`counts` and `sizes` are (D, n_replicates, T); a lone replicate loses its axis.

    `origin` says where in the file they came from.
    """
    if len(times) < 2:
        raise source.error(
            None, "all samples are of one generation", "Give samples of two generations or more"
        )
    if not sizes.any():
        raise source.error(None, "every sample is missing or empty", "Export the data again")
    monomorphic = np.empty(len(counts), dtype=bool)
    for start in range(0, len(counts), _LOCI_AT_ONCE):
        rows = slice(start, start + _LOCI_AT_ONCE)
        monomorphic[rows] = ~counts[rows].any((1, 2)) | (counts[rows] == sizes[rows]).all((1, 2))
    if monomorphic.any():
        source.notes.append(
            f"Found {counted(int(monomorphic.sum()), 'monomorphic locus', 'monomorphic loci')}."
        )
    if multiallelic is None:
        multiallelic = np.zeros(len(names), dtype=bool)
    elif multiallelic.any():
        found = counted(int(multiallelic.sum()), "multi-allelic locus", "multi-allelic loci")
        source.notes.append(f"Found {found}, where only the two commonest alleles are counted.")
    extent = f"{counted(len(names), 'locus', 'loci')} at {len(times):,} times"
    extent += f" in {counts.shape[1]:,} replicates" * (counts.shape[1] > 1)
    span = f"generations {times[0]:.0f} to {times[-1]:.0f}"
    if counts.shape[1] == 1:
        counts, sizes = counts[:, 0], sizes[:, 0]
    return AlleleCounts(
        names=tuple(names),
        chromosome=chromosome,
        position=position,
        times=times.astype(np.int64),
        counts=counts,
        sizes=sizes,
        monomorphic=monomorphic,
        multiallelic=multiallelic,
        allele=allele,
        notes=tuple(source.notes),
        description=f"Read {extent}, {span}: {origin}.",
        are_reads=are_reads,
    )
