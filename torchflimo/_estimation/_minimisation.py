"""One run of the plan's solver, under fixed weights."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._landscape import Landscape, find_distance
from .._planning import Engine
from .._solvers import Solution, Status, Stopping, find_method, succeeded
from ._rows import put

N_SIM_FOR_SCALES = 32  # they give a standard deviation to 13%
ROOT_LOSS = 1e-6  # a whitened loss that counts as an exact match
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
            continue_rows(result, rows, update)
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


def continue_rows(result: Minimum, rows: Tensor, update: Minimum) -> None:
    """Write over these rows (B',) of the result; iterations and traces add up."""
    steps = result.trace.shape[1]
    trace = torch.cat([result.trace[rows], update.trace], 1)
    order = trace[..., -1:].isnan().long().argsort(dim=1, stable=True)[:, :steps]
    update = update._replace(
        n_iter=result.n_iter[rows] + update.n_iter, trace=trace.take_along_dim(order, 1)
    )
    put(result, rows, update)
