"""Plots of results. Each takes and returns matplotlib axes, and leaves the global style alone."""

from ._distribution import marginals, pairs
from ._estimates import estimates
from ._fit import fit
from ._manhattan import manhattan

__all__ = ["estimates", "fit", "manhattan", "marginals", "pairs"]
