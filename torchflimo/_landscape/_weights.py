"""Weights W = C'C, applied as C r, so that the distance r'Wr is a plain sum of squares."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels import inverse_factors
from .._linear_algebra import COLLINEAR_RIDGE_POWER, ROUNDING, solve_triangular

# A constant summary's stand-in standard deviation puts it ten from the observed value, and is at
# least a thousandth of that value.
_STAND_IN_SHARE, _LEAST_MISMATCH = 0.1, 0.01


class Weights(NamedTuple):
    """C = mixing @ diag(scale)."""

    scale: Tensor  # (B, m)
    mixing: Tensor | None = None  # (B, m', m)

    def take(self, rows: Tensor | slice) -> "Weights":
        def part(whole: Tensor) -> Tensor:
            return whole[rows] if isinstance(rows, slice) else whole.index_select(0, rows)

        return Weights(part(self.scale), None if self.mixing is None else part(self.mixing))

    def apply(self, differences: Tensor) -> Tensor:
        """(B, K, m) -> (B, K, m')."""
        scaled = differences * self.scale[:, None]
        return scaled if self.mixing is None else scaled @ self.mixing.mT

    def undo(self, residuals: Tensor) -> Tensor:
        """The inverse of `apply`, for a lower-triangular mixing."""
        if self.mixing is not None:
            residuals = solve_triangular(self.mixing.mT, residuals, upper=True, left=False)
        return residuals / self.scale[:, None]

    def magnitude(self, summaries: Tensor) -> Tensor:
        """The norm (B,) that summaries (B, m) would have if mixing cancelled nothing."""
        scaled = summaries * self.scale
        return (scaled[..., None] if self.mixing is None else self.mixing * scaled[:, None]).norm(
            dim=(1, 2)
        )

    def log_determinant(self) -> Tensor:
        """log det W (B,), for a triangular mixing."""
        diagonal = self.scale
        if self.mixing is not None:
            diagonal = diagonal * self.mixing.diagonal(dim1=1, dim2=2)
        return 2 * diagonal.log().sum(-1)


class Scatter(NamedTuple):
    """How simulated summaries vary. Where there are too many, correlations are left out."""

    std: Tensor  # (B, m) standard deviations; for a constant summary, a stand-in
    correlation: Tensor | None  # (B, m, m), zero in the row and column of a constant summary
    lost: Tensor  # (B,) share of the simulations left out for not being finite
    mean: Tensor  # (B, m)


def scatter(mean: Tensor, variance: Tensor, lost: Tensor, observed: Tensor) -> Scatter:
    """From the simulated mean (B, m), and variances (B, m) or a covariance (B, m, m)."""
    std = (variance if variance.ndim == 2 else variance.diagonal(0, 1, 2)).clamp(min=0.0).sqrt()
    constant = std <= ROUNDING * torch.finfo(std.dtype).eps * mean.abs()
    # A summary that does not vary here may yet have to move: its mismatch gives it a scale.
    size = (mean - observed).abs().maximum(_LEAST_MISMATCH * observed.abs())
    std = std.where(~constant, _STAND_IN_SHARE * size.where(size > 0, 1.0))
    if variance.ndim == 2:
        return Scatter(std, None, lost, mean)
    scale = ~constant / std
    return Scatter(std, (variance * scale[:, None]).mul_(scale[..., None]), lost, mean)


def inverse_covariance(scatter: Scatter, native: bool = False) -> Weights:
    """W = S^-1, or the inverse of its diagonal. With `native`, machine code factorises S."""
    scale, correlation = 1 / scatter.std, scatter.correlation
    if correlation is None:
        return Weights(scale)
    # The ridge lets summaries be collinear.
    diagonal = 1 + torch.finfo(scale.dtype).eps ** COLLINEAR_RIDGE_POWER
    return Weights(scale, (inverse_factors if native else _inverse_factors)(correlation, diagonal))


def _inverse_factors(correlation: Tensor, diagonal: float) -> Tensor:
    """(B, m, m) with this diagonal -> the inverse of its Cholesky factor, or else the identity."""
    ridged = correlation.clone()
    ridged.diagonal(0, 1, 2).fill_(diagonal)
    identity = torch.eye(ridged.shape[1], device=ridged.device, dtype=ridged.dtype)
    factor, failed = torch.linalg.cholesky_ex(ridged)
    inverse = solve_triangular(factor, identity, upper=False)
    return inverse.where((failed == 0)[:, None, None], identity)
