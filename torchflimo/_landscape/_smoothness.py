"""Finding out what kind of landscape a simulator makes, so that a method can be chosen."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._uniforms import Stream, probe_uniforms
from ._landscape import Objective
from ._model import Context
from ._noise import map_noise, take_rows

N_PROBES = 4
_N_SIM = 8
_MOST_PROBED_PARAMETERS = 8


class Smoothness(NamedTuple):
    rough: bool  # piecewise constant or chaotic: the local slope does not show the trend
    differentiable: bool  # automatic differentiation reaches theta
    smooth_penalty: bool = True  # or there is none
    chaotic: bool = False  # a moderate step gives as different a simulation as new uniforms do


def probe_smoothness(objective: Objective, x: Tensor, context: Context) -> Smoothness:
    """Compare slopes over tiny and moderate steps near x (N_PROBES, q), with context to match."""
    space, process = objective.space, objective.process
    if space.n_free == 0:
        return Smoothness(rough=False, differentiable=True)
    noise = process.prepare(probe_uniforms((len(x), _N_SIM, process.n_draw), x, Stream.STARTS))
    x, size = typical_points(objective, x)

    eps = torch.finfo(x.dtype).eps
    fine, moderate, wide = eps**0.5, 0.02, 0.3
    moves = x.new_tensor([0.0, fine, -moderate, moderate, wide])
    probed = torch.arange(min(space.n_free, _MOST_PROBED_PARAMETERS), device=x.device)
    own = probed[:, None] == torch.arange(space.n_free, device=x.device)
    along = (size[:, None] * own).unbind(1)
    rows = torch.arange(len(x) * len(moves), device=x.device) // len(moves)
    repeated = map_noise(lambda tensor: take_rows(tensor, rows), noise)
    inputs = {name: value[rows] for name, value in context.items()}
    runs = [
        process.summaries(space.to_theta(points.flatten(0, 1)), repeated, inputs)
        for points in (x[:, None] + moves[:, None] * step[:, None] for step in along)
    ]
    summaries = torch.stack(runs).unflatten(1, (len(x), len(moves)))  # (q, probes, moves, n_sim, m)
    centre, near, low, high, far = summaries.mean(3).unbind(2)  # (q, probes, m) each
    std = summaries[:, :, 0].std(2) + 1e3 * fine * centre.abs() + torch.finfo(x.dtype).tiny

    local = (near - centre) / fine / std
    trend = (high - low) / (2 * moderate) / std
    rounding = 8 * eps * centre.abs() / fine / std
    mismatch = ((local - trend).abs() - rounding).clamp(min=0.0).norm(dim=-1)
    disagrees = mismatch > 0.3 * trend.norm(dim=-1) + 0.01
    still, moved = near == centre, ((far - centre).abs() + (high - low).abs()) > 1e-3 * std
    stepped_parameter = still.all(-1) & moved.any(-1)  # (q, probes)
    stepped_summary = still.all(0) & moved.any(0)  # (probes, m)
    votes = torch.cat([disagrees | stepped_parameter, stepped_summary.T]).sum(1).max()
    scrambled = (summaries[:, :, 3] - summaries[:, :, 0]).std(2) > std  # (q, probes, m)
    return Smoothness(
        bool(2 * votes >= len(x)),
        _differentiable(lambda x: objective.reduced(x, noise, context), x),
        objective.penalty is None or _differentiable(objective.penalty, space.to_theta(x)),
        bool((scrambled.to(x.dtype).mean((1, 2)) > 0.5).any()),
    )


def typical_points(objective: Objective, x: Tensor) -> tuple[Tensor, Tensor]:
    """Points near x (B, q) that avoid bounds and special values, and a size (B, q) for moves."""
    lower, upper = objective.space.lower, objective.space.upper
    size = x.abs().where(x != 0, 1.0).minimum(0.5 * (upper - lower))
    x = x + 0.2 * size * (probe_uniforms((len(x), 1, x.shape[1]), x, Stream.CHOICE)[:, 0] - 0.5)
    return x.clamp(lower + 0.05 * size, upper - 0.35 * size), size


def _differentiable(function: Callable[[Tensor], Tensor], x: Tensor) -> bool:
    with torch.enable_grad():
        try:
            return function(x.clone().requires_grad_()).requires_grad
        except (RuntimeError, TypeError):  # NumPy refuses a tensor that requires a gradient
            return False
