"""Gauss-Newton with Levenberg-Marquardt damping on a box, by fine differences.

With J the Jacobian of the residual r, the step solves (J'J + damping * scale) d = -J'r for the
variables that no bound holds. `scale` follows the diagonal of J'J, so units do not matter.
Every iteration linearises at its trial point; a rejected trial is an ordinary iteration.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ._derivatives import value_gradient_hessian
from ._differences import (
    first_fine_spacing,
    forward_slopes,
    move_inside,
    next_fine_spacing,
    term_size,
)
from ._linear import damped_step, model_gain, product
from ._loop import Stopping
from ._problem import Problem
from ._status import RUNNING, Status


class State(NamedTuple):
    x: Tensor  # (B, p)
    loss: Tensor  # (B,)
    status: Tensor  # (B,)
    gradient: Tensor  # (B, p), of half the loss
    curvature: Tensor  # (B, p, p), of half the loss
    scale: Tensor  # (B, p)
    damping: Tensor  # (B,)
    spacing: Tensor  # (B, p), of the differences
    sharp: Tensor  # (B,): the spacing behind the gradient was a good one
    clipped: Tensor  # (B, p): a bound cut the trial step short
    promised: Tensor  # (B,) fall of the loss that the model predicts at the trial point
    trial: Tensor  # (B, p)
    moved: Tensor  # (B, p), the trial moved by the spacing
    ftol: Tensor  # (B,); as a number, each new value would be compiled anew
    xtol: Tensor  # (B, 1)


class GaussNewton:
    def default_max_iter(self, p: int) -> int:
        return 100 + 10 * p

    def start(self, problem: Problem, x: Tensor, stopping: Stopping) -> State:
        n_rows, p = x.shape
        spacing = first_fine_spacing(x, problem.lower, problem.upper)
        # From an infinite loss, the start is a trial like any other.
        loss = x.new_full((n_rows,), torch.inf)
        state = State(
            x,
            loss,
            torch.full_like(loss, RUNNING, dtype=torch.int64),
            torch.zeros_like(x),
            x.new_zeros(n_rows, p, p),
            torch.zeros_like(x),
            torch.full_like(loss, 1e-2),
            spacing,
            torch.zeros_like(loss, dtype=torch.bool),
            torch.zeros_like(x, dtype=torch.bool),
            torch.ones_like(loss),
            x.clone(),
            move_inside(x, spacing, problem.upper),
            torch.full_like(loss, stopping.ftol),
            x.new_full((n_rows, 1), stopping.xtol),
        )
        return self.step(problem, state, stopping)

    def step(self, problem: Problem, state: State, stopping: Stopping) -> State:
        residuals = problem.stencil(state.trial, state.moved)
        penalty = None
        if problem.penalty is not None:
            penalty = value_gradient_hessian(problem.penalty, state.trial)
        return problem.fuse(_advance)(
            state, residuals, penalty, problem.magnitude, lower=problem.lower, upper=problem.upper
        )


def normal_equations(
    residual: Tensor, slopes: Tensor, penalty: tuple[Tensor, Tensor, Tensor] | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The loss (B,), and the gradient (B, p) and curvature (B, p, p) of its half.

    From the residual (B, m), its slopes (B, p, m), and the penalty's value, gradient and Hessian.
    """
    loss = residual.square().sum(-1)
    gradient = (slopes * residual[:, None]).sum(-1)
    curvature = product(slopes, slopes)
    if penalty is None:
        return loss, gradient, curvature
    return loss + penalty[0], gradient + penalty[1] / 2, curvature + penalty[2] / 2


def _advance(
    state: State,
    residuals: Tensor,
    penalty: tuple[Tensor, Tensor, Tensor] | None,
    magnitude: Tensor,
    lower: Tensor,
    upper: Tensor,
) -> State:
    """Accept or reject the trial, whose residuals are (B, p + 1, m), and propose the next."""
    eps = torch.finfo(residuals.dtype).eps
    slopes = forward_slopes(residuals, state.trial, state.moved)
    loss, gradient, curvature = normal_equations(residuals[:, 0], slopes, penalty)
    diagonal = curvature.diagonal(dim1=1, dim2=2).abs()
    accepted = (loss <= state.loss) & (loss + diagonal.sum(-1) < torch.inf)
    each = accepted[:, None]

    ratio = (state.loss - loss) / state.promised
    factor = (1 - (2 * ratio - 1) ** 3).clamp(0.1, 2.0).where(state.promised > 0, 1.0)
    damping = torch.where(accepted, state.damping * factor, (4 * state.damping).clamp(min=1e-4))
    damping = damping.clamp(min=8 * eps)
    x = state.trial.where(each, state.x)
    loss = loss.where(accepted, state.loss)
    gradient = gradient.where(each, state.gradient)
    curvature = curvature.where(each[..., None], state.curvature)
    scale = diagonal.maximum(0.25 * state.scale).where(each, state.scale)
    length = loss.abs().sqrt()
    steepness = curvature.diagonal(dim1=1, dim2=2).abs().sqrt()
    size = term_size(magnitude, length, steepness, x)
    better, sharp = next_fine_spacing(state.spacing, steepness, size, x, lower, upper)
    spacing, sharp = better.where(each, state.spacing), sharp.where(accepted, state.sharp)

    rounding = 4 * eps * size
    negligible = (
        state.ftol * loss.abs() + rounding * (rounding + length) + torch.finfo(x.dtype).tiny
    )
    room = torch.where(gradient > 0, x - lower, upper - x)  # downhill, before the bound
    held = (room * gradient.abs() <= 0.1 * eps * loss.abs()[:, None]) & (gradient != 0)
    free = ~held & (scale > 0)
    step = damped_step(curvature, gradient, damping[:, None] * scale, free)
    small = -(gradient * step).sum(-1) <= negligible
    small = small | (step.abs() <= state.xtol * x.abs()).all(-1)

    # Models often degenerate on a bound, so only a second push in a row goes all the way.
    reach = torch.where(state.clipped & each, 1.0, 0.9)
    aim = x + step.nan_to_num(nan=0.0)
    trial = aim.clamp(x - reach * (x - lower), x + reach * (upper - x)).clamp(lower, upper)
    trial = trial.where(~(small & ~sharp)[:, None], x)  # look again with the better spacing
    promised = model_gain(curvature, gradient, trial - x)
    # An indefinite curvature gave no step: the repeated point only raises the damping.
    damping = damping.where(~step.isnan().any(-1), (10 * damping).clamp(min=1e-4))

    within_reach = (gradient.square() / scale).where(free, 0.0).sum(-1)
    stalled = (within_reach > 0.05 * loss.abs() + 100 * negligible) & (damping > 1)
    flat = (scale == 0).all(-1) & (loss.abs() > negligible)
    outcome = torch.where(flat, Status.FLAT, torch.where(stalled, Status.STALLED, Status.CONVERGED))
    status = outcome.where(small & sharp, RUNNING)
    return State(
        *(x, loss, status, gradient, curvature, scale, damping, spacing, sharp),
        *(
            trial != aim,
            promised,
            trial,
            move_inside(trial, spacing, upper),
            state.ftol,
            state.xtol,
        ),
    )
