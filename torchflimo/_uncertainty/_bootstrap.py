"""Standard errors for a distance that is not a sum of squares, by a linearised bootstrap."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from .._landscape import Landscape, centre
from .._planning import Engine
from .._solvers import Problem, find_method

_N_BOOTSTRAP = 128  # they give a standard deviation to 6%, and this ratio of two better
_ORIGIN = 10.0  # variables count standard errors from here, so a simplex starts at a useful size
_TOLERANCE = 1e-3  # of each refit: far below the noise of the bootstrap


def stderr_ratio(
    engine: Engine, landscape: Landscape, x: Tensor, slopes: Tensor, influence: Tensor
) -> Tensor:
    """How much more (B, q) estimates vary under this distance than under least squares.

    Both fit the same simulated data sets. `slopes` and `influence` (B, q, m) are the Jacobian of
    the summaries and the influence of least squares at x (B, q).
    """
    stopping = replace(engine.plan.stopping, ftol=_TOLERANCE, xtol=_TOLERANCE, max_iter=None)

    def ratio(summaries: Tensor, rows: slice) -> Tensor:
        mean, deviations, _ = centre(summaries)
        deviations *= math.sqrt(summaries.shape[1] - 1)
        squares = deviations @ influence[rows].mT  # (rows, n, q)
        unit = squares.std(1, keepdim=True).clamp(min=torch.finfo(x.dtype).tiny)
        owner = torch.arange(len(mean), device=x.device).repeat_interleave(summaries.shape[1])
        observed = (mean[:, None] + deviations).flatten(0, 1)
        problem = _Linearised(landscape, mean, slopes[rows] * unit.mT, owner, observed)
        start = _ORIGIN + (squares / unit).flatten(0, 1)
        solved = find_method("nelder-mead").solve(problem, start, stopping, False).x
        return solved.unflatten(0, squares.shape[:2]).std(1)

    return engine.pilot.simulate(ratio, landscape.context, x, _N_BOOTSTRAP)


@dataclass(eq=False)
class _Linearised(Problem):
    landscape: Landscape
    mean: Tensor  # (D, m)
    slopes: Tensor  # (D, q, m), for a move of one standard error
    owner: Tensor  # (B,) which of the D
    observed: Tensor  # (B, m)

    def __post_init__(self) -> None:
        self.upper = self.mean.new_full(self.slopes.shape[1:2], math.inf)
        self.lower = -self.upper
        self.magnitude = self.resolution = torch.ones_like(self.observed[:, 0])
        self._mean, self._slopes = self.mean[self.owner], self.slopes[self.owner]

    def take(self, rows: Tensor) -> Self:
        return replace(self, owner=self.owner[rows], observed=self.observed[rows])

    def residual(self, x: Tensor) -> Tensor:
        return self._mean + ((x - _ORIGIN)[:, None] @ self._slopes)[:, 0] - self.observed

    def loss(self, x: Tensor) -> Tensor:
        simulated, distance = self.observed + self.residual(x), self.landscape.objective.distance
        return distance.between(simulated, self.observed, distance.weights(self.observed))
