"""Telling the modes of a landscape apart.

Two points lie in different valleys if the loss half way between them is higher than at both: the
hill-valley test of Ursem (1999). No convex loss ever passes it, so a landscape with one mode pays
only for the test.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._landscape import Landscape
from .._planning import Engine
from ._minimisation import solve
from ._rows import where
from ._starts import Candidates, glimpse
from ._weighting import loosely, sketch

_N_TESTED = 5  # of the candidates, lowest first; behind the others lie plateaus more than modes
_HILL_FLOOR = 2.0  # squared standard deviations by which a hill must rise, besides its share
_SCOUT_ITERATIONS = 12
_PROMISING = 30.0  # a scout's excess loss, which other weights and noise may yet explain


def losses(landscape: Landscape, points: Tensor, summaries: Tensor | None = None) -> Tensor:
    """The loss (B, K) at points (B, K, q), infinite where it is NaN. Summaries are (B, K, m)."""
    summaries = landscape.simulated(points) if summaries is None else summaries
    distance, observed = landscape.objective.distance, landscape.observed
    if distance.squared:
        loss = landscape.weights.apply(summaries - observed[:, None]).square().sum(-1)
    else:
        each = [distance.between(one, observed, landscape.weights) for one in summaries.unbind(1)]
        loss = torch.stack(each, 1)
    if landscape.penalty is not None:
        loss = loss + landscape.penalty(points.flatten(0, 1)).view_as(loss)
    return loss.nan_to_num(math.inf, math.inf)


def separated(engine: Engine, landscape: Landscape, x: Tensor, other: Tensor) -> Tensor:
    """Whether (B,) a hill lies between the points x and `other` (B, q)."""
    loss = losses(landscape, torch.stack([x, other, landscape.objective.space.midway(x, other)], 1))
    return _is_hill(engine, loss[:, 2], loss[:, :2].amax(1))


def scout(
    engine: Engine, landscape: Landscape, x: Tensor, loss: Tensor, candidates: Candidates
) -> tuple[Tensor, Tensor]:
    """The rows (B',) with a promising valley other than that of x (B, q), and a start (B', q).

    The loss (B,) is that at x, under the landscape's weights.
    """
    heights, order = losses(landscape, *candidates).sort(dim=1, stable=True)
    heights = heights[:, :_N_TESTED]
    points = candidates.x.take_along_dim(order[:, :_N_TESTED, None], 1)
    halfway = torch.cat([x[:, None], landscape.objective.space.midway(points, x[:, None])], 1)
    between = losses(glimpse(engine, landscape), halfway)
    beyond = _is_hill(engine, between[:, 1:], heights.maximum(between[:, :1]))  # (B, K)
    rows = where(beyond.any(1))
    if not len(rows):
        return rows, x[rows]
    part = sketch(engine, landscape.take(rows))
    start = points[rows, beyond[rows].long().argmax(1)]
    ends, promising = short_descent(engine, part, start, loss[rows])
    promising &= separated(engine, part, x[rows], ends)
    return rows[promising], ends[promising]


def short_descent(
    engine: Engine, landscape: Landscape, start: Tensor, loss: Tensor
) -> tuple[Tensor, Tensor]:
    """Where (B, q) a few iterations lead, and whether (B,) that may rival this loss (B,)."""
    stopping = loosely(engine)
    most = min(_SCOUT_ITERATIONS, stopping.max_iter or _SCOUT_ITERATIONS)
    found = solve(engine, landscape, start, replace(stopping, max_iter=most))
    promising = found.loss.isfinite()
    if engine.settings.distance.simulates_weights:
        promising &= found.loss <= 2 * loss.abs() + _PROMISING
    return found.x.where(promising[:, None], start), promising


def _is_hill(engine: Engine, middle: Tensor, ends: Tensor) -> Tensor:
    """Whether the loss in the middle stands out above the higher of those at the ends."""
    floor = _HILL_FLOOR * engine.settings.distance.simulates_weights
    return middle > ends + engine.plan.strategy.hill_share * ends.abs() + floor
