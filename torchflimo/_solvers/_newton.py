"""Newton's direction from the exact Hessian H, safe where H is not positive definite.

H is scaled to a unit diagonal, so units do not matter, and shifted by the least multiple of the
identity on a ladder that gives it a Cholesky factor. If it needed a real shift, a direction of
negative curvature is added, which leaves a saddle even where the gradient is zero.
"""

import torch
from torch import Tensor

from .._linear_algebra import solve_triangular
from ._line_search import Direction, Evaluation, State
from ._linear import per_row, solve_positive
from ._problem import Problem

_SHIFT_MARGIN = 1.1  # keeps a shifted matrix clear of singular
# The ladder of shifts: shares of the Gershgorin radius, then powers of the machine epsilon. The
# rungs are wide apart, since each costs a factorisation.
_RADIUS_RUNGS, _EPSILON_RUNGS = (0.2, 0.03, 3e-3), (0.4, 0.5)
_LEAST_ESCAPE = 0.01  # of a variable's size: the move off a saddle where the gradient is zero
_N_SQUARINGS = 5  # the 32nd power of the inverse leaves little but its leading direction


class Newton:
    """The memory is the Hessian (B, p, p)."""

    patience = 2

    def default_max_iter(self, p: int) -> int:
        return 200 + 10 * p

    def evaluate(self, problem: Problem, x: Tensor) -> Evaluation:
        return problem.value_gradient_hessian(x)

    def first_memory(self, at: Evaluation, size: Tensor, width: Tensor) -> Tensor:
        return at[2]

    def learn(self, state: State, at_trial: Evaluation, rows: Tensor) -> Tensor:
        return per_row(rows, at_trial[2], state.memory)

    def diagonal(self, memory: Tensor) -> Tensor:
        return memory.diagonal(dim1=1, dim2=2).abs()

    def direction(self, memory: Tensor, gradient: Tensor, free: Tensor, size: Tensor) -> Direction:
        eps = torch.finfo(gradient.dtype).eps
        gradient = gradient.where(free, 0.0)
        hessian = memory.where(free[:, None] & free[:, :, None], 0.0)
        # A variable in which the loss is linear is given the curvature that moves it by its size.
        linear = (gradient / size).abs().where(self.diagonal(hessian) == 0, 0.0)
        hessian = hessian + torch.diag_embed(linear)
        diagonal = self.diagonal(hessian)
        coupling = (hessian * size[:, None]).abs().sum(-1) / size.abs()
        diagonal = diagonal.where(diagonal > 0, coupling)
        unit = diagonal.rsqrt().where(diagonal > 0, 0.0)
        matrix = hessian * unit[:, None] * unit[:, :, None]
        identity = torch.eye(gradient.shape[1], dtype=matrix.dtype, device=matrix.device)

        shift = _least_shift(matrix, identity)
        convex = shift.flatten() <= 2 * eps**0.5
        step = solve_positive(matrix + 2 * shift * identity, -gradient * unit)
        gain = -(gradient * unit * step).sum(-1)

        lowest = _lowest_eigenvector(matrix + _SHIFT_MARGIN * shift * identity, identity)
        concavity = -(lowest[:, None] * matrix * lowest[:, :, None]).sum((1, 2))
        escape = lowest * unit
        slope = (gradient * escape).sum(-1)
        sign = (-slope).where(slope != 0, (escape / size).sum(-1))
        reach = (0.5 * step.norm(dim=-1)).maximum(_LEAST_ESCAPE / (escape / size).abs().amax(-1))
        reach = reach.copysign(sign).where(~convex & (concavity > 0), 0.0)
        move = step * unit + reach[:, None] * escape
        return Direction(
            move, gain + 0.5 * concavity * reach.square(), convex & (linear == 0).all(-1)
        )


def _least_shift(matrix: Tensor, identity: Tensor) -> Tensor:
    """The lowest rung (B, 1, 1) that makes matrix (B, p, p) + shift * I positive definite."""
    eps = torch.finfo(matrix.dtype).eps
    radius = matrix.abs().sum(-1, keepdim=True).amax(1, keepdim=True).clamp(min=1.0)
    shift = _SHIFT_MARGIN * radius  # enough, by Gershgorin's theorem
    rungs = [share * radius for share in _RADIUS_RUNGS]
    for rung in (*rungs, *(eps**power for power in _EPSILON_RUNGS), 2 * eps):
        failed = torch.linalg.cholesky_ex(matrix + rung * identity).info[:, None, None] != 0
        shift = shift.where(failed, rung)
    return shift


def _lowest_eigenvector(matrix: Tensor, identity: Tensor) -> Tensor:
    """Nearly the unit eigenvector (B, p) of the least eigenvalue of a positive matrix (B, p, p).

    By repeated squaring of the inverse: an eigendecomposition would wait for the host.
    """
    root = solve_triangular(torch.linalg.cholesky_ex(matrix).L, identity, upper=False)
    power = root.mT @ root
    for _ in range(_N_SQUARINGS):
        power = power / power.abs().amax((1, 2), keepdim=True)
        power = power @ power
    longest = power.diagonal(dim1=1, dim2=2).argmax(-1)[:, None, None]
    places = torch.arange(len(identity), device=identity.device)[:, None]
    vector = power.where(places == longest, 0.0).sum(1)
    return (vector / vector.norm(dim=-1, keepdim=True)).nan_to_num(0.0)
