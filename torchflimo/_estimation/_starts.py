"""Starting points: the first, and further ones for just the rows that need them."""

import math
from dataclasses import replace

import torch
from scipy.special import chdtri
from torch import Tensor

from .._landscape import Landscape, share
from .._planning import Engine
from .._solvers import Status, succeeded
from .._uniforms import Branch, branch_keys, subkeys, uniforms
from ._minimisation import ROOT_LOSS, Minimum, descend

# Screening costs about one evaluation of the landscape, and needs only to rank the points.
_N_CANDIDATES = 16
_N_SIM_FOR_CANDIDATES = 4
_MOST_SCREENED_PARAMETERS = 32  # among more, a random point is no better than the centre
_SPARE_ROWS = 256  # so few rows cost about what one does, so further starts run side by side
_SURPRISE = 1e-4  # a loss that a right model reaches this rarely calls for another start
_MEDIAN_VARIANCE = math.pi / 2  # of a median over that of a mean: the noisier way to reduce
_TIE = 1e-6  # share of the loss within which two starts have found the same minimum
_CLEARLY_LOWER = 2  # a factor between two losses that other weights do not explain


def search(
    engine: Engine,
    landscape: Landscape,
    start: Tensor | None,
    keys: Tensor,
    random_init: bool = False,
    reweigh: bool = True,
) -> Minimum:
    """The best minimum of each row, from `start` (B, q; NaN where unknown) and further points.

    The keys (B,) seed the random ones. Whether they run side by side or one after another, the
    first good one is kept, so the result does not depend on the batch.
    """
    settings = engine.settings
    reweigh &= settings.distance.simulates_weights
    if random_init:
        start = random_points(engine, subkeys(keys, 0))
    elif start is None or start.isnan().any():
        start = _screen(engine, landscape, start, keys)
    result = descend(engine, landscape, start, reweigh)

    tried, n_starts = 1, engine.plan.n_starts
    while tried < n_starts and landscape.objective.space.n_free:
        rows = (~_satisfied(engine, result) & (result.status != Status.TIME_LIMIT)).nonzero()[:, 0]
        if not len(rows):
            break
        width = min(
            n_starts - tried, max(1, min(_SPARE_ROWS, engine.plan.rows_at_once) // len(rows))
        )
        repeated = rows.repeat(width)
        attempts = tried + torch.arange(len(repeated), device=rows.device) // len(rows)
        points = random_points(engine, subkeys(keys[repeated], attempts))
        others = descend(engine, landscape.take(repeated), points, reweigh)
        for other in zip(*(field.split(len(rows)) for field in others), strict=True):
            _keep_better(engine, result, rows, Minimum(*other))
        tried += width
    if settings.loss_threshold is not None:
        outlier = succeeded(result.status) & (result.loss > settings.loss_threshold)
        result.status.masked_fill_(outlier, Status.OUTLIER)
    return result


def random_points(engine: Engine, keys: Tensor) -> Tensor:
    """A random point (B, q) inside the bounds for each key (B,)."""
    space, draw_start = engine.objective.space, engine.model.draw_start
    u = uniforms(keys, 1, len(space.names), space.lower.dtype)[:, 0]
    points = space.quantile(space.to_free(u))
    if draw_start is None:
        return points
    own = space.to_free(draw_start(u))
    return own.where((own >= space.lower) & (own <= space.upper), points)


def _screen(engine: Engine, landscape: Landscape, known: Tensor | None, keys: Tensor) -> Tensor:
    """Fill in the start (B, q) with the best of a few points.

    Summaries have unknown scales, so the points are ranked on each, and the ranks are added.
    """
    space = landscape.objective.space
    centre = space.centre().expand(len(keys), 1, -1)
    points = centre
    if 0 < space.n_free <= _MOST_SCREENED_PARAMETERS:
        numbers = torch.arange(_N_CANDIDATES - 1, device=keys.device)
        candidates = branch_keys(keys[:, None], Branch.CANDIDATES, numbers)
        drawn = random_points(engine, candidates.flatten())
        points = torch.cat([centre, drawn.unflatten(0, (len(keys), -1))], 1)  # (B, K, q)
    if known is not None:
        points = known[:, None].where(~known[:, None].isnan(), points)
    if points.shape[1] == 1:
        return points[:, 0]
    few = replace(landscape, noise=share(engine.pilot.noise(_N_SIM_FOR_CANDIDATES), len(keys)))
    mismatch = (few.simulated(points) - few.observed[:, None]).abs()
    ranks = mismatch.argsort(dim=1, stable=True).argsort(dim=1).sum(-1)  # (B, K)
    ranks = ranks.masked_fill(~mismatch.isfinite().all(-1), torch.iinfo(ranks.dtype).max)
    return points.take_along_dim(ranks.argmin(1)[:, None, None], 1)[:, 0]


def _satisfied(engine: Engine, result: Minimum) -> Tensor:
    """Rows (B,) whose loss gives no reason to try another start."""
    settings, plan = engine.settings, engine.plan
    spare = plan.n_summaries - settings.n_free
    expects_root = spare <= 0 and not plan.rough and settings.penalty is None
    if settings.loss_threshold is not None:
        limit = settings.loss_threshold
    elif settings.distance.simulates_weights:
        noise = 1 + _MEDIAN_VARIANCE / engine.plan.n_sim
        limit = ROOT_LOSS if expects_root else noise * float(chdtri(max(spare, 1), _SURPRISE))
    elif expects_root or settings.n_starts is not None:
        limit = -math.inf  # only an exact match shows that no other start can do better
    else:
        limit = math.inf
    return result.exact | (succeeded(result.status) & (result.loss <= limit))


def _keep_better(engine: Engine, result: Minimum, rows: Tensor, other: Minimum) -> None:
    """Put `other` into these rows (B',) of the result, where they still need it and it wins."""
    held = Minimum(*(field[rows] for field in result))
    needed = ~_satisfied(engine, held)
    lower = other.score < held.score.nan_to_num(nan=math.inf) - _TIE * held.loss.abs().nan_to_num()
    # A converged local minimum must not hide that an unfinished descent went clearly lower.
    unfinished_wins = ~(other.loss <= _CLEARLY_LOWER * held.loss) & ~lower & held.loss.isfinite()
    wins = torch.where(
        succeeded(held.status),
        lower & succeeded(other.status),
        lower | (succeeded(other.status) & ~unfinished_wins),
    )
    wins = needed & (wins | _satisfied(engine, other))
    for field, old, new in zip(result, held, other, strict=True):
        field[rows] = new.where(wins.view(-1, *[1] * (new.ndim - 1)), old)
    result.n_iter[rows] = held.n_iter + other.n_iter * needed
