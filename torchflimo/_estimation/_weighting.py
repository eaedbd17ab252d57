"""From one starting point a row to a minimum, with the weights settled on the way.

The optimal weights are the inverse covariance of the summaries at the answer, which is not known
beforehand. So a first descent uses approximate standard deviations; then the covariance is
simulated at the estimate and the descent goes on, until new weights no longer move it. This is
the iterated estimator of Hansen, Heaton and Yaron (1996).

Early descents only say where to simulate the weights, so they use few simulations.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._landscape import Landscape, Scatter, Weights, inverse_covariance, share
from .._planning import Engine
from .._solvers import Status, Stopping
from ._conditioned import conditioned
from ._minimisation import N_SIM_FOR_SCALES, Minimum, continue_rows, solve
from ._rows import put, where

N_SIM_FOR_SKETCH = 16  # they place an estimate to a quarter of a standard error
_SKETCH_FTOL = 1e-3
_LEAST_VISIBLE = 1e-3  # standard deviations, for an observed summary to be told from 0
_MANY_SUMMARIES = 32  # among more, some lie that near by chance, so the limit falls
_MOST_UPDATES = 4  # of the weights, which could otherwise alternate without end
_SETTLED_MOVE = 2  # new weights may move the estimate by q + this, in squared standard errors
# A small pilot brings the estimate near, so that one whole pilot can serve both the last weights
# and the standard errors. It pays if the whole one is several times as large.
_SMALL_PILOT_A_SUMMARY, _LEAST_SMALL_PILOT, _LEAST_SAVING = 10, 128, 4
_MOST_SMALL_UPDATES, _NEAR_MOVE = 3, 5  # the second in units of a settled move
_RUNAWAY, _RUNAWAY_SHARE = 10.0, 0.2  # in -2 log likelihood; and of the loss, for a pilot's noise


class Descent(NamedTuple):
    """A minimum and the simulated weights behind it."""

    minimum: Minimum
    scatter: Scatter | None  # None if the weights are fixed
    moved: Tensor  # (B,) squared standard errors from where a whole pilot ran; else infinite
    settled: Tensor  # (B,) the last weights hardly moved it
    least_score: Tensor  # (B,) among the points on the way, each under its own weights


def descend(engine: Engine, landscape: Landscape, x: Tensor, reweigh: bool) -> Descent:
    """Minimise from x (B, q); with `reweigh`, under simulated weights."""
    plan, q = engine.plan, x.shape[1]
    moved = x.new_full(x.shape[:1], math.inf)
    settled = torch.ones_like(moved, dtype=torch.bool)
    least_score = moved.clone()
    if not reweigh:
        minimum = solve(engine, landscape, x, plan.stopping)
        return Descent(minimum, None, moved, settled, least_score)

    scatter = engine.pilot.scatter(landscape, x, full=False, n_sim=N_SIM_FOR_SCALES)
    # No weights can move an exact match, so where one is expected the first descent is the last.
    expects_root = plan.strategy.expects_root(plan.n_summaries, q)
    landscape = conditioned(engine, landscape, plan.n_sim)
    first = landscape if expects_root else sketch(engine, landscape)
    if first is not landscape:
        first = conditioned(engine, first, N_SIM_FOR_SKETCH)
    minimum = solve(engine, first.whitened(weights_from(engine, scatter)), x, loosely(engine))
    # Against the scales of a start that is far too large, any small summaries seem to match.
    size = landscape.observed.abs()
    least = _LEAST_VISIBLE / max(1, plan.n_summaries / _MANY_SUMMARIES) ** 2
    visible = ((size == 0) | (size > least * scatter.std)).all(1)
    minimum.exact.logical_and_(visible & (first is landscape))
    if plan.full_covariance:
        scatter = scatter._replace(correlation=torch.ones_like(scatter.std).diag_embed())
    result = Descent(minimum, scatter, moved, settled, least_score)

    small = max(_SMALL_PILOT_A_SUMMARY * plan.n_summaries, _LEAST_SMALL_PILOT)
    if plan.n_summaries > q and _LEAST_SAVING * small <= plan.n_cov:
        limit = _NEAR_MOVE * (q + _SETTLED_MOVE)
        _reweigh(engine, first, result, loosely(engine), small, _MOST_SMALL_UPDATES, limit)
        minimum.exact.logical_and_(visible & (first is landscape))
        moved.fill_(math.inf)
    rows = _reweigh(
        engine, landscape, result, plan.stopping, plan.n_cov, _MOST_UPDATES, q + _SETTLED_MOVE
    )
    settled[rows] = False
    return result


def ran_away(descent: Descent) -> Tensor:
    """Whether (B,) new weights led to a point far less likely than one that was passed.

    Under a wrong model, iterated weights can drift to a corner and rest there.
    """
    minimum = descent.minimum
    margin = _RUNAWAY + _RUNAWAY_SHARE * minimum.loss.abs()
    return (minimum.score > descent.least_score + margin) & ~minimum.exact


def sketch(engine: Engine, landscape: Landscape) -> Landscape:
    """The same rows on few simulations, unless they have few already."""
    if engine.plan.n_sim < 2 * N_SIM_FOR_SKETCH:
        return landscape
    noise = share(engine.pilot.noise(N_SIM_FOR_SKETCH), len(landscape.observed))
    resolution = torch.full_like(landscape.resolution, engine.plan.resolution(N_SIM_FOR_SKETCH))
    return replace(landscape, noise=noise, resolution=resolution)


def loosely(engine: Engine) -> Stopping:
    """When to stop a descent whose answer is only a start."""
    stopping = engine.plan.stopping
    return replace(stopping, ftol=max(stopping.ftol, _SKETCH_FTOL))


def weights_from(engine: Engine, scatter: Scatter) -> Weights:
    """The weights of a fit. A pilot that failed leaves a row its plain distance, not NaN.

    Medians do not keep the near-linear relations between summaries that correlations exploit.
    """
    if engine.settings.reduce == "median":
        scatter = scatter._replace(correlation=None)
    weights = inverse_covariance(scatter, engine.objective.is_native)
    return weights._replace(scale=weights.scale.nan_to_num(nan=1.0))


def _reweigh(
    engine: Engine,
    landscape: Landscape,
    result: Descent,
    stopping: Stopping,
    n_cov: int,
    most_updates: int,
    limit: float,
) -> Tensor:
    """Update the result until its rows move less than `limit`. Returns those (B',) that do not."""
    minimum = result.minimum
    rows = where(~minimum.exact & minimum.loss.isfinite() & (minimum.status != Status.TIME_LIMIT))
    for _ in range(most_updates):
        if not len(rows):
            break
        part = landscape if len(rows) == len(minimum.x) else landscape.take(rows)
        x = minimum.x[rows]
        scatter = engine.pilot.scatter(part, x, engine.plan.full_covariance, n_cov)
        part = part.whitened(weights_from(engine, scatter))
        before = part.loss(x)
        update = solve(engine, part, x, stopping)
        # Less log det W, losses under different weights compare as synthetic likelihoods do.
        log_determinant = part.weights.log_determinant()
        update = update._replace(score=update.loss - log_determinant)
        result.least_score[rows] = result.least_score[rows].fmin(before - log_determinant)
        continue_rows(minimum, rows, update)
        # The fall of the loss is the squared length of the move, in standard errors.
        fall = before - update.loss
        put(result.scatter, rows, scatter)
        result.moved[rows] = fall.abs()
        rows = rows[(fall > limit) & (update.status != Status.TIME_LIMIT)]
    return rows
