"""Starting points: random ones, the best of a few, and ones at the scale of the data."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._landscape import Landscape, share
from .._planning import Engine
from .._uniforms import Branch, branch_keys, uniforms

# Screening costs about one evaluation of the landscape, and needs only to rank the points.
_N_CANDIDATES = 16
_N_SIM_FOR_CANDIDATES = 4
_MOST_SCREENED_PARAMETERS = 32  # among more, a random point is no better than the centre
_DECADES = (-36, -30, -24, -20, -16, -12, -8, -4, 4, 8, 12, 16, 20, 24, 30, 36)
_WRONG_SCALE = 1e4  # a factor between a simulated summary and the observed one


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


def screen(
    engine: Engine, landscape: Landscape, known: Tensor | None, keys: Tensor
) -> tuple[Tensor, Candidates | None]:
    """Fill in the start (B, q) with the best of a few points, which are returned too.

    Summaries have unknown scales, so the points are ranked on each, and the ranks are added.
    """
    space = landscape.objective.space
    points = space.centre().expand(len(keys), 1, -1)
    if 0 < space.n_free <= _MOST_SCREENED_PARAMETERS:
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
    return _best(points, ranks), Candidates(points, summaries)


def rescaled(engine: Engine, landscape: Landscape, x: Tensor) -> Tensor:
    """x (B, q), moved by powers of ten until the summaries have about the observed size.

    Data in joules or parsecs lie where no random point comes. The parameters move together, and
    then one by one. A row whose summaries were of the right size already is NaN.
    """
    space, few = landscape.objective.space, glimpse(engine, landscape)

    def decades_off(points: Tensor) -> Tensor:
        """(B, K, q) -> (B, K, m)."""
        off = (few.simulated(points) / few.observed[:, None]).abs().log10().abs()
        return off.nan_to_num(math.inf, math.inf).where(few.observed[:, None] != 0, 0.0)

    q = x.shape[1]
    wrong = decades_off(x[:, None]).amax((1, 2)) > math.log10(_WRONG_SCALE)
    if q > _MOST_SCREENED_PARAMETERS or not wrong.any():
        return torch.full_like(x, math.nan)
    # A start of 0 has no scale to change.
    x = x.where(x != 0, torch.ones_like(x).clamp(space.lower, space.upper))
    factors = 10 ** x.new_tensor([0, *_DECADES])[:, None]
    own = torch.eye(q, dtype=torch.bool, device=x.device)
    for moving in (own.any(0), *own):
        points = x[:, None] * factors.where(moving, 1.0)
        points = points.where((points >= space.lower) & (points <= space.upper), x[:, None])
        x = _best(points, decades_off(points).sum(-1))
    return space.pull_inside(x).where(wrong[:, None], math.nan)


def _place(engine: Engine, u: Tensor) -> Tensor:
    """Uniforms (B, p) -> points (B, q)."""
    space, draw_start = engine.objective.space, engine.model.draw_start
    points = space.quantile(space.to_free(u))
    if draw_start is not None:
        own = space.to_free(draw_start(u))
        points = own.where((own >= space.lower) & (own <= space.upper), points)
    return space.pull_inside(points)


def _best(points: Tensor, cost: Tensor) -> Tensor:
    """The point (B, q) among (B, K, q) whose cost (B, K) is least."""
    return points.take_along_dim(cost.argmin(1)[:, None, None], 1)[:, 0]
