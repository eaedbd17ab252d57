"""Confidence distributions of the unknowns, which allow for how few the data sets may be."""

import math
from typing import NamedTuple

import torch
from scipy.special import chdtri, stdtrit
from torch import Tensor

from ._design import Design
from ._matching import Matched


class Confidence(NamedTuple):
    """Of k unknowns on their scales: Student's t for a coefficient, chi-square for a variance."""

    centre: Tensor  # (k,)
    covariance: Tensor  # (k, k)
    dof: Tensor  # (k,)
    # (k,) for a variance, what one data set's own error adds to it; NaN for a coefficient.
    blur: Tensor

    def quantile(self, level: Tensor) -> Tensor:
        """(..., k or 1) -> (..., k)."""
        dof, level = self.dof.numpy(), level.expand(*level.shape[:-1], len(self.dof))
        t = torch.from_numpy(stdtrit(dof, level.numpy()))
        ratio = self.dof / torch.from_numpy(chdtri(dof, level.numpy()))
        variance = ((self.centre + self.blur) * ratio - self.blur).clamp(min=0.0)
        return (self.centre + t * self.covariance.diagonal().sqrt()).where(
            self.blur.isnan(), variance
        )


def confidence_of(design: Design, matched: Matched, m: int) -> Confidence:
    """For the coefficients of the covariates as the user gave them."""
    n, pooled, to_given = design.n, design.pooled, design.to_given
    covariance = to_given @ matched.covariance @ to_given.T
    variances, own = matched.eta[n:], covariance.diagonal()
    each = matched.found.each[matched.observed.distance.isfinite()]
    n_datasets, total = len(each), (2 * each.diagonal(0, 1, 2)[:, design.q :].mean(0)).rsqrt()
    blur = torch.full_like(own, math.nan)
    blur[n:] = (total - variances).clamp(min=0.0).maximum(total * (variances == 0))

    # Satterthwaite's rule: a coefficient's variance is as uncertain as the spreads behind it.
    shared = matched.found.each[:, pooled][:, :, design.owner[:n]] * design.X[:, None, :n]
    working = to_given[:n, :n] @ torch.linalg.inv_ex(matched.found.information[:n, :n]).inverse
    slopes = (shared @ working.T).square().sum(0) / (working @ to_given[:n, :n].T).diagonal()
    uncertain = (slopes * (covariance[n:, n:] @ slopes)).sum(0) / 2
    uncertain += 2 * matched.slope_error[:n].square()  # the simulations' own part
    dof = torch.empty_like(own)
    dof[:n] = 1 / (uncertain + 1 / max(1, n_datasets * m - n))
    coefficients = design.owner.bincount()[design.owner[:n]]
    dof[:n] = dof[:n].fmax((n_datasets - coefficients).clamp(min=1))
    dof[n:] = (2 * (variances + blur[n:]).square() / own[n:]).nan_to_num(1.0).clamp(min=1.0)
    return Confidence(to_given @ matched.eta, covariance, dof, blur)
