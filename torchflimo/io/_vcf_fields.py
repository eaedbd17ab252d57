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


class FieldError(Exception):
    """Its argument is the key of a field that does not hold whole numbers."""


def genotypes(variant: Any) -> np.ndarray:
    """(n_samples, ploidy) indices of alleles, negative where there is none."""
    return variant.genotype.array()[:, :-1]  # the last column is the phase


def failed_calls(variant: Any) -> np.ndarray:
    """(n_samples,) whether the sample's own filter, FT, names a failure."""
    verdicts = np.asarray(variant.format("FT"))
    if verdicts.dtype.kind != "U":  # a field of some other meaning
        return np.zeros(len(verdicts), dtype=bool)
    return (verdicts != "PASS") & (verdicts != ".") & (verdicts != "")


def total_depths(variant: Any) -> np.ndarray | None:
    """(n_samples,) DP, negative where it is not stated; None if it holds no numbers."""
    values = variant.format("DP")
    if values is None or values.dtype.kind not in "if":
        return None
    if values.dtype.kind == "f":
        return np.ceil(np.nan_to_num(values[:, 0], nan=-1).clip(-1, 2**30)).astype(np.int32)
    return values[:, 0].copy()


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
