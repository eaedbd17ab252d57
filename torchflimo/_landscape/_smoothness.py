"""Finding out what kind of landscape a simulator makes, so that a method can be chosen."""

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
_MOST_PROBED_PARAMETERS = 8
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


def probe_smoothness(objective: Objective, x: Tensor, context: Context) -> Smoothness:
    """Compare slopes over tiny and moderate steps near x (N_PROBES, q), with context to match."""
    space, simulations = objective.space, objective.simulations
    if space.n_free == 0:
        return Smoothness(rough=False, differentiable=True)
    process = simulations.process
    R = probe_uniforms((len(x), _N_SIM, process.n_draw), x, Stream.STARTS)
    x, size = typical_points(objective, x)

    def eagerly(x: Tensor) -> Tensor:
        return process.summaries(space.to_theta(x), process.prepare(R), context)

    summaries = _moved_summaries(objective, x, size, simulations.prepare(R), context)
    return Smoothness(
        rough=_is_rough(summaries),
        differentiable=simulations.has_jacobian or _differentiable(eagerly, x),
        smooth_penalty=objective.penalty is None
        or _differentiable(objective.penalty, space.to_theta(x)),
        chaotic=_is_chaotic(summaries),
    )


def _tiny_move(like: Tensor) -> float:
    """The usual step of a forward difference."""
    return torch.finfo(like.dtype).eps ** 0.5


def _moved_summaries(
    objective: Objective, x: Tensor, size: Tensor, noise: Prepared, context: Context
) -> Tensor:
    """(q, probes, 5, n_sim, m): unmoved, then after a tiny, two moderate and a wide move."""
    space = objective.space
    moves = x.new_tensor([0.0, _tiny_move(x), -_MODERATE_MOVE, _MODERATE_MOVE, _WIDE_MOVE])
    probed = torch.arange(min(space.n_free, _MOST_PROBED_PARAMETERS), device=x.device)
    own = probed[:, None] == torch.arange(space.n_free, device=x.device)
    along = (size[:, None] * own).unbind(1)
    rows = torch.arange(len(x) * len(moves), device=x.device) // len(moves)
    repeated = take_noise(noise, rows)
    inputs = {name: value[rows] for name, value in context.items()}
    runs = [
        objective.simulations.each(space.to_theta(points.flatten(0, 1)), repeated, inputs)
        for points in (x[:, None] + moves[:, None] * step[:, None] for step in along)
    ]
    return torch.stack(runs).unflatten(1, (len(x), len(moves)))


def _std(unmoved: Tensor) -> Tensor:
    """(q, probes, n_sim, m) -> a positive standard deviation (q, probes, m)."""
    least = _LEAST_STD * _tiny_move(unmoved) * unmoved.mean(2).abs()
    return unmoved.std(2) + least + torch.finfo(unmoved.dtype).tiny


def _is_rough(summaries: Tensor) -> bool:
    """Whether half of the probes find a slope unlike the trend, or a change only by steps."""
    centre, near, low, high, far = summaries.mean(3).unbind(2)  # (q, probes, m) each
    std, tiny = _std(summaries[:, :, 0]), _tiny_move(summaries)
    local = (near - centre) / tiny / std
    trend = (high - low) / (2 * _MODERATE_MOVE) / std
    rounding = _ROUNDING * torch.finfo(std.dtype).eps * centre.abs() / tiny / std
    mismatch = ((local - trend).abs() - rounding).clamp(min=0.0).norm(dim=-1)
    disagrees = mismatch > _SLOPE_TOLERANCE * trend.norm(dim=-1) + _SLOPE_FLOOR
    still, moved = near == centre, ((far - centre).abs() + (high - low).abs()) > _NOTICEABLE * std
    stepped_parameter = still.all(-1) & moved.any(-1)  # (q, probes)
    stepped_summary = still.all(0) & moved.any(0)  # (probes, m)
    votes = torch.cat([disagrees | stepped_parameter, stepped_summary.T]).sum(1).max()
    return bool(2 * votes >= summaries.shape[1])


def _is_chaotic(summaries: Tensor) -> bool:
    """Whether a moderate move of some parameter decorrelates most of the summaries."""
    unmoved, moved = summaries[:, :, 0], summaries[:, :, 3]
    scrambled = (moved - unmoved).std(2) > _std(unmoved)  # (q, probes, m)
    return bool((scrambled.to(summaries.dtype).mean((1, 2)) > 0.5).any())


def typical_points(objective: Objective, x: Tensor) -> tuple[Tensor, Tensor]:
    """Points near x (B, q) that avoid bounds and special values, and a size (B, q) for moves."""
    lower, upper = objective.space.lower, objective.space.upper
    size = x.abs().where(x != 0, 1.0).minimum(0.5 * (upper - lower))
    x = x + _JITTER * size * (probe_uniforms((len(x), 1, x.shape[1]), x, Stream.CHOICE)[:, 0] - 0.5)
    return x.clamp(lower + _ROOM_BELOW * size, upper - _ROOM_ABOVE * size), size


def _differentiable(function: Callable[[Tensor], Tensor], x: Tensor) -> bool:
    with torch.enable_grad():
        try:
            return function(x.clone().requires_grad_()).requires_grad
        except (RuntimeError, TypeError):  # NumPy refuses a tensor that requires a gradient
            return False
