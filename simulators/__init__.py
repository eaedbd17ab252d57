"""The bundled models. They use only the public API, and so serve as examples too."""

from .g_and_k import GAndK
from .normal import Normal

__all__ = ["GAndK", "Normal"]
