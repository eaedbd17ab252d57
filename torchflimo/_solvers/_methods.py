"""The solvers by name, and what each needs of a problem."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from torch import Tensor

from ._barrier import solve_inside
from ._brent import Brent
from ._gauss_newton import GaussNewton, gauss_newton
from ._lbfgs import LBFGS
from ._line_search import LineSearch
from ._loop import Solution, Stopping, minimize
from ._nelder_mead import NelderMead
from ._newton import Newton
from ._problem import Problem
from ._scales import on_steps
from ._secant import secant
from ._torchmin import check_name, solve_rows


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
        """Minimise from x (B, p), also under a constraint."""
        solution = solve_inside(self.descend, problem, x, stopping, trace, self.follows_trend)
        return solution._replace(x=on_steps(problem, solution.x))


_METHODS = {
    "gauss-newton": Method(gauss_newton, needs_residual=True),
    "secant": Method(secant, needs_residual=True, follows_trend=True),
    "newton": Method(partial(minimize, LineSearch(Newton())), needs_gradient=True),
    "l-bfgs": Method(partial(minimize, LineSearch(LBFGS())), needs_gradient=True),
    "nelder-mead": Method(partial(minimize, NelderMead())),
    "brent": Method(partial(minimize, Brent()), one_variable=True),
}
BY_DIFFERENCES = Method(partial(minimize, GaussNewton(exact=False)), needs_residual=True)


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
