"""Variables that are not measured as they are written: on a logarithmic scale, or in whole steps.

A wide move does not mean the same in k as in log k. So secants treat a positive variable that
spans decades as its logarithm, and their answer is that of a problem written so.
"""

from typing import Any, Self

from torch import Tensor

from ._problem import Problem

_INSIDE_STEP = 0.25  # from a bound, which may be the very edge of a step outside the box


def to_scale(x: Tensor, logarithmic: Tensor) -> Tensor:
    """x (..., p), with the logarithm of these variables (p,)."""
    return x.log().where(logarithmic, x)


def from_scale(u: Tensor, logarithmic: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The inverse, which ends exactly on the box (p,) of x."""
    x = u.exp().where(logarithmic, u).clamp(lower, upper)
    x = x.where(~(u <= to_scale(lower, logarithmic)), lower)
    return x.where(~(u >= to_scale(upper, logarithmic)), upper)


def on_steps(problem: Problem, x: Tensor) -> Tensor:
    """x (..., p), with each variable that moves in whole steps at the middle of its step."""
    if (middle := problem.step_middle) is None:
        return x
    inside = x.clamp(problem.lower + _INSIDE_STEP, problem.upper - _INSIDE_STEP)
    nearest = ((inside - middle).round() + middle).clamp(problem.lower, problem.upper)
    return x.where(middle.isnan(), nearest)


class Rescaled(Problem):
    """A problem without a penalty, as a function of `to_scale` of its variables."""

    def __init__(self, problem: Problem, logarithmic: Tensor) -> None:
        self._problem, self._logarithmic = problem, logarithmic
        self.lower, self.upper = (self.scaled(end) for end in (problem.lower, problem.upper))
        self.magnitude, self.resolution = problem.magnitude, problem.resolution
        self.step_middle = problem.step_middle

    def scaled(self, x: Tensor) -> Tensor:
        return to_scale(x, self._logarithmic)

    def unscaled(self, u: Tensor) -> Tensor:
        return from_scale(u, self._logarithmic, self._problem.lower, self._problem.upper)

    def take(self, rows: Tensor) -> Self:
        return type(self)(self._problem.take(rows), self._logarithmic)

    def residual(self, u: Tensor) -> Tensor:
        return self._problem.residual(self.unscaled(u))

    def residuals(self, points: Tensor) -> Tensor:
        return self._problem.residuals(self.unscaled(points))

    def run(self, function: Any, *arguments: Any, **shared: Tensor) -> Any:
        return self._problem.run(function, *arguments, **shared)


def rescaled(problem: Problem) -> Rescaled | None:
    """None if no variable is logarithmic, or if a penalty says how they are to be measured."""
    if problem.logarithmic is None or problem.penalty is not None:
        return None
    return Rescaled(problem, problem.logarithmic)
