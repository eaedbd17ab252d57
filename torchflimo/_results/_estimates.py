"""The numbers of a fit, and what follows from them. `Fit` adds its tables and remarks."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

from .._solvers import Status
from ._result import Result, check_level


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

    @property
    def stderr(self) -> Tensor:
        """(D, p) standard errors: infinite where not identified, NaN without uncertainty."""
        if self.covariance is None:
            return torch.full_like(self.estimate, math.nan)
        return self.covariance.diagonal(0, -2, -1).clamp(min=0.0).sqrt()

    @property
    def identified(self) -> Tensor:
        """(D, p) False where the standard error is infinite, or wider than the bounds."""
        lower, upper = self._box()
        return ~(self.stderr.isinf() | (self.stderr > upper - lower))

    @property
    def misfit_pvalue(self) -> Tensor:
        """(D,) small if the model cannot reproduce the summaries; NaN where there is no test."""
        if self.misfit is None or self.misfit_dof is None:
            return torch.full_like(self.estimate[..., 0], math.nan)
        pvalue = torch.special.gammaincc(self.misfit_dof.cpu() / 2, self.misfit.cpu() / 2)
        return pvalue.to(self.misfit.device).where(self.misfit_dof > 0, math.nan)

    def interval(self, level: float = 0.95) -> Tensor:
        """(D, p, 2) normal-theory confidence intervals, cut at the bounds."""
        check_level(level)
        reach = NormalDist().inv_cdf(0.5 + level / 2) * self.stderr
        lower, upper = self._box()
        ends = [(self.estimate - reach).clamp(min=lower), (self.estimate + reach).clamp(max=upper)]
        return torch.stack(ends, -1)

    def _box(self) -> tuple[Tensor, ...]:
        return self.estimate.new_tensor(list(self.bounds.values())).unbind(1)

    def _outcome(self) -> Tensor:
        """(D,) one status a data set: that of most successful restarts, else the first failure."""
        on_bound = 2 * (self.status == Status.AT_BOUND).sum(-1) > self.converged.sum(-1)
        success = torch.where(on_bound, Status.AT_BOUND, Status.CONVERGED)
        return success.where(self.converged.any(-1), self.status[..., 0])
