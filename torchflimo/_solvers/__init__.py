"""Minimisers of batched functions on a box. They know no statistics."""

from ._derivatives import value_gradient_hessian
from ._differences import fine_slopes, wide_slopes
from ._loop import Solution, Stopping
from ._methods import Method, find_method
from ._problem import LinearParts, Problem
from ._status import Status, succeeded

__all__ = [
    "LinearParts",
    "Method",
    "Problem",
    "Solution",
    "Status",
    "Stopping",
    "find_method",
    "fine_slopes",
    "succeeded",
    "value_gradient_hessian",
    "wide_slopes",
]
