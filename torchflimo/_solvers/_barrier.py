"""Any solver under a constraint c(x) >= 0, by the barrier method (Fiacco and McCormick 1968).

Outside the constraint the loss is NaN, so a first, plain descent stays inside. A row that ends near
the edge may have been stopped by it, and follows the minima of loss - mu sum(log c) as mu falls to
nothing. Those lie on a line in mu towards the end, which predicts each from the last two.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from ._box import typical_size
from ._derivatives import plus
from ._differences import wide_slopes
from ._gauss_newton import gauss_newton
from ._linear import per_row
from ._loop import Solution, Stopping, continued
from ._problem import Problem
from ._status import SINGULAR, Status, succeeded

Solve = Callable[[Problem, Tensor, Stopping, bool], Solution]

_FIRST_ITERATIONS = 40  # a plain descent that has met the edge would creep along it without end
_NEAR_SHARE = 0.1  # of a variable's size: as far as a wide secant reaches
_RETREAT = 0.02  # of the way to the interior point, to give the barrier room
_CUT = 1e-2  # mu as a share of the loss at first, and from one round to the next
_ACTIVE_SHRINKAGE = 0.3  # a binding constraint's value shrinks with mu, and another's stays
_NEARLY_ZERO_POWER = 0.75  # of the machine epsilon, as a share of the box
_MOST_TRENDS = 6  # linear models of a rough problem
_UNFELT = 0.02  # of the squared resolution: a smaller fall of a rough loss is no progress


def solve_inside(
    solve: Solve, problem: Problem, x: Tensor, stopping: Stopping, trace: bool, rough: bool = False
) -> Solution:
    """From feasible starts x (B, p). A row that ends on the constraint is `AT_BOUND`."""
    if not problem.constrained or not x.shape[1]:
        return solve(problem, x, stopping, trace)

    def go_on(solution: Solution, chosen: Tensor, how: Solve) -> Solution:
        chosen = chosen & solution.loss.isfinite() & (solution.status != Status.TIME_LIMIT)
        if not len(rows := chosen.nonzero()[:, 0]):
            return solution
        return continued(solution, rows, how(problem.take(rows), solution.x[rows], stopping, trace))

    def along_edge(problem: Problem, x: Tensor, stopping: Stopping, trace: bool) -> Solution:
        found = (
            _follow_trend(problem, x, stopping)
            if rough
            else _follow_path(solve, problem, x, stopping)
        )
        frames = torch.cat([found.x, found.loss[:, None]], 1)[:, None]
        return found._replace(trace=frames if trace else frames[:, :0])

    def near_edge(solution: Solution) -> Tensor:
        # Secants may be wide enough to meet the edge from farther off.
        blocked = (solution.status == Status.STALLED) & rough
        return (_near_edge(problem, solution.x, x) | blocked) & (solution.loss != 0)

    if stopping.max_iter is not None:  # the user's budget is for one plain descent
        solution = solve(problem, x, stopping, trace)
        return go_on(
            solution, near_edge(solution) & (solution.status != Status.MAX_ITER), along_edge
        )
    solution = solve(problem, x, replace(stopping, max_iter=_FIRST_ITERATIONS), trace)
    near = near_edge(solution)
    solution = go_on(solution, ~near & (solution.status == Status.MAX_ITER), solve)
    return go_on(solution, near_edge(solution), along_edge)


def _near_edge(problem: Problem, x: Tensor, origin: Tensor) -> Tensor:
    """The rows (B,) in which a small move of one variable breaks the constraint."""
    moves = torch.diag_embed(_NEAR_SHARE * typical_size(x, origin, problem.lower, problem.upper))
    points = (x[:, None] + torch.cat([moves, -moves], 1)).clamp(problem.lower, problem.upper)
    return ~(problem.margins(points) >= 0).flatten(1).all(1)


def _follow_path(solve: Solve, problem: Problem, x: Tensor, stopping: Stopping) -> Solution:
    """From x (B, p) near the edge. The result has no trace."""
    eps, lower, upper = torch.finfo(x.dtype).eps, problem.lower, problem.upper

    def inside(x: Tensor, fallback: Tensor) -> Tensor:
        x = x.clamp(lower, upper)
        return per_row((problem.margins(x) > 0).all(-1), x, fallback)

    height = problem.loss(x).abs()
    retreated = x.lerp(problem.interior, _RETREAT)
    # A solver would take what rounding left of a zero for the variable's scale.
    crumbs = retreated.abs() < eps**_NEARLY_ZERO_POWER * (upper - lower).nan_to_num(posinf=0.0)
    start = x = inside(retreated.masked_fill(crumbs, 0.0), inside(x, problem.interior))
    status = torch.full_like(height, Status.STALLED, dtype=torch.int64)
    n_iter, binding, share = torch.zeros_like(status), height < 0, _CUT
    while share > _CUT * max(eps**0.5, stopping.ftol) or share >= _CUT**2:
        rounded = replace(stopping, ftol=max(stopping.ftol, _CUT * share**2))  # early ones roughly
        found = solve(_Barrier(problem, share * height), start, rounded, False)
        # Very near the edge a solver may fail; the last minimum then stands, with its status.
        good = found.loss.isfinite() & (succeeded(found.status) | ~succeeded(status))
        earlier, x = x, per_row(good, found.x, x)
        status, n_iter, start = found.status.where(good, status), n_iter + found.n_iter, x
        if share < _CUT:
            binding |= (problem.margins(x) < _ACTIVE_SHRINKAGE * problem.margins(earlier)).any(-1)
            start = inside(x + _CUT * (x - earlier), x)
        share *= _CUT
    status = status.masked_fill(binding & succeeded(status), Status.AT_BOUND)
    return Solution(x, problem.loss(x), status, n_iter, x[:, :0])


def _follow_trend(problem: Problem, x: Tensor, stopping: Stopping) -> Solution:
    """The same for a rough problem. The path is followed on its trend, without simulating."""
    loss = problem.loss(x)
    status = torch.full_like(loss, Status.STALLED, dtype=torch.int64)
    n_iter, rows = torch.zeros_like(status), torch.arange(len(x), device=x.device)
    x, stopping = x.clone(), replace(stopping, ftol=max(stopping.ftol, _CUT**5), max_iter=None)
    for _ in range(_MOST_TRENDS):
        part, here = problem.take(rows), x[rows]
        trend = _Trend(part, here, *wide_slopes(part, here))
        aim = _follow_path(gauss_newton, trend, here, stopping)
        noise = part.resolution.square()
        points = [aim.x, aim.x.lerp(here, 0.5)]
        whole, half = (part.loss(each).nan_to_num(torch.inf, torch.inf) for each in points)
        # Within the noise the trend is trusted, as the secant solver trusts it.
        halved = whole > half.minimum(loss[rows]) + noise
        new_loss = half.where(halved, whole)
        taken = new_loss <= loss[rows] + noise
        promised = loss[rows] - aim.loss
        status[rows] = aim.status.where(promised <= noise + _CUT * aim.loss.abs(), Status.STALLED)
        x[rows] = per_row(taken, per_row(halved, *points[::-1]), here)
        loss[rows], n_iter[rows] = new_loss.where(taken, loss[rows]), n_iter[rows] + 1
        if not len(rows := rows[taken & (promised > _UNFELT * noise + _CUT**2 * aim.loss.abs())]):
            break
    return Solution(x, loss, status.masked_fill(status == SINGULAR, Status.FLAT), n_iter, x[:, :0])


class _Trend(Problem):
    """A problem's linear model around points (B, p), of residuals (B, m) and slopes (B, p, m)."""

    def __init__(self, problem: Problem, at: Tensor, residual: Tensor, slopes: Tensor) -> None:
        self._problem, self._at, self._residual, self._slopes = problem, at, residual, slopes
        self.lower, self.upper, self.interior = problem.lower, problem.upper, problem.interior
        self.magnitude, self.resolution = problem.magnitude, problem.resolution
        self.penalty, self.margins, self.run = problem.penalty, problem.margins, problem.run  # type: ignore[method-assign]
        self.constrained = self.has_exact_slopes = True

    def take(self, rows: Tensor) -> Self:
        fields = (each[rows] for each in (self._at, self._residual, self._slopes))
        return type(self)(self._problem.take(rows), *fields)

    def residual(self, x: Tensor) -> Tensor:
        return self._residual + ((x - self._at)[:, None] @ self._slopes)[:, 0]

    def linearise(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.residual(x), self._slopes


class _Barrier(Problem):
    """A problem with -mu sum(log c) added to its penalty, for weights mu (B,)."""

    def __init__(self, problem: Problem, weight: Tensor) -> None:
        self._problem, self._weight = problem, weight
        self.lower, self.upper, self.constrained = problem.lower, problem.upper, True
        self.magnitude, self.resolution = problem.magnitude, problem.resolution
        self.has_exact_slopes, own = problem.has_exact_slopes, problem.penalty
        self.penalty = self._barrier if own is None else lambda x: own(x) + self._barrier(x)

    def _barrier(self, x: Tensor) -> Tensor:
        return -self._weight * _with_slopes(self._problem, x).log().sum(-1)

    def take(self, rows: Tensor) -> Self:
        return type(self)(self._problem.take(rows), self._weight[rows])

    def loss(self, x: Tensor) -> Tensor:
        return self._problem.loss(x) + self._barrier(x)

    def value_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return plus(self._problem.value_gradient(x), self._barrier, x)

    def value_gradient_hessian(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return plus(self._problem.value_gradient_hessian(x), self._barrier, x)

    def residual(self, x: Tensor) -> Tensor:
        return self._problem.residual(x)

    def residuals(self, points: Tensor) -> Tensor:
        return self._problem.residuals(points)

    def linearise(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._problem.linearise(x)

    def margins(self, x: Tensor) -> Tensor:
        return self._problem.margins(x)

    def run(self, function: Callable, *arguments: Any, **shared: Tensor) -> Any:
        return self._problem.run(function, *arguments, **shared)


def _with_slopes(problem: Problem, x: Tensor) -> Tensor:
    """The constraint (B, k) at x (B, p), with slopes by differences if PyTorch finds none."""
    if not x.requires_grad:
        return problem.margins(x)
    try:
        if (values := problem.margins(x)).requires_grad:
            return values
    except RuntimeError:  # NumPy refuses a tensor that requires a gradient
        pass
    at, lower, upper = x.detach(), problem.lower, problem.upper
    moves = torch.diag_embed(
        torch.finfo(x.dtype).eps ** (1 / 3) * typical_size(at, at, lower, upper)
    )
    low, high = ((at[:, None] + side * moves).clamp(lower, upper) for side in (-1, 1))
    slopes = (problem.margins(high) - problem.margins(low)) / (high - low).sum(-1, keepdim=True)
    return problem.margins(at) + ((x - at)[:, None] @ slopes)[:, 0]
