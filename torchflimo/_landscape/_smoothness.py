"""Finding out what kind of landscape a simulator makes, so that a method can be chosen."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._uniforms import Stream, probe_uniforms
from ._landscape import Objective
from ._model import Context
from ._noise import Prepared, take_noise

N_PROBES = 4  # points; half of them must find the landscape rough
_N_SIM = 8  # enough for a standard deviation, and few enough to leave the steps of counts visible
_MOST_DIRECTIONS = 32  # further parameters move together with the first ones
# Such groups are fewer where summaries are many, which bounds the probe's time and memory. A
# summary that changes only by steps shows in any group.
_LEAST_GROUPS, _MOST_GROUPED_SUMMARIES = 2, 3200
_NUMBERS_AT_ONCE = 2**21  # uniforms in one call of the simulator
_LEAST_MOVE = 64  # machine epsilons of a parameter, so that rounding changes a tiny move by 1%
# Two means of eight unrelated simulations lie half a standard deviation apart, far below the first.
_BEYOND_NOISE, _SATURATION = 4.0, 10.0
_SHRINKAGE, _MOST_SHRINKINGS = 1e-3, 3  # of a size; enough for seconds in a Unix time
# Moves, as shares of a parameter's size: one that shows the trend with little curvature, and one
# that crosses a step of even a small count.
_MODERATE_MOVE, _WIDE_MOVE = 0.02, 0.3
# Curvature alone keeps a slope within this share of the trend, plus these standard deviations.
_SLOPE_TOLERANCE, _SLOPE_FLOOR = 0.3, 0.01
_NOTICEABLE = 1e-3  # standard deviations by which a summary must change to count as moved
_LEAST_STD = 1e3  # in tiny moves of the mean: a scale for a summary without noise
_ROUNDING = 8  # machine epsilons in a difference of two means
_JITTER = 0.2  # of a parameter's size, to leave special values such as 0 and 1
_ROOM_BELOW, _ROOM_ABOVE = 0.05, 0.35  # a little more than the moves need


class Smoothness(NamedTuple):
    rough: bool  # piecewise constant or chaotic: the local slope does not show the trend
    differentiable: bool  # automatic differentiation reaches theta
    smooth_penalty: bool = True  # or there is none
    chaotic: bool = False  # a moderate step gives as different a simulation as new uniforms do


def probe_smoothness(objective: Objective, x: Tensor, context: Context, m: int) -> Smoothness:
    """Compare slopes over tiny and moderate steps near x (N_PROBES, q), with context to match.

    There are m summaries.
    """
    space, simulations = objective.space, objective.simulations
    if space.n_free == 0:
        return Smoothness(rough=False, differentiable=True)
    process = simulations.process
    R = probe_uniforms((len(x), _N_SIM, process.n_draw), x, Stream.STARTS)
    x, size = typical_points(objective, x)

    def eagerly(x: Tensor) -> Tensor:
        return process.summaries(space.to_theta(x), process.prepare(R), context)

    noise, n_directions = simulations.prepare(R), space.n_free
    if n_directions > _MOST_DIRECTIONS:
        n_directions = min(max(_MOST_GROUPED_SUMMARIES // m, _LEAST_GROUPS), _MOST_DIRECTIONS)
    summaries, tiny = _moved_summaries(objective, x, size, noise, context, n_directions)
    rough = _is_rough(summaries, tiny)
    for _ in range(_MOST_SHRINKINGS if space.n_free <= _MOST_DIRECTIONS else 0):
        if not rough or not (overshot := _overshoots(summaries, tiny)).any():
            break
        size = size * torch.where(overshot, _SHRINKAGE, 1.0).to(size.dtype)
        summaries, tiny = _moved_summaries(objective, x, size, noise, context, n_directions)
        rough = _is_rough(summaries, tiny)
    return Smoothness(
        rough=rough,
        differentiable=simulations.has_jacobian or _differentiable(eagerly, x),
        smooth_penalty=objective.penalty is None
        or _differentiable(objective.penalty, space.to_theta(x)),
        chaotic=_is_chaotic(summaries),
    )


def _tiny_move(like: Tensor) -> float:
    """The usual step of a forward difference."""
    return torch.finfo(like.dtype).eps ** 0.5


def _moved_summaries(
    objective: Objective,
    x: Tensor,
    size: Tensor,
    noise: Prepared,
    context: Context,
    n_directions: int,
) -> tuple[Tensor, Tensor]:
    """(directions, probes, 5, n_sim, m): unmoved, then after a tiny, two moderate and a wide move.

    A direction is one parameter, or several if there are many. Also returns the tiny move
    (directions, probes, 1), as a share of the size.
    """
    n_probes, q = x.shape
    directions = torch.arange(n_directions, device=x.device)
    own = (directions[:, None] == torch.arange(q, device=x.device) % len(directions))[:, None]
    least = (_LEAST_MOVE * torch.finfo(x.dtype).eps * x.abs() / size * own).amax(-1, keepdim=True)
    tiny = least.clamp(min=_tiny_move(x))
    others = x.new_tensor([-_MODERATE_MOVE, _MODERATE_MOVE, _WIDE_MOVE]).expand(*tiny.shape[:2], -1)
    moves = torch.cat([0 * tiny, tiny, others], -1)
    points = (x[:, None] + moves[..., None] * (size * own)[:, :, None]).flatten(0, 2)

    def simulate(rows: Tensor) -> Tensor:
        probes = rows // moves.shape[-1] % n_probes
        inputs = take_noise(noise, probes), {name: value[probes] for name, value in context.items()}
        return objective.where_feasible(
            lambda at: objective.simulations.each(at, *inputs), points[rows]
        )

    at_once = max(_NUMBERS_AT_ONCE // (_N_SIM * objective.process.n_draw), moves[0].numel())
    runs = [simulate(rows) for rows in torch.arange(len(points), device=x.device).split(at_once)]
    summaries = torch.cat(runs).unflatten(0, moves.shape)
    # A simulation that fails at any of the three near moves is left out at all of them.
    failed = ~summaries.isfinite().all(-1, keepdim=True)
    failed |= (failed & ~failed.all(3, keepdim=True))[:, :, :4].any(2, keepdim=True)
    return summaries.masked_fill(failed, math.nan), tiny


def _spread(values: Tensor) -> Tensor:
    """(..., n_sim, m) -> the standard deviation (..., m) of those that are not NaN."""
    deviations = values - values.nanmean(-2, keepdim=True)
    return (deviations.square().nansum(-2) / ((~values.isnan()).sum(-2) - 1)).sqrt()


def _std(unmoved: Tensor) -> Tensor:
    """(directions, probes, n_sim, m) -> a positive standard deviation (directions, probes, m)."""
    least = _LEAST_STD * _tiny_move(unmoved) * unmoved.nanmean(2).abs()
    return _spread(unmoved).nan_to_num(0.0) + least + torch.finfo(unmoved.dtype).tiny


def _is_rough(summaries: Tensor, tiny: Tensor) -> bool:
    """Whether half of the probes find a slope unlike the trend, or a change only by steps."""
    centre, near, low, high, far = summaries.nanmean(3).unbind(2)  # (directions, probes, m) each
    std = _std(summaries[:, :, 0])
    local = (near - centre) / tiny / std
    trend = (high - low) / (2 * _MODERATE_MOVE) / std
    rounding = _ROUNDING * torch.finfo(std.dtype).eps * centre.abs() / tiny / std
    mismatch = ((local - trend).abs() - rounding).clamp(min=0.0).norm(dim=-1)
    disagrees = mismatch > _SLOPE_TOLERANCE * trend.norm(dim=-1) + _SLOPE_FLOOR
    change = (far - centre).abs().nan_to_num(0.0) + (high - low).abs().nan_to_num(0.0)
    still, moved = near == centre, change > _NOTICEABLE * std
    stepped_parameter = still.all(-1) & moved.any(-1)  # (directions, probes)
    stepped_summary = still.all(0) & moved.any(0)  # (probes, m)
    votes = torch.cat([disagrees | stepped_parameter, stepped_summary.T]).sum(1).max()
    n_voters = centre.isfinite().all(-1).any(0).sum().clamp(min=1)
    return bool(2 * votes >= n_voters)


def _overshoots(summaries: Tensor, tiny: Tensor) -> Tensor:
    """The parameters (q,) whose size overstates their scale, as that of a date does.

    A moderate move then changes the summaries by far more than their noise, unlike in chaos, and
    by far less than the slope foretells.
    """
    centre, near, _, high, _ = summaries.nanmean(3).unbind(2)
    std = _std(summaries[:, :, 0])
    found = ((high - centre).abs() / std).amax(-1)
    foretold = ((near - centre).abs() / std * (_MODERATE_MOVE / tiny)).amax(-1)
    overshot = (found > _BEYOND_NOISE) & (foretold > _SATURATION * found)
    return 2 * overshot.sum(1) > summaries.shape[1]


def _is_chaotic(summaries: Tensor) -> bool:
    """Whether a moderate move of some parameter decorrelates most of the summaries."""
    unmoved, moved = summaries[:, :, 0], summaries[:, :, 3]
    scrambled = _spread(moved - unmoved) > _std(unmoved)  # (directions, probes, m)
    return bool((scrambled.to(summaries.dtype).mean((1, 2)) > 0.5).any())


def typical_points(objective: Objective, x: Tensor) -> tuple[Tensor, Tensor]:
    """Points near x (B, q) that avoid bounds and special values, and a size (B, q) for moves."""
    lower, upper = objective.space.lower, objective.space.upper
    size = x.abs().where(x != 0, 1.0).minimum(0.5 * (upper - lower))
    x = x + _JITTER * size * (probe_uniforms((len(x), 1, x.shape[1]), x, Stream.CHOICE)[:, 0] - 0.5)
    x = x.clamp(lower + _ROOM_BELOW * size, upper - _ROOM_ABOVE * size)
    return objective.space.pull_inside(x), size


def _differentiable(function: Callable[[Tensor], Tensor], x: Tensor) -> bool:
    with torch.enable_grad():
        try:
            return function(x.clone().requires_grad_()).requires_grad
        except (RuntimeError, TypeError):  # NumPy refuses a tensor that requires a gradient
            return False
