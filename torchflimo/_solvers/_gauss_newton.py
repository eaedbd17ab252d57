"""Gauss-Newton with Levenberg-Marquardt damping on a box, by fine differences.

With J the Jacobian of the residual r, the step solves (J'J + damping * scale) d = -J'r for the
variables that no bound holds. `scale` follows the diagonal of J'J, so units do not matter.
Every iteration linearises at its trial point; a rejected trial is an ordinary iteration.
"""

import math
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
from ._linear import damped_step, gram, model_gain
from ._loop import Stopping, running_status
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
    ftol: Tensor  # (B,)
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
            running_status(loss),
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
    loss = (residual * residual).sum(-1)
    gradient = (slopes * residual[:, None]).sum(-1)
    curvature = gram(slopes)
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
    where, info = torch.where, torch.finfo(residuals.dtype)
    slopes = forward_slopes(residuals, state.trial, state.moved)
    loss, gradient, curvature = normal_equations(residuals[:, 0], slopes, penalty)
    diagonal = abs((slopes * slopes).sum(-1) if penalty is None else curvature.diagonal(0, 1, 2))
    accepted = (loss <= state.loss) & (loss + diagonal.sum(-1) < math.inf)
    each = accepted[:, None]

    surplus = 2 * (state.loss - loss) / state.promised - 1  # 1 if the model was right
    eased = where(state.promised > 0, (1 - surplus**3).clip(0.03, 2.0), 1.0) * state.damping
    damping = where(accepted, eased.clip(8 * info.eps), (4 * state.damping).clip(1e-3))
    x, loss = where(each, state.trial, state.x), where(accepted, loss, state.loss)
    gradient = where(each, gradient, state.gradient)
    curvature = where(each[..., None], curvature, state.curvature)
    scale = where(each, torch.maximum(diagonal, 0.25 * state.scale), state.scale)
    height, steepness = abs(loss), where(each, diagonal, scale) ** 0.5
    length = height**0.5
    size = term_size(magnitude, length, steepness, x)
    better, sharp = next_fine_spacing(state.spacing, steepness, size, x, lower, upper)
    spacing, sharp = where(each, better, state.spacing), where(accepted, sharp, state.sharp)

    below, above = x - lower, upper - x
    push = where(gradient > 0, below, above) * abs(gradient)  # what is left to gain before a bound
    held = (push <= 0.1 * info.eps * height[:, None]) & (gradient != 0)
    free = ~held & (scale > 0)
    step = damped_step(curvature, gradient, damping[:, None] * scale, free)
    gain = -(gradient * step).sum(-1)
    solved = gain == gain  # an indefinite curvature gives NaN, and calls for more damping
    damping = where(solved, damping, (10 * damping).clip(1e-3))
    # Models often degenerate on a bound, so only a second push in a row goes all the way.
    aim, bold = where(solved[:, None], x + step, x), state.clipped & each
    trial = aim.clip(where(bold, lower, x - 0.9 * below), where(bold, upper, x + 0.9 * above))
    clipped = trial != aim

    rounding = 4 * info.eps * size
    negligible = state.ftol * height + rounding * (rounding + length) + info.tiny
    small = (gain <= negligible) | (abs(step) <= state.xtol * abs(x)).all(-1)
    # Near the end, a step that the model predicts well is taken without being evaluated.
    trusted = accepted & (damping < 0.1) & ~clipped.any(-1) & sharp
    near = gain <= state.ftol**0.5 * height + rounding * size
    last = near & (gain * gain <= negligible * state.promised) & (abs(surplus - 1) < 0.5)
    done = (small & sharp) | (last & trusted)
    trial = where((small & ~sharp)[:, None], x, trial)  # look again, with the better spacing
    promised = model_gain(curvature, gradient, trial - x)
    final = done & trusted
    predicted = loss - promised if penalty is not None else (loss - promised).clip(0.0)

    within_reach = where(free, gradient * gradient / scale, 0.0).sum(-1)
    stalled = (within_reach > 0.05 * height + 100 * negligible) & (damping > 1)
    flat = (scale == 0).all(-1) & (height > negligible)
    status = where(held.any(-1), int(Status.AT_BOUND), int(Status.CONVERGED))
    status = where(flat, int(Status.FLAT), where(stalled, int(Status.STALLED), status))
    return State(
        x=where(final[:, None], trial, x),
        loss=where(final, predicted, loss),
        status=where(done, status, RUNNING),
        gradient=gradient,
        curvature=curvature,
        scale=scale,
        damping=damping,
        spacing=spacing,
        sharp=sharp,
        clipped=clipped,
        promised=promised,
        trial=trial,
        moved=move_inside(trial, spacing, upper),
        ftol=state.ftol,
        xtol=state.xtol,
    )
