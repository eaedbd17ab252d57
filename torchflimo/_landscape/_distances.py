"""Distances between simulated and observed summaries.

Each declares what it is, and the other stages ask it. With weights W = C'C, a sum of squares is
|C (simulated - observed)|^2.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from .._devices import frozen_copy
from .._solvers import value_gradient_hessian
from ._matrices import check_symmetric_positive, labelled_matrix, unit_diagonal
from ._weights import Weights


@dataclass(frozen=True)
class Distance:
    """By itself, the squared Euclidean distance. `option` is what the user passed."""

    option: Any

    # A sum of squares suits the least-squares solvers, and has standard errors in closed form.
    squared: ClassVar[bool] = True
    # The weights are the inverse of the simulated covariance, so the loss is near chi-square.
    simulates_weights: ClassVar[bool] = False
    divides_by_observed: ClassVar[bool] = False

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        return replace(self, option=frozen_copy(self.option, device, dtype))

    def check_size(self, m: int) -> None:
        """Raise unless it can compare so many summaries."""

    def weights(self, observed: Tensor) -> Weights:
        """For observed summaries (B, m), before any are simulated."""
        return Weights(torch.ones_like(observed))

    def between(self, simulated: Tensor, observed: Tensor, weights: Weights) -> Tensor:
        """Summaries (B, m) and (B, m) -> (B,)."""
        return weights.apply((simulated - observed)[:, None])[:, 0].square().sum(-1)

    def bend(self, simulated: Tensor, observed: Tensor, weights: Weights, slopes: Tensor) -> Tensor:
        """Its Hessian (B, q, q), if the summaries were linear with these slopes (B, q, m)."""
        if self.squared:
            whitened = weights.apply(slopes)
            return 2 * whitened @ whitened.mT
        found = value_gradient_hessian(
            lambda each: self.between(each, observed, weights), simulated
        )
        return slopes @ found[2] @ slopes.mT


class Optimal(Distance):
    """The Mahalanobis distance, which is the efficient one (Hansen 1982)."""

    simulates_weights = True


class Relative(Distance):
    divides_by_observed = True

    def weights(self, observed: Tensor) -> Weights:
        return Weights(1 / observed.abs())


@dataclass(frozen=True, eq=False)
class Weighted(Distance):
    """r'Wr for the user's matrix W, which is `option` (m, m). It may be singular."""

    factor: Weights  # of W, for one row

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        scale, mixing = self.factor
        moved = Weights(
            scale.to(device, dtype), mixing if mixing is None else mixing.to(device, dtype)
        )
        return replace(self, factor=moved)

    def check_size(self, m: int) -> None:
        if len(self.option) != m:
            raise ValueError(
                f"distance is a matrix of shape {tuple(self.option.shape)}, but there are {m} "
                f"summaries. Give weights of shape ({m}, {m})."
            )

    def weights(self, observed: Tensor) -> Weights:
        scale, mixing = self.factor
        mixing = None if mixing is None else mixing.expand(len(observed), -1, -1)
        return Weights(scale.expand_as(observed), mixing)


def _factorise(matrix: Tensor) -> Weights:
    """W (m, m) -> C for one row: diagonal if W is, and else lower triangular."""
    if torch.equal(matrix, matrix.diagonal().diag()):
        return Weights(matrix.diagonal().sqrt()[None])
    scale, scaled = unit_diagonal(matrix)
    # Cholesky's method fails on a singular W, where any root has a triangular (QL) factor.
    values, vectors = torch.linalg.eigh(scaled)
    root = values.clamp(min=0.0).sqrt()[:, None] * vectors.T
    lower = torch.linalg.qr(root.flip(1)).R.flip(0, 1)
    return Weights(scale[None], lower.where(lower.diagonal()[:, None] >= 0, -lower)[None])


class Absolute(Distance):
    squared = False

    def between(self, simulated: Tensor, observed: Tensor, weights: Weights) -> Tensor:
        return weights.apply((simulated - observed)[:, None])[:, 0].abs().mean(-1)


class UserFunction(Distance):
    squared = False

    def between(self, simulated: Tensor, observed: Tensor, weights: Weights) -> Tensor:
        return self.option(simulated, observed)


_NAMED = {"optimal": Optimal, "euclidean": Distance, "relative": Relative, "absolute": Absolute}
SQUARED_DISTANCES = tuple(name for name, kind in _NAMED.items() if kind.squared)


def find_distance(option: Any) -> Distance:
    """From the keyword `distance`."""
    if callable(option):
        return UserFunction(option)
    if hasattr(option, "__array__") or isinstance(option, list | tuple):
        matrix = labelled_matrix(option, "distance")[0]
        if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1]:
            raise ValueError(
                f"distance has shape {tuple(matrix.shape)}, but a weight matrix is (m, m). For a "
                "weight on each summary, pass numpy.diag(weights)."
            )
        matrix = check_symmetric_positive(matrix, "The weight matrix", definite=False)
        return Weighted(matrix, _factorise(matrix))
    if not isinstance(option, str) or option not in _NAMED:
        raise ValueError(
            f"There is no distance {option!r}. Choose one of {tuple(_NAMED)}, or pass a weight "
            "matrix (m, m) or a function (simulated, observed) -> (B,)."
        )
    return _NAMED[option](option)
