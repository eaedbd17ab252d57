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
from ._sites import NO_ALLELE, Sites
from ._source import Source
from ._vcf_empty_calls import EmptyCalls, Policy
from ._vcf_fields import (
    DEPTH_KEYS,
    END_OF_VALUES,
    FieldError,
    Support,
    allele_depths,
    filter_verdicts,
    genotypes,
    support,
)
from ._vcf_records import Records

_BLOCK_CALLS = 100_000
_MOST_SITES_IN_A_BLOCK = 5000
_PEEKED_SITES = 100  # by which the field to count is chosen
_MANY_CALLS = 1000  # of diploids at variable sites, among which some must be heterozygous
_FIELDS = {"GT": "genotypes (GT)", "AD": "allele depths (AD)"}
_KEYS = {"GT": frozenset(["GT"]), "AD": DEPTH_KEYS}
# They stand for a deletion that began earlier, or for any allele that is not listed.
_PLACEHOLDERS = frozenset(("*", "<*>", "<*:DEL>", "<NON_REF>", "<X>"))


class _Site(NamedTuple):
    line: int | None
    chromosome: str
    position: int
    name: str | None
    alleles: tuple[str, ...]
    overlaps: bool  # GLnexus gives an allele a line of its own if it overlaps others
    support: Support | None
    verdicts: np.ndarray | None  # (n_samples,) of FT
    # (n_samples, ploidy) indices of alleles, or (n_samples, n_alleles) reads
    values: np.ndarray | None


class _Reduced(NamedTuple):
    counts: np.ndarray  # (n, n_slots)
    sizes: np.ndarray  # (n, n_slots)
    allele: np.ndarray  # (n,) the place of the one counted, or -1
    multiallelic: np.ndarray  # (n,)


@dataclass
class _Tally:
    used: np.ndarray  # (n_samples,) those that have a time
    not_passing: int = 0
    without_field: int = 0
    failed_calls: int = 0
    placeholder_copies: int = 0
    unlisted_reads: int = 0
    diploid_calls: int = 0
    heterozygous_calls: int = 0


