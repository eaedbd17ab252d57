"""The numbers of a fit, and what follows from them. `Fit` adds its tables and remarks."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

from .._solvers import Status
from ._profile import profile_ends
from ._refined import refined_ends
from ._result import Result, check_level

_FLAT_STDERR = 0.27  # of the bounds' width; that of a flat density is 0.289


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimates(Result):
    """`Fit` describes the fields."""

    estimate: Tensor
    n_iter: Tensor
    covariance: Tensor | None = None
    simulation_stderr: Tensor | None = None
    nonlinearity: Tensor | None = None
    misfit: Tensor | None = None
    misfit_dof: Tensor | None = None
    trace: Tensor | None = None
    refined: Tensor | None = None
    refined_theta: Tensor | None = None
    refined_ess: Tensor | None = None
    far_loss: Tensor | None = None
    worst_summary: Tensor | None = None
    lost: Tensor | None = None
    split: Tensor | None = None
    weights_settled: Tensor | None = None
    rival: Tensor | None = None
    rival_gap: Tensor | None = None
    on_constraint: Tensor | None = None
    pressure: Tensor | None = None
    limits: Tensor | None = None

    @property
    def stderr(self) -> Tensor:
        """(D, p) standard errors: infinite where not identified, NaN without uncertainty."""
        if self.covariance is None:
            return torch.full_like(self.estimate, math.nan)
        return self.covariance.diagonal(0, -2, -1).clamp(min=0.0).sqrt()

    @property
    def identified(self) -> Tensor:
        """(D, p) False where the standard error is infinite, or wider than the bounds.

        Refined draws cannot be wider than the bounds, so there it is False if they fill them.
        """
        if self._identified is not None:
            return self._identified
        lower, upper = self._box()
        widest = (upper - lower).expand_as(self.estimate)
        if self.refined is not None:
            widest = widest.where(~self.refined[..., None], _FLAT_STDERR * widest)
        return ~(self.stderr.isinf() | (self.stderr > widest))

    @property
    def misfit_pvalue(self) -> Tensor:
        """(D,) small if the model cannot reproduce the summaries; NaN where there is no test."""
        if self.misfit is None or self.misfit_dof is None:
            return torch.full_like(self.estimate[..., 0], math.nan)
        pvalue = torch.special.gammaincc(self.misfit_dof.cpu() / 2, self.misfit.cpu() / 2)
        return pvalue.to(self.misfit.device).where(self.misfit_dof > 0, math.nan)

    def interval(self, level: float = 0.95) -> Tensor:
        """(D, p, 2) confidence intervals, cut at the bounds and the constraint.

        They follow normal theory, or for a refined data set, the quantiles of its draws.
        These reach a bound if the draws are still dense there.
        """
        check_level(level)
        reach = NormalDist().inv_cdf(0.5 + level / 2) * self.stderr
        ends = torch.stack([self.estimate - reach, self.estimate + reach], -1)
        if self._profile is not None:
            ends = profile_ends(self._profile, self.estimate, level)
        lower, upper = self._box()
        if self.limits is not None:
            lower, upper = lower.fmax(self.limits[..., 0]), upper.fmin(self.limits[..., 1])
        if (rows := self.refined) is not None and self.refined_theta is not None:
            box = torch.stack([lower, upper], -1).expand_as(ends)[rows]
            ess = math.inf if self.refined_ess is None else self.refined_ess[rows][:, None, None]
            ends[rows] = refined_ends(self.refined_theta[rows], ess, box, level)
        return ends.clamp(lower[..., None], upper[..., None])

    def _box(self) -> tuple[Tensor, ...]:
        return self.estimate.new_tensor(list(self.bounds.values())).unbind(1)

    def _outcome(self) -> Tensor:
        """(D,) one status a data set: that of most successful restarts, else the first failure."""
        on_bound = 2 * (self.status == Status.AT_BOUND).sum(-1) > self.converged.sum(-1)
        success = torch.where(on_bound, Status.AT_BOUND, Status.CONVERGED)
        return success.where(self.converged.any(-1), self.status[..., 0])
