"""Fitting a proposal to each data set's posterior, by adaptive importance sampling.

Each round draws points from the last proposal, weighs all the points so far against the sum of all
the proposals (Cornuet et al. 2012), and fits a new mixture to them. The largest weights are clipped
for that fit (Koblents and Miguez 2015), so that a poor proposal moves without collapsing.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._planning import SyntheticPlan
from .._uniforms import subkeys
from ._mixture import Mixture, fit_mixture, systematic
from ._modes import grid
from ._target import Target

_MOST_ROUNDS = 12
_CLIPPED = 1 / 12  # of the points in one round share the largest weight
# Of every proposal, one of these shares is the first proposal. That bounds the weights (Hesterberg
# 1995), and serves where there are more modes than components.
_DEFENSIVE_SHARES = (0.1, 0.3, 0.6, 0.9)
N_REPRESENTATIVES = 32


class Proposal(NamedTuple):
    mixture: Mixture
    points: Tensor  # (D, N_REPRESENTATIVES, q) that stand for the posterior, the best first


def adapt(target: Target, first: Mixture, keys: Tensor, plan: SyntheticPlan) -> Proposal:
    """For D data sets with these keys (D,). Each stops on its own, whatever the others do."""
    n, q, device = plan.n_points, first.centre.shape[-1], keys.device
    positive = target.engine.objective.space.lower >= 0
    # Until a data set has enough points to fit, it keeps drawing from the first proposal.
    chosen = systematic(first.log_share.exp(), plan.n_components)
    everyone = active = torch.arange(len(keys), device=device)
    fitted = Mixture(*(field[everyone[:, None], chosen] for field in first))
    fitted.log_share.fill_(-math.log(plan.n_components))
    defensive = torch.full_like(first.log_share[:, 0], _DEFENSIVE_SHARES[-1])
    points = first.centre[:, :1].repeat(1, N_REPRESENTATIVES, 1)

    proposals, x = [first], points[:, :0]  # the pool (A, N, q) of the active data sets
    log_target = log_proposal = points[:, :0, 0]  # (A, N)
    for number in range(_MOST_ROUNDS):
        rows, numbers = grid(len(active), n, device)
        own = subkeys(keys[active[rows]], number * n + numbers)
        latest = proposals[-1].take(active)
        new = latest.draw(rows, subkeys(own, 0))
        density = target.log_prior(new)
        density += target.log_likelihood(
            new, active[rows], subkeys(own, 1), plan.n_sim, density > -math.inf
        )
        new = new.view(-1, n, q)
        under_all = torch.stack([each.take(active).log_density(new) for each in proposals])
        if number:
            log_proposal = log_proposal.logaddexp(latest.log_density(x))
        log_proposal = torch.cat([log_proposal, under_all.logsumexp(0)], 1)
        x, log_target = torch.cat([x, new], 1), torch.cat([log_target, density.view(-1, n)], 1)

        log_weight = (log_target - log_proposal).nan_to_num(-math.inf, -math.inf, -math.inf)
        usable = (log_weight > -math.inf).sum(1) > 2 * (q + 1)
        if len(found := active[usable]):
            weights, pool = _clipped(log_weight[usable], int(_CLIPPED * n)), x[usable]
            update = fit_mixture(pool, weights, positive, plan.n_components)
            for field, values in zip(fitted, update, strict=True):
                field[found] = values
            defensive[found] = _best_share(update, first.take(found), pool, weights)
            order = systematic(weights, N_REPRESENTATIVES)
            order[:, 0] = log_target[usable].nan_to_num(-math.inf).argmax(1)
            points[found] = pool.take_along_dim(order[..., None], 1)
        proposals.append(fitted.joined(first, defensive))

        unfinished = ~(log_weight.softmax(1).square().sum(1) < 1 / plan.enough)
        if not len(active := active[unfinished]):
            break
        x, log_target, log_proposal = (each[unfinished] for each in (x, log_target, log_proposal))
    return Proposal(proposals[-1], points)


def _best_share(fitted: Mixture, first: Mixture, x: Tensor, weights: Tensor) -> Tensor:
    """The first proposal's share (D,) that makes the weighted points (D, N, q) likeliest."""
    shares = x.new_tensor(_DEFENSIVE_SHARES)
    own, other = (each.log_density(x)[..., None] for each in (fitted, first))
    density = (own + (-shares).log1p()).logaddexp(other + shares.log())  # (D, N, shares)
    return shares[(weights[..., None] * density).nansum(1).argmax(1)]


def _clipped(log_weight: Tensor, count: int) -> Tensor:
    """Weights (D, N) that sum to 1, of which the largest `count` are equal."""
    top = log_weight.topk(count, 1).values
    limit = top.where(top > -math.inf, math.inf).amin(1, keepdim=True)
    return log_weight.minimum(limit).softmax(1)
