"""The sites of a sync file or a VCF, collected block by block without a second copy."""

from array import array
from collections.abc import Iterator, Sequence

import numpy as np

from ._counts import AlleleCounts, assemble
from ._errors import counted
from ._limits import LARGEST_COUNT, MOST_LINES_AT_A_POSITION
from ._source import Source

NO_ALLELE = "N"  # the one counted at a site that has only its reference


class Sites:
    def __init__(self, source: Source, shape: tuple[int, int]) -> None:
        """`shape` is (n_replicates, T)."""
        self._source, self._shape = source, shape
        self._counts, self._sizes, self._positions = array("i"), array("i"), array("q")
        self._multiallelic = array("b")
        self._chromosomes: list[str] = []
        self._alleles: list[str] = []
        self._names: list[str] = []
        self._references: list[str] = []
        self._offers: list[tuple[int, np.ndarray, np.ndarray, Sequence[str], np.ndarray]] = []

    def add(
        self,
        chromosomes: Sequence[str],
        positions: np.ndarray,
        counts: np.ndarray,
        sizes: np.ndarray,
        alleles: Sequence[str],
        multiallelic: np.ndarray,
        names: Sequence[str | None] | None = None,
        references: Sequence[str] = (),
    ) -> None:
        """`counts` and `sizes` are (n, n_replicates, T) or flattened; the others are (n,).

        A site without a name is called chromosome:position. With their `references`, lines of
        one position are taken for a site that was split by allele.
        """
        if sizes.max() > LARGEST_COUNT:
            cause = f"a sample's size is above the limit of {LARGEST_COUNT:,}"
            raise self._source.error(None, cause, "Check the depths")
        self._chromosomes += chromosomes
        self._alleles += alleles
        self._references += references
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

    def offer_instead(
        self, counts: np.ndarray, sizes: np.ndarray, alleles: Sequence[str], flags: np.ndarray
    ) -> None:
        """Another reading of the sites added last, for a choice that needs the whole file."""
        start = len(self._positions) - len(alleles)
        narrow = np.min_scalar_type(sizes.max())
        self._offers.append((start, counts.astype(narrow), sizes.astype(narrow), alleles, flags))

    def take_offers(self) -> None:
        for start, counts, sizes, alleles, flags in self._offers:
            rows = slice(start, start + len(alleles))
            _view(self._counts).reshape(-1, counts.shape[1])[rows] = counts
            _view(self._sizes).reshape(-1, sizes.shape[1])[rows] = sizes
            _view(self._multiallelic)[rows], self._alleles[rows] = flags, alleles

    def finish(self, times: np.ndarray, origin: str, are_reads: bool) -> AlleleCounts:
        # Each list goes as soon as its array is made.
        chromosome, self._chromosomes = np.array(self._chromosomes, dtype=object), []
        position, self._offers = _view(self._positions), []
        self._mark_repeats(_repeats(chromosome, position))
        self._references = []
        # One long insertion would widen every entry of an array of strings.
        are_bases = all(len(allele) == 1 for allele in set(self._alleles))
        allele, self._alleles = np.array(self._alleles, dtype="U1" if are_bases else object), []
        names, self._names = tuple(self._names), []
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

    def _mark_repeats(self, repeats: Iterator[list[int]]) -> None:
        """The lines of a split site become multi-allelic, and get names of their own."""
        n_repeated = n_split = 0
        for rows in repeats:
            changes = [(self._references[r], self._alleles[r]) for r in rows if self._references]
            n_repeated += len(rows) - max(len(set(changes)), 1)
            if len(set(changes)) < 2:
                continue
            n_split += 1
            names = [self._names[row] for row in rows]
            several = len({change for change in changes if change[1] != NO_ALLELE}) > 1
            for row, name, change in zip(rows, names, changes, strict=True):
                self._multiallelic[row] |= several
                self._names[row] = ":".join([name, *change]) if names.count(name) > 1 else name
        if n_split:
            self._source.notes.append(
                f"Found {counted(n_split, 'site')} split over several lines. Each line is a locus."
            )
        if n_repeated:
            lines = counted(n_repeated, "line")
            self._source.notes.append(f"Kept {lines} whose position is repeated.")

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


def _repeats(chromosome: np.ndarray, position: np.ndarray) -> Iterator[list[int]]:
    """The rows of each place that has several, wherever in the file they stand."""
    changes = (np.flatnonzero(chromosome[1:] != chromosome[:-1]) + 1).tolist()
    stretches: dict[str, list[slice]] = {}
    for start, stop in zip([0, *changes], [*changes, len(position)], strict=True):
        stretches.setdefault(chromosome[start], []).append(slice(start, stop))
    for parts in stretches.values():
        sites = position[parts[0]]
        if len(parts) == 1 and (sites[1:] > sites[:-1]).all():
            continue
        rows = np.r_[tuple(parts)]
        rows = rows[position[rows].argsort(kind="stable")]
        edges = np.flatnonzero(np.diff(position[rows], prepend=-1, append=-1))
        for at in np.flatnonzero(np.diff(edges) > 1):
            yield rows[edges[at] : edges[at + 1]].tolist()
