"""Whether a fit can be trusted. Each question is one call, and most answers are data frames.

A result with the D axis gives a frame whose index starts with the level "dataset". A data set
without an estimate gets missing values, and fixed parameters are left out.
"""

from ._comparison import compare
from ._jackknife import jackknife
from ._misfit import misfit
from ._predictive import predictive_check
from ._recovery import Recovery, recovery
from ._simulation_error import simulation_error
from ._slopes import identifiability, sensitivity

__all__ = [
    "Recovery",
    "compare",
    "identifiability",
    "jackknife",
    "misfit",
    "predictive_check",
    "recovery",
    "sensitivity",
    "simulation_error",
]
