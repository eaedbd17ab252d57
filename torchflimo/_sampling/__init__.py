"""Confidence distributions and posteriors: by fits to single simulations, or by a likelihood."""

from ._posterior import Drawn, draw
from ._relaxation import relaxation_shift

__all__ = ["Drawn", "draw", "relaxation_shift"]
