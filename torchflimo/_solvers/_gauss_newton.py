"""Gauss-Newton with Levenberg-Marquardt damping on a box.

With J the Jacobian of the residual r, the step solves (J'J + damping * scale) d = -J'r for the
variables that no bound holds. `scale` follows the diagonal of J'J, so units do not matter (Moré
1978). Every iteration linearises at its trial point, exactly if the problem can and else by forward
differences; a rejected trial is an ordinary iteration.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._linear_algebra import RIDGE_POWER, ROUNDING
from ._differences import (
    first_fine_spacing,
    forward_slopes,
    is_singular,
    move_inside,
    next_fine_spacing,
    term_size,
)
from ._linear import Quadratic, damped_step, model_gain, normal_equations, per_row
from ._loop import Solution, Stopping, minimize, running_status
from ._problem import LinearParts, Problem
from ._status import RUNNING, SINGULAR, Status

_FIRST_DAMPING = 1e-2
# After a success the damping is multiplied by 1 - (2 ratio - 1)^3, where the ratio is the actual
# over the predicted fall of the loss (Nielsen 1999). It may drop faster than by his 1/3.
_LEAST_FACTOR, _MOST_FACTOR = 0.03, 2.0
_FACTOR_AFTER_REJECTION, _FACTOR_IF_INDEFINITE = 4, 10
_LEAST_RAISED_DAMPING = 1e-3  # a smaller one would give the same step again
_SCALE_MEMORY = 0.25  # a variable whose slope vanishes keeps some damping for a few iterations
_APPROACH = 0.9  # of the way to a bound, where models often degenerate
_TRUSTED_DAMPING, _TRUSTED_RATIO_ERROR = 0.1, 0.25  # within these the quadratic model holds
# A row has stalled if, heavily damped, single variables still promise this share of the loss.
_STALLED_DAMPING, _STALLED_SHARE, _STALLED_ROUNDINGS = 1, 0.05, 100
_SLIGHT_SHARE = 0.1  # of sqrt(ftol): by default 1e-6 of the loss, or a thousandth of the residual


class State(NamedTuple):
    x: Tensor  # (B, p)
    loss: Tensor  # (B,)
    status: Tensor  # (B,)
    gradient: Tensor  # (B, p), of half the loss
    curvature: Tensor  # (B, p, p), of half the loss
    scale: Tensor  # (B, p)
    damping: Tensor  # (B,)
    spacing: Tensor  # (B, p) of the differences, or (B, 0) with exact slopes
    sharp: Tensor  # (B,): the slopes behind the gradient were exact, or well spaced
    clipped: Tensor  # (B, p): a bound cut the trial step short
    predicted: Tensor  # (B,) fall of the loss that the model predicts at the trial point
    trial: Tensor  # (B, p)
    blocked: Tensor  # (B,): the damping is high because a trial had no loss


def gauss_newton(problem: Problem, x: Tensor, stopping: Stopping, trace: bool = False) -> Solution:
    """Minimise from x (B, p). A row whose exact slopes fail ends as `SINGULAR`."""
    return minimize(GaussNewton(problem.has_exact_slopes), problem, x, stopping, trace)


class GaussNewton:
    def __init__(self, exact: bool) -> None:
        self.exact = exact

    def default_max_iter(self, p: int) -> int:
        return 100 + 10 * p

    def start(self, problem: Problem, x: Tensor, stopping: Stopping) -> State:
        """From an infinite loss, the start is a trial like any other."""
        loss, zeros = x.new_full(x.shape[:1], math.inf), torch.zeros_like(x)
        exact = self.exact
        state = State(
            x=x,
            loss=loss,
            status=running_status(loss),
            gradient=zeros,
            curvature=x.new_zeros(*x.shape, x.shape[1]),
            scale=zeros,
            damping=torch.full_like(loss, _FIRST_DAMPING),
            spacing=x[:, :0] if exact else first_fine_spacing(x, problem.lower, problem.upper),
            sharp=torch.full_like(loss, exact, dtype=torch.bool),
            clipped=zeros.bool(),
            predicted=torch.ones_like(loss),
            trial=x,
            blocked=loss < 0,
        )
        return self.step(problem, state, stopping)

    def step(self, problem: Problem, state: State, stopping: Stopping) -> State:
        advance: Callable[..., State]
        linear: list[Any]
        if self.exact:
            advance, linear = _advance_from_parts, [problem.linearise_in_parts(state.trial)]
        else:
            moved = move_inside(problem, state.trial, state.spacing)
            residuals = problem.stencil(state.trial, moved)
            slopes = forward_slopes(residuals, state.trial, moved)
            advance, linear = _advance, [residuals[:, 0], slopes]
        penalty = problem.penalty_derivatives(state.trial)
        return problem.run(
            advance,
            state,
            *linear,
            penalty,
            problem.magnitude,
            lower=problem.lower,
            upper=problem.upper,
            tolerances=stopping.tolerances(problem.lower),
        )


def _advance_from_parts(state: State, parts: LinearParts, *others: Any, **shared: Any) -> State:
    return _advance(state, *parts.joined(), *others, **shared)


def _advance(
    state: State,
    residual: Tensor,
    slopes: Tensor,
    penalty: Quadratic | None,
    magnitude: Tensor,
    lower: Tensor,
    upper: Tensor,
    tolerances: Tensor,
) -> State:
    """Judge the trial by its residual (B, m) and slopes (B, p, m), and propose the next."""
    info, (ftol, xtol), earlier = torch.finfo(residual.dtype), tolerances.unbind(), state.predicted
    at_trial = normal_equations(residual, slopes, penalty)
    before, (state, accepted, ratio) = state, _judge(state, at_trial)
    height = state.loss.abs()
    diagonal = state.curvature.diagonal(0, 1, 2).abs()
    steepness = per_row(accepted, diagonal, state.scale).sqrt()
    size = term_size(magnitude, height.sqrt(), steepness, state.x)
    if state.spacing.shape[1]:
        base = magnitude + height.sqrt()
        better, sharp = next_fine_spacing(state.spacing, steepness, base, state.x, lower, upper)
        state = state._replace(
            spacing=per_row(accepted, better, state.spacing),
            sharp=sharp.where(accepted, state.sharp),
        )
    held = _held_by_bounds(state, lower, upper)
    state, step = _propose(state, ~held & (state.scale > 0), accepted, lower, upper)

    x, sharp, gain = state.x, state.sharp, -(state.gradient * step).sum(-1)
    rounding = ROUNDING * info.eps * size
    negligible = ftol * height + rounding * (rounding + height.sqrt()) + info.tiny
    small = (gain <= negligible) | (step.abs() <= xtol * x.abs()).all(-1)
    # A trial that fails with so little at stake has met a kink, which further ones would creep to.
    slight = _SLIGHT_SHARE * ftol.sqrt() * height
    small |= ~accepted & (gain <= slight) & at_trial.value.isfinite()
    # Near the end, a step that the model predicts well is taken without being evaluated.
    trusted = accepted & (state.damping < _TRUSTED_DAMPING) & ~state.clipped.any(-1) & sharp
    near = (gain <= ftol.sqrt() * height + rounding * size) & (gain * gain <= negligible * earlier)
    done = (small & sharp) | (near & trusted & ((ratio - 1).abs() < _TRUSTED_RATIO_ERROR))
    # With a better spacing, look again before stopping, or before trusting too wide a difference.
    too_wide = accepted & (state.spacing < before.spacing).any(-1) & (before.loss == math.inf)
    trial = per_row((small | too_wide) & ~sharp, x, state.trial)
    predicted = model_gain(state.curvature, state.gradient, trial - x)
    final_loss = state.loss - predicted
    final_loss = final_loss.clamp(min=0.0) if penalty is None else final_loss
    stalled = _is_stalled(state, held, negligible)
    if penalty is not None:  # at its kink or stiff wall, damping hides what is left to gain
        stalled |= _undamped_gain(state, held) > 10 * slight + _STALLED_ROUNDINGS * negligible
    # The same holds at the edge of a region where the loss is undefined.
    undefined = ~accepted & ~at_trial.value.isfinite() & ~before.clipped.any(-1)
    blocked = state.blocked.where(accepted & (state.damping > _TRUSTED_DAMPING), False) | undefined
    stalled |= blocked & (state.damping > _STALLED_DAMPING)
    state = state._replace(
        blocked=blocked,
        x=per_row(done & trusted, trial, x),
        loss=final_loss.where(done & trusted, state.loss),
        status=_outcome(state, held, stalled, negligible).where(done, RUNNING),
        predicted=predicted,
        trial=trial,
    )
    if state.spacing.shape[1]:
        return state
    singular = is_singular(slopes.square().sum(-1), before.trial, lower, upper)
    singular &= at_trial.value <= before.loss
    return state._replace(
        x=per_row(singular, before.trial, state.x),
        loss=at_trial.value.where(singular, state.loss),
        status=state.status.masked_fill(singular, SINGULAR),
    )


def _judge(state: State, at_trial: Quadratic) -> tuple[State, Tensor, Tensor]:
    """The state after the trial, whether (B,) it was accepted, and the gain ratio (B,)."""
    loss, gradient, curvature = at_trial
    diagonal = curvature.diagonal(0, 1, 2).abs()
    accepted = (loss <= state.loss) & (loss + diagonal.sum(-1) < math.inf)
    ratio = (state.loss - loss) / state.predicted
    factor = (1 - (2 * ratio - 1) ** 3).clamp(_LEAST_FACTOR, _MOST_FACTOR)
    eased = factor.where(state.predicted > 0, 1.0) * state.damping
    raised = (_FACTOR_AFTER_REJECTION * state.damping).clamp(min=_LEAST_RAISED_DAMPING)
    least = 2 * ROUNDING * torch.finfo(loss.dtype).eps  # a singular J'J must still factorise
    judged = state._replace(
        x=per_row(accepted, state.trial, state.x),
        loss=loss.where(accepted, state.loss),
        gradient=per_row(accepted, gradient, state.gradient),
        curvature=per_row(accepted, curvature, state.curvature),
        scale=per_row(accepted, diagonal.maximum(_SCALE_MEMORY * state.scale), state.scale),
        damping=eased.clamp(min=least).where(accepted, raised),
    )
    return judged, accepted, ratio


def _held_by_bounds(state: State, lower: Tensor, upper: Tensor) -> Tensor:
    """The variables (B, p) that have less than rounding left to gain before a bound."""
    room = torch.where(state.gradient > 0, state.x - lower, upper - state.x)
    unfelt = 0.1 * torch.finfo(room.dtype).eps * state.loss.abs()[:, None]
    return (room * state.gradient.abs() <= unfelt) & (state.gradient != 0)


def _propose(
    state: State, free: Tensor, accepted: Tensor, lower: Tensor, upper: Tensor
) -> tuple[State, Tensor]:
    """The state with the next trial, and the step (B, p) before any bound cut it."""
    x, damping = state.x, state.damping[:, None] * state.scale
    step = damped_step(state.curvature, state.gradient, damping, free)
    solved = ~step.sum(-1).isnan()
    raised = (_FACTOR_IF_INDEFINITE * state.damping).clamp(min=_LEAST_RAISED_DAMPING)
    # Only a second push in a row goes all the way to a bound.
    aim, again = per_row(solved, x + step, x), state.clipped & accepted[:, None]
    lowest, highest = x - _APPROACH * (x - lower), x + _APPROACH * (upper - x)
    lowest, highest = lower.where(again, lowest), upper.where(again, highest)
    trial = aim.clamp(lowest, highest)
    # The others' steps counted on the whole move of a clipped variable, so they are solved again.
    clipped = trial != aim
    forced = (trial - x).where(clipped, 0.0)
    gradient = state.gradient + (state.curvature * forced[:, None]).sum(-1)
    others = damped_step(state.curvature, gradient, damping, free & ~clipped)
    aim = per_row(solved, (x + others).where(~clipped, aim), x)
    trial = aim.clamp(lowest, highest)
    eased = state.damping.where(solved, raised)
    return state._replace(trial=trial, clipped=trial != aim, damping=eased), step


def _is_stalled(state: State, held: Tensor, negligible: Tensor) -> Tensor:
    """The rows (B,) that only heavy damping brought to rest."""
    free = ~held & (state.scale > 0)
    within_reach = (state.gradient.square() / state.scale).where(free, 0.0).sum(-1)
    limit = _STALLED_SHARE * state.loss.abs() + _STALLED_ROUNDINGS * negligible
    return (within_reach > limit) & (state.damping > _STALLED_DAMPING)


def _undamped_gain(state: State, held: Tensor) -> Tensor:
    """The fall of the loss (B,) that the quadratic model promises; NaN if it has no minimum."""
    ridge = torch.finfo(state.x.dtype).eps ** RIDGE_POWER * state.curvature.diagonal(0, 1, 2).abs()
    step = damped_step(state.curvature, state.gradient, ridge, ~held & (state.scale > 0))
    return -(state.gradient * step).sum(-1)


def _outcome(state: State, held: Tensor, stalled: Tensor, negligible: Tensor) -> Tensor:
    """The status (B,) of a row that ends here."""
    flat = (state.scale == 0).all(-1) & (state.loss.abs() > negligible)
    status = torch.where(held.any(-1), int(Status.AT_BOUND), int(Status.CONVERGED))
    return status.masked_fill(stalled, int(Status.STALLED)).masked_fill(flat, int(Status.FLAT))
