"""Distances between simulated and observed summaries.

Each declares what it is, and the other stages ask it. With weights W = C'C, a sum of squares is
|C (simulated - observed)|^2.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from .._devices import frozen_copy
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

    def weights(self, observed: Tensor) -> Weights:
        """For observed summaries (B, m), before any are simulated."""
        return Weights(torch.ones_like(observed))

    def between(self, simulated: Tensor, observed: Tensor, weights: Weights) -> Tensor:
        """Summaries (B, m) and (B, m) -> (B,)."""
        return weights.apply((simulated - observed)[:, None])[:, 0].square().sum(-1)


class Optimal(Distance):
    """The Mahalanobis distance, which is the efficient one (Hansen 1982)."""

    simulates_weights = True


class Relative(Distance):
    divides_by_observed = True

    def weights(self, observed: Tensor) -> Weights:
        return Weights(1 / observed.abs())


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
    if not isinstance(option, str) or option not in _NAMED:
        raise ValueError(
            f"There is no distance {option!r}. Choose one of {tuple(_NAMED)}, or pass a "
            "function (simulated, observed) -> (B,)."
        )
    return _NAMED[option](option)
