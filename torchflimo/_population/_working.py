"""The working model: a data set's summaries are normal, and linear in u around its own mode.

With slopes G, covariance S and the population's variances V, they then have the covariance
S + G V G'. The scores of that model are biased, so they only serve as the summaries of a study.
They must be one function of a data set, whether it was observed or simulated.
"""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._linear_algebra import solve_triangular
from ._simulating import Known, Simulating

_N_STARTS = 32
_LEAST_SIM_A_START, _STARTS_A_COVARIANCE = 8, 16  # the latter cost as much as one covariance
_FLOOR = 0.01  # of a summary's variance at the population's centre
_START_WIDTH = 1.5  # of the population's spread, so that its tails have starts too
_MOST_STEPS, _FULL_STEPS = 8, 4  # towards a mode; later ones are halved, to end a cycle
_ROUNDING = 1000  # machine epsilons: a summary that varies by less is constant


class Working(NamedTuple):
    """What fixes the scores as a function of a data set, with its population's mean."""

    variance: Tensor  # (q,) of the population; 0 for a shared parameter
    reach: Tensor  # (q,) how far a linear model is trusted
    step: Tensor  # (q,) of the differences
    noisy: tuple[int, ...]  # parameters that are read from the covariance of the summaries too
    n_sim: int  # behind a covariance
    n_slope: int  # behind each end of a difference

    def to(self, like: Tensor) -> Self:
        variance, reach, step = (each.to(like) for each in (self.variance, self.reach, self.step))
        return self._replace(variance=variance, reach=reach, step=step)


class Scored(NamedTuple):
    """For B rows."""

    score: Tensor  # (B, q) of the population's means
    information: Tensor  # (B, q, q) its covariance
    distance: Tensor  # (B,) squared, of the summaries from the population's; chi-square with m
    from_means: Tensor  # (B, q, q) the part of the information that the mean summaries hold
    crossed: Tensor  # (B, q, q) the information that the variances share with the means
    sharpness: Tensor  # (B, q) roughly the information on each parameter, were the rest known


class _Linear(NamedTuple):
    mean: Tensor  # (B, m)
    covariance: Tensor  # (B, m, m)
    slopes: Tensor  # (B, m, q)
    covariance_slopes: Tensor  # (B, noisy, m, m)


def score_datasets(
    simulating: Simulating, working: Working, summaries: Tensor, mean: Tensor, known: Known
) -> Scored:
    """C versions of each of D data sets (D, C, m), with population means (D, q): D C rows."""
    anchor, floor = _start(simulating, working, summaries, mean, known)
    owners = torch.arange(len(mean), device=mean.device).repeat_interleave(summaries.shape[1])
    summaries, anchor = summaries.flatten(0, 1), anchor.flatten(0, 1)
    rows, whole = torch.arange(len(anchor), device=mean.device), None
    for step in range(_MOST_STEPS):
        at, datasets = anchor[rows], owners[rows]
        linear = _linearise(simulating, working, at, known.take(datasets))
        linear = linear._replace(covariance=linear.covariance + floor[datasets].diag_embed())
        scored = _score(working, linear, summaries[rows], at - mean[datasets])
        if whole is None:
            whole = scored
        else:
            sound = scored.distance.isfinite()  # else the last step's stands
            for kept, new in zip(whole, scored, strict=True):
                kept[rows[sound]] = new[sound]
        mode = mean[datasets] + working.variance * scored.score
        move = mode.clamp(simulating.lower, simulating.upper) - at
        shortened = (move / simulating.scales.unit).abs().amax(1, keepdim=True).clamp(min=1.0)
        anchor[rows] = at + move / shortened / (1 + (step >= _FULL_STEPS))
        if not len(rows := rows[(move.abs() > working.reach).any(1)]):
            break
    assert whole is not None
    return whole


