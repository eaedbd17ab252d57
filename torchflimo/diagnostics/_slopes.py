"""What the slopes of the summaries say about the parameters.

With G their Jacobian and S their covariance, G'S^-1 G is the information that they hold. Scaled to
a unit diagonal, its eigenvectors are the combinations of parameters that are estimated
independently, and an eigenvalue of zero marks one that leaves the summaries unchanged.
"""

import math

import pandas
import torch
from torch import Tensor

from .._estimation import influence_matrix, linearise
from .._results import Fit, free_columns, free_names, job_of, require_fit, summary_names
from ._around import Site, measure, with_uncertainty
from ._frames import frame

_NEGLIGIBLE = 1e-4  # a parameter's part in a combination, against the largest


def identifiability(fit: Fit) -> pandas.DataFrame:
    """List the combinations of parameters, from the one that the summaries pin down least.

    Columns:
        identified: False if moving this way changes no summary, or too little to be noticed
            inside the bounds.
        stderr: the multiple of the direction that moves the summaries by one standard deviation.
        one for each free parameter: the direction. With a = 1 and b = -1, raising a and lowering b
            alike is what the summaries see least.
    """
    require_fit(fit)
    names = free_names(fit)
    if taken := [name for name in names if name in ("identified", "stderr")]:
        raise ValueError(f"Two columns would be named {taken[0]!r}. Rename that parameter.")
    if not (q := len(names)):
        raise ValueError("Every parameter is fixed, so there is nothing to identify.")

    def summary_information(site: Site) -> tuple[Tensor]:
        slopes = linearise(*site[:3]).slopes
        return (slopes @ slopes.mT,)

    information = measure(fit, summary_information, [(q, q)])[0].cpu()
    known = information.isfinite().all((1, 2))
    diagonal = information.diagonal(0, 1, 2)
    unit = diagonal.where(diagonal > 0, 1.0).rsqrt()  # (D, q)
    scaled = (information * unit[:, None] * unit[..., None]).where(known[:, None, None], 0.0)
    values, vectors = torch.linalg.eigh(scaled)
    vectors = vectors.mT  # (D, combination, parameter)
    largest = vectors.abs().amax(-1, keepdim=True)
    vectors = vectors.where(vectors.abs() > _NEGLIGIBLE * largest, 0.0)
    directions = vectors * unit[:, None]
    leading = (vectors.abs() > 0.9 * largest).long().argmax(-1, keepdim=True)
    length = directions.take_along_dim(leading, -1)
    # The threshold of the fit's own standard errors.
    flat = values < 1e3 * torch.finfo(values.dtype).eps ** 0.75 * largest[..., 0].square()
    stderr = (length[..., 0].abs() * values.rsqrt()).masked_fill(flat, math.inf)
    directions = directions / length + 0.0  # no negative zeros

    lower, upper = (end[free_columns(fit)].cpu() for end in fit._box())
    identified = ~flat & (stderr[..., None] * directions.abs() <= upper - lower).all(-1)
    columns = {"identified": identified.to(stderr.dtype), "stderr": stderr}
    columns |= dict(zip(names, directions.unbind(-1), strict=True))
    columns = {name: column.where(known[:, None], math.nan) for name, column in columns.items()}
    return frame(fit, "combination", range(q), columns, identified="boolean")


def sensitivity(fit: Fit, *, standardised: bool = True) -> pandas.DataFrame:
    """How each estimate (a column) moves when one observed summary (a line) rises.

    It is 0 for a parameter on a bound, and NaN for one that is not identified.

    Args:
        fit: under a distance that is a sum of squares, if there are more summaries than parameters.
        standardised: whether to give standard errors of the estimate for a standard deviation of
            the summary, in place of the plain derivative.
    """
    require_fit(fit)
    engine, names = job_of(fit).engine, free_names(fit)
    m = engine.plan.n_summaries
    if not engine.settings.distance.squared and m > len(names):
        raise ValueError(
            "Sensitivities are known only for a sum of squares. Fit with distance='optimal', "
            "'euclidean' or 'relative'."
        )

    def derivatives(site: Site) -> tuple[Tensor]:
        local, held = linearise(*site[:3]), site.on_bound()[..., None]
        local = local._replace(slopes=local.slopes.masked_fill(held, 0.0))
        influence, identified = influence_matrix(site.landscape, local, site.x)
        scale, mixing = local.whitening
        influence = influence if mixing is None else influence @ mixing
        influence = influence if standardised else influence * scale[:, None]
        return (influence.where(identified[..., None], math.nan).masked_fill(held, 0.0),)

    (influence,) = measure(fit, derivatives, [(len(names), m)])
    if standardised:
        stderr = with_uncertainty(fit).stderr[:, free_columns(fit), None]
        influence = (influence / stderr).masked_fill(influence == 0, 0.0)
    columns = dict(zip(names, influence.unbind(1), strict=True))
    return frame(fit, "summary", summary_names(fit, m), columns)
