"""The landscape: the distance between simulated and observed summaries, with the noise fixed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from .._simulator import Noise
from .._solvers import Problem
from ..summaries import median
from ._distances import Distance
from ._model import Context, Process
from ._noise import map_noise, take_rows
from ._space import Space
from ._weights import Weights

_MOST_STACKED_POINTS = 18  # the two ends of a secant in each of nine parameters
_WHITENED_NOISE_SIZE = 8.0  # a summary's terms are larger than its standard deviation


@dataclass(frozen=True)
class Objective:
    """The objective function, less the data and noise that each row has of its own."""

    process: Process
    space: Space
    distance: Distance
    reduce: str = "mean"
    penalty: Callable | None = None
    stepwise: bool = False  # the simulator calls run_steps, so its noise is stored by time
    stack_points: bool = False  # a lone row's points go through the simulator in one call

    def reduced(self, x: Tensor, noise: Noise, context: Context) -> Tensor:
        """x (B, q) -> the mean or median summaries (B, m)."""
        summaries = self.process.summaries(self.space.to_theta(x), noise, context)
        return summaries.mean(1) if self.reduce == "mean" else median(summaries.mT)


@dataclass(eq=False)
class Landscape(Problem):
    """B rows' losses as functions of the free parameters x (B, q): a problem for the solvers."""

    objective: Objective
    noise: Noise  # leading axis B
    context: Context  # each (B, ...)
    observed: Tensor  # (B, m)
    weights: Weights
    resolution: Tensor  # (B,)
    noise_size: Tensor  # (B,) approximate size of one simulation's residual; 0 if unknown

    def __post_init__(self) -> None:
        space, penalty = self.objective.space, self.objective.penalty
        self.lower, self.upper = space.lower, space.upper
        self.penalty = penalty and (lambda x: penalty(space.to_theta(x)))
        self._repeats: dict[int, Self] = {}

    @cached_property
    def magnitude(self) -> Tensor:  # type: ignore[override]
        return self.weights.magnitude(self.observed) + self.noise_size

    def take(self, rows: Tensor) -> Self:
        return type(self)(
            self.objective,
            map_noise(lambda tensor: take_rows(tensor, rows), self.noise),
            {name: value.index_select(0, rows) for name, value in self.context.items()},
            self.observed.index_select(0, rows),
            self.weights.take(rows),
            self.resolution.index_select(0, rows),
            self.noise_size.index_select(0, rows),
        )

    def whitened(self, weights: Weights) -> Self:
        """Under weights that measure the residual in standard deviations."""
        return replace(
            self, weights=weights, noise_size=torch.full_like(self.noise_size, _WHITENED_NOISE_SIZE)
        )

    def with_objective(self, **changes: Any) -> Self:
        return replace(self, objective=replace(self.objective, **changes))

    def simulated(self, points: Tensor) -> Tensor:
        """The reduced summaries (B, K, m) at several points a row (B, K, q)."""
        objective, (n_rows, n_points) = self.objective, points.shape[:2]
        if objective.stack_points and 1 < n_points <= _MOST_STACKED_POINTS:
            stacked = self._repeated(n_points)
            flat = objective.reduced(points.flatten(0, 1), stacked.noise, stacked.context)
            return flat.unflatten(0, (n_rows, n_points))
        each_point = points.transpose(0, 1).contiguous()
        return torch.stack([objective.reduced(x, self.noise, self.context) for x in each_point], 1)

    def residuals(self, points: Tensor) -> Tensor:
        """(B, K, q) -> (B, K, m)."""
        return self.weights.apply(self.simulated(points) - self.observed[:, None])

    def residual(self, x: Tensor) -> Tensor:
        """(B, q) -> (B, m)."""
        return self.residuals(x[:, None])[:, 0]

    def loss(self, x: Tensor) -> Tensor:
        """(B, q) -> (B,)."""
        simulated = self.simulated(x[:, None])[:, 0]
        distance = self.objective.distance.between(simulated, self.observed, self.weights)
        return distance if self.penalty is None else distance + self.penalty(x)

    def _repeated(self, times: int) -> Self:
        if times not in self._repeats:
            rows = torch.arange(len(self.observed) * times, device=self.observed.device)
            self._repeats[times] = self.take(rows // times)
        return self._repeats[times]
