"""The scan under the module name that programs and pickles of release 0.1.0 use."""

from .wright_fisher import GenomeScan, genome_scan

__all__ = ["GenomeScan", "genome_scan"]
