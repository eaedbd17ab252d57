"""Can the model reproduce the summaries, and if not, which of them does it miss?

On whitened summaries, refitting removes the part of a residual along the slopes. What remains of
each summary, over the standard deviation of what remains of simulated ones, is standard normal if
the model is right. Its square is the score test for an offset in that summary alone.
"""

import math

import pandas
import torch
from torch import Tensor

from .._estimation import linearise, ridge_inverse
from .._landscape import centre
from .._results import Fit, job_of, require_fit, summary_names
from ._around import Site, measure, with_uncertainty
from ._frames import frame

_LEAST_SPARE = 0.01  # of a summary's standard deviation, that fitting must leave for a test


def misfit(fit: Fit) -> pandas.DataFrame:
    """Test whether the model reproduces the summaries: together (the line "all"), and one by one.

    Columns:
        observed, simulated: the summary, and its mean or median at the estimate.
        residual: observed minus simulated in standard deviations, allowing for the fitted
            parameters. Beyond 3 or so, the model misses that summary. It rests on `n_cov`
            simulations, where "all" rests on the fit's own `n_sim`.
        statistic, dof, pvalue: the chi-square test. A summary that the parameters can always match
            has none, nor has "all" unless there are more summaries than parameters.
    """
    require_fit(fit)
    m = job_of(fit).engine.plan.n_summaries
    observed, simulated, residual, dof = measure(fit, _each_summary, [(m,)] * 4)
    whole = with_uncertainty(fit)
    assert whole.misfit is not None
    assert whole.misfit_dof is not None
    blank = torch.full_like(whole.misfit, math.nan)
    pvalue = (residual.abs() / math.sqrt(2)).erfc().where(dof > 0, math.nan)
    lines = {
        "observed": (blank, observed),
        "simulated": (blank, simulated),
        "residual": (blank, residual),
        "statistic": (whole.misfit, residual.square()),
        "dof": (whole.misfit_dof, dof),
        "pvalue": (whole.misfit_pvalue, pvalue),
    }
    columns = {name: torch.cat([first[:, None], rest], 1) for name, (first, rest) in lines.items()}
    return frame(fit, "summary", ["all", *summary_names(fit, m)], columns, dof="Int64")


def _each_summary(site: Site) -> tuple[Tensor, ...]:
    """Observed, simulated, residual and degrees of freedom, each (B, m)."""
    engine, landscape, x = site[:3]
    local = linearise(engine, landscape, x)
    slopes = local.slopes.masked_fill(site.on_bound()[..., None], 0.0)
    refit = ridge_inverse(slopes @ slopes.mT)[0] @ slopes  # (B, q, m)

    def unexplained(differences: Tensor, rows: slice) -> Tensor:
        whitening = local.whitening.take(rows)
        white = whitening.apply(differences)
        return whitening.undo(white - white @ refit[rows].mT @ slopes[rows])

    def digest(summaries: Tensor, rows: slice) -> tuple[Tensor, Tensor, Tensor]:
        # The pilot's mean is far steadier than the fit's own few simulations.
        mean, deviations, _ = centre(summaries)
        if landscape.covariance is not None:  # the data's own, of which any root serves
            deviations = torch.linalg.cholesky(landscape.covariance[rows]).mT
        left = unexplained((landscape.observed[rows] - mean)[:, None], rows)[:, 0]
        return left, unexplained(deviations, rows).norm(dim=1), deviations.norm(dim=1)

    left, spare, std = engine.pilot.simulate(digest, landscape.context, x, engine.plan.n_cov)
    observed, simulated = landscape.observed, landscape.simulated(x[:, None])[:, 0]
    rounding = 4 * torch.finfo(x.dtype).eps * simulated.abs()
    tested = (spare > _LEAST_SPARE * std) & (std > rounding)
    gap = observed - simulated
    plain = (gap / std).masked_fill(gap.abs() <= rounding, 0.0)
    return observed, simulated, (left / spare).where(tested, plain), tested
