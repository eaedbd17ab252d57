"""The landscape: the distance between simulated and observed summaries, with the noise fixed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import torch
from torch import Tensor

from .._compile import compiled
from .._devices import on_numpy
from .._simulator import Noise
from .._solvers import Problem
from .._steps import step_mode
from ..summaries import median
from ._model import Context, Process
from ._noise import map_noise, take_rows
from ._reuse import Reuse
from ._space import Space
from ._weights import Weights

SQUARED_DISTANCES = ("optimal", "euclidean", "relative")
_MOST_FUSED_POINTS = 9
_WHITE_SPREAD = 8.0  # a summary's terms are larger than its standard deviation


@dataclass(frozen=True)
class Terms:
    """What all rows of a landscape have in common."""

    process: Process
    space: Space
    distance: str | Callable = "optimal"
    reduce: str = "mean"
    penalty: Callable | None = None
    compile: bool = False
    stepwise: bool = False  # the simulator calls run_steps, so only its step is compiled
    reuse: bool = False  # the simulator is short enough to record, so that a stencil shares work
    stack_points: bool = False  # a lone row's points go through the simulator in one call

    def reduced(self, x: Tensor, noise: Noise, context: Context) -> Tensor:
        """x (B, q) -> the mean or median summaries (B, m)."""
        return self.reduced_at(self.space.to_theta(x), noise, context)

    def reduced_at(self, theta: Tensor, noise: Noise, context: Context) -> Tensor:
        """The same from theta (B, p)."""
        summaries = self.process.summaries(theta, noise, context)
        return summaries.mean(1) if self.reduce == "mean" else median(summaries.mT)


@dataclass(eq=False)
class Landscape(Problem):
    """B rows' losses as functions of the free parameters x (B, q): a problem for the solvers."""

    terms: Terms
    noise: Noise  # leading axis B
    context: Context  # each (B, ...)
    observed: Tensor  # (B, m)
    weights: Weights
    resolution: Tensor  # (B,)
    spread: Tensor  # (B,) rough size of one simulation's residual; 0 if unknown

    def __post_init__(self) -> None:
        space, penalty = self.terms.space, self.terms.penalty
        self.lower, self.upper = space.lower, space.upper
        self.penalty = penalty and (lambda x: penalty(space.to_theta(x)))
        self._repeats: dict[int, Self] = {}

    @cached_property
    def magnitude(self) -> Tensor:  # type: ignore[override]
        return self.weights.magnitude(self.observed) + self.spread

    def take(self, rows: Tensor) -> Self:
        return type(self)(
            self.terms,
            map_noise(lambda tensor: take_rows(tensor, rows), self.noise),
            {name: value.index_select(0, rows) for name, value in self.context.items()},
            self.observed.index_select(0, rows),
            self.weights.take(rows),
            self.resolution.index_select(0, rows),
            self.spread.index_select(0, rows),
        )

    def whitened(self, weights: Weights) -> Self:
        """Under weights that measure the residual in standard deviations."""
        return replace(self, weights=weights, spread=torch.full_like(self.spread, _WHITE_SPREAD))

    def with_terms(self, **changes: Any) -> Self:
        return replace(self, terms=replace(self.terms, **changes))

    def simulated(self, points: Tensor) -> Tensor:
        """The reduced summaries (B, K, m) at several points a row (B, K, q)."""
        terms, (n_rows, n_points) = self.terms, points.shape[:2]
        inputs = (self.noise, dict(self.context))
        each_point = points.transpose(0, 1).contiguous()  # other strides would be compiled anew
        if self._compiles_whole:
            reduced = partial(compiled(Terms.reduced, terms.process.name), n_rows, terms)
            return torch.stack([reduced(x, *inputs) for x in each_point], 1)
        with step_mode(terms.compile):
            if terms.stack_points and 1 < n_points <= 2 * _MOST_FUSED_POINTS:
                stacked = self._repeated(n_points)
                flat = terms.reduced(points.flatten(0, 1), stacked.noise, stacked.context)
                return flat.unflatten(0, (n_rows, n_points))
            return torch.stack([terms.reduced(x, *inputs) for x in each_point], 1)

    def residuals(self, points: Tensor) -> Tensor:
        """(B, K, q) -> (B, K, m)."""
        return self.weights.apply(self.simulated(points) - self.observed[:, None])

    def stencil(self, x: Tensor, moved: Tensor) -> Tensor:
        terms = self.terms
        inputs = (terms, x, moved, self.noise, dict(self.context))
        if self._compiles_whole and x.shape[1] < _MOST_FUSED_POINTS:
            simulated = compiled(_fused_stencil, terms.process.name)(len(x), *inputs)
        elif terms.reuse and not terms.stack_points and not terms.compile:
            simulated = _reusing_stencil(*inputs)
        else:
            return super().stencil(x, moved)
        return self.weights.apply(simulated - self.observed[:, None])

    def residual(self, x: Tensor) -> Tensor:
        """(B, q) -> (B, m)."""
        return self.residuals(x[:, None])[:, 0]

    def loss(self, x: Tensor) -> Tensor:
        """(B, q) -> (B,)."""
        distance = self.distance(self.simulated(x[:, None])[:, 0], self.observed)
        return distance if self.penalty is None else distance + self.penalty(x)

    def distance(self, simulated: Tensor, observed: Tensor) -> Tensor:
        """Summaries (B, m) and (B, m) -> (B,)."""
        distance = self.terms.distance
        if callable(distance):
            return distance(simulated, observed)
        residual = self.weights.apply((simulated - observed)[:, None])[:, 0]
        return residual.abs().mean(-1) if distance == "absolute" else residual.square().sum(-1)

    def fuse(self, function: Callable) -> Callable:
        if self.terms.stack_points and self.observed.device.type == "cpu":
            return partial(on_numpy, function)
        if not self.terms.compile or self.terms.space.n_free >= _MOST_FUSED_POINTS:
            return function
        n_rows, m = self.observed.shape
        return partial(compiled(function, (self.terms.space.n_free, m), narrow=m <= 8), n_rows)

    @property
    def _compiles_whole(self) -> bool:
        return self.terms.compile and not self.terms.stepwise and not torch.is_grad_enabled()

    def _repeated(self, times: int) -> Self:
        if times not in self._repeats:
            rows = torch.arange(len(self.observed) * times, device=self.observed.device)
            self._repeats[times] = self.take(rows // times)
        return self._repeats[times]


def _fused_stencil(
    terms: Terms, x: Tensor, moved: Tensor, noise: Noise, context: Context
) -> Tensor:
    """(B, q + 1, m). Points are built from columns, so the compiler sees which ones they share."""
    old, new = x.unbind(1), moved.unbind(1)
    points = [old, *((*old[:j], new[j], *old[j + 1 :]) for j in range(len(old)))]
    return torch.stack([terms.reduced(torch.stack(each, 1), noise, context) for each in points], 1)


def _reusing_stencil(
    terms: Terms, x: Tensor, moved: Tensor, noise: Noise, context: Context
) -> Tensor:
    """The same in eager mode."""
    reuse = Reuse(terms.space.to_theta(x))
    with reuse:
        results = [terms.reduced_at(reuse.first, noise, context)]
    for column, values in zip(terms.space.free_columns, moved.unbind(1), strict=True):
        theta = reuse.vary(column, values)
        with reuse:
            results.append(terms.reduced_at(theta, noise, context))
    return torch.stack(results, 1)
