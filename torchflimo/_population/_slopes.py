"""How the mean scores of simulated studies change with eta.

Each data set's law is moved, rather than eta, so that covariates cost no further simulations.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._uniforms import Stream, uniforms
from ._design import Design
from ._scores import Equations, inverse, robust_scores
from ._study import Study
from ._working import Working

_STEP = 0.4  # of one data set's standard error, to each side
_WIDEST_STEP = 0.5  # in a scale's units
_FIRST_ROWS, _MOST_ROWS = 128, 4096
_LEAST_BUDGET, _BUDGET_A_DATASET = 6144, 16  # copies in all, whatever error they leave
_WORTH_MORE = 1.5  # times the first rows; fewer would cut the error by under a fifth
_ROWS_A_COEFFICIENT = 16
# The error allowed in a standard error: half of what D data sets leave in a variance, within
# these. It is reckoned as if the copies were not stratified, and so is overstated.
_ERRORS = (0.035, 0.1)


class Slopes(NamedTuple):
    matrix: Tensor  # (k, k) of the summed scores, along the rows
    error: Tensor  # (k,) the relative error that its simulation leaves in each standard error


def simulate_slopes(
    study: Study, working: Working, mean: Tensor, found: Equations, eta: Tensor
) -> Slopes:
    """At eta (k,), for the scores under this working model and these means (D, q)."""
    design = study.design
    sides, leverage = _sides(design, found), design.leverage()
    floor = torch.zeros_like(eta[design.n :])
    lower, upper = torch.cat([design.lower, floor]), torch.cat([design.upper, floor + math.inf])
    law = design.law(eta).clamp(lower, upper)

    def sample(first: int, count: int) -> tuple[Tensor, Tensor]:
        """Data sets (count,), chosen by their leverage, and slopes (count, q + r, q + r)."""
        positions = torch.arange(first, first + count, device="cpu")
        within = uniforms(study.keys(Stream.CHOICE, positions)[:, 0], 1, 1, eta.dtype)[:, 0, 0]
        rows = torch.searchsorted(leverage.cumsum(0), (positions - first + within) / count)
        rows = rows.clamp(max=len(design) - 1)
        below = (law[rows, None] - sides).clamp(lower, upper)
        laws = torch.cat([(below + 2 * sides).clamp(lower, upper), below], 1)
        keys = study.keys(Stream.REPLICATES, positions)
        copies = study.simulated(working, mean, rows, laws, keys)
        up, down = robust_scores(design, copies, found.cutoffs)[:, 0].movedim(0, 1).chunk(2, 1)
        span = laws[:, : len(sides)] - laws[:, len(sides) :]
        return rows, torch.linalg.solve_ex(span, up - down).result.mT.nan_to_num(0.0, 0.0, 0.0)

    count = max(_FIRST_ROWS, _ROWS_A_COEFFICIENT * design.n)
    rows, each = sample(0, count)
    slopes = _average(design, found, leverage, rows, each)
    allowed = min(max(math.sqrt(0.5 / len(design)), _ERRORS[0]), _ERRORS[1])
    most = max(_LEAST_BUDGET, _BUDGET_A_DATASET * len(design)) / (2 * len(sides))
    needed = min(most, _MOST_ROWS, count * (float(slopes.error.max()) / allowed) ** 2)
    if needed <= _WORTH_MORE * count:
        return slopes
    more = sample(count, math.ceil(needed) - count)
    return _average(design, found, leverage, torch.cat([rows, more[0]]), torch.cat([each, more[1]]))


def _sides(design: Design, found: Equations) -> Tensor:
    """Moves of a law (q + r, q + r), a row each.

    The means move along their errors' own axes, or else the slopes of strongly correlated
    parameters would drown in their noise.
    """
    covariance, q = inverse(found.each.mean(0), ridge=1e-6), design.q
    of_means, of_variances = torch.linalg.cholesky(covariance[:q, :q]).T, covariance.diagonal()[q:]
    sides = _STEP * torch.block_diag(of_means, of_variances.sqrt().diag())
    unit = design.scales.unit
    size = sides.abs() / torch.cat([_WIDEST_STEP * unit, unit[design.pooled]])
    return sides / size.amax(1, keepdim=True).clamp(min=1.0)


def _average(
    design: Design, found: Equations, leverage: Tensor, rows: Tensor, each: Tensor
) -> Slopes:
    """The mean slope stands for all data sets, and the rows only say how they differ from it."""
    weights = 1 / leverage[rows, None, None]
    typical = (weights * each).sum(0) / weights.sum()
    parts = weights * design.lift_each(each - typical, design.X[rows])  # (N, k, k)
    matrix = typical[design.owner][:, design.owner] * (design.X.T @ design.X) + parts.mean(0)
    undo = torch.linalg.inv_ex(matrix).inverse
    covariance = undo @ found.information @ undo.T
    changes = ((undo @ parts) * covariance).sum(-1) / covariance.diagonal()
    return Slopes(matrix, (changes.std(0) / math.sqrt(len(rows))).nan_to_num(math.inf))
