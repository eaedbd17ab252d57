"""The result of `batch_infer` and `infer`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._estimation import median_of
from .._solvers import Status
from ._estimates import Estimates
from ._remarks import doubtful_rows, fit_remarks
from ._tables import counted, status_names, table

if TYPE_CHECKING:
    import pandas

_QUANTILES_SHOWN = {"median estimate": 0.5, "2.5% of fits below": 0.025, "2.5% above": 0.975}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Estimates):
    """Point estimates of p parameters for D data sets. From `infer`, or as `fit[i]`, it has no D.

    Attributes:
        names: the p parameters.
        bounds: each parameter's (lower, upper).
        estimate: (D, p) the median over the converged restarts of one mode, or over the refined
            draws; NaN where there is none.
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
        refined: (D,) whether the estimate, covariance and intervals come from the synthetic
            likelihood. `theta`, `loss` and `misfit` still describe the minimum of the distance.
        refined_theta: (D, 512, p) equally weighted draws from it; NaN where not refined. A very
            large batch keeps as few as 64, unless `refine=True` was passed.
        refined_ess: (D,) their effective number, which is under 25 where refining failed, and NaN
            where it was not tried. All three are None unless `refine` applied.
        far_loss: (D,) the least rise of the loss with a parameter twice as far out as its 95%
            interval, which is 15.4 in a linear model. It is scaled up where the noise shrinks on
            the way there, and is NaN if the model passed its check.
        worst_summary: (D,) the index of the summary that is reproduced worst; -1 if unknown.
        lost: (D,) the share of simulations at the estimate that were left out, because they were
            not finite or `given` did not hold.
        split: (D,) the share of their variance that a cut in two explains; near 1 if they fall
            into two groups.
        weights_settled: (D,) False if new simulated weights kept moving the estimate, or led
            it to a far less likely point.
        rival: (D, p) another mode that is nearly as good; NaN if none was found.
        rival_gap: (D,) its excess in -2 log likelihood; NaN if another restart ended there.
        on_constraint: (D,) whether the constraint holds the minimum; None without one.
        pressure: (D,) the standard errors by which the data pull past a bound or the constraint.
        limits: (D, p, 2) where the constraint cuts the intervals; NaN where it does not.
        method: the solver that was used.
        settings: the options that determine the result, the seed among them.
    """

    @property
    def doubtful(self) -> Tensor:
        """(D,) whether a printed remark casts doubt on the estimate or its intervals."""
        return doubtful_rows(self._batched()).view(self.estimate.shape[:-1])

    def to_frame(self, level: float = 0.95) -> "pandas.DataFrame":
        """A line a data set: status, loss, and each estimate with its error and interval."""
        return _frame(self._batched(), level)

    def __repr__(self) -> str:
        return _describe(self._batched())


def _frame(fit: Fit, level: float) -> "pandas.DataFrame":
    import pandas

    loss = median_of(fit.loss[..., None], fit.converged)[:, 0]
    columns = {
        "status": status_names(fit._outcome()),
        "loss": loss.where(~loss.isnan(), fit.loss[:, 0]).cpu().numpy(),
    }
    values = torch.cat([fit.estimate[..., None], fit.stderr[..., None], fit.interval(level)], -1)
    for name, block in zip(fit.names, values.cpu().numpy().transpose(1, 2, 0), strict=True):
        for suffix, column in zip(("", "_stderr", "_lower", "_upper"), block, strict=True):
            if name + suffix in columns:
                raise ValueError(f"Two columns would be named {name + suffix!r}. Rename {name!r}.")
            columns[name + suffix] = column
    return pandas.DataFrame(columns, index=fit._datasets())


def _describe(fit: Fit) -> str:
    """`fit` has the D axis."""
    n_datasets, n_restarts = fit.status.shape
    restarts = f", {n_restarts} restarts" if n_restarts > 1 else ""
    head = f"Fit of {counted(n_datasets, 'data set')} by {fit.method}{restarts}"
    if n_datasets == 1:
        head += f": {Status(int(fit._outcome()[0])).name.lower().replace('_', ' ')}"
        head += ", refined" * bool(fit.refined is not None and fit.refined[0])
        columns = {"estimate": fit.estimate[0]}
        if fit.covariance is not None:
            lower, upper = fit.interval()[0].T
            columns |= {"stderr": fit.stderr[0], "95% lower": lower, "95% upper": upper}
    else:
        head += f": {int(fit.converged.any(1).sum()):,} converged"
        if on_bound := int((fit._outcome() == Status.AT_BOUND).sum()):
            head += f", {on_bound:,} of them on a bound"
        if fit.refined is not None and (n_refined := int(fit.refined.sum())):
            head += f", {n_refined:,} refined"
        estimates = fit.estimate.T.cpu()
        columns = {
            name: estimates.nanquantile(level, -1) for name, level in _QUANTILES_SHOWN.items()
        }
        if fit.covariance is not None:
            columns["median stderr"] = fit.stderr.nanmedian(0).values
    return "\n".join([head, *table(fit.names, columns), *fit_remarks(fit), *fit._slowness()])
