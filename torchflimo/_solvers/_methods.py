"""The solvers by name, and what each needs of a problem."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ._brent import Brent
from ._gauss_newton import gauss_newton
from ._lbfgs import LBFGS
from ._line_search import LineSearch
from ._loop import Solution, minimize
from ._nelder_mead import NelderMead
from ._newton import Newton
from ._secant import Secant
from ._torchmin import check_name, solve_rows


class Method(NamedTuple):
    """`solve(problem, x, stopping, trace)` minimises a batch."""

    solve: Callable[..., Solution]
    needs_residual: bool = False
    needs_gradient: bool = False
    one_variable: bool = False


_METHODS = {
    "gauss-newton": Method(gauss_newton, needs_residual=True),
    "secant": Method(partial(minimize, Secant()), needs_residual=True),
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
