"""What a VCF record says of each sample, in whichever fields its caller writes.

`variant` is cyvcf2's, and `keys` are the names in its FORMAT. As in BCF, MISSING stands for a dot
and END_OF_VALUES pads a short list.
"""

from collections.abc import Collection
from typing import Any

import numpy as np

MISSING = -(2**31)
END_OF_VALUES = MISSING + 1
DEPTH_KEYS = frozenset(("AD", "RO", "LAD"))  # one of them is in every layout of allele depths
# The reads behind a site's genotypes: DP (n_samples, 1), those of each allele (n_samples, k), and
# whether there are dosages. The garbage collector skips a plain tuple, which saves a tenth.
Support = tuple[np.ndarray | None, np.ndarray | None, bool]


class FieldError(Exception):
    """Its argument is the key of a field that does not hold whole numbers."""


def genotypes(variant: Any) -> np.ndarray:
    """(n_samples, ploidy) indices of alleles, negative where there is none."""
    return variant.genotype.array()[:, :-1]  # the last column is the phase


def filter_verdicts(variant: Any) -> np.ndarray | None:
    """(n_samples,) the text of FT; None if the file gives that name to numbers."""
    verdicts = np.asarray(variant.format("FT"))
    return verdicts if verdicts.dtype.kind == "U" else None


def support(variant: Any, keys: Collection[str], n_alleles: int) -> Support | None:
    """None if no field counts reads."""
    total = by_allele = None
    if "DP" in keys and (total := variant.format("DP")) is not None:
        if total.dtype.kind == "f":
            total = np.ceil(np.nan_to_num(total, nan=-1).clip(-1, 2**30)).astype(np.int32)
        total = total.copy() if total.dtype.kind == "i" and total.shape[1] == 1 else None
    if not DEPTH_KEYS.isdisjoint(keys):
        try:
            by_allele = allele_depths(variant, keys, n_alleles)[0]
        except FieldError:
            by_allele = None
    return None if total is None and by_allele is None else (total, by_allele, "DS" in keys)


def allele_depths(variant: Any, keys: Collection[str], n_alleles: int) -> tuple[np.ndarray, int]:
    """Reads (n_samples, n_alleles) in the order of AD, and how many belong to no listed allele.

    A plain AD is passed on as it is, whatever its width.
    """
    if "AD" in keys:
        depths = _integers(variant, "AD")
        if "RD" not in keys or depths.shape[1] >= max(n_alleles, 2):
            return depths, 0
        reference, others = _integers(variant, "RD"), depths  # VarScan and PoolSNP
    elif "RO" in keys:  # freebayes
        reference = _integers(variant, "RO")
        others = _integers(variant, "AO") if "AO" in keys else np.full_like(reference, MISSING)
    else:  # the sample's local alleles, since VCF 4.5
        local = _integers(variant, "LAD")
        listed = _integers(variant, "LAA") if "LAA" in keys else local[:, :0]
        return _by_allele(local[:, :1], local[:, 1:], listed, n_alleles)
    if n_alleles == 2 and others.shape[1] == 1:
        return np.concatenate([reference[:, :1], others], 1), 0
    # A list as long as ALT follows it. A shorter one follows the sample's own genotype.
    alternatives = np.arange(1, n_alleles)
    has = np.repeat(
        (others != END_OF_VALUES).sum(1, keepdims=True) >= n_alleles - 1, n_alleles - 1, 1
    )
    if "GT" in keys:
        has |= (genotypes(variant)[:, :, None] == alternatives).any(1)
    listed = np.sort(np.where(has, alternatives, n_alleles), 1)
    return _by_allele(reference[:, :1], others, listed, n_alleles)


def _by_allele(
    reference: np.ndarray, others: np.ndarray, listed: np.ndarray, n_alleles: int
) -> tuple[np.ndarray, int]:
    """`listed` (n_samples, j) names the alleles whose reads are in `others` (n_samples, k)."""
    depths = np.full((len(reference), n_alleles), MISSING, dtype=np.int32)
    depths[:, :1] = np.where(reference == END_OF_VALUES, MISSING, reference)
    width = min(others.shape[1], listed.shape[1])
    known = (listed[:, :width] > 0) & (listed[:, :width] < n_alleles)
    samples, places = np.nonzero(known & (others[:, :width] > END_OF_VALUES))
    depths[samples, listed[samples, places]] = others[samples, places]
    return depths, int(others.clip(0).sum() - depths[:, 1:].clip(0).sum())


def _integers(variant: Any, key: str) -> np.ndarray:
    values = variant.format(key)
    if values is None or values.dtype.kind != "i":
        raise FieldError(key)
    return values.copy()  # cyvcf2's memory goes with the record
