"""The limited-memory BFGS direction, in time and memory linear in p.

The inverse Hessian is a diagonal h, corrected by the last steps s and changes of gradient y. The
diagonal h = |s| / |y|, with norms over those pairs, follows each variable's own units.
"""

import torch
from torch import Tensor

from ._line_search import Direction, Evaluation, State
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

    def evaluate(self, problem: Problem, x: Tensor) -> Evaluation:
        return problem.value_gradient(x)

    def first_memory(self, at: Evaluation, size: Tensor, width: Tensor) -> Tensor:
        (loss, gradient), info = at, torch.finfo(size.dtype)
        # The first step moves each variable by a part of its size: less if the loss is steep in
        # it, and more if it is so near zero that the loss would not notice.
        least, most = _FIRST_STEP
        whole = (loss[:, None] / gradient).abs().nan_to_num(info.max)
        noticed = (info.eps**0.5 * whole).minimum(most * width.clamp(max=1))
        step = whole.clamp(least * size, most * size).maximum(noticed)
        level = (step * gradient).abs().amax(-1, keepdim=True)
        level = level.where(level > 0, 1.0)
        diagonal = (step / gradient.abs().maximum(_LEAST_SLOPE * level / step)).clamp(
            max=info.max**_OVERFLOW_POWER
        )
        pairs = size.new_zeros(len(size), 2 * _N_PAIRS, size.shape[1])
        return torch.cat([diagonal[:, None], pairs], 1)

    def learn(self, state: State, at_trial: Evaluation, rows: Tensor) -> Tensor:
        diagonal, steps, changes = state.memory.split([1, _N_PAIRS, _N_PAIRS], 1)
        step, change = (state.trial - state.x)[:, None], (at_trial[1] - state.gradient)[:, None]
        curvature = (step * change).sum(-1, keepdim=True)
        pair = step * curvature.rsqrt(), change * curvature.rsqrt()
        moves, turns = (
            old[:, 1:].square().sum(1, keepdim=True) + new.square()
            for old, new in zip((steps, changes), pair, strict=True)
        )
        ratio = (moves / turns).sqrt()
        # A variable whose gradient never changes is linear as far as it has gone.
        grown = (_LINEAR_GROWTH * diagonal).where(ratio.isinf() & (step != 0), diagonal)
        curved = (curvature > torch.finfo(curvature.dtype).tiny) & (curvature < torch.inf)
        # Chosen before they are joined, the parts pass through memory once.
        parts = [(ratio.where((ratio > 0) & (ratio < torch.inf), grown), diagonal)]
        for old, new in zip((steps, changes), pair, strict=True):
            parts += [(old[:, 1:], old[:, :-1]), (new, old[:, -1:])]
        return torch.cat([new.where(curved & rows[:, None, None], old) for new, old in parts], 1)

    def diagonal(self, memory: Tensor) -> Tensor:
        return 1 / memory[:, 0]

    def direction(self, memory: Tensor, gradient: Tensor, free: Tensor, size: Tensor) -> Direction:
        """By the two-loop recursion (Nocedal and Wright 2006, algorithm 7.4)."""
        diagonal, steps, changes = memory.split([1, _N_PAIRS, _N_PAIRS], 1)
        changes, gradient = changes.where(free[:, None], 0.0), gradient.where(free, 0.0)
        curvatures = (steps * changes).sum(-1, keepdim=True)  # (B, k, 1)
        # A pair that owes its curvature to variables now held says little about the others.
        usable = curvatures > _LEAST_FREE_CURVATURE
        weights = (1 / curvatures).where(usable, 0.0)
        pairs = list(zip(steps.unbind(1), changes.unbind(1), weights.unbind(1), strict=True))
        move, shares = -gradient, []
        for step, change, weight in reversed(pairs):
            shares.append(weight * (step * move).sum(-1, keepdim=True))
            move = move - shares[-1] * change
        move = diagonal[:, 0] * move
        for step, change, weight in pairs:
            move = move + (shares.pop() - weight * (change * move).sum(-1, keepdim=True)) * step
        move = move.where(free, 0.0)
        return Direction(move, -(gradient * move).sum(-1), usable.any(1)[:, 0])
