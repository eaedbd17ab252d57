"""Simulations at many points of a landscape's rows, in calls that fit in memory."""

import torch
from torch import Tensor

from .._landscape import Landscape, centre, concatenate, take_noise
from .._planning import Engine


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