def _start(
    simulating: Simulating, working: Working, summaries: Tensor, mean: Tensor, known: Known
) -> tuple[Tensor, Tensor]:
    """Where each mode is sought (D, C, q), and a floor (D, m) under the summaries' variances.

    The start is a rough posterior mean over points across the population, since steps from its
    centre miss far modes. Without the floor, a count that turns constant would weigh without limit.
    """
    if known.is_common() and (mean == mean[:1]).all():  # one set of simulations then serves all
        mean, known = mean[:1], known.take(torch.zeros(1, dtype=torch.int64, device=mean.device))
    centre, covariance = simulating.moments(mean[:, None], known, working.n_sim)
    variance = covariance[:, 0].diagonal(0, 1, 2)
    varies = variance > (_ROUNDING * torch.finfo(mean.dtype).eps * centre[:, 0]).square()
    z = torch.special.ndtri(simulating.even_points(_N_STARTS, mean.shape[1])[0])
    z = z * (working.variance > 0)
    points = mean[:, None] + _START_WIDTH * working.variance.sqrt() * z  # (D, K, q)
    points = points.clamp(simulating.lower, simulating.upper)
    n_sim = max(_LEAST_SIM_A_START, working.n_sim // _STARTS_A_COVARIANCE)
    simulated = simulating.means(points, known, n_sim) - centre.nan_to_num(0.0)
    between = simulated.square().nanmean(1)
    variance = variance.where(varies, between.where(between > 0, 1.0))
    sd = variance.sqrt()[:, None]
    observed, simulated = (summaries - centre.nan_to_num(0.0)) / sd, simulated / sd
    misfit = simulated.square().sum(-1)[:, None] - 2 * observed @ simulated.mT  # (D, C, K)
    cost = (misfit + (_START_WIDTH**2 - 1) * z.square().sum(1)) / 2
    weights = (-cost).nan_to_num(torch.finfo(cost.dtype).min).softmax(-1)
    floor = _FLOOR * variance + simulating.unseen_variance(points, known, working.n_sim)
    return weights @ points, floor.expand(len(summaries), -1)


def _linearise(simulating: Simulating, working: Working, anchor: Tensor, known: Known) -> _Linear:
    """At anchors (B, q), by central differences that stop at the bounds."""
    steps = working.step.diag()
    ends = anchor[:, None, None] + torch.stack([steps, -steps], 1)  # (B, q, 2, q)
    ends = ends.clamp(simulating.lower, simulating.upper)
    span = (ends[:, :, 0] - ends[:, :, 1]).diagonal(0, 1, 2)  # (B, q)
    noisy = list(working.noisy)
    plain = [j for j in range(len(steps)) if j not in noisy]
    points = torch.cat([anchor[:, None], ends[:, noisy].flatten(1, 2)], 1)
    means, covariances = simulating.moments(points, known, working.n_sim)
    rise = means.new_empty(*span.shape, means.shape[-1])
    rise[:, noisy] = means[:, 1::2] - means[:, 2::2]
    if plain:
        others = simulating.means(ends[:, plain].flatten(1, 2), known, working.n_slope)
        rise[:, plain] = others[:, 0::2] - others[:, 1::2]
    changes = (covariances[:, 1::2] - covariances[:, 2::2]) / span[:, noisy, None, None]
    slopes = (rise / span[..., None]).nan_to_num(0.0, 0.0, 0.0).mT
    return _Linear(means[:, 0], covariances[:, 0], slopes, changes.nan_to_num(0.0, 0.0, 0.0))


def _score(working: Working, linear: _Linear, summaries: Tensor, offset: Tensor) -> Scored:
    """For summaries (B, m), and anchors that lie this far (B, q) from the population's mean."""
    G, variance = linear.slopes, working.variance
    residual = (summaries - linear.mean)[..., None] + G @ offset[..., None]
    factor, failed = torch.linalg.cholesky_ex(linear.covariance + (G * variance) @ G.mT)
    columns = torch.cat([G, residual.masked_fill(failed[:, None, None] != 0, math.nan)], 2)
    white = solve_triangular(factor, columns, upper=False)  # (B, m, q + 1)
    products = white.mT @ white
    score, from_means, distance = products[:, :-1, -1], products[:, :-1, :-1], products[:, -1, -1]
    sharpness = (G.square() / linear.covariance.diagonal(0, 1, 2)[..., None]).sum(1)
    score, information, crossed = score.clone(), from_means.clone(), torch.zeros_like(from_means)
    if noisy := list(working.noisy):
        identity = torch.eye(G.shape[1], dtype=G.dtype, device=G.device)
        inverse = solve_triangular(factor, identity.expand_as(factor), upper=False)[:, None]
        changes = inverse @ linear.covariance_slopes @ inverse.mT  # (B, noisy, m, m)
        forms = ((changes @ white[:, None]) * white[:, None]).sum(2) / 2  # (B, noisy, q + 1)
        crossed[:, :, noisy] = forms[..., :-1].mT
        own = forms[..., -1] - changes.diagonal(0, 2, 3).sum(-1) / 2
        sharp = changes.flatten(2) @ changes.flatten(2).mT / 2  # (B, noisy, noisy)
        sharpness[:, noisy] += sharp.diagonal(0, 1, 2)
        # As for the means, the population's variance takes its share of the information.
        both = torch.cat([sharp, own[..., None] + sharp @ offset[:, noisy, None]], 2)
        widened = torch.diag(torch.ones_like(variance[noisy])) + sharp * variance[noisy]
        both = torch.linalg.solve_ex(widened, both).result
        score[:, noisy] += both[..., -1]
        information[:, [[j] for j in noisy], noisy] += both[..., :-1]
    return Scored(score, information, distance, from_means, crossed, sharpness)
