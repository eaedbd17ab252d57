"""The simulations of a study, at parameters on their scales."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._landscape import Context, Prepared, UnitSimulations, concatenate, share
from .._planning import Engine
from .._uniforms import Stream, row_keys, subkeys, uniforms
from ._scales import Scales

_MOST_SOBOL_DRAWS = 1000  # beyond it, the points take long to make and are no more even
_CONTEXT_AT_ONCE = 2**20  # numbers, beyond what the plan allows for summaries
ATTEMPTS = (1, 8, 64, 512)  # simulations of a copy, in turn, until one meets `given`


class Known(NamedTuple):
    """What is known of B data sets, apart from their summaries."""

    context: Context  # each (B, ...)
    covariance: Tensor | None  # (B, m, m) of the summaries, if the user gave it

    def take(self, rows: Tensor) -> Self:
        """What all rows share is still not copied."""
        return self._map(
            lambda each: (
                each[:1].expand(len(rows), *each.shape[1:]) if each.stride(0) == 0 else each[rows]
            )
        )

    def to(self, device: torch.device) -> Self:
        return self._map(lambda each: each.to(device))

    def is_common(self) -> bool:
        """Whether it is one row for all, as no context at all is."""
        return self.covariance is None and all(
            each.stride(0) == 0 for each in self.context.values()
        )

    def width(self) -> int:
        """The numbers in a row."""
        return sum(each.shape[1:].numel() for each in self.context.values())

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        covariance = None if self.covariance is None else function(self.covariance)
        return type(self)({name: function(each) for name, each in self.context.items()}, covariance)


class Simulating:
    """Means and moments rest on one small set of uniforms, which every row shares."""

    def __init__(self, engine: Engine, kinds: tuple[str, ...]) -> None:
        self.engine, self.space = engine, engine.objective.space
        simulations = engine.objective.simulations
        self.simulations = (
            simulations.units if isinstance(simulations, UnitSimulations) else simulations
        )
        self.scales = Scales(kinds, self.space.lower)
        self.lower, self.upper = map(self.scales.forward, (self.space.lower, self.space.upper))
        self._noises: dict[int, Prepared] = {}

    def theta(self, u: Tensor) -> Tensor:
        """(..., q) -> (..., p), held at the bounds."""
        return self.space.to_theta(self.scales.back(u).clamp(self.space.lower, self.space.upper))

    def even_points(self, n_points: int, n_draw: int) -> Tensor:
        """Uniforms (1, n_points, n_draw) that depend on the seed alone."""
        like = self.space.lower
        first = torch.zeros(1, dtype=torch.int64, device=like.device)
        keys = row_keys(self.engine.settings.seed, Stream.PILOT, first, n_draw)
        scheme = "sobol" if n_draw <= _MOST_SOBOL_DRAWS else "latin-hypercube"
        return uniforms(keys, n_points, n_draw, like.dtype, scheme)

    def means(self, u: Tensor, known: Known, n_sim: int) -> Tensor:
        """At K points for each data set (B, K, q): the mean summaries (B, K, m)."""
        return self._at_points(self.simulations.mean, u, known, n_sim).unflatten(0, u.shape[:2])

    def moments(self, u: Tensor, known: Known, n_sim: int) -> tuple[Tensor, Tensor]:
        """Like `means`, with the covariances (B, K, m, m)."""
        if known.covariance is not None:
            covariances = known.covariance[:, None].expand(*u.shape[:2], -1, -1)
            return self.means(u, known, n_sim), covariances
        found = self._at_points(self.simulations.moments, u, known, n_sim)
        return found.mean.unflatten(0, u.shape[:2]), found.covariance.unflatten(0, u.shape[:2])

    def unseen_variance(self, u: Tensor, known: Known, n_sim: int) -> Tensor | float:
        """(B, m) what n_sim simulations may miss, given points (B, K, q) across the population."""
        return 0.0

    def copies(self, u: Tensor, known: Known, keys: Tensor, n_sim: int) -> Tensor:
        """The summaries (B, m) of a data set for each key (B,), at u (B, q).

        They are NaN where no attempt gave a finite data set for which `given` held.
        """
        if known.covariance is not None:
            centre = self.means(u[:, None], known, n_sim)[:, 0]
            errors = torch.special.ndtri(uniforms(subkeys(keys, 1), centre.shape[1], 1, u.dtype))
            return centre + (torch.linalg.cholesky_ex(known.covariance).L @ errors)[..., 0]
        theta, rows = self.theta(u), torch.arange(len(u), device=u.device)
        summaries = u.new_full((len(u), self.engine.plan.n_summaries), math.nan)
        for attempt, count in enumerate(ATTEMPTS, 1):
            for part in rows.split(self._rows_at_once(count, known)):
                noise = self.simulations.draw(subkeys(keys[part], attempt), count)
                tried = self.simulations.each(theta[part], noise, known.take(part).context)
                first = tried.isfinite().all(-1).long().argmax(1)
                summaries[part] = tried.take_along_dim(first[:, None, None], 1)[:, 0]
            if not len(rows := rows[~summaries[rows].isfinite().all(1)]):
                break
        summaries[rows] = math.nan
        return summaries

    def _at_points(self, reduce: Callable[..., Any], u: Tensor, known: Known, n_sim: int) -> Any:
        if n_sim not in self._noises:
            R = self.even_points(n_sim, self.simulations.process.n_draw)
            self._noises[n_sim] = self.simulations.prepare(R)
        theta = self.theta(u).flatten(0, 1)
        owners = torch.arange(len(u), device=u.device).repeat_interleave(u.shape[1])
        size = self._rows_at_once(n_sim, known, summed=self.simulations.sums_moments)
        return concatenate(
            [
                reduce(points, share(self._noises[n_sim], len(points)), known.take(rows).context)
                for points, rows in zip(theta.split(size), owners.split(size), strict=True)
            ]
        )

    def _rows_at_once(self, n_sim: int, known: Known, summed: bool = False) -> int:
        """With `summed`, a kernel keeps no single simulation."""
        plan = self.engine.plan
        rows = plan.simulations_at_once
        if not summed:
            rows = min(rows, plan.rows_at_once * plan.n_sim) // n_sim
        room = plan.simulations_at_once * plan.n_summaries + _CONTEXT_AT_ONCE
        return max(1, min(rows, room // (known.width() + plan.n_summaries)))
