"""Simulations for choosing summaries: whole data sets, and the pool at many points."""

import copy
from functools import partial

import torch
from torch import Tensor

from .._hooks import GAPS, Hook, is_private
from .._landscape import (
    N_PROBES,
    Audit,
    Context,
    DataSampler,
    Points,
    Process,
    Simulations,
    eager_data,
    fastest_data,
    find_kernel,
    take_noise,
)
from .._planning import Settings
from .._uniforms import Stream, row_keys, subkeys
from ._pool import Pool
from ._summaries import PoolSummary

SIMULATIONS_A_POINT = 8  # they fill a vector's lanes, and share the work on the parameters
_NUMBERS_AT_ONCE, _EAGER_NUMBERS_AT_ONCE = 2**22, 2**20


def own_key(settings: Settings, purpose: int) -> Tensor:
    """A key (1,) that no fit uses. All rows share it, as they do the pilot's."""
    position = torch.full((1,), purpose, device=settings.device)
    return row_keys(settings.seed, Stream.SUMMARIES, position)


def each_repeated(theta: Tensor, n_sim: int) -> Tensor:
    """(B, K, p) -> (B, K, n_sim, p)."""
    return theta[:, :, None].expand(-1, -1, n_sim, -1)


class DataSets:
    """Simulates whole data sets, without gaps. A kernel is looked for at the first call."""

    def __init__(self, process: Process, settings: Settings, kernel: bool = True) -> None:
        self.process, eager = process, settings.compile is False or not kernel
        self._sample: DataSampler | None = partial(eager_data, process) if eager else None

    def __call__(self, theta: Tensor, context: Context, key: Tensor) -> Tensor:
        """theta (B, K, n_sim, p) -> (B, K, n_sim, *event). Uniforms vary along n_sim alone."""
        process, shape, n_sim = self.process, theta.shape[:3], theta.shape[2]
        context = {name: value for name, value in context.items() if not is_private(name)}
        index, flat = torch.arange(shape.numel(), device=theta.device), theta.flatten(0, 2)
        parts = []
        for at in index.split(max(N_PROBES, _NUMBERS_AT_ONCE // 4 // process.n_draw)):
            points = flat[at]
            own = {name: value[at // (n_sim * shape[1])] for name, value in context.items()}
            self._sample = self._sample or fastest_data(process, points, own)
            parts.append(self._sample(points, subkeys(key, at % n_sim), own))
        return torch.cat(parts).unflatten(0, shape)

    def usable(self, theta: Tensor, context: Context, key: Tensor) -> Tensor:
        """The same, with copies of a point's other simulations for those that a fit would lose."""
        y, n_sim = self(theta, context, key), theta.shape[2]
        flat = y.flatten(1, 2)
        gaps = context[GAPS][:, None] if GAPS in context else torch.zeros_like(flat[:, :1]).bool()
        kept = (flat.isfinite() | gaps).reshape(*flat.shape[:2], -1).all(-1)
        kept = (kept & self.process.holds(flat.masked_fill(gaps, torch.nan), context)).view(
            y.shape[:3]
        )
        if kept.all():
            return y
        places = torch.arange(n_sim, device=y.device)
        spare = (~kept).byte().argsort(stable=True)
        spare = spare.gather(-1, places % kept.sum(-1, keepdim=True).clamp(min=1))
        return y.take_along_dim(places.where(kept, spare).view(*kept.shape, *[1] * (y.ndim - 3)), 2)


class Features:
    """Simulates the pool. A kernel is looked for at the first call."""

    def __init__(self, process: Process, pool: Pool, settings: Settings) -> None:
        self.process = copy.copy(process)
        self.process.summary_hook = Hook(PoolSummary(pool), 1)
        self._eager = Simulations(self.process, settings.dtype)
        self._simulations = self._eager if settings.compile is False else None

    def __call__(self, theta: Tensor, context: Context, key: Tensor) -> Tensor:
        """theta (B, K, p) -> (B, K * SIMULATIONS_A_POINT, m). Rows share each point's uniforms."""
        if self._simulations is None:
            first = torch.zeros(N_PROBES, dtype=torch.int64, device=theta.device)
            own = {name: value[first] for name, value in context.items()}
            points = Points(theta[0, :N_PROBES], own)
            found = find_kernel(self.process, points.theta, own).simulations
            sound = (
                found and Audit(found, self.process, theta.device).wrong_point(points, 1) is None
            )
            self._simulations = found if found and sound else self._eager
        simulations, (n_rows, n_points) = self._simulations, theta.shape[:2]
        size = max(self.process.n_draw, *(value[0].numel() // 8 for value in context.values()))
        room = _EAGER_NUMBERS_AT_ONCE if simulations.numbers_kept is None else _NUMBERS_AT_ONCE
        at_once = max(1, room // (SIMULATIONS_A_POINT * size))  # points
        columns = []
        for points in torch.arange(n_points, device=theta.device).split(at_once):
            noise, parts = simulations.draw(subkeys(key, points), SIMULATIONS_A_POINT), []
            for at in torch.arange(n_rows * len(points), device=theta.device).split(at_once):
                rows, places = at // len(points), at % len(points)
                own = {name: value[rows] for name, value in context.items()}
                at_points = theta[rows, points[places]]
                parts.append(simulations.each(at_points, take_noise(noise, places), own))
            columns.append(torch.cat(parts).view(n_rows, len(points) * SIMULATIONS_A_POINT, -1))
        return torch.cat(columns, 1)
