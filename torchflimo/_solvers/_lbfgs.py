"""The limited-memory BFGS direction, in time and memory linear in p.

The inverse Hessian is a diagonal h, corrected by the last steps s and changes of gradient y. The
diagonal h = |s| / |y|, with norms over those pairs, follows each variable's own units. The two
loops of the usual recursion are two triangular solves with the matrix of the products s_i'y_j.
"""

import torch
from torch import Tensor

from .._linear_algebra import solve_triangular
from ._derivatives import value_gradient
from ._line_search import Direction, State
from ._problem import Problem

_N_PAIRS = 10  # Nocedal and Wright (2006, section 7.2) advise 3 to 20
_FIRST_STEP = (1e-6, 0.1)  # shares of a variable's size; no curvature is known yet
_LEAST_SLOPE = 1e-3  # of the steepest variable's, so that a level one gets a finite diagonal
_OVERFLOW_POWER = 0.8  # of the largest number: room to multiply the diagonal by a gradient
_LINEAR_GROWTH = 10  # of the step, in a variable that has shown no curvature
_LEAST_FREE_CURVATURE = 0.1  # share of a pair's s'y that the free variables must hold


class LBFGS:
    """The memory (B, 1 + 2 k, p) holds h, then k steps, then their k changes, oldest first.

    A pair is scaled to s'y = 1, or is zero.
    """

    patience = 3

    def default_max_iter(self, p: int) -> int:
        return 500 + 20 * min(p, 100)

    def start(self, problem: Problem, x: Tensor, size: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        loss, gradient = value_gradient(problem.loss, x)
        info = torch.finfo(x.dtype)
        # The first step moves each variable by a part of its size: less if the loss is steep in
        # it, and more if it is so near zero that the loss would not notice.
        least, most = _FIRST_STEP
        whole = (loss[:, None] / gradient).abs().nan_to_num(info.max)
        noticed = (info.eps**0.5 * whole).minimum(
            most * (problem.upper - problem.lower).clamp(max=1)
        )
        step = whole.clamp(least * size, most * size).maximum(noticed)
        level = (step * gradient).abs().amax(-1, keepdim=True)
        level = level.where(level > 0, 1.0)
        diagonal = (step / gradient.abs().maximum(_LEAST_SLOPE * level / step)).clamp(
            max=info.max**_OVERFLOW_POWER
        )
        pairs = x.new_zeros(len(x), 2 * _N_PAIRS, x.shape[1])
        return loss, gradient, torch.cat([diagonal[:, None], pairs], 1)

    def visit(self, problem: Problem, trial: Tensor, state: State) -> tuple[Tensor, Tensor, Tensor]:
        loss, gradient = value_gradient(problem.loss, trial)
        diagonal, steps, changes = state.memory.split([1, _N_PAIRS, _N_PAIRS], 1)
        step, change = (trial - state.x)[:, None], (gradient - state.gradient)[:, None]
        curvature = (step * change).sum(-1, keepdim=True)
        steps = torch.cat([steps[:, 1:], step * curvature.rsqrt()], 1)
        changes = torch.cat([changes[:, 1:], change * curvature.rsqrt()], 1)
        ratio = (steps.square().sum(1, keepdim=True) / changes.square().sum(1, keepdim=True)).sqrt()
        # A variable whose gradient never changes is linear as far as it has gone.
        diagonal = (_LINEAR_GROWTH * diagonal).where(ratio.isinf() & (step != 0), diagonal)
        diagonal = ratio.where((ratio > 0) & (ratio < torch.inf), diagonal)
        memory = torch.cat([diagonal, steps, changes], 1)
        return (
            loss,
            gradient,
            memory.where(curvature > torch.finfo(curvature.dtype).tiny, state.memory),
        )

    def diagonal(self, memory: Tensor) -> Tensor:
        return 1 / memory[:, 0]

    def direction(self, memory: Tensor, gradient: Tensor, free: Tensor, size: Tensor) -> Direction:
        diagonal, steps, changes = (memory * free[:, None]).split([1, _N_PAIRS, _N_PAIRS], 1)
        products = steps @ changes.mT  # (B, k, k)
        curvatures = products.diagonal(dim1=1, dim2=2)[:, None]  # (B, 1, k)
        # A pair that owes its curvature to variables now held says little about the others.
        usable = curvatures > _LEAST_FREE_CURVATURE
        upper = products.where(
            usable & usable.mT, torch.diag_embed(torch.ones_like(curvatures[:, 0]))
        )
        gradient = gradient.where(free, 0.0)[:, None]
        first = _solve(upper.mT, (gradient @ steps.mT) * usable, upper=False)
        partial = diagonal * (gradient - first @ changes)
        second = _solve(upper, (first * curvatures - partial @ changes.mT) * usable, upper=True)
        move = -(partial + second @ steps)
        return Direction(move[:, 0], -(gradient * move).sum((1, 2)), usable.any(-1)[:, 0])


def _solve(triangle: Tensor, row: Tensor, upper: bool) -> Tensor:
    """The z (B, 1, k) with z @ triangle (B, k, k) = row (B, 1, k)."""
    return solve_triangular(triangle, row, upper=upper, left=False)
