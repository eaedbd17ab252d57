"""Gauss-Newton on wide secants, for piecewise-constant and chaotic residuals.

Their derivative is zero or huge, but a secant wider than the roughness sees the trend. A long step
must lower the loss. Within the stencil the loss is mostly noise, so the trend is trusted, with
steps that shorten once they stop making progress: that averages the last iterates. The secants
cost 2p evaluations and a move costs one, so an iteration makes several moves on the same secants.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._differences import APPROACH, coarse, first_wide_spacing, secants
from ._linear import Quadratic, damped_step, model_gain, normal_equations, per_row
from ._loop import Solution, Stopping, minimize, running_status
from ._problem import Problem
from ._scales import on_steps, rescaled
from ._status import RUNNING, Status

_FIRST_DAMPING, _LEAST_DAMPING = 1e-3, 1e-4
_DAMPING_FACTOR, _LEAST_RAISED_DAMPING = 8, 0.02  # large, since every move costs a simulation
_IDLE_TO_CONVERGE, _IDLE_TO_STALL = 3, 8
_MOVES = 3  # in an iteration
_REACH = 0.5  # share of the stencil within which the secants count as those of x
# Changes of the loss that roughness explains, as shares of the squared resolution and of the loss:
# a gain that counts as local, a rise that is forgiven, and a fall that counts as progress.
_LOCAL, _FORGIVEN, _PROGRESS = (1.0, 0.01), (1.0, 0.05), (0.02, 0.002)
_DROWNED_SHARE = 0.05  # of the squared resolution: a larger gain is never put down to roughness
_SHRUNK_GAIN = 0.25  # of the least one so far, which halves the distance to the minimum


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


class _Trend(NamedTuple):
    centre: Tensor  # (B, p)
    slopes: Tensor  # (B, p, m)
    settled: Tensor  # (B,): the spacing suited the roughness
    at_edge: Tensor  # (B,): the loss is undefined within the spacing


class _Move(NamedTuple):
    trial: Tensor  # (B, p)
    gain: Tensor  # (B,) fall of the loss that an undamped step promises
    flat: Tensor  # (B,)


def secant(problem: Problem, x: Tensor, stopping: Stopping, trace: bool = False) -> Solution:
    """Minimise from x (B, p), with each variable on its scale."""
    x = on_steps(problem, x.clamp(problem.lower, problem.upper))
    if (scaled := rescaled(problem)) is None:
        return minimize(Secant(), problem, x, stopping, trace)
    found = minimize(Secant(), scaled, scaled.scaled(x), stopping, trace)
    if trace:
        points = found.trace[..., :-1]
        points.copy_(scaled.unscaled(points.flatten(0, 1)).view_as(points))
    return found._replace(x=scaled.unscaled(found.x))


class Secant:
    def default_max_iter(self, p: int) -> int:
        return 60

    def start(self, problem: Problem, x: Tensor, stopping: Stopping) -> State:
        residual = problem.residual(x)
        loss = problem.squared_loss(x, residual)
        return State(
            x=x,
            loss=loss,
            status=running_status(loss),
            residual=residual,
            spacing=first_wide_spacing(problem, x),
            damping=torch.full_like(loss, _FIRST_DAMPING),
            best_loss=loss,
            least_gain=torch.full_like(loss, torch.inf),
            idle=torch.zeros_like(loss),
        )

    def step(self, problem: Problem, state: State, stopping: Stopping) -> State:
        found = secants(problem, state.x, state.residual, state.spacing)
        slopes, spacing, settled, at_edge, _ = found
        trend, state = _Trend(state.x, slopes, settled, at_edge), state._replace(spacing=spacing)
        box, tolerances = (
            {"lower": problem.lower, "upper": problem.upper},
            stopping.tolerances(state.x),
        )
        for number in range(_MOVES):
            penalty = problem.penalty and problem.penalty_derivatives(state.x)
            move = problem.run(_propose, state, slopes, penalty, problem.resolution, **box)
            if problem.step_middle is not None:
                move = _in_whole_steps(problem, state, slopes, penalty, move)
            residual = problem.residual(move.trial)
            state = problem.run(
                _judge_again if number else _judge,
                state,
                trend,
                move,
                residual,
                problem.penalty and problem.penalty(move.trial),
                problem.resolution,
                tolerances=tolerances,
            )
        return state


def _explained(shares: tuple[float, float], resolution: Tensor, loss: Tensor) -> Tensor:
    return shares[0] * resolution.square() + shares[1] * loss.abs()


def _propose(
    state: State,
    slopes: Tensor,
    penalty: Quadratic | None,
    resolution: Tensor,
    lower: Tensor,
    upper: Tensor,
) -> _Move:
    x, spacing = state.x, state.spacing
    _, gradient, curvature = normal_equations(state.residual, slopes, penalty)
    scale = curvature.diagonal(dim1=1, dim2=2).abs()
    free = (scale > 0) & (torch.where(gradient > 0, x - lower, upper - x) > 0)
    full_step = damped_step(curvature, gradient, _LEAST_DAMPING * scale, free)
    gain = model_gain(curvature, gradient, full_step)
    local = gain <= _explained(_LOCAL, resolution, state.loss)
    step = damped_step(curvature, gradient, state.damping[:, None] * scale, free)
    step = coarse(step).nan_to_num(nan=0.0) / (1 + state.idle * local)[:, None]
    lowest = lower.where(x - lower <= spacing, x - APPROACH * (x - lower))
    highest = upper.where(upper - x <= spacing, x + APPROACH * (upper - x))
    return _Move((x + step).clamp(lowest, highest), gain, (scale == 0).all(-1))


def _in_whole_steps(
    problem: Problem, state: State, slopes: Tensor, penalty: Any, move: _Move
) -> _Move:
    """The move with its steps rounded, and the other variables solved again for that."""
    assert problem.step_middle is not None
    free, rounded = problem.step_middle.isnan(), on_steps(problem, move.trial)
    residual = state.residual + ((rounded - state.x).where(~free, 0.0)[:, None] @ slopes)[:, 0]
    gain = state.residual.square().sum(-1) - residual.square().sum(-1)
    others = _propose(
        state._replace(residual=residual),
        slopes * free[:, None],
        penalty,
        problem.resolution,
        problem.lower,
        problem.upper,
    )
    return _Move(others.trial.where(free, rounded), (gain + others.gain).clamp(min=0.0), move.flat)


def _judge(
    state: State,
    trend: _Trend,
    move: _Move,
    residual: Tensor,
    penalty: Tensor | None,
    resolution: Tensor,
    tolerances: Tensor,
) -> State:
    """Take or refuse the trial, of residual (B, m). Only a settled trend lets a row converge."""
    (_, slopes, settled, at_edge), (trial, gain, flat), noise = trend, move, resolution.square()
    loss = residual.square().sum(-1) + (0 if penalty is None else penalty)
    local = gain <= _explained(_LOCAL, resolution, state.loss)
    # Where the trend misses by more than it had to gain, only roughness is left.
    miss = residual - state.residual - ((trial - state.x)[:, None] @ slopes)[:, 0]
    drowned = gain <= miss.square().sum(-1).minimum(_DROWNED_SHARE * noise)
    inside = ((trial - state.x).abs() <= state.spacing).all(-1) & settled & local & ~drowned
    accepted = loss < state.loss + inside * _explained(_FORGIVEN, resolution, state.loss)
    loss = loss.where(accepted, state.loss)
    fell = loss < state.best_loss - _explained(_PROGRESS, resolution, state.best_loss)
    progress = fell | (settled & (gain < _SHRUNK_GAIN * state.least_gain))
    idle = (state.idle + torch.where(settled, 1.0, 0.5)).where(~progress, 0.0)

    quiet = drowned | (gain <= tolerances[0] * noise) | (local & (idle >= _IDLE_TO_CONVERGE))
    blocked = at_edge & (gain > _DROWNED_SHARE * noise)  # by the edge, and not by roughness
    outcome = torch.where(local & ~blocked, int(Status.CONVERGED), int(Status.STALLED))
    outcome = outcome.masked_fill(flat & (loss != 0), int(Status.FLAT))
    raised = (_DAMPING_FACTOR * state.damping).clamp(min=_LEAST_RAISED_DAMPING)
    least_gain = gain.where(settled, torch.inf).fmin(state.least_gain.where(~fell, torch.inf))
    return state._replace(
        x=per_row(accepted, trial, state.x),
        loss=loss,
        status=outcome.where((settled & quiet) | (idle >= _IDLE_TO_STALL), RUNNING),
        residual=per_row(accepted, residual, state.residual),
        damping=(state.damping / _DAMPING_FACTOR).where(accepted, raised).clamp(min=_LEAST_DAMPING),
        best_loss=loss.minimum(state.best_loss),
        least_gain=least_gain,
        idle=idle,
    )


def _judge_again(state: State, trend: _Trend, *others: Any, **shared: Any) -> State:
    """`_judge` for a later move. A failure on secants that do not suit x says nothing of x."""
    trusted = trend.settled & ((state.x - trend.centre).abs() <= _REACH * state.spacing).all(-1)
    moved = _judge(state, trend._replace(settled=trusted), *others, **shared)
    counts = (state.status == RUNNING) & (trusted | (moved.loss < state.loss))
    moved = moved._replace(status=moved.status.where(trusted, RUNNING))
    return State(*(per_row(counts, new, old) for new, old in zip(moved, state, strict=True)))
