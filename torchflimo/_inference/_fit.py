"""The result of `batch_infer` and `infer`."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._solvers import Status
from ._result import Result, check_level
from ._tables import describe_fit, fit_frame

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Result):
    """Point estimates of p parameters for D data sets. From `infer`, or as `fit[i]`, it has no D.

    Attributes:
        names: the p parameters.
        bounds: each parameter's (lower, upper).
        estimate: (D, p) the median over converged restarts; NaN where there is none.
        theta: (D, n_restarts, p) where each restart ended.
        loss: (D, n_restarts) the distance there, plus any penalty. The optimal, Euclidean and
            relative distances are squared.
        status: (D, n_restarts) values of `Status`.
        n_iter: (D, n_restarts) iterations, over all starts.
        covariance: (D, p, p) of the estimate, simulation error included; None without uncertainty.
        simulation_stderr: (D, p) the part of `stderr` that more simulations would remove.
        nonlinearity: (D, p) the factor by which the linear model behind `stderr` is off at the
            ends of the 95% interval; 1 is ideal. NaN above 32 parameters.
        misfit: (D,) a statistic that is chi-square if the model is right.
        misfit_dof: (D,) its degrees of freedom; 0 if there are no more summaries than parameters.
        trace: (D, n_restarts, steps, p + 1) theta and then the loss at each iteration, padded
            with NaN; None unless `trace=True`.
        method: the solver that was used.
        settings: the options that determine the result, the seed among them.
    """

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

    def to_frame(self, level: float = 0.95) -> "pandas.DataFrame":
        """A line a data set: status, loss, and each estimate with its error and interval."""
        return fit_frame(self._batched(), level)

    def __repr__(self) -> str:
        return describe_fit(self._batched())

    def _box(self) -> tuple[Tensor, ...]:
        return self.estimate.new_tensor(list(self.bounds.values())).unbind(1)

    def _outcome(self) -> Tensor:
        """(D,) one status a data set: that of most successful restarts, else the first failure."""
        on_bound = 2 * (self.status == Status.AT_BOUND).sum(-1) > self.converged.sum(-1)
        success = torch.where(on_bound, Status.AT_BOUND, Status.CONVERGED)
        return success.where(self.converged.any(-1), self.status[..., 0])
