"""Minimisers of batched functions on a box. They know no statistics."""

from ._derivatives import plus, value_gradient, value_gradient_hessian
from ._differences import fine_slopes, wide_slopes
from ._loop import Solution, Stopping
from ._methods import BY_DIFFERENCES, Method, find_method
from ._problem import LinearParts, Problem
from ._scales import from_scale, to_scale
from ._status import RUNNING, SINGULAR, Status, succeeded

__all__ = [
    "BY_DIFFERENCES",
    "RUNNING",
    "SINGULAR",
    "LinearParts",
    "Method",
    "Problem",
    "Solution",
    "Status",
    "Stopping",
    "find_method",
    "fine_slopes",
    "from_scale",
    "plus",
    "succeeded",
    "to_scale",
    "value_gradient",
    "value_gradient_hessian",
    "wide_slopes",
]
