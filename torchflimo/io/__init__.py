"""Readers for data files as people save them. Names outside `__all__` serve the command line."""

from ._alleles import read_allele_counts
from ._counts import AlleleCounts
from ._design import pops_beside as pops_beside
from ._errors import DataFileError
from ._errors import counted as counted
from ._errors import listed as listed
from ._samples import Samples, read_samples
from ._source import STANDARD_INPUT as STANDARD_INPUT
from ._write import choose_format as choose_format
from ._write import replacing as replacing
from ._write import write_table as write_table

__all__ = [
    "AlleleCounts",
    "DataFileError",
    "Samples",
    "read_allele_counts",
    "read_samples",
]
