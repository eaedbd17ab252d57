"""The sites of a sync file or a VCF, collected block by block without a second copy."""

from array import array
from collections.abc import Sequence

import numpy as np

from ._counts import AlleleCounts, assemble
from ._errors import counted
from ._limits import LARGEST_COUNT, MOST_LINES_AT_A_POSITION
from ._source import Source


class Sites:
    def __init__(self, source: Source, shape: tuple[int, int]) -> None:
        """`shape` is (n_replicates, T)."""
        self._source, self._shape = source, shape
        self._counts, self._sizes, self._positions = array("i"), array("i"), array("q")
        self._multiallelic = array("b")
        self._chromosomes: list[str] = []
        self._alleles: list[str] = []
        self._names: list[str] = []

    def add(
        self,
        chromosomes: Sequence[str],
        positions: np.ndarray,
        counts: np.ndarray,
        sizes: np.ndarray,
        alleles: Sequence[str],
        multiallelic: np.ndarray,
        names: Sequence[str | None] | None = None,
    ) -> None:
        """`counts` and `sizes` are (n, n_replicates, T) or flattened; the others are (n,).

        A site without a name is called chromosome:position.
        """
        if sizes.max() > LARGEST_COUNT:
            cause = f"a sample's size is above the limit of {LARGEST_COUNT:,}"
            raise self._source.error(None, cause, "Check the depths")
        self._chromosomes += chromosomes
        self._alleles += alleles
        places = zip(names or [None] * len(positions), chromosomes, positions.tolist(), strict=True)
        self._names += [name or f"{chromosome}:{site}" for name, chromosome, site in places]
        for store, values in (
            (self._positions, positions),
            (self._counts, counts),
            (self._sizes, sizes),
            (self._multiallelic, multiallelic),
        ):
            store.frombytes(values.astype(store.typecode).tobytes())
        self._refuse_endless_repeats(len(positions))

    def finish(self, times: np.ndarray, origin: str, are_reads: bool) -> AlleleCounts:
        # Each list goes as soon as its array is made.
        chromosome, self._chromosomes = np.array(self._chromosomes, dtype=object), []
        # One long insertion would widen every entry of an array of strings.
        are_bases = all(len(allele) == 1 for allele in set(self._alleles))
        allele, self._alleles = np.array(self._alleles, dtype="U1" if are_bases else object), []
        names, self._names = tuple(self._names), []
        position = _view(self._positions)
        if n_repeated := _count_repeats(chromosome, position):
            self._source.notes.append(
                f"Kept {counted(n_repeated, 'line')} whose position is repeated."
            )
        return assemble(
            self._source,
            names,
            times,
            _view(self._counts).reshape(-1, *self._shape),
            _view(self._sizes).reshape(-1, *self._shape),
            origin,
            chromosome=chromosome,
            position=position,
            multiallelic=_view(self._multiallelic).view(bool),
            allele=allele,
            are_reads=are_reads,
        )

    def _refuse_endless_repeats(self, n_added: int) -> None:
        most = MOST_LINES_AT_A_POSITION
        recent = slice(-n_added - most, None)
        positions, chromosomes = np.array(self._positions[recent]), self._chromosomes[recent]
        for at in np.flatnonzero(positions[most:] == positions[:-most]):
            run = slice(at, at + most + 1)
            if len(set(chromosomes[run])) == 1 and (positions[run] == positions[at]).all():
                raise self._source.error(
                    None,
                    f"position {chromosomes[at]}:{positions[at]} stands on more lines in a row "
                    f"than the limit of {most:,}",
                    "Give each site its own position",
                )


def _view(store: array) -> np.ndarray:
    return np.frombuffer(store, dtype=store.typecode)


def _count_repeats(chromosome: np.ndarray, position: np.ndarray) -> int:
    changes = np.flatnonzero(chromosome[1:] != chromosome[:-1]) + 1
    stretches: dict[str, list[np.ndarray]] = {}
    for start, stretch in zip([0, *changes], np.split(position, changes), strict=True):
        stretches.setdefault(chromosome[start], []).append(stretch)
    joined = (
        parts[0] if len(parts) == 1 else np.concatenate(parts) for parts in stretches.values()
    )
    unordered = (sites for sites in joined if (sites[1:] <= sites[:-1]).any())
    return sum(len(sites) - len(np.unique(sites)) for sites in unordered)
