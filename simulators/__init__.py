"""The bundled models. They use only the public API, and so serve as examples too."""

from .g_and_k import GAndK
from .high_dim_normal import HighDimNormal
from .normal import Normal
from .ricker import Ricker

__all__ = ["GAndK", "HighDimNormal", "Normal", "Ricker"]
