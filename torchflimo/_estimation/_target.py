"""The density that a refined fit draws from: the synthetic likelihood, times a neutral prior.

The prior is flat, with one exception. In a smooth model with a summary for each parameter, the
scores z = S^-1/2 r are a pivot, and the prior |det(S^1/2 dz/dtheta)| turns the quantiles into
confidence limits (Hannig, Iyer, Lai and Lee 2016). A flat one would there drift onto any plateau
of the likelihood, as when an allele is lost or a population dies out.
"""

import math

import torch
from torch import Tensor

from .._landscape import Landscape, Moments
from .._planning import Engine
from .._uniforms import subkeys
from ._simulating import moments_at
from ._synthetic import standardise, synthetic_log_likelihood

_SIMULATIONS_A_SUMMARY, _LEAST_SIMULATIONS = 8, 48  # at each point
# A discrete summary that turns constant would have a density without limit.
_LEAST_VARIANCE = 0.1  # as a share of that at the first estimate
_STEP = 0.02  # standard errors, for the slopes of the scores


class Target:
    """For B rows, with the linear model's covariance (B, q, q) and the summaries' std (B, m).

    Each point gets uniforms of its own from its row's key (B,), so that their noise averages out.
    """

    def __init__(
        self, engine: Engine, landscape: Landscape, covariance: Tensor, std: Tensor, keys: Tensor
    ) -> None:
        self.engine, self.landscape, self.keys = engine, landscape, keys
        m = engine.plan.n_summaries
        self.n_sim = max(_LEAST_SIMULATIONS, _SIMULATIONS_A_SUMMARY * m, engine.settings.n_sim or 0)
        self.least_variance = _LEAST_VARIANCE * std.square()
        self.step = _STEP * covariance.diagonal(0, 1, 2).sqrt()
        square = m == covariance.shape[1]
        self.has_pivot = square and not engine.plan.rough and landscape.penalty is None

    def __call__(self, rows: Tensor, x: Tensor, labels: Tensor) -> Tensor:
        """The log density (N,) at x (N, q) for these rows (N,). Labels (N,) number their points."""
        landscape, keys = self.landscape, subkeys(self.keys[rows], labels)
        if self.has_pivot:
            value = self._with_matching_prior(rows, x, keys)
        else:
            moments = moments_at(self.engine, landscape, rows, x[:, None], keys, self.n_sim)
            value = self._log_likelihood(rows, moments)
        if landscape.penalty is not None:
            value = value - landscape.penalty(x) / 2
        return value.where(value.isfinite(), -math.inf)

    def _with_matching_prior(self, rows: Tensor, x: Tensor, keys: Tensor) -> Tensor:
        space, step = self.landscape.objective.space, self.step[rows]
        step = step.where(space.feasible(x[:, None] + step.diag_embed()), -step)
        moved = (x[:, None] + step.diag_embed()).clamp(space.lower, space.upper)
        points = torch.cat([x[:, None], moved], 1)  # (N, 1 + q, q)
        moments = moments_at(self.engine, self.landscape, rows, points, keys, self.n_sim)
        scores, log_determinant = self._scores(rows, moments)
        slopes = (scores[:, 1:] - scores[:, :1]) / step[..., None]
        prior = slopes.slogdet().logabsdet + log_determinant[:, 0] / 2
        return (self._log_likelihood(rows, moments) + prior).where(
            space.feasible(moved).all(1), -math.inf
        )

    def _log_likelihood(self, rows: Tensor, moments: Moments) -> Tensor:
        """(N,) at the first of the points behind the moments (N, K, ...)."""
        first = Moments(*(field[:, :1] for field in moments))
        if self.landscape.covariance is not None:
            return -self._scores(rows, first)[0][:, 0].square().sum(-1) / 2
        observed = self.landscape.observed[rows, None]
        return synthetic_log_likelihood(*first, observed, self._floor(rows, first))[:, 0]

    def _scores(self, rows: Tensor, moments: Moments) -> tuple[Tensor, Tensor]:
        """z (N, K, m), and the log determinant (N, K) that counts in the likelihood."""
        mean, covariance, count = moments
        observed, given = self.landscape.observed[rows, None], self.landscape.covariance
        if given is None:
            return standardise(mean, covariance, observed, self._floor(rows, moments))
        total = given[rows, None] + covariance / count[..., None, None]
        return standardise(mean, total, observed)[0], torch.zeros_like(count)

    def _floor(self, rows: Tensor, moments: Moments) -> Tensor:
        variance = moments.covariance.diagonal(0, -2, -1)
        return (self.least_variance[rows, None] - variance).clamp(min=0.0)
