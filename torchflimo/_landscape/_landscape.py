"""The landscape: the distance between simulated and observed summaries, with the noise fixed."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import torch
from torch import Tensor

from .._kernels import run_fused, run_repeated
from .._solvers import RUNNING, LinearParts, Problem, plus, value_gradient
from ._distances import Distance
from ._model import Context, Process
from ._noise import Prepared, take_noise
from ._simulations import Simulations
from ._space import Space
from ._weights import Weights

_WHITENED_NOISE_SIZE = 8.0  # a summary's terms are larger than its standard deviation

_MOST_BY_FORWARD_MODE = 6  # parameters; a gradient by reverse mode costs about as many tangents


@dataclass(frozen=True)
class Objective:
    """The objective function, less the data and noise that each row has of its own."""

    simulations: Simulations
    space: Space
    distance: Distance
    reduce: str = "mean"
    penalty: Callable | None = None
    rough: bool = False  # its exact slopes, zero or huge, would say nothing of the trend
    step_middle: tuple[float, ...] | None = None  # as a `Problem` has it

    @property
    def process(self) -> Process:
        return self.simulations.process

    @property
    def is_native(self) -> bool:
        """Whether it runs as machine code on the CPU."""
        return self.simulations.backend == "native"

    @cached_property
    def scales(self) -> tuple[Tensor | None, Tensor | None]:
        """A `Problem`'s `logarithmic` and `step_middle`. Whole steps are counted as written."""
        space = self.space
        logarithmic = space.logarithmic if space.has_logarithms else None
        if self.step_middle is None:
            return logarithmic, None
        middle = space.lower.new_tensor(self.step_middle)
        return None if logarithmic is None else logarithmic & middle.isnan(), middle

    def reduced(self, x: Tensor, noise: Prepared, context: Context) -> Tensor:
        """x (B, q) -> the mean or median summaries (B, m)."""
        return getattr(self.simulations, self.reduce)(self.space.to_theta(x), noise, context)

    def where_feasible(self, simulate: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """simulate(theta) at x (..., q). Outside the constraint it is NaN, and never simulated."""
        space = self.space
        if not space.constrained:
            return simulate(space.to_theta(x))
        feasible = (space.margins(x.detach()) >= 0).all(-1, keepdim=True)
        results = simulate(space.to_theta(x.where(feasible, space.interior)))
        return results.where(
            feasible.view(*feasible.shape, *[1] * (results.ndim - x.ndim)), math.nan
        )


@dataclass(eq=False)
class Landscape(Problem):
    """B rows' losses as functions of the free parameters x (B, q): a problem for the solvers."""

    objective: Objective
    noise: Prepared  # leading axis B
    context: Context  # each (B, ...)
    observed: Tensor  # (B, m)
    weights: Weights
    resolution: Tensor  # (B,)
    noise_size: Tensor  # (B,) approximate size of one simulation's residual; 0 if unknown
    covariance: Tensor | None = None  # (B, m, m) of the observed summaries, if the user gave it

    def __post_init__(self) -> None:
        space, penalty = self.objective.space, self.objective.penalty
        self.lower, self.upper, self.constrained = space.lower, space.upper, space.constrained
        self.penalty = penalty and (lambda x: penalty(space.to_theta(x)))
        self.logarithmic, self.step_middle = self.objective.scales
        self.has_exact_slopes = (
            self.objective.simulations.has_jacobian
            and not self.objective.rough
            and self.objective.reduce == "mean"
        )

    @cached_property
    def magnitude(self) -> Tensor:  # type: ignore[override]
        return self.weights.magnitude(self.observed) + self.noise_size

    @property
    def interior(self) -> Tensor:  # type: ignore[override]
        return self.objective.space.interior

    def margins(self, x: Tensor) -> Tensor:
        return self.objective.space.margins(x)

    def take(self, rows: Tensor) -> Self:
        part = type(self)(
            self.objective,
            take_noise(self.noise, rows),
            {name: value.index_select(0, rows) for name, value in self.context.items()},
            self.observed.index_select(0, rows),
            self.weights.take(rows),
            self.resolution.index_select(0, rows),
            self.noise_size.index_select(0, rows),
            None if self.covariance is None else self.covariance.index_select(0, rows),
        )
        if "magnitude" in vars(self):  # it was computed already
            part.magnitude = self.magnitude.index_select(0, rows)
        return part

    def whitened(self, weights: Weights) -> Self:
        """Under weights that measure the residual in standard deviations."""
        return replace(
            self, weights=weights, noise_size=torch.full_like(self.noise_size, _WHITENED_NOISE_SIZE)
        )

    def with_objective(self, **changes: Any) -> Self:
        return replace(self, objective=replace(self.objective, **changes))

    def simulated(self, points: Tensor) -> Tensor:
        """The reduced summaries (B, K, m) at several points a row (B, K, q)."""
        objective = self.objective
        simulate = partial(objective.simulations.at_points, objective.reduce)
        return objective.where_feasible(
            lambda theta: simulate(theta, self.noise, self.context), points
        )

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

    def value_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        simulations = self.objective.simulations
        if not simulations.has_gradient:
            return super().value_gradient(x)
        if x.shape[1] <= _MOST_BY_FORWARD_MODE:
            return plus(self._by_forward_mode(x)[:2], self.penalty, x)
        mean = self.simulated(x[:, None])[:, 0]
        loss, cotangent = self._slope(mean)
        return plus((loss, self._backwards(simulations.pull_back, x, cotangent)), self.penalty, x)

    def value_gradient_hessian(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        simulations = self.objective.simulations
        if not simulations.has_gradient:
            return super().value_gradient_hessian(x)
        loss, gradient, cotangent, both = self._by_forward_mode(x)
        hessian = self.objective.distance.bend(both[:, 0], self.observed, self.weights, both[:, 1:])
        hessian += self._backwards(simulations.curvature, x, cotangent)
        return plus((loss, gradient, hessian), self.penalty, x)

    def _by_forward_mode(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The distance (B,), its gradients in x (B, q) and in the mean (B, m), and the slopes."""
        both = self._mean_and_slopes(x)
        loss, cotangent = self._slope(both[:, 0])
        return loss, (both[:, 1:] * cotangent[:, None]).sum(-1), cotangent, both

    def _slope(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        """The distance (B,), and its gradient (B, m) in the mean (B, m)."""
        distance = self.objective.distance
        if distance.squared:
            return self._weighing(_square_and_slope, mean)
        return value_gradient(
            lambda each: distance.between(each, self.observed, self.weights), mean
        )

    def _backwards(self, derivative: Callable, x: Tensor, cotangent: Tensor) -> Tensor:
        """`pull_back` or `curvature` at x (B, q)."""
        columns = tuple(self.objective.space.free_columns)
        return self.objective.where_feasible(
            lambda theta: derivative(theta, self.noise, self.context, columns, cotangent), x
        )

    def linearise(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """(B, q) -> the residual (B, m) and its slopes (B, q, m)."""
        return self._weighing(_weighted, self._mean_and_slopes(x))

    def _weighing(self, function: Callable, simulated: Tensor) -> Any:
        return self.run(function, simulated, self.observed, self.weights.mixing, self.weights.scale)

    def linearise_in_parts(self, x: Tensor) -> LinearParts:
        if self.weights.mixing is not None:
            return super().linearise_in_parts(x)
        both = self._mean_and_slopes(x)
        return LinearParts(both[:, 0], both[:, 1:], self.observed, self.weights.scale)

    def _mean_and_slopes(self, x: Tensor) -> Tensor:
        """(B, q) -> (B, 1 + q, m)."""
        objective, columns = self.objective, tuple(self.objective.space.free_columns)
        return objective.where_feasible(
            lambda theta: objective.simulations.jacobian(theta, self.noise, self.context, columns),
            x,
        )

    def run(self, function: Callable, *arguments: Any, **shared: Tensor) -> Any:
        if self.objective.simulations.backend == Simulations.backend:
            return function(*arguments, **shared)
        return run_fused(function, *arguments, **shared)

    def repeat(
        self, step: Callable[[Any], Any], state: Any, most_steps: int, deadline: float
    ) -> tuple[Any, Tensor | None]:
        users_code = (
            self.penalty is not None or self.constrained or not self.objective.distance.squared
        )
        if users_code or not self.has_exact_slopes:
            return super().repeat(step, state, most_steps, deadline)
        return run_repeated(step, state, RUNNING, most_steps, deadline)


def _weighted(
    both: Tensor, observed: Tensor, mixing: Tensor | None, scale: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean and its slopes (B, 1 + q, m) -> the residual (B, m') and its slopes (B, q, m')."""
    both = Weights(scale, mixing).apply(
        torch.cat([both[:, :1] - observed[:, None], both[:, 1:]], 1)
    )
    return both[:, 0], both[:, 1:]


def _square_and_slope(
    mean: Tensor, observed: Tensor, mixing: Tensor | None, scale: Tensor
) -> tuple[Tensor, Tensor]:
    residual = Weights(scale, mixing).apply((mean - observed)[:, None])  # (B, 1, m')
    back = residual if mixing is None else residual @ mixing
    return residual[:, 0].square().sum(-1), 2 * back[:, 0] * scale
