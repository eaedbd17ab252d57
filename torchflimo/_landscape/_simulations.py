"""Running a process on many rows: the plain path, through the user's own PyTorch code.

A simulation whose summaries are not all finite has failed, and is left out of every average.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels import LEAST_FINITE_SHARE
from .._uniforms import uniforms
from ._model import Context, Process
from ._noise import Prepared, map_noise, take_noise, time_major

_MOST_STACKED_POINTS = 18  # the two ends of a secant in each of nine parameters


class Moments(NamedTuple):
    """Of the summaries, over each row's finite simulations."""

    mean: Tensor  # (B, m)
    covariance: Tensor  # (B, m, m)
    count: Tensor  # type: ignore[assignment]  # (B,) as floats


class Simulations:
    """Each method takes theta (B, p), noise for those rows, and context (B, ...) each."""

    backend = "eager"
    obstacle: str | None = None  # a sentence on why some or all of the process is in no kernel
    has_jacobian = False
    has_gradient = False  # `pull_back` and `curvature` work; else PyTorch differentiates `mean`
    sums_moments = False  # without holding the summaries, so that any number of rows may go at once
    numbers_kept: int | None = None  # for each simulation, if that is all the memory that it takes

    def __init__(
        self, process: Process, dtype: torch.dtype, stepwise: bool = False, stack: bool = False
    ) -> None:
        """`stepwise` stores noise by time, for `run_steps`. `stack` joins a row's points."""
        self.process, self.dtype, self._stepwise, self._stack = process, dtype, stepwise, stack

    def prepare(self, R: Tensor) -> Prepared:
        """From uniforms (B, n_sim, n_draw)."""
        noise = self.process.prepare(R)
        return map_noise(time_major, noise) if self._stepwise else noise

    def draw(self, keys: Tensor, n_sim: int, scheme: str = "independent") -> Prepared:
        """The noise of the rows with these keys (B,)."""
        return self.prepare(uniforms(keys, n_sim, self.process.n_draw, self.dtype, scheme))

    def each(self, theta: Tensor, noise: Prepared, context: Context) -> Tensor:
        """The summaries (B, n_sim, m)."""
        return self.process.summaries(theta, noise, context)

    def mean(self, theta: Tensor, noise: Prepared, context: Context) -> Tensor:
        """(B, m)."""
        summaries = self.each(theta, noise, context)
        finite = summaries.sum(-1, keepdim=True).isfinite()  # (B, n_sim, 1)
        return summaries.where(finite, 0.0).sum(1) / _enough(finite.sum(1), summaries)

    def median(self, theta: Tensor, noise: Prepared, context: Context) -> Tensor:
        """(B, m)."""
        summaries = self.each(theta, noise, context)
        finite = ~summaries.isnan().any(-1, keepdim=True)  # an infinite one still has a rank
        count = finite.sum(1, keepdim=True)
        middle = torch.cat([(count - 1).clamp(min=0) // 2, count // 2], 1)  # (B, 2, 1)
        ordered = summaries.where(finite, math.nan).sort(1).values
        return ordered.take_along_dim(middle, 1).mean(1) + 0 * _enough(count[:, 0], summaries)

    def moments(self, theta: Tensor, noise: Prepared, context: Context) -> Moments:
        summaries = self.each(theta, noise, context)
        mean, deviations, lost = centre(summaries)
        return Moments(mean, deviations.mT @ deviations, ((1 - lost) * summaries.shape[1]).round())

    def mean_and_count(self, theta: Tensor, noise: Prepared, context: Context) -> Tensor:
        """(B, m + 1): the mean, however few simulations are finite, and then their number."""
        mean, _, count = self.moments(theta, noise, context)
        return torch.cat([mean, count[:, None]], 1)

    def at_points(self, reduce: str, points: Tensor, noise: Prepared, context: Context) -> Tensor:
        """The mean or median (B, K, m) at several values of theta for each row (B, K, p)."""
        (n_rows, n_points), average = points.shape[:2], getattr(self, reduce)
        if n_points == 1:
            return average(points[:, 0], noise, context)[:, None]
        if not self._stacks(n_points):
            return torch.stack(
                [average(each, noise, context) for each in points.transpose(0, 1).contiguous()], 1
            )
        rows = torch.arange(n_rows, device=points.device).repeat_interleave(n_points)
        repeated = {name: value.index_select(0, rows) for name, value in context.items()}
        flat = average(points.flatten(0, 1), take_noise(noise, rows), repeated)
        return flat.unflatten(0, (n_rows, n_points))

    def jacobian(
        self, theta: Tensor, noise: Prepared, context: Context, columns: tuple[int, ...]
    ) -> Tensor:
        """(B, 1 + q, m): the mean, then its derivative in each of these columns of theta."""
        raise NotImplementedError

    def pull_back(
        self,
        theta: Tensor,
        noise: Prepared,
        context: Context,
        columns: tuple[int, ...],
        cotangent: Tensor,
    ) -> Tensor:
        """(B, q): the gradient in these columns of the mean dotted with the cotangent (B, m)."""
        raise NotImplementedError

    def curvature(
        self,
        theta: Tensor,
        noise: Prepared,
        context: Context,
        columns: tuple[int, ...],
        cotangent: Tensor,
    ) -> Tensor:
        """(B, q, q): the Hessian of the same product."""
        raise NotImplementedError

    def _stacks(self, n_points: int) -> bool:
        return self._stack and n_points <= _MOST_STACKED_POINTS


def centre(summaries: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From summaries (B, n, m): the mean (B, m), deviations (B, n, m) whose cross product is the
    covariance, and the share (B,) of simulations left out for not being finite.
    """
    finite = summaries.sum(-1, keepdim=True).isfinite()  # (B, n, 1)
    count = finite.sum(1).to(summaries.dtype)  # (B, 1)
    summaries = summaries.where(finite, 0.0)
    mean = summaries.sum(1) / count
    deviations = summaries.sub_(mean[:, None]).mul_(finite / (count[:, None] - 1).sqrt())
    return mean, deviations, 1 - count[:, 0] / summaries.shape[1]


def _enough(count: Tensor, summaries: Tensor) -> Tensor:
    """The count as floats, or NaN where it is too few of the summaries (B, n_sim, m)."""
    count = count.to(summaries.dtype)
    return count.where(count >= LEAST_FINITE_SHARE * summaries.shape[1], math.nan)
