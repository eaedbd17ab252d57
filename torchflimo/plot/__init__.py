"""Plots of results. Each takes and returns matplotlib axes, and leaves the global style alone."""

from ._distribution import marginals, pairs
from ._estimates import estimates
from ._fit import fit
from ._landscape import landscape
from ._manhattan import manhattan
from ._population import population
from ._study import coverage, recovery
from ._trace import trace

__all__ = [
    "coverage",
    "estimates",
    "fit",
    "landscape",
    "manhattan",
    "marginals",
    "pairs",
    "population",
    "recovery",
    "trace",
]
