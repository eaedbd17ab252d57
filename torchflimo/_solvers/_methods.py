"""The solvers by name, and what each needs of a problem."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from torch import Tensor

from ._barrier import solve_inside
from ._brent import Brent
from ._gauss_newton import gauss_newton
from ._lbfgs import LBFGS
from ._line_search import LineSearch
from ._loop import Solution, Stopping, continued, minimize
from ._nelder_mead import NelderMead
from ._newton import Newton
from ._problem import Problem
from ._secant import Secant
from ._status import Status
from ._torchmin import check_name, solve_rows

_MOST_VARIABLES_AT_A_KINK = 12  # Nelder-Mead slows sharply with the dimension


class Method(NamedTuple):
    """`descend(problem, x, stopping, trace)` minimises a batch on its box."""

    descend: Callable[..., Solution]
    needs_residual: bool = False
    needs_gradient: bool = False
    one_variable: bool = False
    follows_trend: bool = False  # it looks past the roughness of a problem

    def solve(
        self, problem: Problem, x: Tensor, stopping: Stopping, trace: bool = False
    ) -> Solution:
        """Minimise from x (B, p), also under a constraint or with a kink in the penalty."""
        solution = solve_inside(self.descend, problem, x, stopping, trace, self.follows_trend)
        by_slopes = (self.needs_residual or self.needs_gradient) and not self.follows_trend
        if problem.penalty is None or not by_slopes or x.shape[1] > _MOST_VARIABLES_AT_A_KINK:
            return solution
        # A simplex needs no slope, so it goes on where a kink stops the others.
        stuck = solution.status == Status.STALLED
        if stopping.max_iter is None:
            stuck |= solution.status == Status.MAX_ITER
        if not len(rows := stuck.nonzero()[:, 0]):
            return solution
        rest = _METHODS["nelder-mead"].solve(problem.take(rows), solution.x[rows], stopping, trace)
        return continued(solution, rows, rest)


_METHODS = {
    "gauss-newton": Method(gauss_newton, needs_residual=True),
    "secant": Method(partial(minimize, Secant()), needs_residual=True, follows_trend=True),
    "newton": Method(partial(minimize, LineSearch(Newton())), needs_gradient=True),
    "l-bfgs": Method(partial(minimize, LineSearch(LBFGS())), needs_gradient=True),
    "nelder-mead": Method(partial(minimize, NelderMead())),
    "brent": Method(partial(minimize, Brent()), one_variable=True),
}


def find_method(name: str) -> Method:
    if name.startswith("torchmin:"):
        name = check_name(name.removeprefix("torchmin:"))
        return Method(
            partial(solve_rows, name),
            needs_residual=name == "trf",
            needs_gradient=True,
        )
    if name not in _METHODS:
        known = ", ".join(repr(known) for known in ["auto", *_METHODS, "torchmin:NAME"])
        raise ValueError(f"There is no method {name!r}. Choose one of {known}.")
    return _METHODS[name]
