"""Whether the data sets look like their simulated copies, in what the fit did not match."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ._design import Design
from ._matching import Matched
from ._scores import deviates, inverse, robust_scores
from ._study import Copies

_CLIP = 2.5  # standard deviations; unclipped powers are far from normal in a small study
_VAGUE = 2.0  # a standard error in a scale's units: an interval of over three decades
_VAGUE_SLOPE = 0.25  # relative error of a standard error, after all the simulations allowed
_UNFOUNDED = 3.0  # the working model's standard error over ours, which is near 1 in a sound fit
_ROWS_AT_ONCE = 2**12


class Checks(NamedTuple):
    """Each is standard normal if the model is right."""

    misfit: Tensor  # () the summaries lie farther from the model's than its own do
    skew: Tensor  # (r,)
    tails: Tensor  # (r,) positive if they are heavy
    correlation: Tensor  # (r, r) between the parameters, above the diagonal


def check_population(design: Design, matched: Matched) -> Checks:
    r, width = design.r, design.q + design.r
    gaps, scatters = [], []
    for rows in matched.observed.distance.isfinite().nonzero()[:, 0].split(_ROWS_AT_ONCE):
        observed = _statistics(design, Copies(*(each[rows] for each in matched.observed)), matched)
        simulated = _statistics(
            design, Copies(*(each[:, rows] for each in matched.copies)), matched
        )
        centre, count = simulated.mean(0), len(simulated)
        deviations = (simulated - centre).flatten(0, 1)
        gaps.append((observed - centre).sum(0))
        scatters.append(deviations.T @ deviations * (1 + 1 / count) / (count - 1))
    gap, scatter = torch.stack(gaps).sum(0), torch.stack(scatters).sum(0)
    # What the scores predict of a statistic has been fitted away.
    explained = scatter[width:, :width] @ inverse(scatter[:width, :width])
    left = (scatter[width:, width:] - explained @ scatter[:width, width:]).diagonal()
    testable = left > 1e-3 * scatter.diagonal()[width:]
    z = ((gap[width:] - explained @ gap[:width]) / left.sqrt()).where(testable, 0.0)
    return Checks(z[0], z[1 : 1 + r], z[1 + r : 1 + 2 * r], z[1 + 2 * r :].view(r, r).triu(1))


def outside_bounds(design: Design, eta: Tensor) -> Tensor:
    """(q,) the share of the population that lies beyond each parameter's bounds."""
    mean, variance = design.split(design.law(eta))
    beyond = torch.stack([design.lower - mean, mean - design.upper]) / variance.sqrt()
    return torch.special.ndtr(beyond.nan_to_num(-math.inf)).sum(0).mean(0)


def barely_identified(design: Design, matched: Matched, information: Tensor) -> Tensor:
    """(k,) bool, given the working model's information (k, k) at the answer.

    Along a ridge, the slopes of the scores are only simulation noise or curvature, and can give a
    small standard error. The working model then knows of no such precision.
    """
    stderr = matched.covariance.diagonal().sqrt()
    vague = inverse(information).diagonal().sqrt() > _UNFOUNDED * stderr
    widest = (_VAGUE * design.scales.unit).minimum((design.upper - design.lower) / 2)
    vague[design.intercepts] |= ~(stderr[design.intercepts] <= widest)
    return vague | (matched.slope_error > _VAGUE_SLOPE)


def _statistics(design: Design, copies: Copies, matched: Matched) -> Tensor:
    """(..., q + r + 1 + 2 r + r r): the scores, and then what `Checks` lists."""
    z = deviates(design, copies).clamp(-_CLIP, _CLIP)
    parts = [
        robust_scores(design, copies, matched.found.cutoffs),
        copies.distance.log1p()[..., None],
        z**3,
        z**4,
        (z[..., None] * z[..., None, :]).flatten(-2),
    ]
    return torch.cat(parts, -1).nan_to_num(0.0, 0.0, 0.0)
