"""From a pool to one summary for each parameter, by regressing the parameters on the pool.

The fitted values estimate the posterior mean (Fearnhead and Prangle 2012). They need no
derivatives, so counts and chaos are no obstacle.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._linear_algebra import solve_triangular
from .._otsu import best_cut
from ._knots import mid_ranks

_RIDGE = 0.5  # simulations' worth, on standardised features
_HIGH_LEVERAGE = 3.0  # times the mean; beyond it, a simulation loses weight
_FARTHEST, _CLIPPED = 10.0, 3.0  # standard deviations
_POWER_STEPS = 4  # two distant groups dominate the variance, so few find their direction
_TAIL_SHARE = 0.04  # of the simulated distances, from which a power law extends their tail


class Regression(NamedTuple):
    """For B rows, each with m features and q parameters."""

    centre: Tensor  # (B, m) of the features
    middle: Tensor  # (B, q) of the parameters
    weights: Tensor  # (B, m, q)
    scatter: Tensor  # (B, q, q) of the errors on new simulations

    def predict(self, features: Tensor) -> Tensor:
        """(B, m) -> (B, q)."""
        return self.middle + ((features - self.centre)[:, None] @ self.weights)[:, 0]


class _Standardised(NamedTuple):
    centre: Tensor  # (B, 1, m)
    scale: Tensor  # (B, 1, m), 0 for a constant feature
    values: Tensor  # (B, N, m), times the root of their weights
    factor: Tensor  # (B, m, m) Cholesky's, of their ridged cross product


def outlyingness(features: Tensor, observed: Tensor) -> Tensor:
    """The chance (B,) that features like these (B, N, m) lie as far out as the observed (B, m).

    The observed one's Mahalanobis distance is ranked among the simulations' own, so nothing need be
    normal. That is done twice, with Bonferroni's allowance: on the features as they are, and on the
    normal scores of their ranks, in which rare events cannot drown the rest.
    """
    both, valid = _precise(torch.cat([observed[:, None], features], 1))
    # Rounding must not part equal values.
    rounded = (both / torch.finfo(features.dtype).eps ** 0.5).round().where(valid, math.nan)
    scores = torch.special.ndtri(mid_ranks(rounded.mT).mT).where(valid, 0.0)
    chances = []
    for values in (both, scores):
        basis = _standardise(values[:, 1:], valid[:, 1:].to(values.dtype))
        count = valid[:, 1:].sum(1, keepdim=True)
        leverage = _squared_lengths(basis, (values - basis.centre) * basis.scale) + 1 / count
        left_out = leverage[:, 1:] / (1 - leverage[:, 1:]).clamp(min=torch.finfo(both.dtype).eps)
        left_out = left_out.where(valid[:, 1:], math.nan)
        chances.append(tail_probability(left_out[..., 0], leverage[:, 0, 0]))
    return (2 * torch.minimum(*chances)).clamp(max=1.0).to(features.dtype)


def regress(features: Tensor, targets: Tensor) -> Regression:
    """Targets (B, N, q) on features (B, N, m), where those are finite.

    A first pass finds each simulation's leverage, so that freak ones do not set the weights.
    """
    dtype, (features, valid) = features.dtype, _precise(features)
    targets, weight = targets.to(features.dtype), valid.to(features.dtype)
    first = _standardise(features, weight)
    leverage = _squared_lengths(first, first.values)
    count = weight.sum(1, keepdim=True).clamp(min=1.0)
    rank = leverage.sum(1, keepdim=True)
    weight = weight * (_HIGH_LEVERAGE * rank / count / leverage).nan_to_num(1.0).clamp(max=1.0) ** 2
    centre, scale, values, factor = _standardise(features, weight)
    total = weight.sum(1, keepdim=True).clamp(min=1.0)
    middle = weight.mT @ targets / total
    targets = (targets - middle) * weight.sqrt()
    coefficients = torch.cholesky_solve(values.mT @ targets, factor)
    errors = targets - values @ coefficients
    # Generalised cross-validation allows for the errors that the fit has absorbed.
    scatter = errors.mT @ errors / total / (1 - rank / count).square()
    found = centre[:, 0], middle[:, 0], coefficients * scale.mT, scatter
    return Regression(*(each.to(dtype) for each in found))


def typical(features: Tensor) -> tuple[Tensor, Tensor]:
    """The mean (B, m) of the finite features (B, N, m), and the scale that standardises them."""
    values, valid = _precise(features)
    centre, scale, _, _ = _standardise(values, valid.to(values.dtype))
    return centre[:, 0].to(features.dtype), scale[:, 0].to(features.dtype)


def strangeness(deviations: Tensor, scale: Tensor) -> Tensor:
    """(B, S, m) and (B, m) -> (B, S): a mean square in which no one feature can count for much."""
    return (deviations * scale[:, None]).square().clamp(max=_FARTHEST**2).mean(-1)


def split_of(deviations: Tensor) -> Tensor:
    """The share (B,) of the variance that the best cut in two explains (Otsu 1979).

    Standardised features (B, N, m) are cut along their first principal component. They are
    clipped first, so that one rare feature makes no group.
    """
    valid = deviations.sum(-1, keepdim=True).isfinite()
    clipped = deviations.clamp(-_CLIPPED, _CLIPPED).where(valid, 0.0)
    scores = clipped.square().sum(-1, keepdim=True)
    for _ in range(_POWER_STEPS):
        scores = clipped @ torch.nn.functional.normalize(clipped.mT @ scores, dim=1)
    scores = scores.where(valid, math.nan)
    return best_cut((scores - scores.nanmean(1, keepdim=True))[..., 0], least_group=1)


def tail_probability(simulated: Tensor, observed: Tensor) -> Tensor:
    """The chance (B,) that a distance like these (B, N; NaN is skipped) exceeds the observed.

    Far out, it follows a power law with Hill's (1975) index, which errs towards a heavy tail.
    """
    observed = observed[:, None]
    count = (~simulated.isnan()).sum(1).to(simulated.dtype)
    share = (1 + (simulated >= observed).sum(1)) / (1 + count)
    threshold = simulated.nanquantile(1 - _TAIL_SHARE, 1, keepdim=True)
    index = (simulated / threshold).log().where(simulated > threshold, math.nan).nanmean(1)
    extended = _TAIL_SHARE * (threshold / observed)[:, 0] ** (1 / index)
    return extended.where((observed > threshold)[:, 0] & extended.isfinite(), share)


def _precise(features: Tensor) -> tuple[Tensor, Tensor]:
    """(B, N, m) in float64, since they are nearly collinear, and which (B, N, 1) are finite."""
    valid = features.sum(-1, keepdim=True).isfinite()
    features = features.where(valid, 0.0)
    return features if features.device.type == "mps" else features.double(), valid


def _standardise(features: Tensor, weight: Tensor) -> _Standardised:
    """(B, N, m) under weights (B, N, 1)."""
    total = weight.sum(1, keepdim=True).clamp(min=1.0)
    centre = weight.mT @ features / total
    values = (features - centre).mul_(weight.sqrt())
    gram = values.mT @ values
    std = (gram.diagonal(0, 1, 2)[:, None] / total).sqrt()
    # Features are of the order of 1, and their rounding must not pass for a signal.
    scale = (1 / std).where(std > 1e-6 * centre.abs().clamp(min=1e-3), 0.0)
    gram = gram * scale * scale.mT
    gram.diagonal(0, 1, 2).add_(_RIDGE)
    return _Standardised(centre, scale, values.mul_(scale), torch.linalg.cholesky_ex(gram).L)


def _squared_lengths(basis: _Standardised, values: Tensor) -> Tensor:
    """(B, N, m) -> (B, N, 1), in the metric of the basis."""
    whitened = solve_triangular(basis.factor.mT, values, upper=True, left=False)
    return whitened.square_().sum(-1, keepdim=True)
