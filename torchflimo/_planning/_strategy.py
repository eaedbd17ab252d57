"""How a landscape is descended and measured, decided once: as a smooth one or as a rough one."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from .._solvers import (
    BY_DIFFERENCES,
    SINGULAR,
    Method,
    Problem,
    Status,
    Stopping,
    find_method,
    fine_slopes,
    wide_slopes,
)

MOST_PARAMETERS_BY_SIMPLEX = 12  # Nelder-Mead slows sharply with the dimension


class Fallback(NamedTuple):
    """The method that takes over the rows which ended with one of the statuses."""

    method: Method
    statuses: tuple[int, ...]


class Strategy(NamedTuple):
    rough: bool  # piecewise constant or chaotic
    least_squares: str  # the solver for a sum of squares
    slopes: Callable[[Problem, Tensor], tuple[Tensor, Tensor]]  # the residual, and its trend
    hill_share: float  # of the loss, by which it must rise between two modes
    most_lost: float  # share of the simulations that may fail before the slopes need more

    def expects_root(self, n_summaries: int, n_free: int) -> bool:
        """Whether the summaries can be matched exactly, so that their weights do not matter."""
        return n_summaries <= n_free and not self.rough

    def fallbacks(
        self, method: str, problem: Problem, stopping: Stopping, automatic: bool
    ) -> list[Fallback]:
        """In order. Only a method that was chosen `automatic`ally gives way to secants."""
        found, solver = [], find_method(method)
        if method == "gauss-newton" and problem.has_exact_slopes:
            found.append(Fallback(BY_DIFFERENCES, (SINGULAR,)))
        by_slopes = (solver.needs_residual or solver.needs_gradient) and not solver.follows_trend
        if by_slopes and problem.penalty and len(problem.lower) <= MOST_PARAMETERS_BY_SIMPLEX:
            # A simplex needs no slope, so it goes on where the penalty's kink stops the others.
            out_of_time = (Status.MAX_ITER,) if stopping.max_iter is None else ()
            found.append(Fallback(find_method("nelder-mead"), (Status.STALLED, *out_of_time)))
        if method == "gauss-newton" and automatic:
            found.append(Fallback(find_method("secant"), (Status.STALLED, Status.FLAT)))
        return found


# Which simulations fail changes with the parameters, and no derivative sees that.
SMOOTH = Strategy(False, "gauss-newton", fine_slopes, hill_share=0.05, most_lost=0.0)
# Noise alone makes small hills here.
ROUGH = Strategy(True, "secant", wide_slopes, hill_share=0.5, most_lost=0.5)
