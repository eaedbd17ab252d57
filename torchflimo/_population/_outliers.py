"""The data sets that lie so far out that the population is fitted without them."""

import torch
from scipy.special import stdtrit
from torch import Tensor

from ._design import Design
from ._scores import deviates, distances
from ._study import Copies

_BEYOND_COPIES = 2.0  # times the largest squared distance among them
_FALSE_ALARMS = 0.002  # of a whole study, by Grubbs's test


def find_outliers(
    design: Design, observed: Copies, copies: Copies, cutoffs: Tensor, variance: Tensor
) -> Tensor:
    """(D,) bool, for scores under the population's variances (q,).

    An outlier lies far beyond all the copies, which know how heavy the model's own tails are.
    """
    farthest = _BEYOND_COPIES * distances(design, copies).nan_to_num(0.0).amax((0, 1))
    outlying = (distances(design, observed) > cutoffs.maximum(farthest)).any(1)
    rows = observed.distance.isfinite().nonzero()[:, 0]
    dof = len(rows) - 1 - int(design.owner.bincount().max())
    if design.r and dof > 0:
        limit = stdtrit(dof, _FALSE_ALARMS / (2 * len(rows) * design.r)) ** 2
        squares = _against_the_others(
            design, Copies(*(each[rows] for each in observed)), variance, dof
        )
        outlying[rows] |= (squares > farthest[1].clamp(min=limit)).any(1)
    return outlying


def _against_the_others(design: Design, observed: Copies, variance: Tensor, dof: int) -> Tensor:
    """(D, r) squared deviates in the others' spread. One of few data sets widens the fitted one."""
    z, count = deviates(design, observed), len(observed.distance)
    own = (z - z.mean(0)).square() * count / (count - 1)
    others = (own.sum(0) * (count - 1) / count - own) / dof
    error = (1 - variance * observed.information)[:, design.pooled]  # its own, which remains
    return own / torch.maximum(others, error)
