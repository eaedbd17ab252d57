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

    def add(
        self,
        chromosomes: Sequence[str],
        positions: np.ndarray,
        counts: np.ndarray,
        sizes: np.ndarray,
        alleles: Sequence[str],
        multiallelic: np.ndarray,
    ) -> None:
        """`counts` and `sizes` are (n, n_replicates, T) or flattened; the others are (n,)."""
        if sizes.max() > LARGEST_COUNT:
            cause = f"a sample's size is above the limit of {LARGEST_COUNT:,}"
            raise self._source.error(None, cause, "Check the depths")
        self._chromosomes += chromosomes
        self._alleles += alleles
        for store, values in (
            (self._positions, positions),
            (self._counts, counts),
            (self._sizes, sizes),
            (self._multiallelic, multiallelic),
        ):
            store.frombytes(values.astype(store.typecode).tobytes())
        self._refuse_endless_repeats(len(positions))

    def finish(
        self, times: np.ndarray, origin: str, names: Sequence[str] | None = None
    ) -> AlleleCounts:
        """Without `names`, a site is called chromosome:position."""
        chromosome, position = np.array(self._chromosomes, dtype=object), _view(self._positions)
        if n_repeated := _count_repeats(chromosome, position):
            self._source.notes.append(
                f"Kept {counted(n_repeated, 'line')} whose position is repeated."
            )
        if names is None:
            names = tuple(map("{}:{}".format, self._chromosomes, self._positions))
        # One long insertion would widen every entry of an array of strings.
        are_bases = all(len(allele) == 1 for allele in set(self._alleles))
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
            allele=np.array(self._alleles, dtype="U1" if are_bases else object),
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
    return sum(int((np.diff(np.sort(np.concatenate(s))) == 0).sum()) for s in stretches.values())
