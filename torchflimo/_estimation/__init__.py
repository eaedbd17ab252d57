"""Point estimates: starts, weights and the search."""

from ._given_covariance import given_scatter
from ._linearisation import Linearisation, influence_matrix, linearise, ridge_inverse
from ._minimisation import ROOT_LOSS, Minimum, solve
from ._modes import short_descent
from ._restarts import in_another_mode, median_of, most_central
from ._rows import put, take, where
from ._search import Found, Search, search
from ._starts import random_points
from ._weighting import Descent, sketch

__all__ = [
    "ROOT_LOSS",
    "Descent",
    "Found",
    "Linearisation",
    "Minimum",
    "Search",
    "given_scatter",
    "in_another_mode",
    "influence_matrix",
    "linearise",
    "median_of",
    "most_central",
    "put",
    "random_points",
    "ridge_inverse",
    "search",
    "short_descent",
    "sketch",
    "solve",
    "take",
    "where",
]
