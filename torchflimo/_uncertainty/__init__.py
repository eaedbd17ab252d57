"""Standard errors, checks of the linear model behind them, and refinement."""

from ._constraints import on_constraint
from ._discreteness import least_variance
from ._refinement import FEW_DRAWS
from ._standard_errors import assess
from ._uncertainty import Searched, add_uncertainty, blank_uncertainty

__all__ = [
    "FEW_DRAWS",
    "Searched",
    "add_uncertainty",
    "assess",
    "blank_uncertainty",
    "least_variance",
    "on_constraint",
]
