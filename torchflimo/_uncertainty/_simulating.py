"""Simulations at many points of a landscape's rows, in calls that fit in memory."""

import torch
from torch import Tensor

from .._landscape import Landscape, Moments, centre, concatenate, share, take_noise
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


def spread_at(
    engine: Engine, landscape: Landscape, points: Tensor, n_sim: int, projection: Tensor
) -> tuple[Tensor, Tensor]:
    """On the landscape's n_sim simulations at points (B, K, q): the mean summaries (B, K, m), and
    the variances (B, K, k) of their combinations by `projection` (B, k, m).
    """
    simulations, space = landscape.objective.simulations, landscape.objective.space
    n_points, m = points.shape[1], projection.shape[2]
    owners = torch.arange(len(points), device=points.device).repeat_interleave(n_points)
    size = max(1, engine.plan.simulations_at_once // max(n_sim, m))
    # A covariance that would be larger than the simulations behind it is never formed.
    projects_first = n_sim < m
    parts, all_theta = [], space.to_theta(points.flatten(0, 1))
    for theta, own in zip(all_theta.split(size), owners.split(size), strict=True):
        context = {name: value[own] for name, value in landscape.context.items()}
        noise, onto = take_noise(landscape.noise, own), projection.index_select(0, own)
        if projects_first:
            summaries = simulations.each(theta, noise, context)
            deviations = centre(summaries @ onto.mT)[1]
            parts.append((finite_mean(summaries), deviations.square().sum(1)))
        else:
            mean, covariance, _ = simulations.moments(theta, noise, context)
            parts.append((mean, (onto @ covariance * onto).sum(-1)))
    mean, variance = concatenate(parts)
    return mean.unflatten(0, points.shape[:2]), variance.unflatten(0, points.shape[:2])


def finite_mean(summaries: Tensor) -> Tensor:
    """(..., n, m) -> (..., m), over the simulations whose summaries are all finite."""
    if (mean := summaries.mean(-2)).isfinite().all():
        return mean
    return summaries.where(summaries.sum(-1, keepdim=True).isfinite(), torch.nan).nanmean(-2)


def _batches(engine: Engine, rows: Tensor, n_sim: int) -> tuple[Tensor, ...]:
    """Positions among the rows (N,), with as many simulations in each batch as in one of a fit."""
    size = max(1, engine.plan.rows_at_once * engine.plan.n_sim // n_sim)
    return torch.arange(len(rows), device=rows.device).split(size)
