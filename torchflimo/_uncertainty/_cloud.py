"""The density that a refined fit draws from: a synthetic likelihood, times a neutral prior.

Each point gets a few simulations, and a surrogate that is fitted to all of them gives the
likelihood. It is read only where it was fitted, and a point counts only as far as its own
simulations come near the observed summaries. So it cannot invent a mode.

A flat prior would drift to wherever the likelihood is broad, and depend on how the parameters are
written. This one is det(G G')^1/2, with G the slopes of the mean summaries: like Jeffreys' prior,
it measures volume by how far they move. A rough landscape's slopes come from the surrogate, since
noise would pass for slope in its own. A penalty takes the prior's place.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._estimation import take
from .._importance import choose_logarithms, matrix_root, systematic
from .._landscape import Landscape, Moments, Prepared, share, take_noise
from .._linear_algebra import solve_triangular
from .._planning import Engine
from .._uniforms import Stream, row_keys, subkeys
from ._surrogate import fit_surrogate, n_terms

_N_SIM_FOR_SLOPES = 4  # antithetic ones, which all points share
_LEAST_VARIANCE = 1e-3  # as a share of that at the estimate: it lets summaries be collinear
_SPARE_SIMULATIONS = 4  # beyond the summaries, for a point's own covariance to measure a distance
_NEAR_A_SUMMARY = 4.0  # squared standard deviations, within which a point counts in full
_POINTS_A_TERM = 3  # of the polynomial count in full, however far they are
# Of a parameter's median, added before its logarithm is taken if it may be 0. Otherwise the noise
# of the slopes would give the prior infinite mass there.
_SHIFT = 0.1
_WILD = 10.0  # times the variance at the estimate, beyond which a point counts for less in the fit
# The bounds lie at least so many standard errors apart in the prior. A ridge that runs flat to one
# of them then keeps about the share that a confidence distribution would put beyond it.
_LEAST_SPAN = 2.0


class Points(NamedTuple):
    """What their own simulations say of N points in each row. Summaries are whitened residuals."""

    mean: Tensor  # (B, N, m)
    covariance: Tensor  # (B, N, m, m)
    n_kept: Tensor  # (B, N)
    distance: Tensor  # (B, N) squared, from the observed summaries; infinite if it is unknown
    log_prior: Tensor  # (B, N), unless the surrogate gives it


class Cloud:
    """A `LogDensity` for the rows of a landscape, with n_sim simulations at each point.

    `whitening` (B, m', m) gives the summaries that count unit covariance at the estimates. None has
    less than the `least_variance` (B, m).
    """

    def __init__(
        self,
        engine: Engine,
        landscape: Landscape,
        whitening: Tensor,
        least_variance: Tensor,
        n_sim: int,
    ) -> None:
        self.engine, self.landscape, self.n_sim = engine, landscape, n_sim
        self.whitening, self.least_variance = whitening, least_variance
        self.rows = torch.arange(len(whitening), device=whitening.device)  # those that go on
        self.key = row_keys(engine.settings.seed, Stream.REFINEMENT, self.rows[:1] - 1)
        self.points = self._blank(len(whitening), 0)
        self.distances: list[tuple[Tensor, Tensor]] = []  # each round's rows, and the surrogate's
        self.smoothed = engine.plan.rough and landscape.penalty is None

    def __call__(self, rows: Tensor, x: Tensor, known: Tensor) -> Tensor:
        new = self._simulate(rows, x[:, known.shape[1] :], known.shape[1])
        old = take(self.points, torch.searchsorted(self.rows, rows))
        points = Points(*(torch.cat(pair, 1) for pair in zip(old, new, strict=True)))
        self.rows, self.points = rows, points

        log_trust = _log_trust(points.distance, points.mean.shape[2], n_terms(x.shape[2]))
        spread = points.covariance.diagonal(0, 2, 3).mean(2)
        weights = log_trust.exp() * points.n_kept / (spread / _WILD).clamp(min=1.0)
        weights = weights / weights.sum(1, keepdim=True)
        x = x.where(weights[..., None] > 0, x.take_along_dim(weights.argmax(1)[:, None, None], 1))
        logged = choose_logarithms(x, weights, self.landscape.lower >= 0)
        moments = Moments(points.mean, points.covariance, points.n_kept.clamp(min=1.0))
        typical = x.take_along_dim(systematic(weights, x.shape[1])[..., None], 1)
        shifted = x + _SHIFT * typical.median(1, keepdim=True).values * (self.landscape.lower == 0)
        found = fit_surrogate(shifted.log().where(logged, x), moments, weights, self.smoothed)
        self.distances.append((rows, found.distance))
        log_prior = points.log_prior
        if found.slopes is not None:
            log_prior = self._log_prior(x, found.slopes / shifted.where(logged, 1.0)[..., None])
        return (found.log_likelihood + log_prior + 2 * log_trust).where(weights > 0, -math.inf)

    def _blank(self, n_rows: int, n_points: int) -> Points:
        like, m = self.whitening, self.whitening.shape[1]
        blank = Points(*(like.new_zeros(n_rows, n_points, *[m] * k) for k in (1, 2, 0, 0, 0)))
        blank.distance.fill_(math.inf)
        return blank

    def _simulate(self, rows: Tensor, x: Tensor, start: int) -> Points:
        """At points (A, n, q) of these rows (A,), which share the uniforms of each position."""
        objective, found = self.landscape.objective, self._blank(*x.shape[:2])
        size = self.engine.plan.simulations_at_once // max(self.n_sim, self.whitening.shape[2])
        for pairs in objective.space.feasible(x).T.nonzero().split(max(1, size)):
            if not len(pairs):
                break
            numbers, among = pairs.unbind(1)
            distinct, positions = numbers.unique_consecutive(return_inverse=True)
            noise = objective.simulations.draw(subkeys(self.key, -1 - start - distinct), self.n_sim)
            own = self._measure(rows[among], x[among, numbers], take_noise(noise, positions))
            usable = ((own.n_kept > 1) & own.distance.isfinite()).nonzero()[:, 0]
            for field, values in zip(found, own, strict=True):
                field[among[usable], numbers[usable]] = values[usable]
        return found

    def _measure(self, rows: Tensor, x: Tensor, noise: Prepared) -> Points:
        """(K, ...) at points (K, q) of these rows (K,)."""
        landscape, objective = self.landscape, self.landscape.objective
        context = {name: value[rows] for name, value in landscape.context.items()}
        theta, onto = objective.space.to_theta(x), self.whitening[rows]
        mean, covariance, count = objective.simulations.moments(theta, noise, context)
        if landscape.covariance is not None:
            covariance = landscape.covariance[rows]
        covariance.diagonal(0, 1, 2).clamp_(min=self.least_variance[rows])
        mean = (onto * (mean - landscape.observed[rows])[:, None]).sum(2)
        covariance, m = onto @ covariance @ onto.mT, mean.shape[1]
        covariance.diagonal(0, 1, 2).add_(_LEAST_VARIANCE)

        distance = mean.square().sum(1) / covariance.diagonal(0, 1, 2).mean(1).clamp(min=1.0)
        if self.n_sim >= m + _SPARE_SIMULATIONS:
            scores = solve_triangular(matrix_root(covariance), mean[..., None], upper=False)
            unbiased = scores.square().sum((1, 2)) * (count - m - 2) / (count - 1)
            distance = unbiased.where(count >= m + _SPARE_SIMULATIONS, distance)
        distance = distance.where(covariance.sum((1, 2)).isfinite(), math.inf)

        log_prior = torch.zeros_like(count)
        if landscape.penalty is not None:
            log_prior = -landscape.penalty(x) / 2
        elif not self.smoothed:
            few = objective.simulations.draw(self.key, _N_SIM_FOR_SLOPES, "antithetic")
            part = replace(landscape, noise=share(few, len(self.whitening))).take(rows)
            log_prior = self._log_prior(x, self.engine.plan.strategy.slopes(part, x)[1])
        return Points(mean, covariance, count, distance, log_prior)

    def _log_prior(self, x: Tensor, slopes: Tensor) -> Tensor:
        """(...) at points (..., q), from the slopes (..., q, m) there."""
        space, information = self.landscape.objective.space, slopes @ slopes.mT
        width = space.to_scale(space.upper) - space.to_scale(space.lower)
        least = _LEAST_SPAN / (width * x.where(space.logarithmic, 1.0))
        return (information + least.square().diag_embed()).slogdet().logabsdet / 2


def _log_trust(distance: Tensor, m: int, n_terms: int) -> Tensor:
    """(B, N): 0 at points whose own simulations are near, falling with the distance (B, N)."""
    nearest = distance.topk(_POINTS_A_TERM * n_terms, largest=False).values
    farthest = nearest.nan_to_num(posinf=0.0).amax(1, keepdim=True)
    radius = farthest.maximum(2 * nearest[:, :1] + _NEAR_A_SUMMARY * (m + 1))
    return -2 * (distance / radius - 1).clamp(min=0.0)
