"""The bundled models. They use only the public API, and so serve as examples too."""

from .g_and_k import GAndK
from .genome_scan import GenomeScan, genome_scan
from .high_dim_normal import HighDimNormal
from .normal import Normal
from .ricker import Ricker
from .wright_fisher import WrightFisher

__all__ = [
    "GAndK",
    "GenomeScan",
    "HighDimNormal",
    "Normal",
    "Ricker",
    "WrightFisher",
    "genome_scan",
]
