"""Allele counts from a VCF or BCF file: the samples of each generation and replicate, added up.

Each site is reduced to its two commonest alleles. The one counted is the later of them in the
record, so ALT unless the reference allele is not among the two.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ._counts import AlleleCounts
from ._errors import counted, quoted
from ._sample_times import SampleTimes
from ._sites import Sites
from ._source import Source
from ._vcf_records import Records

_BLOCK_CALLS = 200_000
_MOST_SITES_IN_A_BLOCK = 5000
_PEEKED_SITES = 100  # by which the field to count is chosen
_MANY_CALLS = 1000  # of diploids at variable sites, among which some must be heterozygous
_END_OF_VALUES = -(2**31) + 1  # pads a short list in BCF; one less is a missing value
_FIELDS = {"GT": "genotypes (GT)", "AD": "allele depths (AD)"}


class _Site(NamedTuple):
    line: int | None
    chromosome: str
    position: int
    name: str | None
    alleles: list[str]
    values: (
        np.ndarray | None
    )  # (n_samples, ploidy) indices of alleles, or (n_samples, n_alleles) reads


@dataclass
class _Tally:
    not_passing: int = 0
    without_field: int = 0
    diploid_calls: int = 0
    heterozygous_calls: int = 0


def read_vcf(
    source: Source, records: Records, dated: SampleTimes, field: str | None, pooled: bool
) -> AlleleCounts:
    shape = (int(dated.replicate.max()) + 1, len(dated.times))
    slots = np.ravel_multi_index((dated.replicate, dated.time), shape)  # (n_entries,)
    # (n_slots, n_samples): which samples each generation of each replicate adds up.
    membership = sparse.csr_array(
        (np.ones(len(slots), dtype=np.int64), (slots, dated.sample)),
        shape=(shape[0] * shape[1], len(records.samples)),
    )
    head = list(islice(records.variants, _PEEKED_SITES))
    if not head:
        raise source.error(None, "the file has no sites", "Export the data again")
    one_each = len(np.unique(slots)) == len(slots)
    field = _choose_field(source, [variant for _, variant in head], field, pooled, one_each)

    sites, tally = Sites(source, shape), _Tally()
    parsed = _parse(source, chain(head, records.variants), field, tally)
    length = min(_MOST_SITES_IN_A_BLOCK, max(1, _BLOCK_CALLS // max(membership.shape)))
    while block := list(islice(parsed, length)):
        counts, sizes = np.zeros((2, len(block), membership.shape[0]), dtype=np.int64)
        counted_allele, multiallelic = np.zeros(len(block), dtype=int), np.zeros(len(block), bool)
        for rows, copies in _copies_of_alleles(source, block, field, tally):
            by_slot = np.stack([(membership @ each.T).T for each in copies], -1)
            reduced = _two_alleles(by_slot)
            counts[rows], sizes[rows], counted_allele[rows], multiallelic[rows] = reduced
        sites.add(
            [site.chromosome for site in block],
            np.array([site.position for site in block]),
            counts,
            sizes,
            [[*site.alleles, "N"][at] for site, at in zip(block, counted_allele, strict=True)],
            multiallelic,
            [site.name for site in block],
        )
    _add_notes(source, tally, field, one_each)
    n_samples = counted(len(np.unique(dated.sample)), "sample")
    return sites.finish(
        dated.times, f"{_FIELDS[field]} of {n_samples}; {dated.origin}", are_reads=field == "AD"
    )


def _choose_field(
    source: Source, variants: list[Any], given: str | None, pooled: bool, one_each: bool
) -> str:
    present = [name for name in _FIELDS if any(name in variant.FORMAT for variant in variants)]
    wanted = given.upper() if given else "AD" if pooled else None
    if wanted is not None and wanted not in _FIELDS:
        cause = f"{quoted(wanted)} is not a field that can be counted"
        raise source.error(None, cause, "Give `count=GT` or `count=AD`")
    if not present or wanted not in (None, *present):
        absent = _FIELDS.get(wanted or "") or " or ".join(_FIELDS.values())
        remedy = "Call the variants again with that field; pools need AD, and individuals GT"
        raise source.error(None, f"the first sites have no {absent}", remedy)
    if wanted is None and len(present) > 1 and one_each:
        raise source.error(
            None,
            "each generation has one sample, which may be a pool with allele depths or an "
            "individual with a genotype",
            "Choose with `count=AD` or `count=GT`",
        )
    if wanted is None and len(present) > 1:
        source.notes.append("Counted genotypes. If the samples are pools, give `count=AD`.")
    return wanted or present[0]


def _parse(
    source: Source, variants: Iterator[tuple[int | None, Any]], field: str, tally: _Tally
) -> Iterator[_Site]:
    for line, variant in variants:
        chromosome, position = sys.intern(variant.CHROM), variant.start + 1
        values = None
        if field not in variant.FORMAT:
            tally.without_field += 1
        elif field == "GT":
            values = variant.genotype.array()[:, :-1]  # the last column is the phase
        elif (values := variant.format("AD")).dtype.kind != "i":
            cause = "the allele depths (AD) are not declared as whole numbers"
            raise source.error(line, cause, "Give AD the Type=Integer in the header")
        else:
            values = values.copy()  # cyvcf2's memory goes with the record
        tally.not_passing += variant.FILTER is not None
        yield _Site(line, chromosome, position, variant.ID, [variant.REF, *variant.ALT], values)


def _copies_of_alleles(
    source: Source, block: list[_Site], field: str, tally: _Tally
) -> Iterator[tuple[list[int], np.ndarray]]:
    """Rows of the block whose values have one shape, and their copies (n_alleles, n, n_samples)."""
    alike: dict[tuple[int, int], list[int]] = {}
    for row, site in enumerate(block):
        if site.values is not None:
            alike.setdefault((len(site.alleles), site.values.shape[1]), []).append(row)
    for (n_alleles, width), rows in alike.items():
        values = np.stack([block[row].values for row in rows])  # type: ignore[misc]
        # NumPy is slow along a short last axis. What is missing or absent is negative.
        values = np.ascontiguousarray(np.moveaxis(values, 2, 0))  # (width, n, n_samples)
        if field == "GT":
            wrong = (values >= n_alleles).any((0, 2))
            cause = "a genotype names an allele that the site does not have"
            alleles = range(max(n_alleles, 2))
            copies = np.stack([(values == at).sum(0, dtype=np.int16) for at in alleles])
            _tally_diploids(copies, tally)
        else:
            called, n_depths = values >= 0, (values != _END_OF_VALUES).sum(0)
            negative = ~called & (values > _END_OF_VALUES)
            wrong = ((called.any(0) & (n_depths != n_alleles)) | negative.any(0)).any(1)
            cause = "the allele depths (AD) are not one count for each allele, the reference first"
            copies = np.pad(values * called, ((0, max(0, 2 - width)), (0, 0), (0, 0)))
        if wrong.any():
            site = block[rows[wrong.argmax()]]
            place = f"at {site.chromosome}:{site.position}"
            raise source.error(site.line, f"{place}, {cause}", "Call the variants again")
        yield rows, copies


def _tally_diploids(copies: np.ndarray, tally: _Tally) -> None:
    variable = copies[:, copies.any(2).sum(0) > 1]  # (n_alleles, n_variable, n_samples)
    diploid = variable.sum(0) == 2
    tally.diploid_calls += int(diploid.sum())
    tally.heterozygous_calls += int((diploid & (variable.max(0) == 1)).sum())


def _two_alleles(copies: np.ndarray) -> tuple[np.ndarray, ...]:
    """(n, n_slots, n_alleles) to counts and sizes (n, n_slots), and the allele and a flag (n,)."""
    totals = copies.sum(1)
    pair = np.sort(np.argsort(-totals, axis=1, kind="stable")[:, :2])
    chosen = np.take_along_axis(copies, pair[:, None], 2)
    return chosen[..., 1], chosen.sum(2), pair[:, 1], (totals > 0).sum(1) > 2


def _add_notes(source: Source, tally: _Tally, field: str, one_each: bool) -> None:
    if tally.not_passing:
        source.notes.append(f"Kept {counted(tally.not_passing, 'site')} whose FILTER is not PASS.")
    if tally.without_field:
        source.notes.append(f"Found no {field} at {counted(tally.without_field, 'site')}.")
    if tally.diploid_calls >= _MANY_CALLS and not tally.heterozygous_calls:
        source.notes.append(
            "No diploid call is heterozygous. Pseudo-haploid or inbred samples hold one gene copy "
            "each, but were counted as two: write their genotypes as 0 and 1."
        )
    if field == "AD" and not one_each:
        source.notes.append("Added up the reads of samples of one generation and replicate.")
