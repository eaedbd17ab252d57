"""The density to be sampled: the prior times the synthetic likelihood, for a few data sets.

Every value has uniforms of its own, so the simulations' noise averages out over the draws and
shows in their effective size (Tran et al. 2013, "Importance sampling squared").
"""

import math
import time
from dataclasses import dataclass

import torch
from torch import Tensor

from .._landscape import Moments, centre, concatenate
from .._planning import Engine, Observations
from .._priors import Prior
from .._uniforms import subkeys
from ._likelihood import mahalanobis, synthetic_log_likelihood
from ._shape import Shape

# Averaging over the draws' noise gives the normal density Student's tails already, so Student's own
# would widen the posterior twice. A small share of it keeps far points comparable, and less noisy.
_STUDENT_SHARE = 0.02
_FEW_KEPT, _TOP_UP = 0.25, 8  # where under this share is kept, so many times more are simulated
_MATRIX_NUMBERS = 2**21  # in the covariances of one call
_NATIVE_SIMULATIONS = 2**18  # in one call of a kernel, so that an interrupt is soon answered
_KNOWN_COVARIANCE = 1e4  # simulations that the data's own covariance counts for


@dataclass(frozen=True)
class Target:
    """Its methods take points x (B, q), and for each a data set (B,) and a key (B,)."""

    engine: Engine
    prior: Prior | None
    observations: Observations
    least_variance: Tensor | None = None  # (D, m)
    projection: Tensor | None = None  # (D, q, m), if only these combinations of the summaries count
    shape: Shape | None = None

    def log_prior(self, x: Tensor) -> Tensor:
        """(B,), minus infinity outside the bounds, the constraint and the prior's support."""
        space = self.engine.objective.space
        inside = ((x >= space.lower) & (x <= space.upper) & x.isfinite()).all(1)
        x = x.where(inside[:, None], space.centre())
        density = x.new_zeros(len(x))
        if self.prior is not None:
            density = self.prior.log_density(space.to_theta(x))
        return density.where(inside & space.feasible(x), -math.inf)

    def log_likelihood(
        self, x: Tensor, datasets: Tensor, keys: Tensor, n_sim: int, wanted: Tensor
    ) -> Tensor:
        """(B,) at the wanted rows (B,), and minus infinity at others. NaN once time is up."""
        value, kept = torch.full_like(x[:, 0], -math.inf), torch.zeros_like(x[:, 0])
        for count in (n_sim, _TOP_UP * n_sim):
            keys = subkeys(keys, 0)
            for rows in wanted.nonzero()[:, 0].split(self._rows_at_once(count)):
                if time.time() > self.engine.plan.stopping.deadline:
                    value[rows] = math.nan
                elif len(rows):
                    value[rows], kept[rows] = self._value(
                        x[rows], datasets[rows], keys[rows], count
                    )
            wanted = (kept > 0) & (kept < _FEW_KEPT * n_sim)
        return value

    def summaries(self, x: Tensor, datasets: Tensor, keys: Tensor, n_sim: int) -> Tensor:
        """(B, n_sim, m), or their combinations (B, n_sim, q)."""
        simulations = self.engine.objective.simulations
        size = max(1, self.engine.plan.simulations_at_once // n_sim)
        parts = [
            simulations.each(*self._arguments(*block, n_sim))
            for block in zip(x.split(size), datasets.split(size), keys.split(size), strict=True)
        ]
        summaries = concatenate(parts)
        return summaries if self.projection is None else summaries @ self.projection[datasets].mT

    def observed(self, datasets: Tensor) -> Tensor:
        """(B, m), or their combinations (B, q)."""
        observed = self.observations.summaries[datasets]
        if self.projection is None:
            return observed
        return (self.projection[datasets] * observed[:, None]).sum(-1)

    def floor(self, covariance: Tensor, datasets: Tensor) -> Tensor | None:
        """What the variances of (B, m, m) lack of the least ones: (B, m)."""
        if self.least_variance is None:
            return None
        return (self.least_variance[datasets] - covariance.diagonal(0, 1, 2)).clamp(min=0)

    def _value(
        self, x: Tensor, datasets: Tensor, keys: Tensor, n_sim: int
    ) -> tuple[Tensor, Tensor]:
        """The log-likelihood (B,), and the number of simulations (B,) behind it."""
        mean, covariance, kept = self._moments(x, datasets, keys, n_sim)
        count = kept
        if (own := self.observations.covariance) is not None:
            covariance = own[datasets] + covariance / kept[:, None, None]
            count = torch.full_like(kept, _KNOWN_COVARIANCE)
        floor = self.floor(covariance, datasets)
        observed = self.observed(datasets)
        distance, log_determinant = mahalanobis(mean, covariance, observed, floor)
        near = -(distance + log_determinant + mean.shape[1] * math.log(2 * math.pi)) / 2
        if self.shape is not None:
            near = self.shape.log_likelihood(near, observed - mean, covariance, datasets)
        far = synthetic_log_likelihood(mean, covariance, count, observed, floor)
        value = (near + math.log1p(-_STUDENT_SHARE)).logaddexp(far + math.log(_STUDENT_SHARE))
        if self.engine.settings.given is None:  # the data merely happened not to fail
            value = value + (kept / n_sim).log()
        # With fewer, Student's tails are so heavy that any data would seem to fit.
        return value.where((kept > 2 * (mean.shape[1] + 2)) & value.isfinite(), -math.inf), kept

    def _moments(self, x: Tensor, datasets: Tensor, keys: Tensor, n_sim: int) -> Moments:
        if self.projection is None:
            simulations = self.engine.objective.simulations
            return simulations.moments(*self._arguments(x, datasets, keys, n_sim))
        mean, deviations, lost = centre(self.summaries(x, datasets, keys, n_sim))
        return Moments(mean, deviations.mT @ deviations, ((1 - lost) * n_sim).round())

    def _arguments(self, x: Tensor, datasets: Tensor, keys: Tensor, n_sim: int) -> tuple:
        objective = self.engine.objective
        context = {name: value[datasets] for name, value in self.observations.context.items()}
        return objective.space.to_theta(x), objective.simulations.draw(keys, n_sim), context

    def _rows_at_once(self, n_sim: int) -> int:
        plan, simulations = self.engine.plan, self.engine.objective.simulations
        capacity = plan.simulations_at_once
        if self.projection is not None:
            return max(1, capacity // n_sim)
        if simulations.sums_moments:
            capacity = max(capacity, _NATIVE_SIMULATIONS)
        return max(1, min(capacity // n_sim, _MATRIX_NUMBERS // plan.n_summaries**2))
