"""Selection from allele counts over time: the model of one locus, and the scan of many."""

from ._founder import count_copies_once as count_copies_once  # for the command line
from ._model import S_LIMITS, WrightFisher
from ._scan import genome_scan
from ._scan_result import GenomeScan

__all__ = ["S_LIMITS", "GenomeScan", "WrightFisher", "genome_scan"]
