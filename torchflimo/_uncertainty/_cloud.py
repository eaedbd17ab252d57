"""The density that a refined fit draws from: a synthetic likelihood, times a neutral prior.

Each point gets a few simulations, and a surrogate that is fitted to all of them gives the
likelihood. It is read only where it was fitted, and a point counts only as far as its own
simulations come near the observed summaries. So it cannot invent a mode.

A flat prior would drift to wherever the likelihood is broad, and depend on how the parameters are
written. This one is det(G G')^1/2: it measures volume by how far the mean summaries move, as
Jeffreys' prior does. A penalty takes its place.
"""

import math

import torch
from torch import Tensor

from .._estimation import put
from .._importance import choose_logarithms, matrix_root
from .._landscape import Landscape, Moments, take_noise
from .._linear_algebra import solve_triangular
from .._planning import Engine
from .._uniforms import Stream, row_keys, subkeys
from ._surrogate import fit_surrogate, n_terms

_LEAST_VARIANCE = 1e-3  # as a share of that at the estimate: it lets summaries be collinear
_SPARE_SIMULATIONS = 4  # beyond the summaries, for a point's own covariance to measure a distance
_NEAR_A_SUMMARY = 4.0  # squared standard deviations, within which a point counts in full
_POINTS_A_TERM = 3  # of the polynomial count in full, however far they are
_WILD = 10.0  # times the variance at the estimate, beyond which a point counts for less in the fit
# The bounds lie at least so many standard errors apart in the prior. A ridge that runs flat to one
# of them then keeps about the share that a confidence distribution would put beyond it.
_LEAST_SPAN = 2.0


class Cloud:
    """A `LogDensity` for the rows of a landscape.

    `whitening` (B, m', m) gives the summaries unit covariance at the estimates x (B, q).
    """

    def __init__(
        self, engine: Engine, landscape: Landscape, x: Tensor, whitening: Tensor, n_sim: int
    ) -> None:
        self.engine, self.landscape, self.whitening, self.n_sim = (
            engine,
            landscape,
            whitening,
            n_sim,
        )
        (n_rows, m), first = whitening.shape[:2], x.new_zeros(1, dtype=torch.int64)
        self.key = row_keys(engine.settings.seed, Stream.REFINEMENT, first - 1)
        self.rows = torch.arange(n_rows, device=x.device)  # those that go on
        self.moments = Moments(*(x.new_zeros(n_rows, 0, *[m] * rank) for rank in (1, 2, 0)))
        self.own_distance = self.spread = self.moments.count
        self.distances: list[tuple[Tensor, Tensor]] = []  # each round's rows, and the surrogate's

    def __call__(self, rows: Tensor, x: Tensor, known: Tensor) -> Tensor:
        space, penalty, q = self.landscape.objective.space, self.landscape.penalty, x.shape[2]
        self._extend(rows, x[:, known.shape[1] :], known.shape[1])
        log_trust = _log_trust(self.own_distance, self.whitening.shape[1], n_terms(q))
        weights = log_trust.exp() * self.moments.count / (self.spread / _WILD).clamp(min=1.0)
        weights = weights / weights.sum(1, keepdim=True)
        best = x.take_along_dim(weights.argmax(1)[:, None, None], 1)
        x = x.where(weights[..., None] > 0, best)
        logged = choose_logarithms(x, weights, space.lower >= 0)
        found = fit_surrogate(x.log().where(logged, x), self.moments, weights)
        self.distances.append((rows, found.distance))

        if penalty is not None:
            log_prior = -penalty(x.flatten(0, 1)).view_as(weights) / 2
        else:
            stretch = x.where(logged, 1.0)  # of the surrogate's scale
            width = space.to_scale(space.upper) - space.to_scale(space.lower)
            width = width * x.where(space.logarithmic, 1.0) / stretch
            found.information.diagonal(0, 2, 3).add_((_LEAST_SPAN / width).square())
            log_prior = found.information.slogdet().logabsdet / 2 - stretch.log().sum(2)
        return (found.log_likelihood + log_prior + 2 * log_trust).where(weights > 0, -math.inf)

    def _extend(self, rows: Tensor, x: Tensor, start: int) -> None:
        """Keep these rows (A,), and add their points (A, n, q), numbered from `start`."""
        mean, covariance, count = self._simulate(rows, x, start)
        usable = (count > 1) & (mean.sum(2) + covariance.sum((2, 3))).isfinite()
        m, count = mean.shape[2], count.where(usable, 2.0)
        mean, covariance = mean.where(usable[..., None], 0.0), covariance.nan_to_num_(0, 0, 0)
        covariance.diagonal(0, 2, 3).add_(_LEAST_VARIANCE)
        spread = covariance.diagonal(0, 2, 3).mean(2)
        distance = mean.square().sum(2) / spread.clamp(min=1.0)
        if self.n_sim >= m + _SPARE_SIMULATIONS:
            scores = solve_triangular(matrix_root(covariance), mean[..., None], upper=False)
            unbiased = scores.square().sum((2, 3)) * (count - m - 2) / (count - 1)
            distance = unbiased.where(count >= m + _SPARE_SIMULATIONS, distance)
        covariance *= (1 - 1 / count)[..., None, None]

        kept = torch.searchsorted(self.rows, rows)
        new = (mean, covariance, count, distance.where(usable, math.inf), spread)
        old = (*self.moments, self.own_distance, self.spread)
        joined = [torch.cat([a[kept], b], 1) for a, b in zip(old, new, strict=True)]
        self.rows, self.moments = rows, Moments(*joined[:3])
        self.own_distance, self.spread = joined[3:]

    def _simulate(self, rows: Tensor, x: Tensor, start: int) -> Moments:
        """(A, n, ...) of the whitened residuals. The rows share each point's uniforms."""
        landscape, m = self.landscape, self.whitening.shape[1]
        simulations, space = landscape.objective.simulations, landscape.objective.space
        found = Moments(*(x.new_zeros(*x.shape[:2], *[m] * rank) for rank in (1, 2, 0)))
        size = self.engine.plan.simulations_at_once // max(self.n_sim, self.whitening.shape[2])
        for pairs in space.feasible(x).T.nonzero().split(max(1, size)):
            if not len(pairs):
                break
            numbers, among = pairs.unbind(1)
            distinct, positions = numbers.unique_consecutive(return_inverse=True)
            noise = simulations.draw(subkeys(self.key, start + distinct), self.n_sim)
            owners, theta = rows[among], space.to_theta(x[among, numbers])
            context = {name: value[owners] for name, value in landscape.context.items()}
            mean, scatter, count = simulations.moments(theta, take_noise(noise, positions), context)
            if landscape.covariance is not None:
                scatter = landscape.covariance[owners]
            onto, residual = self.whitening[owners], mean - landscape.observed[owners]
            whitened = Moments(
                (onto @ residual[..., None])[..., 0], onto @ scatter @ onto.mT, count
            )
            put(found, (among, numbers), whitened)
        return found


def _log_trust(distance: Tensor, m: int, n_terms: int) -> Tensor:
    """(B, N): 0 at points whose own simulations are near, falling with the distance (B, N)."""
    nearest = distance.topk(_POINTS_A_TERM * n_terms, largest=False).values
    farthest = nearest.nan_to_num(posinf=0.0).amax(1, keepdim=True)
    radius = farthest.maximum(2 * nearest[:, :1] + _NEAR_A_SUMMARY * (m + 1))
    return -2 * (distance / radius - 1).clamp(min=0.0)
