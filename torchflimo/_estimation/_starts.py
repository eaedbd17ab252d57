"""Starting points: random ones, and the best of a few."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._landscape import Landscape, share
from .._linear_algebra import FEW_PARAMETERS
from .._planning import Engine
from .._uniforms import Branch, branch_keys, uniforms

# Ranking them costs about one evaluation of the landscape, and needs little precision.
_N_CANDIDATES = 16
_N_SIM_FOR_CANDIDATES = 4


class Candidates(NamedTuple):
    """Points spread over the bounds, and their summaries from a few simulations."""

    x: Tensor  # (B, K, q)
    summaries: Tensor  # (B, K, m)


def random_points(engine: Engine, keys: Tensor) -> Tensor:
    """A random point (B, q) inside the bounds and the constraint for each key (B,)."""
    space = engine.objective.space
    return _place(engine, uniforms(keys, 1, len(space.names), space.lower.dtype)[:, 0])


def glimpse(engine: Engine, landscape: Landscape) -> Landscape:
    """The same rows on just enough simulations to rank distant points."""
    noise = share(engine.pilot.noise(_N_SIM_FOR_CANDIDATES), len(landscape.observed))
    return replace(landscape, noise=noise)


def best_start(
    engine: Engine, landscape: Landscape, known: Tensor | None, keys: Tensor
) -> tuple[Tensor, Candidates | None]:
    """Fill in the start (B, q) with the best of a few points, which are returned too.

    Summaries have unknown scales, so the points are ranked on each, and the ranks are added.
    """
    space = landscape.objective.space
    points = space.centre().expand(len(keys), 1, -1)
    if 0 < space.n_free <= FEW_PARAMETERS:  # among more, no random point beats the centre
        shape = (_N_CANDIDATES - 1, len(space.names))
        u = uniforms(branch_keys(keys, Branch.CANDIDATES), *shape, points.dtype, "latin-hypercube")
        drawn = _place(engine, u.flatten(0, 1)).unflatten(0, u.shape[:2])
        points = torch.cat([points, drawn], 1)  # (B, K, q)
    if known is not None:
        points = known[:, None].where(~known[:, None].isnan(), points)
    points = space.pull_inside(points)
    if points.shape[1] == 1:
        return points[:, 0], None
    summaries = glimpse(engine, landscape).simulated(points)
    mismatch = (summaries - landscape.observed[:, None]).abs()
    ranks = mismatch.argsort(dim=1, stable=True).argsort(dim=1).sum(-1)  # (B, K)
    ranks = ranks.masked_fill(~mismatch.isfinite().all(-1), torch.iinfo(ranks.dtype).max)
    best = points.take_along_dim(ranks.argmin(1)[:, None, None], 1)[:, 0]
    return best, Candidates(points, summaries)


def _place(engine: Engine, u: Tensor) -> Tensor:
    """Uniforms (B, p) -> points (B, q)."""
    space, draw_start = engine.objective.space, engine.model.draw_start
    points = space.quantile(space.to_free(u))
    if draw_start is not None:
        own = space.to_free(draw_start(u))
        points = own.where((own >= space.lower) & (own <= space.upper), points)
    return space.pull_inside(points)