def read_vcf(
    source: Source,
    records: Records,
    dated: SampleTimes,
    field: str | None,
    pooled: bool,
    empty_calls: Policy,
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

    sites, tally = Sites(source, shape), _Tally(membership.sum(0) > 0)
    empty = EmptyCalls(empty_calls, tally.used)
    parsed = _parse(source, chain(head, records.variants), field, empty_calls != "keep", tally)
    length = min(_MOST_SITES_IN_A_BLOCK, max(1, _BLOCK_CALLS // max(membership.shape)))
    while block := list(islice(parsed, length)):
        as_written, with_reads = _reduce(source, block, field, membership, empty, tally)
        sites.add(
            [site.chromosome for site in block],
            np.array([site.position for site in block]),
            *_entries(block, as_written),
            [site.name for site in block],
            [site.alleles[0] for site in block],
        )
        if with_reads is not None:
            sites.offer_instead(*_entries(block, with_reads))
    if empty.are_missing():
        sites.take_offers()
    source.notes += [*_notes(source, tally, field, one_each), *empty.notes()]
    n_samples = counted(len(np.unique(dated.sample)), "sample")
    return sites.finish(
        dated.times, f"{_FIELDS[field]} of {n_samples}; {dated.origin}", are_reads=field == "AD"
    )


def _choose_field(
    source: Source, variants: list[Any], given: str | None, pooled: bool, one_each: bool
) -> str:
    keys = {key for variant in variants for key in variant.FORMAT}
    present = [name for name in _FIELDS if keys & _KEYS[name]]
    wanted = given.upper() if given else "AD" if pooled else None
    if wanted is not None and wanted not in _FIELDS:
        cause = f"{quoted(wanted)} is not a field that can be counted"
        raise source.error(None, cause, "Give `count=GT` or `count=AD`")
    if not present or wanted not in (None, *present):
        absent = _FIELDS.get(wanted or "") or " or ".join(_FIELDS.values())
        remedy = "Call the variants again with that field; pools need AD, and individuals GT"
        raise source.error(None, f"the first sites have no {absent}", remedy)
    if wanted is None and len(present) > 1 and one_each and "AD" in keys:  # RO alone: GT counts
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
    source: Source,
    variants: Iterator[tuple[int | None, Any]],
    field: str,
    with_support: bool,
    tally: _Tally,
) -> Iterator[_Site]:
    wanted = _KEYS[field]
    for line, variant in variants:
        keys, alleles, values, reads = variant.FORMAT, (variant.REF, *variant.ALT), None, None
        if wanted.isdisjoint(keys):
            tally.without_field += 1
        elif field == "GT":
            values = genotypes(variant)
            if with_support and len(keys) > 1:
                reads = support(variant, keys, len(alleles))
        else:
            try:
                values, n_unlisted = allele_depths(variant, keys, len(alleles))
            except FieldError as error:
                cause = f"the allele depths ({error}) are not declared as whole numbers"
                remedy = f"Give {error} the Type=Integer in the header"
                raise source.error(line, cause, remedy) from None
            tally.unlisted_reads += n_unlisted
        verdicts = filter_verdicts(variant) if "FT" in keys else None
        failure = variant.FILTER
        tally.not_passing += failure is not None
        overlaps = failure is not None and "MONOALLELIC" in failure
        chromosome, position = sys.intern(variant.CHROM), variant.start + 1
        yield _Site(
            line, chromosome, position, variant.ID, alleles, overlaps, reads, verdicts, values
        )


def _reduce(
    source: Source,
    block: list[_Site],
    field: str,
    membership: sparse.csr_array,
    empty: EmptyCalls,
    tally: _Tally,
) -> tuple[_Reduced, _Reduced | None]:
    """The sites as they are written and, if there are calls without reads, without those."""
    counts, sizes = np.zeros((2, len(block), membership.shape[0]), dtype=np.int64)
    allele = np.zeros(len(block), dtype=int)
    as_written = _Reduced(counts, sizes, allele, np.zeros(len(block), dtype=bool))
    changes = []
    for rows, copies in _copies_of_alleles(source, block, field, tally):
        alike = [block[row] for row in rows]
        _leave_out_failed_calls(alike, copies, field, tally)
        is_allele = _leave_out_placeholders(alike, copies, tally)
        _put(as_written, rows, _two_alleles(membership, copies, is_allele))
        found = empty.find([site.support for site in alike], copies)
        if found is not None:
            changes.append((rows, _two_alleles(membership, copies * ~found, is_allele)))
    with_reads = _Reduced(*(each.copy() for each in as_written))
    for rows, reduced in changes:
        _put(with_reads, rows, reduced)
    return as_written, with_reads if changes else None


def _put(whole: _Reduced, rows: list[int], part: _Reduced) -> None:
    for target, values in zip(whole, part, strict=True):
        target[rows] = values


def _entries(
    block: list[_Site], reduced: _Reduced
) -> tuple[np.ndarray, np.ndarray, list[str], np.ndarray]:
    """The counts, sizes, alleles and flags, as `Sites` takes them."""
    places = zip(block, reduced.allele.tolist(), strict=True)
    alleles = [site.alleles[at] if at >= 0 else NO_ALLELE for site, at in places]
    overlaps = np.array([site.overlaps for site in block])
    return reduced.counts, reduced.sizes, alleles, reduced.multiallelic | overlaps


def _copies_of_alleles(
    source: Source, block: list[_Site], field: str, tally: _Tally
) -> Iterator[tuple[list[int], np.ndarray]]:
    """Rows of the block whose values have one shape, and their copies (n_alleles, n, n_samples)."""
    alike: dict[tuple[int, int], list[int]] = {}
    for row, site in enumerate(block):
        if site.values is not None:
            alike.setdefault((len(site.alleles), site.values.shape[1]), []).append(row)
    for (n_alleles, width), rows in alike.items():
        values = np.array([block[row].values for row in rows])
        # NumPy is slow along a short last axis. What is missing or absent is negative.
        values = np.ascontiguousarray(np.moveaxis(values, 2, 0))  # (width, n, n_samples)
        if field == "GT":
            wrong = (values >= n_alleles).any((0, 2))
            cause = "a genotype names an allele that the site does not have"
            alleles = range(max(n_alleles, 2))
            copies = np.stack([(values == at).sum(0, dtype=np.int16) for at in alleles])
            if not tally.heterozygous_calls:  # one is enough
                _tally_diploids(copies, tally)
        else:
            called, n_depths = values >= 0, (values != END_OF_VALUES).sum(0)
            negative = ~called & (values > END_OF_VALUES)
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


def _leave_out_failed_calls(
    sites: list[_Site], copies: np.ndarray, field: str, tally: _Tally
) -> None:
    """FT judges the genotype, so a pool's reads stay."""
    if rows := [at for at, site in enumerate(sites) if site.verdicts is not None]:
        verdicts = np.array([sites[at].verdicts for at in rows])
        failed = np.zeros(copies.shape[1:], dtype=bool)
        failed[rows] = (verdicts != "PASS") & (verdicts != ".") & (verdicts != "")
        tally.failed_calls += int(np.count_nonzero(failed & copies.any(0) & tally.used))
        if field == "GT":
            copies *= ~failed


def _leave_out_placeholders(sites: list[_Site], copies: np.ndarray, tally: _Tally) -> np.ndarray:
    """Returns which of the places (n, n_alleles) hold a true allele."""
    is_allele = np.ones((len(sites), len(copies)), dtype=bool)
    is_allele[:, len(sites[0].alleles) :] = False
    for at, site in enumerate(sites):
        if not _PLACEHOLDERS.isdisjoint(site.alleles):
            is_allele[at, : len(site.alleles)] = [a not in _PLACEHOLDERS for a in site.alleles]
    tally.placeholder_copies += int(copies[~is_allele.T][:, tally.used].sum())
    copies[~is_allele.T] = 0
    return is_allele


def _two_alleles(
    membership: sparse.csr_array, copies: np.ndarray, is_allele: np.ndarray
) -> _Reduced:
    """From copies (n_alleles, n, n_samples)."""
    by_slot = np.stack([(membership @ each.T).T for each in copies], -1)  # (n, n_slots, n_alleles)
    totals = np.where(is_allele, by_slot.sum(1), -1)
    pair = np.sort(np.argsort(-totals, axis=1, kind="stable")[:, :2])
    chosen = np.take_along_axis(by_slot, pair[:, None], 2)
    allele = np.where(np.take_along_axis(is_allele, pair[:, 1:], 1)[:, 0], pair[:, 1], -1)
    return _Reduced(chosen[..., 1], chosen.sum(2), allele, (totals > 0).sum(1) > 2)


def _notes(source: Source, tally: _Tally, field: str, one_each: bool) -> Iterator[str]:
    if tally.not_passing:
        yield f"Kept {counted(tally.not_passing, 'site')} whose FILTER is not PASS."
    if tally.without_field:
        yield f"Found no {field} at {counted(tally.without_field, 'site')}."
    if tally.failed_calls:
        calls = f"{counted(tally.failed_calls, 'genotype')} whose FT is not PASS"
        yield f"Took {calls} for missing." if field == "GT" else f"Kept the reads of {calls}."
    if tally.placeholder_copies:
        unit = ("gene copy", "gene copies") if field == "GT" else ("read", "reads")
        yield (
            f"Left out {counted(tally.placeholder_copies, *unit)} of an overlapping deletion (*) "
            "or an unnamed allele."
        )
    if tally.unlisted_reads:
        yield f"Left out {counted(tally.unlisted_reads, 'read')} of an allele that is not given."
    if tally.diploid_calls >= _MANY_CALLS and not tally.heterozygous_calls:
        yield (
            "No diploid call is heterozygous. Pseudo-haploid or inbred samples hold one gene copy "
            "each, but were counted as two: write their genotypes as 0 and 1."
        )
    if field == "AD" and not one_each:
        yield "Added up the reads of samples of one generation and replicate."
    if source.last_line_is_open:
        yield "The last line has no line end. Check that the file was not cut short."
