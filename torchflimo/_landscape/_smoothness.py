"""Finding out what kind of landscape a simulator makes, so that a method can be chosen.

The probes lie near the simulator's guess or the centre of the bounds, and as many are spread over
the bounds. So a staircase or chaos shows wherever a search may start.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._linear_algebra import FEW_PARAMETERS, ROUNDING
from .._uniforms import Stream, probe_uniforms
from ._landscape import Objective
from ._model import Context
from ._noise import take_noise
from ._space import Space

N_PROBES = 4  # points of each kind; half of them must find the landscape rough
_FAR = 0.1  # quantile of the bounds, at either end, that spread points and far moves reach
_BESIDE_EDGE = 1e-3  # of a whole step
_N_SIM = 8  # enough for a standard deviation, and few enough to leave the steps of counts visible
# Many parameters move in groups. Those are fewer where summaries are many, which bounds the probe's
# time and memory. A summary that changes only by steps shows in any group.
_LEAST_GROUPS, _MOST_GROUPED_SUMMARIES = 2, 3200
_NUMBERS_AT_ONCE = 2**21  # uniforms in one call of the simulator
_LEAST_SHARE = 1e-4  # of a tiny move: it seldom crosses a step of counts that run to billions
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
_JITTER = 0.2  # of a parameter's size, to leave special values such as 0 and 1
_ROOM_BELOW, _ROOM_ABOVE = 0.05, 0.35  # a little more than the moves need


class Smoothness(NamedTuple):
    rough: bool  # piecewise constant or chaotic: the local slope does not show the trend
    differentiable: bool  # automatic differentiation reaches theta
    smooth_penalty: bool = True  # or there is none
    chaotic: bool = False  # a moderate step gives as different a simulation as new uniforms do
    step_middle: tuple[float, ...] | None = None  # (q,) as a `Problem` has it
    blind: bool = False  # the simulations failed, or some parameter had no effect on them


def probe_smoothness(
    objective: Objective, x: Tensor, context: Context, m: int, roam: bool = True
) -> Smoothness:
    """Compare slopes over tiny and moderate steps near x (N_PROBES, q), with context to match.

    There are m summaries. Without `roam`, nothing is simulated far from x.
    """
    space, simulations = objective.space, objective.simulations
    if space.n_free == 0:
        return Smoothness(rough=False, differentiable=True)
    process = simulations.process
    R = probe_uniforms((len(x), _N_SIM, process.n_draw), x, Stream.STARTS)
    central, noise, q = typical_points(objective, x)[0], simulations.prepare(R), space.n_free

    def eagerly(x: Tensor) -> Tensor:
        return process.summaries(space.to_theta(x), process.prepare(R), context)

    def simulate(points: Tensor) -> Tensor:
        """(directions, probes, K, q) -> (directions, probes, K, n_sim, m)."""
        flat, per_probe = points.flatten(0, 2), points.shape[2]
        at_once = max(_NUMBERS_AT_ONCE // (_N_SIM * process.n_draw), N_PROBES * per_probe)
        runs = []
        for rows in torch.arange(len(flat), device=x.device).split(at_once):
            probes = rows // per_probe % N_PROBES
            part = {name: value[probes] for name, value in context.items()}
            each = partial(simulations.each, noise=take_noise(noise, probes), context=part)
            runs.append(objective.where_feasible(each, flat[rows]))
        return torch.cat(runs).unflatten(0, points.shape[:3])

    one_by_one = q <= FEW_PARAMETERS
    n_groups = min(max(_MOST_GROUPED_SUMMARIES // m, _LEAST_GROUPS), FEW_PARAMETERS)
    directions = torch.arange(q if one_by_one else n_groups, device=x.device)
    own = (directions[:, None] == torch.arange(q, device=x.device) % len(directions))[:, None]
    spread = [_spread_points(space)] if roam and one_by_one else []
    x, size = typical_points(objective, torch.cat([x, *spread]))
    low, centre, high = space.quantile(x.new_tensor([_FAR, 0.5, 1 - _FAR])[:, None])
    far = low.where(x > centre, high) if roam else x
    for _ in range(1 + _MOST_SHRINKINGS * one_by_one):
        summaries, tiny = _moved_summaries(simulate, x, size, far, own)
        rough, still, moved = _judge(summaries, tiny)
        if not rough or not (overshot := _overshoots(summaries, tiny)).any():
            break
        size = size * torch.where(overshot, _SHRINKAGE, 1.0).to(size.dtype) if one_by_one else size
    stepped = one_by_one and bool((still & moved).any())
    return Smoothness(
        rough=rough,
        differentiable=simulations.has_jacobian or _differentiable(eagerly, central),
        smooth_penalty=objective.penalty is None
        or _differentiable(objective.penalty, space.to_theta(central)),
        chaotic=bool((_scrambled(summaries[:, :N_PROBES]).mean(1) > 0.5).any()),
        step_middle=_whole_steps(simulate, space, x, own) if stepped else None,
        blind=bool((still & ~moved).any()),
    )


def _spread_points(space: Space) -> Tensor:
    """(N_PROBES, q), with each parameter at evenly spaced quantiles of its bounds."""
    order = probe_uniforms((N_PROBES, 1, space.n_free), space.lower, Stream.CHOICE)[:, 0].argsort(0)
    return space.quantile(_FAR + (1 - 2 * _FAR) * order.to(space.lower.dtype) / (N_PROBES - 1))


def _tiny_move(like: Tensor) -> float:
    """The usual step of a forward difference."""
    return torch.finfo(like.dtype).eps ** 0.5


def _moved_summaries(
    simulate: Callable[[Tensor], Tensor], x: Tensor, size: Tensor, far: Tensor, own: Tensor
) -> tuple[Tensor, Tensor]:
    """(directions, probes, 7, n_sim, m): unmoved; tiny, two moderate, wide, least and far moves.

    Each direction moves its `own` (directions, 1, q) parameter, or several if there are many. Also
    returns the tiny move (directions, probes, 1), as a share of the size.
    """
    least = (_LEAST_MOVE * torch.finfo(x.dtype).eps * x.abs() / size * own).amax(-1, keepdim=True)
    tiny = least.clamp(min=_tiny_move(x))
    others = x.new_tensor([-_MODERATE_MOVE, _MODERATE_MOVE, _WIDE_MOVE]).expand(*tiny.shape[:2], -1)
    moves = torch.cat([0 * tiny, tiny, others, least.maximum(_LEAST_SHARE * tiny)], -1)
    near = x[:, None] + moves[..., None] * (size * own)[:, :, None]
    summaries = simulate(torch.cat([near, far.where(own, x)[:, :, None]], 2))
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


def _judge(summaries: Tensor, tiny: Tensor) -> tuple[bool, Tensor, Tensor]:
    """Whether the landscape is rough, and two flags (directions,) that together mark a staircase.

    The first says that no tiny move changed anything, and the second that some other move did.
    """
    centre, near, low, high, wide, _, far = summaries.nanmean(3).unbind(2)
    std = _std(summaries[:, :, 0])
    local = (near - centre) / tiny / std
    trend = (high - low) / (2 * _MODERATE_MOVE) / std
    rounding = 2 * ROUNDING * torch.finfo(std.dtype).eps * centre.abs() / tiny / std
    mismatch = ((local - trend).abs() - rounding).clamp(min=0.0).norm(dim=-1)
    disagrees = mismatch > _SLOPE_TOLERANCE * trend.norm(dim=-1) + _SLOPE_FLOOR
    change = (wide - centre).abs().nan_to_num(0.0) + (high - low).abs().nan_to_num(0.0)
    still, moved = near == centre, change > _NOTICEABLE * std
    stepped_parameter = still.all(-1) & moved.any(-1)  # (directions, probes)
    # Large counts change with a tiny move, but seldom with the least, though that beats rounding.
    unchanged = 2 * (summaries[:, :, 5] == summaries[:, :, 0]).all(-1).sum(-1) > _N_SIM
    stepped_parameter |= unchanged & (_LEAST_SHARE * local.abs() > rounding).any(-1)
    stepped_summary = still.all(0) & moved.any(0)  # (probes, m)
    votes = torch.cat([disagrees | stepped_parameter, stepped_summary.T])[:, :N_PROBES].sum(1).max()
    n_voters = centre[:, :N_PROBES].isfinite().all(-1).any(0).sum().clamp(min=1)
    # Chaos may hold only part of the bounds. There a slope far exceeds the trend.
    chaotic = (mismatch > _SATURATION * trend.norm(dim=-1)) & (_scrambled(summaries) > 0.5)
    # Steps may lie too far apart for a wide move. They show in what has no slope anywhere.
    still = (still | (near - centre).isnan()).all(1)  # (directions, m)
    moved = (moved | ((far - centre).abs() > _NOTICEABLE * std)).any(1)
    stairs = (still.all(1) & moved.any(1)).any() | (still.all(0) & moved.any(0)).any()
    rough = (2 * votes >= n_voters) | stairs | chaotic.any()
    return bool(rough), still.all(1), moved.any(1)


def _whole_steps(
    simulate: Callable[[Tensor], Tensor], space: Space, x: Tensor, own: Tensor
) -> tuple[float, ...] | None:
    """A `Problem`'s `step_middle`, from points near x (probes, q).

    A rounded parameter changes the simulations at half numbers or at whole ones, and nowhere else.
    """
    first, last = (space.lower + 0.5).ceil(), (space.upper - 0.5 - _BESIDE_EDGE).floor()
    places = x.new_tensor([-0.5, 0.0, 0.0, 0.5, 0.5]) + _BESIDE_EDGE * x.new_tensor(
        [1, -1] * 2 + [1]
    )
    points = x.round().clamp(first, last)[:, None] + places[:, None]  # (probes, 5, q)
    points = points.where(own[:, None] & (first <= last), x[:, None])
    summaries = simulate(points).transpose(1, 2).flatten(2)  # (q, 5, numbers)
    before, after = summaries[:, :-1], summaries[:, 1:]
    # A simulation that fails at one end has changed, and failures alone show no step.
    same, failed = before == after, before.isnan() & after.isnan()
    changes = ~((same | failed).all(2) & same.any(2))  # (q, 4)
    kinds = {(False, False, False, True): 0.0, (False, True, False, False): 0.5}
    middle = tuple(kinds.get(tuple(each), math.nan) for each in changes.tolist())
    return None if all(map(math.isnan, middle)) else middle


def _overshoots(summaries: Tensor, tiny: Tensor) -> Tensor:
    """The parameters (q,) whose size overstates their scale, as that of a date does.

    A moderate move then changes the summaries by far more than their noise, unlike in chaos, and
    by far less than the slope foretells.
    """
    summaries, tiny = summaries[:, :N_PROBES], tiny[:, :N_PROBES]
    centre, near, _, high, *_ = summaries.nanmean(3).unbind(2)
    std = _std(summaries[:, :, 0])
    found = ((high - centre).abs() / std).amax(-1)
    foretold = ((near - centre).abs() / std * (_MODERATE_MOVE / tiny)).amax(-1)
    overshot = (found > _BEYOND_NOISE) & (foretold > _SATURATION * found)
    return 2 * overshot.sum(1) > summaries.shape[1]


def _scrambled(summaries: Tensor) -> Tensor:
    """The share (directions, probes) of the summaries that a moderate move decorrelates."""
    unmoved, moved = summaries[:, :, 0], summaries[:, :, 3]
    return (_spread(moved - unmoved) > _std(unmoved)).to(summaries.dtype).mean(2)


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
