"""Simulations at many points of a landscape's rows, in calls that fit in memory."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._landscape import Landscape, Moments, concatenate, share, take_noise
from .._planning import Engine


def moments_at(
    engine: Engine, landscape: Landscape, rows: Tensor, points: Tensor, keys: Tensor, n_sim: int
) -> Moments:
    """(N, K, ...) at points (N, K, q) for these rows (N,), by n_sim simulations a key (N,)."""
    simulations, space = landscape.objective.simulations, landscape.objective.space
    parts = []
    for at in _batches(engine, rows, n_sim):
        context = {name: value[rows[at]] for name, value in landscape.context.items()}
        noise, theta = simulations.draw(keys[at], n_sim), space.to_theta(points[at])
        each = [simulations.moments(one.contiguous(), noise, context) for one in theta.unbind(1)]
        parts.append(Moments(*(torch.stack(field, 1) for field in zip(*each, strict=True))))
    return concatenate(parts)


def means_at(
    engine: Engine, landscape: Landscape, rows: Tensor, points: Tensor, n_sim: int
) -> Tensor:
    """(N, K, m) at points (N, K, q) for these rows (N,), all on the same n_sim simulations."""
    simulations, space = landscape.objective.simulations, landscape.objective.space
    parts = []
    for at in _batches(engine, rows, n_sim):
        context = {name: value[rows[at]] for name, value in landscape.context.items()}
        noise = share(engine.pilot.noise(n_sim), len(at))
        parts.append(simulations.at_points("mean", space.to_theta(points[at]), noise, context))
    return torch.cat(parts)


def each_at(
    engine: Engine,
    landscape: Landscape,
    points: Tensor,
    n_sim: int,
    digest: Callable[[Tensor, Tensor], Any],
) -> Any:
    """Run the landscape's n_sim simulations at points (B, K, q), and join what `digest` returns.

    It gets the summaries (rows, K, n_sim, m) and the rows (rows,).
    """
    simulations, space = landscape.objective.simulations, landscape.objective.space
    n_points, size = points.shape[1], max(1, engine.plan.simulations_at_once // n_sim)
    digests = []
    for rows in torch.arange(len(points), device=points.device).split(max(1, size // n_points)):
        theta, parts = space.to_theta(points[rows].flatten(0, 1)), []
        owners = rows.repeat_interleave(n_points)
        for part, own in zip(theta.split(size), owners.split(size), strict=True):
            context = {name: value[own] for name, value in landscape.context.items()}
            parts.append(simulations.each(part, take_noise(landscape.noise, own), context))
        digests.append(digest(concatenate(parts).unflatten(0, (len(rows), n_points)), rows))
    return concatenate(digests)


def _batches(engine: Engine, rows: Tensor, n_sim: int) -> tuple[Tensor, ...]:
    """Positions among the rows (N,), with as many simulations in each batch as in one of a fit."""
    size = max(1, engine.plan.rows_at_once * engine.plan.n_sim // n_sim)
    return torch.arange(len(rows), device=rows.device).split(size)
