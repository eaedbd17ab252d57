"""Selection from allele counts over time: the model of one locus, and the scan of many."""

from ._model import S_LIMITS, WrightFisher
from ._scan import GenomeScan, genome_scan

__all__ = ["S_LIMITS", "GenomeScan", "WrightFisher", "genome_scan"]
