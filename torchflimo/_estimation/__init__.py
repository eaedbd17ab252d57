"""Point estimates: starts, weights and standard errors."""

from ._estimates import blank_fit, chunk_fitter
from ._given_covariance import given_scatter
from ._linearisation import influence_matrix, linearise, ridge_inverse
from ._minimisation import ROOT_LOSS, Minimum, solve
from ._restarts import median_of
from ._search import search
from ._standard_errors import assess
from ._starts import random_points
from ._synthetic import mahalanobis, synthetic_log_likelihood

__all__ = [
    "ROOT_LOSS",
    "Minimum",
    "assess",
    "blank_fit",
    "chunk_fitter",
    "given_scatter",
    "influence_matrix",
    "linearise",
    "mahalanobis",
    "median_of",
    "random_points",
    "ridge_inverse",
    "search",
    "solve",
    "synthetic_log_likelihood",
]
