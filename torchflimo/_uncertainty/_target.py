"""The density that a refined fit draws from: the synthetic likelihood, times a neutral prior.

A flat prior drifts to wherever the likelihood is broad: the plateau of an allele that was lost, or
the mouth of GARCH's funnel. The fiducial prior (Hannig, Iyer, Lai and Lee 2016) measures volume by
how far the summaries move instead, so it does not depend on how the parameters are written.

- In a smooth model with a summary for each parameter, the scores z = S^-1/2 r are a pivot. The
  prior |det(S^1/2 dz/dtheta)| then makes the quantiles confidence limits.
- Otherwise the prior is det(G'G)^1/2, with G the slopes of the standardised mean summaries.
- A rough model with spare summaries keeps the flat prior, since noise would pass for slope in each
  of them. So does a fit with a penalty, which is a prior already.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._landscape import Landscape, Moments
from .._planning import Engine
from .._uniforms import subkeys
from ._proposal import matrix_root
from ._simulating import means_at, moments_at
from ._synthetic import standardise, synthetic_log_likelihood

_SIMULATIONS_A_SUMMARY, _LEAST_SIMULATIONS = 6, 48  # at each point
_LEAST_KEPT, _MOST_DOUBLINGS = 0.6, 2  # a share of those, after any are left out
# A discrete summary that turns constant would have a density without limit.
_LEAST_VARIANCE = 0.1  # as a share of that at the first estimate
# For the prior's slopes: a step in standard errors, and simulations, which all points share.
_FINE_STEP, _N_SIM_FOR_FINE_STEP = 0.02, 8
_WIDE_STEP, _N_SIM_FOR_WIDE_STEP = 0.7, 32


class Start(NamedTuple):
    """What the linear model found for B rows."""

    x: Tensor  # (B, q)
    covariance: Tensor  # (B, q, q)
    std: Tensor  # (B, m) of the summaries
    loss: Tensor  # (B,) the squared length of the whitened residual
    lost: Tensor  # (B,) share of the simulations left out
    keys: Tensor  # (B,)


def simulations_needed(engine: Engine, start: Start) -> Tensor:
    """For each row (B,), at each point.

    With n simulations and a loss J, the log likelihood has a variance near J^2 / 2(n - m). Above
    2, it would leave few effective draws. The usual number is doubled until it is enough.
    """
    m = engine.plan.n_summaries
    usual = max(_LEAST_SIMULATIONS, _SIMULATIONS_A_SUMMARY * m, engine.settings.n_sim or 0)
    wanted = (m + start.loss.square() / 4).clamp(min=_LEAST_KEPT * usual) / (1 - start.lost)
    doublings = (wanted / usual).log2().ceil().nan_to_num(0.0).clamp(0, _MOST_DOUBLINGS)
    return usual * 2 ** doublings.long()


class Target:
    """For B rows. Each point has n_sim simulations of its own, so that their noise averages out."""

    def __init__(self, engine: Engine, landscape: Landscape, start: Start, n_sim: int) -> None:
        self.engine, self.landscape, self.keys, self.n_sim = engine, landscape, start.keys, n_sim
        self.least_variance = _LEAST_VARIANCE * start.std.square()
        rough, square = engine.plan.rough, engine.plan.n_summaries == start.x.shape[1]
        self.std, self.has_pivot = start.std, square and not rough
        self.flat = landscape.penalty is not None or (rough and not square)
        self.steps = (_WIDE_STEP if rough else _FINE_STEP) * matrix_root(start.covariance).mT

    def __call__(self, rows: Tensor, x: Tensor, labels: Tensor) -> Tensor:
        """The log density (N,) at x (N, q) for these rows (N,). Labels (N,) number their points."""
        if not len(rows):
            return x[:, 0]
        landscape, keys = self.landscape, subkeys(self.keys[rows], labels)
        stencil = x[:, None] if self.flat else self._stencil(rows, x)
        points = stencil if self.has_pivot else stencil[:, :1]
        moments = moments_at(self.engine, landscape, rows, points, keys, self.n_sim)
        value = self._log_likelihood(rows, moments)
        if not self.flat:
            value = value + self._log_prior(rows, stencil, moments)
        if landscape.penalty is not None:
            value = value - landscape.penalty(x) / 2
        return value.where(value.isfinite(), -math.inf)

    def _stencil(self, rows: Tensor, x: Tensor) -> Tensor:
        """(N, 1 + q, q): x (N, q), and a feasible step from it in each of q directions."""
        space, x, steps = self.landscape.objective.space, x[:, None], self.steps[rows]
        moved = (x + steps).where(space.feasible(x + steps)[..., None], x - steps)
        return torch.cat([x, space.pull_inside(moved.clamp(space.lower, space.upper))], 1)

    def _log_prior(self, rows: Tensor, stencil: Tensor, moments: Moments) -> Tensor:
        """(N,) the logarithm of the summaries' volume over the parameters', on the stencil."""
        if self.has_pivot:
            scores, log_determinant = self._scores(rows, moments)
            volume = _log_volume(scores) + log_determinant[:, 0] / 2
        else:
            n_sim = _N_SIM_FOR_WIDE_STEP if self.engine.plan.rough else _N_SIM_FOR_FINE_STEP
            means = means_at(self.engine, self.landscape, rows, stencil, n_sim)
            volume = _log_volume(means / self.std[rows, None])
        return volume - (stencil[:, 1:] - stencil[:, :1]).slogdet().logabsdet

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


def _log_volume(corners: Tensor) -> Tensor:
    """(N,) of the parallelepiped from the first of the corners (N, 1 + q, m) to the others."""
    edges = corners[:, 1:] - corners[:, :1]
    return (edges @ edges.mT).slogdet().logabsdet / 2
