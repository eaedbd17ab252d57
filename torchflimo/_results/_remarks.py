"""The remarks under a printed fit, the thresholds at which each appears, and which cast doubt.

Each is decided for one data set alone. docs/trial.md shows how often a default fit is doubtful.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._estimation import median_of
from .._hooks import AUTO, OwnSummary
from .._planning import Job, ignores_order
from .._solvers import Status
from .._uncertainty import FEW_DRAWS
from ._estimates import Estimates
from ._result import summary_names
from ._tables import MOST_LINES, counted, failures

_MOST_INDICES = 5
_LARGE_SAMPLE = 2000  # values, from which single units are some fifty times cheaper
# A rise of the loss that rules out little, twice as far out as an interval. Weights from the
# estimate overstate it more, the more summaries are spare. The limit stays under the 15.4 of a
# linear model, however many they are.
_FAR_LOSS, _FAR_LOSS_A_SPARE_SUMMARY, _MOST_FAR_LOSS = 5.0, 0.7, 10.0
_NONLINEAR = 1.3  # a factor that names a parameter among the causes
_MISFIT_LEVEL, _CLEAR_MISFIT_LEVEL = 0.01, 0.001
_GROSS_MISFIT = 1e-8  # called a misfit even if it is the only one in a batch
_UNMATCHED = 4.0  # squared standard deviations between summaries that ought to be equal
_PRESSURE = 2.0  # standard errors; chance pulls less far past a limit that holds the truth
_SPLIT = 0.86  # of the variance; a uniform variable has 0.75, and a point on a circle 0.81
_LOST, _MANY_LOST, _MOSTLY_LOST = 0.001, 0.1, 0.5  # shares of the simulations
_NOISY = 1 / 3  # of the variance, due to simulation; it widens an interval by over a fifth
_FEW_KEPT = 20  # simulations in a landscape, whose mean then jumps as one more is left out


class Remark(NamedTuple):
    flags: Tensor  # (D,), or (D, p) to name parameters
    # "{where}" stands for the data sets, and "{names}" for the parameters and the data sets.
    text: str | Callable[[], str]
    doubt: bool = True

    @property
    def rows(self) -> Tensor:
        return self.flags if self.flags.ndim == 1 else self.flags.any(1)


def fit_remarks(fit: Estimates) -> list[str]:
    """For a fit with the D axis."""
    lines = failures(fit.status, "inference")
    for remark in _remarks(fit):
        if remark.rows.any():
            text = remark.text if isinstance(remark.text, str) else remark.text()
            where = _where(remark.rows)
            names = _names(fit, remark.flags) if remark.flags.ndim == 2 else ""
            lines.append(text.replace("{where}", where).replace("{names}", names + where))
    if fit.covariance is None:
        lines.append("No standard errors were computed; uncertainty=True asks for them.")
    if fit._job is not None and _simulates_large_samples(fit._job):
        lines.append(
            f"Each simulation makes a whole sample of {fit._job.inputs.data[0].numel():,} values. "
            "If they are independent, simulate one and pass units=True, which costs far less."
        )
    return lines


def _simulates_large_samples(job: Job) -> bool:
    engine, inputs = job
    settings, model = engine.settings, engine.model
    if settings.units or settings.observed or model.fitted is not model.raw:
        return False
    if min(model.raw.n_draw, inputs.data[0].numel()) < _LARGE_SAMPLE:
        return False
    if isinstance(settings.summary, OwnSummary):
        return settings.summary.structure.startswith("sample")
    return ignores_order(engine, inputs.part(0, 1).to(settings.device, settings.dtype))


def doubtful_rows(fit: Estimates) -> Tensor:
    """(D,) for a fit with the D axis. A data set without an estimate is doubtful too."""
    flags = [remark.rows for remark in _remarks(fit) if remark.doubt]
    return torch.stack([~fit.converged.any(1), *flags]).any(0)


def _remarks(fit: Estimates) -> Iterator[Remark]:
    for kind in (_on_limits, _on_search, _on_simulations, _on_intervals, _on_misfit):
        yield from kind(fit)


def _on_limits(fit: Estimates) -> Iterator[Remark]:
    lower, upper = fit._box()
    minimum = median_of(fit.theta, fit.converged)
    gap = torch.minimum(minimum - lower, upper - minimum).where(lower < upper, torch.inf)
    held = fit._outcome() == Status.AT_BOUND
    if fit.on_constraint is not None:
        yield Remark(fit.on_constraint, "On the constraint{where}.", doubt=False)
        held = held & ~(fit.on_constraint & (gap.amin(1) > 0))
    on_bound, text = (gap <= gap.amin(1, keepdim=True)) & held[:, None], "On a bound: {names}."
    if "derived_from" in fit.settings:
        on_bound, text = held, "A parameter is on a bound{where}."
    if fit.weights_settled is None or fit.weights_settled[held].any():  # else it is not the cause
        text += " Widen it unless it is a real limit."
    yield Remark(on_bound, text, doubt=fit.pressure is None)
    if fit.pressure is not None:
        yield Remark(
            (fit.pressure > _PRESSURE) & (fit.weights_settled is None or fit.weights_settled),
            f"The data pull past a bound or the constraint{{where}}, by over {_PRESSURE:g} "
            "standard errors. Either that limit or the model is wrong.",
        )


def _on_search(fit: Estimates) -> Iterator[Remark]:
    if (rival := fit.rival) is not None:
        found = ~rival.isnan().all(1)

        def text() -> str:
            values = zip(fit.names[:MOST_LINES], rival[found][0].tolist(), strict=False)
            point = ", ".join(f"{name} = {value:.4g}" for name, value in values)
            place = f"at {point}" if len(found) == 1 else "see `rival`"
            return (
                f"Another mode fits nearly as well{{where}}: {place}. The intervals may miss it. "
                "Rule one out with bounds or more summaries, or use sample."
            )

        yield Remark(found, text)
    if fit.weights_settled is not None:
        yield Remark(
            ~fit.weights_settled,
            "The weights did not settle{where}: the covariance of the summaries changes so fast "
            "that it drove the estimate on, perhaps into a corner. The model may not suit the "
            "data; try fewer or steadier summaries.",
        )


def _on_simulations(fit: Estimates) -> Iterator[Remark]:
    if fit.split is not None:
        yield Remark(
            fit.split > _SPLIT,
            "The simulations split in two{where}, so their mean is like neither group. If the data "
            "could only have come from one, as with an epidemic that took off, say so with given=.",
        )
    if (lost := fit.lost) is None:
        return
    conditioned = fit.settings.get("given") is not None
    cause = "given did not hold" if conditioned else "their summaries were not finite"

    def left_out(rows: Tensor, advice: str = "") -> Callable[[], str]:
        most = "up to " * (len(lost) > 1)
        return lambda: (
            f"Simulations left out{{where}}: {most}{float(lost[rows].max()):.1%}, because "
            f"{cause}.{advice}"
        )

    many, advice = lost > _MANY_LOST, " The fit assumes that such data would not have been kept."
    if conditioned:
        many = (lost > _MOSTLY_LOST) & ((1 - lost) * fit.settings["n_sim"] < _FEW_KEPT)
        advice = " Too few remain: raise n_sim."
    few = (lost >= _LOST) & ~many
    yield Remark(few, left_out(few), doubt=False)
    yield Remark(many, left_out(many, advice))


def _on_intervals(fit: Estimates) -> Iterator[Remark]:
    if fit.covariance is None:
        return
    identified = fit.identified
    remedy = "Add summaries, or fix a parameter."
    if fit.settings.get("summary") == AUTO:
        remedy = "The data may say too little: fix a parameter, or narrow its bounds."
    yield Remark(~identified, "Not identified by these summaries: {names}. " + remedy)
    unknown = fit.stderr.isnan().any(1) & fit.converged.any(1)
    yield Remark(unknown, "No standard errors{where}: simulations there are not finite.")
    if fit.simulation_stderr is not None:
        share = (fit.simulation_stderr / fit.stderr).square()
        most = "up to " * (share.numel() > 1)
        noisy = share > _NOISY if fit.refined is None else (share > _NOISY) & ~fit.refined[:, None]
        yield Remark(
            noisy,
            lambda: (
                f"Simulation noise is {most}{float(share[noisy].max()):.0%} of the variance of "
                "{names}. Raise n_sim for narrower intervals."
            ),
            doubt=False,
        )
    if fit.nonlinearity is not None:
        rough = fit.nonlinearity > _NONLINEAR  # all that an older result has
        if fit.far_loss is not None and fit.misfit_dof is not None:
            least = _FAR_LOSS + _FAR_LOSS_A_SPARE_SUMMARY * fit.misfit_dof.nan_to_num(0.0)
            rough |= fit.nonlinearity >= fit.nonlinearity.nan_to_num(0.0).amax(1, keepdim=True)
            rough &= (fit.far_loss < least.clamp(max=_MOST_FAR_LOSS))[:, None]
        advice = "refine=True gives better ones, and takes longer."
        estimator = fit.settings.get("distance"), fit.settings.get("reduce")
        if fit.refined is not None or estimator != ("optimal", "mean"):
            advice = "diagnostics.recovery measures how often they cover."
        yield Remark(
            rough & identified,
            "Rough intervals for {names}: the model is far from linear, and values well outside "
            "them fit too. " + advice,
        )
    if fit.refined_ess is not None and fit.refined is not None:
        yield Remark(
            (fit.refined_ess < FEW_DRAWS) & ~fit.refined,
            "Refining failed{where}, so the intervals rest on a linear model that does not hold. "
            "If the model suits the data, use sample with a prior.",
        )
        yield Remark(  # only an older result keeps such draws
            (fit.refined_ess < FEW_DRAWS) & fit.refined,
            f"Refined intervals rest on under {FEW_DRAWS} effective draws{{where}}. Use sample "
            "with a prior for firmer ones.",
        )


def _on_misfit(fit: Estimates) -> Iterator[Remark]:
    if fit.misfit is None or fit.misfit_dof is None:
        return
    pvalue, n_datasets = fit.misfit_pvalue, len(fit.estimate)
    rejected = misfit = pvalue < _MISFIT_LEVEL
    expected = _MISFIT_LEVEL * n_datasets
    # The far tail of the statistic is only roughly chi-square, so a batch gets some leeway.
    if rejected.sum() <= 3 * (expected + expected**0.5):
        misfit = pvalue < _GROSS_MISFIT / n_datasets
    clear = (pvalue[misfit] < _CLEAR_MISFIT_LEVEL).all()
    yield Remark(
        misfit,
        f"Misfit{{where}} (p < {_CLEAR_MISFIT_LEVEL if clear else _MISFIT_LEVEL}): the model does "
        "not reproduce the summaries, so the standard errors may mislead. "
        f"{_worst_summary(fit, misfit)}diagnostics.misfit says more.",
    )
    yield Remark(
        rejected & ~misfit,
        f"The misfit test rejects{{where}} (p < {_MISFIT_LEVEL}). Chance could give so many.",
    )
    yield Remark(
        (fit.misfit_dof == 0) & (fit.misfit > _UNMATCHED),
        "Misfit{where}: no parameters that match the summaries were found.",
    )


def _worst_summary(fit: Estimates, flags: Tensor) -> str:
    """A sentence on the summary that is most often farthest off in these data sets (D,)."""
    if fit.worst_summary is None or not len(
        worst := fit.worst_summary[flags & (fit.worst_summary >= 0)]
    ):
        return ""
    index = int(worst.cpu().mode().values)
    return f"Summary {summary_names(fit, index + 1)[index]} is farthest off. "


def _where(flags: Tensor) -> str:
    """Which of the data sets (D,), unless there is only one."""
    if len(flags) == 1:
        return ""
    rows = flags.nonzero()[:, 0]
    first = ", ".join(map(str, rows[:_MOST_INDICES].tolist()))
    more = ", ..." * (len(rows) > _MOST_INDICES)
    return f" in {counted(len(rows), 'data set')} [index {first}{more}]"


def _names(fit: Estimates, flags: Tensor) -> str:
    """The parameters that have a flag (D, p) in any data set."""
    chosen = [name for name, flag in zip(fit.names, flags.any(0).tolist(), strict=True) if flag]
    return ", ".join(chosen[:MOST_LINES])
