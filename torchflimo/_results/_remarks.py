"""The remarks under a printed fit, and the thresholds at which each appears."""

import torch
from torch import Tensor

from .._solvers import Status
from ._estimates import Estimates
from ._tables import MOST_LINES, counted, failures

_MOST_INDICES = 5
_NONLINEAR = 1.3  # the factor by which the linear model may misjudge the end of an interval
_NONLINEAR_SHARE = 0.1  # of a batch; fewer such data sets come from sampling error alone
_MISFIT_LEVEL = 0.01
_GROSS_MISFIT = 1e-8  # named even if it is the only one in a batch
_UNMATCHED = 4.0  # squared standard deviations between summaries that ought to be equal


def fit_remarks(fit: Estimates) -> list[str]:
    n_datasets = len(fit.estimate)

    def where(flags: Tensor) -> str:
        if n_datasets == 1:
            return ""
        rows = flags.nonzero()[:, 0]
        first = ", ".join(map(str, rows[:_MOST_INDICES].tolist()))
        more = ", ..." * (len(rows) > _MOST_INDICES)
        return f" in {counted(len(rows), 'data set')} [index {first}{more}]"

    def named(flags: Tensor) -> str:
        chosen = [name for name, flag in zip(fit.names, flags.any(0).tolist(), strict=True) if flag]
        return ", ".join(chosen[:MOST_LINES]) + where(flags.any(1))

    remarks = failures(fit.status, "inference")
    lower, upper = fit._box()
    gap = torch.minimum(fit.estimate - lower, upper - fit.estimate).where(lower < upper, torch.inf)
    on_bound = (gap <= gap.amin(1, keepdim=True)) & (fit._outcome() == Status.AT_BOUND)[:, None]
    if on_bound.any():
        remarks.append(f"On a bound: {named(on_bound)}. Widen it unless it is a real limit.")
    if fit.misfit is None or fit.misfit_dof is None:
        return [*remarks, "No standard errors were computed; uncertainty=True asks for them."]
    if not fit.identified.all():
        remarks.append(
            f"Not identified by these summaries: {named(~fit.identified)}. Add summaries, or fix "
            "a parameter."
        )
    if (unknown := fit.stderr.isnan().any(1) & fit.converged.any(1)).any():
        remarks.append(f"No standard errors{where(unknown)}: simulations there are not finite.")
    if fit.nonlinearity is not None:
        curved = (fit.nonlinearity > _NONLINEAR) & fit.identified
        if curved.any(1).sum() > _NONLINEAR_SHARE * n_datasets:
            remarks.append(
                f"Rough intervals for {named(curved)}: the model is far from linear across them. "
                "diagnostics.recovery measures how often they cover."
            )
    rejected = fit.misfit_pvalue < _MISFIT_LEVEL
    expected = _MISFIT_LEVEL * n_datasets
    # The far tail of the statistic is only roughly chi-square, so a batch gets some leeway.
    if rejected.sum() <= 3 * (expected + expected**0.5):
        rejected = fit.misfit_pvalue < _GROSS_MISFIT / n_datasets
    if rejected.any():
        level = 0.001 if fit.misfit_pvalue[rejected].max() < 0.001 else _MISFIT_LEVEL
        remarks.append(
            f"Misfit{where(rejected)} (p < {level}): the model does not reproduce the summaries, "
            "so the standard errors may mislead. diagnostics.misfit says more."
        )
    if (unmatched := (fit.misfit_dof == 0) & (fit.misfit > _UNMATCHED)).any():
        remarks.append(
            f"Misfit{where(unmatched)}: no parameters that match the summaries were found."
        )
    return remarks
