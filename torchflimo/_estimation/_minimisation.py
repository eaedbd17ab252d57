"""From one starting point a row to a minimum, with the weights settled on the way.

The optimal weights are the inverse covariance of the summaries at the answer, which is not known
beforehand. So a first descent uses approximate standard deviations; then the covariance is
simulated at the estimate and the descent goes on, until new weights no longer move it. This is
the iterated estimator of Hansen, Heaton and Yaron (1996).
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._landscape import Landscape, Weights, find_distance, inverse_covariance
from .._planning import Engine
from .._solvers import Solution, Status, Stopping, find_method, succeeded

N_SIM_FOR_SCALES = 32  # they give a standard deviation to 13%
ROOT_LOSS = 1e-6  # a whitened loss that counts as an exact match
_MOST_UPDATES = 4  # of the weights, which could otherwise alternate without end
_FIRST_STEP_FTOL = 1e-3  # its answer only says where to simulate the weights
_SETTLED_MOVE = 2  # new weights may move the estimate by q + this, in squared standard errors
_NEAR_ZERO = 1e-3  # weighted summaries this small may be far below the terms that make them up
_EXACT_POWER = 0.55  # of the machine epsilon: about the accuracy that forward differences reach


class Minimum(NamedTuple):
    x: Tensor  # (B, q)
    loss: Tensor  # (B,)
    status: Tensor  # (B,)
    n_iter: Tensor  # (B,)
    trace: Tensor  # (B, steps, q + 1)
    score: Tensor  # (B,) the loss, made comparable between different weights
    exact: Tensor  # (B,) the simulated summaries equal the observed ones


def descend(engine: Engine, landscape: Landscape, x: Tensor, reweigh: bool) -> Minimum:
    """Minimise from x (B, q); with `reweigh`, under simulated weights."""
    if not reweigh:
        return solve(engine, landscape, x, engine.plan.stopping)
    stopping, (n_rows, q) = engine.plan.stopping, x.shape
    scales = engine.pilot.scatter(landscape, x, full=False, n_sim=N_SIM_FOR_SCALES)
    landscape = landscape.whitened(_or_unit(inverse_covariance(scales)))
    result = solve(
        engine, landscape, x, replace(stopping, ftol=max(stopping.ftol, _FIRST_STEP_FTOL))
    )
    # No weights can move an exact match.
    unsettled = ~result.exact & result.loss.isfinite() & (result.status != Status.TIME_LIMIT)
    rows = unsettled.nonzero()[:, 0]
    for _ in range(_MOST_UPDATES):
        if not len(rows):
            break
        part = landscape if len(rows) == n_rows else landscape.take(rows)
        scatter = engine.pilot.scatter(part, result.x[rows], engine.plan.full_covariance)
        part = part.whitened(_or_unit(inverse_covariance(scatter)))
        before = part.loss(result.x[rows])
        update = solve(engine, part, result.x[rows], stopping)
        update = update._replace(score=update.loss - part.weights.log_determinant())
        _continue(result, rows, update)
        # The fall of the loss is the squared length of the move, in standard errors.
        rows = rows[
            (before - update.loss > q + _SETTLED_MOVE) & (update.status != Status.TIME_LIMIT)
        ]
    return result


def solve(engine: Engine, landscape: Landscape, x: Tensor, stopping: Stopping) -> Minimum:
    """Minimise from x (B, q) under the landscape's own weights."""
    plan, settings = engine.plan, engine.settings
    method, automatic = plan.method, settings.method == "auto"
    if automatic and method == "nelder-mead":
        # A simplex is slow from afar, and matching the summaries by least squares is not.
        squares = landscape.with_objective(distance=find_distance("euclidean"), penalty=None)
        near = _run(engine, plan.least_squares_method, squares, x, stopping).x
        x = near.where((landscape.loss(near.nan_to_num()) <= landscape.loss(x))[:, None], x)
    result = _run(engine, method, landscape, x, stopping)
    if automatic and method == "gauss-newton":
        stuck = (result.status == Status.STALLED) | (result.status == Status.FLAT)
        if len(rows := stuck.nonzero()[:, 0]):
            update = _run(engine, "secant", landscape.take(rows), result.x[rows], stopping)
            _continue(result, rows, update)
    return result


def _run(
    engine: Engine, method: str, landscape: Landscape, x: Tensor, stopping: Stopping
) -> Minimum:
    settings = engine.settings
    if not settings.distance.simulates_weights:
        # These weights give the residual no unit. Secants need one, and so do tolerances where the
        # observed summaries are too near zero to show the size of rounding errors.
        near_zero = landscape.magnitude < _NEAR_ZERO
        if method == "secant" or near_zero.any():
            scales = engine.pilot.scatter(landscape, x, full=False, n_sim=N_SIM_FOR_SCALES)
            unit = (scales.std * landscape.weights.scale).square().mean(-1).sqrt().nan_to_num()
            resolution = landscape.resolution * unit
            landscape = replace(landscape, resolution=resolution, noise_size=near_zero * unit)
    solution: Solution = find_method(method).solve(landscape, x, stopping, settings.trace)
    steps = engine.plan.trace_length
    trace = solution.trace[:, :steps]
    trace = torch.nn.functional.pad(trace, (0, 0, 0, steps - trace.shape[1]), value=math.nan)
    tolerance = torch.finfo(x.dtype).eps ** _EXACT_POWER * landscape.magnitude
    exact = succeeded(solution.status) & (solution.loss.abs() <= tolerance.square())
    return Minimum(*solution[:4], trace, solution.loss.clone(), exact)


def _continue(result: Minimum, rows: Tensor, update: Minimum) -> None:
    """Write over these rows (B',) of the result; iterations and traces add up."""
    steps = result.trace.shape[1]
    trace = torch.cat([result.trace[rows], update.trace], 1)
    order = trace[..., -1:].isnan().long().argsort(dim=1, stable=True)[:, :steps]
    update = update._replace(
        n_iter=result.n_iter[rows] + update.n_iter, trace=trace.take_along_dim(order, 1)
    )
    for field, values in zip(result, update, strict=True):
        field[rows] = values


def _or_unit(weights: Weights) -> Weights:
    """A pilot that failed leaves a row its plain distance, not NaN."""
    return weights._replace(scale=weights.scale.nan_to_num(nan=1.0))
