"""Variables that are not measured as they are written: on a logarithmic scale, or in whole steps.

A wide move does not mean the same in k as in log k. So secants treat a positive variable that
spans decades as its logarithm, and their answer is that of a problem written so.
"""

import copy
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from ._problem import Problem

_SIZE_OF_A_LOGARITHM = 2.0  # so that the first secant reaches a fifth to either side
_INSIDE_STEP = 0.25  # from a bound, which may be the very edge of a step outside the box


def to_scale(x: Tensor, logarithmic: Tensor) -> Tensor:
    """x (..., p), with the logarithm of these variables (p,)."""
    return x.log().where(logarithmic, x)


def from_scale(u: Tensor, logarithmic: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The inverse, which ends exactly on the box (p,) of x."""
    return _from_scale(u, _table(logarithmic, lower, upper))[0]


def _table(logarithmic: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """(5, p): the flags as numbers, the box, and the box on the scale."""
    box = torch.stack([lower, upper])
    return torch.cat([logarithmic[None].to(box), box, to_scale(box, logarithmic)])


def _from_scale(u: Tensor, table: Tensor) -> tuple[Tensor]:
    logarithmic, lower, upper, lowest, highest = table.unbind()
    x = u.exp().where(logarithmic > 0, u).clamp(lower, upper)
    return (lower.where(u <= lowest, upper.where(u >= highest, x)),)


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
        self._table = _table(logarithmic, problem.lower, problem.upper)
        self.lower, self.upper = self._table[3:]
        self.magnitude, self.resolution = problem.magnitude, problem.resolution
        self.step_middle = problem.step_middle

    def scaled(self, x: Tensor) -> Tensor:
        return to_scale(x, self._logarithmic)

    def unscaled(self, u: Tensor) -> Tensor:
        return self.run(_from_scale, u, table=self._table)[0]

    def size(self, u: Tensor) -> Tensor:
        """A logarithm's value says only what unit the variable has."""
        return u.abs().where(~self._logarithmic, _SIZE_OF_A_LOGARITHM)

    def take(self, rows: Tensor) -> Self:
        part = copy.copy(self)
        part._problem = problem = self._problem.take(rows)
        part.magnitude, part.resolution = problem.magnitude, problem.resolution
        return part

    def residual(self, u: Tensor) -> Tensor:
        return self._problem.residual(self.unscaled(u))

    def residuals(self, points: Tensor) -> Tensor:
        return self._problem.residuals(self.unscaled(points))

    def run(self, function: Callable, *arguments: Any, **shared: Tensor) -> Any:
        return self._problem.run(function, *arguments, **shared)


def rescaled(problem: Problem) -> Rescaled | None:
    """None if no variable is logarithmic, or if a penalty says how they are to be measured."""
    if problem.logarithmic is None or problem.penalty is not None:
        return None
    return Rescaled(problem, problem.logarithmic)
