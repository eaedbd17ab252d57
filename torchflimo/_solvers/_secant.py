"""Gauss-Newton on wide secants, for piecewise-constant and chaotic residuals.

Their derivative is zero or huge, but a secant wider than the roughness sees the trend. A long step
must lower the loss. Within the stencil the loss is mostly noise, so the trend is trusted, with
steps that shorten once they stop making progress: that averages the last iterates. The secants
cost 2p evaluations and a move costs one, so an iteration makes several moves on the same secants.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ._derivatives import value_gradient_hessian
from ._differences import coarse, first_wide_spacing, secants
from ._linear import damped_step, model_gain, normal_equations
from ._loop import Stopping, running_status
from ._problem import Problem
from ._status import RUNNING, Status

_LEAST_DAMPING = 1e-4
_IDLE_TO_CONVERGE = 3
_IDLE_TO_STALL = 8
_MOVES = 3  # in an iteration
_REACH = 0.5  # share of the stencil within which the secants count as those of x


class State(NamedTuple):
    x: Tensor  # (B, p)
    loss: Tensor  # (B,)
    status: Tensor  # (B,)
    residual: Tensor  # (B, m)
    spacing: Tensor  # (B, p), half the width of the secants
    damping: Tensor  # (B,)
    best_loss: Tensor  # (B,)
    least_gain: Tensor  # (B,) smallest fall of the loss yet predicted
    idle: Tensor  # (B,) moves without progress


class Secant:
    def default_max_iter(self, p: int) -> int:
        return 60

    def start(self, problem: Problem, x: Tensor, stopping: Stopping) -> State:
        residual = problem.residual(x)
        loss = problem.squared_loss(x, residual)
        return State(
            x,
            loss,
            running_status(loss),
            residual,
            first_wide_spacing(x, problem.lower, problem.upper),
            torch.full_like(loss, 1e-3),
            loss,
            torch.full_like(loss, torch.inf),
            torch.zeros_like(loss),
        )

    def step(self, problem: Problem, state: State, stopping: Stopping) -> State:
        centre = state.x
        slopes, spacing, settled = secants(problem, centre, state.residual, state.spacing)
        state = _move(problem, state._replace(spacing=spacing), slopes, settled, stopping)
        for _ in range(_MOVES - 1):
            trusted = settled & ((state.x - centre).abs() <= _REACH * spacing).all(-1)
            moved = _move(problem, state, slopes, trusted, stopping)
            # A failure on secants that do not suit x says nothing of x.
            counts = (state.status == RUNNING) & (trusted | (moved.loss < state.loss))
            moved = moved._replace(status=moved.status.where(trusted, RUNNING))
            state = State(*(_choose(counts, *pair) for pair in zip(moved, state, strict=True)))
        return state


def _choose(rows: Tensor, new: Tensor, old: Tensor) -> Tensor:
    return new.where(rows.view(-1, *[1] * (new.ndim - 1)), old)


def _move(
    problem: Problem, state: State, slopes: Tensor, settled: Tensor, stopping: Stopping
) -> State:
    """One trial point from the slopes (B, p, m). Only rows whose slopes have `settled` converge."""
    x, lower, upper, spacing = state.x, problem.lower, problem.upper, state.spacing
    penalty = problem.penalty and value_gradient_hessian(problem.penalty, x)
    _, gradient, curvature = normal_equations(state.residual, slopes, penalty)
    scale = curvature.diagonal(dim1=1, dim2=2).abs()
    free = (scale > 0) & (torch.where(gradient > 0, x - lower, upper - x) > 0)

    full_step = damped_step(curvature, gradient, _LEAST_DAMPING * scale, free)
    gain = model_gain(curvature, gradient, full_step)
    noise = problem.resolution.square()
    local = gain <= noise + 0.01 * state.loss.abs()
    step = damped_step(curvature, gradient, state.damping[:, None] * scale, free)
    step = coarse(step).nan_to_num(nan=0.0) / (1 + state.idle * local)[:, None]
    # A bound farther away than the stencil is approached, not jumped to.
    lowest = lower.where(x - lower <= spacing, x - 0.8 * (x - lower))
    highest = upper.where(upper - x <= spacing, x + 0.8 * (upper - x))
    trial = (x + step).clamp(lowest, highest)
    residual = problem.residual(trial)
    loss = problem.squared_loss(trial, residual)

    # Where the trend misses by more than it had to gain, only roughness is left.
    miss = residual - state.residual - ((trial - x)[:, None] @ slopes)[:, 0]
    drowned = gain <= miss.square().sum(-1).minimum(0.05 * noise)
    inside = ((trial - x).abs() <= spacing).all(-1) & settled & local & ~drowned
    accepted = loss < state.loss + inside * (noise + 0.05 * state.loss.abs())
    loss = loss.where(accepted, state.loss)
    fell = loss < state.best_loss - 0.02 * noise - 0.002 * state.best_loss.abs()
    progress = fell | (settled & (gain < 0.25 * state.least_gain))
    idle = (state.idle + torch.where(settled, 1.0, 0.5)).where(~progress, 0.0)

    exhausted = idle >= _IDLE_TO_STALL
    quiet = drowned | (gain <= stopping.ftol * noise) | (local & (idle >= _IDLE_TO_CONVERGE))
    outcome = torch.where(local, Status.CONVERGED, Status.STALLED)
    outcome = outcome.masked_fill((scale == 0).all(-1) & (loss != 0), Status.FLAT)
    damping = torch.where(accepted, state.damping / 8, (8 * state.damping).clamp(min=0.02))
    return State(
        trial.where(accepted[:, None], x),
        loss,
        outcome.where((settled & quiet) | exhausted, RUNNING),
        residual.where(accepted[:, None], state.residual),
        spacing,
        damping.clamp(min=_LEAST_DAMPING),
        loss.minimum(state.best_loss),
        gain.fmin(state.least_gain).where(settled & ~fell, gain.where(settled, torch.inf)),
        idle,
    )
