"""Results as text and as data frames."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._solvers import Status, succeeded
from ._point import median_of

if TYPE_CHECKING:
    import pandas

    from ._fit import Fit

_MOST_LINES = 20
_MOST_INDICES = 5
_NONLINEAR = 1.3
_MISFIT_LEVEL = 0.01
_GROSS_MISFIT = 1e-8  # named even if it is the only one in a batch
_SPREAD_OF_ESTIMATES = {"median estimate": 0.5, "2.5% are below": 0.025, "2.5% are above": 0.975}
_UNMATCHED = 4.0  # squared standard deviations between summaries that ought to be equal


def fit_frame(fit: "Fit", level: float) -> "pandas.DataFrame":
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
    return pandas.DataFrame(columns).rename_axis("dataset")


def status_names(status: Tensor) -> "pandas.Categorical":
    """Statuses (N,) by their lower-case names."""
    import pandas

    names = [each.name.lower() for each in Status]
    return pandas.Categorical.from_codes(status.cpu().numpy(), names).remove_unused_categories()


def describe_fit(fit: "Fit") -> str:
    """`fit` has the D axis."""
    n_datasets, n_restarts = fit.status.shape
    restarts = f", {n_restarts} restarts" if n_restarts > 1 else ""
    head = f"Fit of {counted(n_datasets, 'data set')} by {fit.method}{restarts}"
    if n_datasets == 1:
        head += f": {Status(int(fit._outcome()[0])).name.lower().replace('_', ' ')}"
        columns = {"estimate": fit.estimate[0]}
        if fit.covariance is not None:
            lower, upper = fit.interval()[0].T
            columns |= {"stderr": fit.stderr[0], "95% lower": lower, "95% upper": upper}
    else:
        head += f": {int(fit.converged.any(1).sum()):,} converged"
        if on_bound := int((fit._outcome() == Status.AT_BOUND).sum()):
            head += f", {on_bound:,} of them on a bound"
        estimates = fit.estimate.T.cpu()
        columns = {
            name: estimates.nanquantile(level, -1) for name, level in _SPREAD_OF_ESTIMATES.items()
        }
        if fit.covariance is not None:
            columns["median stderr"] = fit.stderr.nanmedian(0).values
    return "\n".join([head, *table(fit.names, columns), *_remarks(fit)])


def table(names: Sequence[str], columns: dict[str, Tensor]) -> list[str]:
    """Aligned lines: a parameter each, with a column for each tensor (p,)."""
    numbers = torch.stack([values[:_MOST_LINES].cpu() for values in columns.values()], 1).tolist()
    cells = [["parameter", *columns]]
    cells += [[name, *_distinct(line)] for name, line in zip(names, numbers, strict=False)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])])
        for line in cells
    ]
    hidden = len(names) - _MOST_LINES
    return lines + [f"... and {hidden:,} more"] * (hidden > 0)


def _distinct(numbers: list[float]) -> list[str]:
    """Numbers to four digits, or to as many more as show how they differ."""
    for digits in range(4, 13):
        if len({f"{number:.{digits - 1}g}" for number in numbers}) >= len(set(map(str, numbers))):
            break
    return [f"{number:.{digits}g}" for number in numbers]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def failures(status: Tensor, noun: str) -> list[str]:
    """A sentence for each kind of failure among statuses (...)."""
    kinds, counts = status[~succeeded(status)].cpu().unique(return_counts=True)
    return [
        f"{count:,} of {counted(status.numel(), noun)} failed with {Status(kind).name.lower()}: "
        f"{Status(kind).explanation}."
        for kind, count in zip(kinds.tolist(), counts.tolist(), strict=True)
    ]


def _remarks(fit: "Fit") -> list[str]:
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
        return ", ".join(chosen[:_MOST_LINES]) + where(flags.any(1))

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
        if curved.any(1).sum() > 0.1 * n_datasets:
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
