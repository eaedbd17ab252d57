"""Readers for data files as people save them."""

from ._alleles import read_allele_counts
from ._counts import AlleleCounts
from ._errors import DataFileError
from ._samples import Samples, read_samples

__all__ = [
    "AlleleCounts",
    "DataFileError",
    "Samples",
    "read_allele_counts",
    "read_samples",
]
