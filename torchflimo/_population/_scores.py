"""From the working model's scores of the means to robust scores of a whole law."""

from typing import NamedTuple

import torch
from scipy.special import chdtri, ndtri, stdtrit
from torch import Tensor

from ._design import Design
from ._study import Copies
from ._working import Scored

_TAIL = 1e-3  # the chance that a normal data set loses weight, by either of its distances
_SLACK = 2.0  # of a median distance over that expected, which chance gives among few data sets


class Equations(NamedTuple):
    """The working model's likelihood equations for eta, summed over the data sets."""

    scores: Tensor  # (D, k)
    correction: Tensor  # (k,) to their sum, for the coefficients' use of degrees of freedom
    information: Tensor  # (k, k)
    each: Tensor  # (D, q + r, q + r) the information on each law
    cutoffs: Tensor  # (2,) of `distances`


def as_copies(scored: Scored) -> Copies:
    return Copies(scored.score, scored.information.diagonal(0, 1, 2), scored.distance)


def deviates(design: Design, copies: Copies) -> Tensor:
    """(..., r) how far each parameter lies from the population's mean, in standard deviations."""
    score, information = copies.score[..., design.pooled], copies.information[..., design.pooled]
    return (score * information.rsqrt()).where(information != 0, 0.0)


def distances(design: Design, copies: Copies) -> Tensor:
    """(..., 2) squared: of all the summaries, and of the parameter that lies farthest out."""
    squares = torch.cat([0 * copies.distance[..., None], deviates(design, copies).square()], -1)
    return torch.stack([copies.distance, squares.amax(-1)], -1)


def robust_scores(design: Design, copies: Copies, cutoffs: Tensor) -> Tensor:
    """(..., q + r). Beyond a cutoff, a data set's pull falls as its distance grows."""
    excess = (distances(design, copies) / cutoffs).amax(-1, keepdim=True).clamp(min=1.0)
    of_variances = (copies.score.square() - copies.information)[..., design.pooled] / 2
    return (torch.cat([copies.score, of_variances], -1) / excess.square()).nan_to_num(0.0, 0.0, 0.0)


def equations(design: Design, scored: Scored, m: int) -> Equations:
    """For the observed data sets, with m summaries each."""
    copies, pooled, n = as_copies(scored), design.pooled, design.n
    cutoffs = _cutoffs(design, distances(design, copies), m)
    sound = scored.distance.isfinite()[:, None, None]
    A, crossed = (each.where(sound, 0.0) for each in (scored.information, scored.crossed))
    crossed, of_variances = crossed[:, pooled], A[:, pooled][:, :, pooled].square() / 2
    each = torch.cat([torch.cat([A, crossed.mT], 2), torch.cat([crossed, of_variances], 2)], 1)
    information = design.lift_sum(each)
    # As in restricted maximum likelihood, without which few data sets give too small a spread.
    shared = A[:, pooled][:, :, design.owner[:n]] * design.X[:, None, :n]  # (D, r, n)
    correction = torch.zeros_like(information[0])
    correction[n:] = (shared @ inverse(information[:n, :n]) * shared).sum((0, 2)) / 2
    scores = design.lift(robust_scores(design, copies, cutoffs))
    return Equations(scores, correction, information, each, cutoffs)


def inverse(information: Tensor, ridge: float = 1e-10) -> Tensor:
    """Of a matrix (k, k) that may be singular, whatever the units of its unknowns."""
    size = information.diagonal().sqrt()
    size = size.where(size > 0, 1.0)
    identity = torch.eye(len(size)).to(size)
    return torch.linalg.inv(information / size / size[:, None] + ridge * identity) / (
        size * size[:, None]
    )


def _cutoffs(design: Design, observed: Tensor, m: int) -> Tensor:
    """They widen if most data sets (D, 2) are far off: then the fit is, and not a few of them.

    A spread from few other data sets may be too small by chance, so the tail is Student's.
    """
    r, dof = max(1, design.r), max(1, len(design) - 1 - int(design.owner.bincount().max()))
    normal, student = ndtri(_TAIL / r / 2) ** 2, stdtrit(dof, _TAIL / r / 2) ** 2
    tail = observed.new_tensor([chdtri(m, _TAIL) + (student - normal) * bool(design.r), student])
    median = observed.new_tensor([chdtri(m, 0.5), ndtri((1 + 0.5 ** (1 / r)) / 2) ** 2])
    return tail * (observed.nanmedian(0).values / (_SLACK * median)).nan_to_num(1.0).clamp(min=1.0)
