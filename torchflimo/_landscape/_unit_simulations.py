"""Whole samples of independent units, from a fixed number of single ones.

If the summaries are the means of a unit's features, their mean is a unit's, their covariance is a
unit's over n, and they are nearly normal. So the later stages can be shown data sets of any size
at the cost of the same simulated units.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._hooks import OwnSummary
from .._uniforms import Stream, probe_uniforms, row_keys, subkeys
from ._noise import Prepared, UnitNoise, share, take_noise
from ._pilot import concatenate
from ._process import Context
from ._samples import OVERLAP, OWN_COVARIANCE
from ._simulations import Moments, Simulations, centre

# The share of the data's own covariance in the weights. It keeps them finite far from the answer;
# much more of it would bias the parameters of the tails.
_OWN_SHARE = 0.05
# Our own features are of the order of 1. Some combination of them may be 0 in every unit seen so
# far, and gets the variance of a count with this mean, so that one more unit is no surprise.
_RARE_UNITS = 0.25
# A request for fewer data sets than this wants a rough answer, and gets a quarter of the units.
_FEW_DATASETS, _LEAST_UNITS = 32, 256
_N_REPLICATES = 8
_NUMBERS_AT_ONCE = 2**20
_RIDGE_POWER = 0.5  # of the machine epsilon: features may be collinear


class UnitSimulations(Simulations):
    """Each method speaks of data sets as large as the context says. `units` simulates single ones.

    A landscape has `n_units` of its own. Every other request is served by units that all rows
    share, and a data set is drawn from the normal distribution with their moments.
    """

    sums_moments = True

    def __init__(self, units: Simulations, n_units: int, scheme: str, seed: int) -> None:
        super().__init__(units.process, units.dtype)
        self.units, self.n_units, self.scheme, self.seed = units, n_units, scheme, seed
        self.backend, self.obstacle = units.backend, units.obstacle
        self.has_jacobian, self.numbers_kept = units.has_jacobian, units.numbers_kept
        self._shared: dict[tuple[int, int], Prepared] = {}

    def own_noise(self, keys: Tensor) -> UnitNoise:
        """For the landscapes with these keys (B,)."""
        return UnitNoise(self.units.draw(keys, self.n_units, self.scheme), self.n_units)

    def prepare(self, R: Tensor) -> Prepared:
        return UnitNoise(None, R.shape[1])

    def draw(self, keys: Tensor, n_sim: int, scheme: str = "independent") -> Prepared:
        return UnitNoise(None, n_sim)

    def mean(self, theta: Tensor, noise: UnitNoise, context: Context) -> Tensor:
        mean = self._run(self.units.mean, theta, self._units(noise, theta), context)
        return mean * _known(context)

    def at_points(self, reduce: str, points: Tensor, noise: UnitNoise, context: Context) -> Tensor:
        if self.numbers_kept is None:
            return super().at_points(reduce, points, noise, context)
        means = self.units.at_points(reduce, points, self._units(noise, points), context)
        return means * _known(context)[:, None]

    def jacobian(
        self, theta: Tensor, noise: UnitNoise, context: Context, columns: tuple[int, ...]
    ) -> Tensor:
        both = self.units.jacobian(theta, self._units(noise, theta), context, columns)
        return both * _known(context)[:, None]

    def moments(self, theta: Tensor, noise: UnitNoise, context: Context) -> Moments:
        units = self._units(noise._replace(n_sim=self.n_units), theta)
        mean, covariance, count = self._run(self.units.moments, theta, units, context, whole=True)
        kept = count / self.n_units
        covariance = (covariance * context[OVERLAP]).lerp(context[OWN_COVARIANCE], _OWN_SHARE)
        if isinstance(getattr(self.process.summary_hook, "function", None), OwnSummary):
            step = context[OVERLAP].diagonal(0, 1, 2).clamp(min=1 / self.n_units)
            variance = covariance.diagonal(0, 1, 2)
            varies = variance > torch.finfo(step.dtype).eps * step
            variance.add_(_RARE_UNITS * step.square() * varies)
        return Moments(mean * _known(context), covariance, kept * noise.n_sim)

    def each(self, theta: Tensor, noise: UnitNoise, context: Context) -> Tensor:
        mean, covariance, _ = self.moments(theta, noise, context)
        u = probe_uniforms((1, noise.n_sim, mean.shape[1]), mean, Stream.PILOT)
        scores = torch.special.ndtri(u)
        return mean[:, None] + (scores - scores.mean(1, keepdim=True)) @ _root(covariance).mT

    def errors_of_mean(self, theta: Tensor, context: Context) -> Tensor:
        """Deviations (B, K, m) whose cross product is the covariance of a landscape's mean."""
        known = _known(context)[:, None]
        if self.scheme == "independent":
            units = self._shared_units(theta, self.n_units)
            _, covariance, count = self._run(self.units.moments, theta, units, context, whole=True)
            return _root(covariance / count[:, None, None]).mT * known
        means = [
            self._run(self.units.mean, theta, self._shared_units(theta, self.n_units, k), context)
            for k in range(_N_REPLICATES)
        ]
        return centre(torch.stack(means, 1))[1] * known

    def _units(self, noise: UnitNoise, like: Tensor) -> Prepared:
        """The noise of single units, for as many rows as `like` has."""
        if noise.units is not None:
            return noise.units
        fewer = min(self.n_units, max(self.n_units // 4, _LEAST_UNITS))
        return self._shared_units(like, fewer if noise.n_sim < _FEW_DATASETS else self.n_units)

    def _shared_units(self, like: Tensor, count: int, replicate: int = 0) -> Prepared:
        if (count, replicate) not in self._shared:
            first = torch.zeros(1, dtype=torch.int64, device=like.device)
            key = subkeys(row_keys(self.seed, Stream.REPLICATES, first), replicate)
            self._shared[count, replicate] = self.units.draw(key, count, self.scheme)
        return share(self._shared[count, replicate], len(like))

    def _run(
        self,
        method: Callable,
        theta: Tensor,
        noise: Prepared,
        context: Context,
        whole: bool = False,
    ) -> Any:
        """A few rows at a time, unless a kernel sums as it goes; `whole` moments or means."""
        summed = self.units.sums_moments if whole else self.numbers_kept is not None
        width = max(self.process.n_draw, context[OWN_COVARIANCE].shape[1])
        size = max(1, _NUMBERS_AT_ONCE // (self.n_units * width))
        if summed or len(theta) <= size:
            return method(theta, noise, context)
        parts = []
        for rows in torch.arange(len(theta), device=theta.device).split(size):
            own = {name: value[rows] for name, value in context.items()}
            parts.append(method(theta[rows], take_noise(noise, rows), own))
        return concatenate(parts)


def _known(context: Context) -> Tensor:
    """(B, m or 1): whether any of the observed units has each feature."""
    return context[OVERLAP].diagonal(0, 1, 2) > 0


def _root(covariance: Tensor) -> Tensor:
    """L (B, m, m) with L L' the covariance, which may be singular. NaN if it is not finite."""
    std = covariance.diagonal(0, 1, 2).clamp(min=0.0).sqrt()
    scale = (1 / std).where(std > 0, 0.0)
    correlation = covariance * scale[:, None] * scale[..., None]
    correlation.diagonal(0, 1, 2).fill_(1 + torch.finfo(std.dtype).eps ** _RIDGE_POWER)
    factor, failed = torch.linalg.cholesky_ex(correlation)
    return std[..., None] * factor.masked_fill((failed != 0)[:, None, None], math.nan)
