"""One run of the plan's solver, under fixed weights."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._landscape import Landscape
from .._planning import Engine
from .._solvers import Method, Status, Stopping, find_method, fine_slopes, succeeded
from ._linearisation import ridge_inverse
from ._rows import put, where

N_SIM_FOR_SCALES = 32  # they give a standard deviation to 13%
ROOT_LOSS = 1e-6  # a whitened loss that counts as an exact match
_NEAR_ZERO = 1e-3  # weighted summaries this small may be far below the terms that make them up
_EXACT_POWER = 0.55  # of the machine epsilon: about the accuracy that forward differences reach
_UNDAMPED = 2.0  # how much longer a step may be than the damped one that met xtol
_LEFT_OF_A_ROOT = 1e-3  # share of the residual; at a local minimum a step removes almost none


class Minimum(NamedTuple):
    x: Tensor  # (B, q)
    loss: Tensor  # (B,)
    status: Tensor  # (B,)
    n_iter: Tensor  # (B,)
    trace: Tensor  # (B, steps, q + 1)
    score: Tensor  # (B,) the loss, made comparable between different weights
    exact: Tensor  # (B,) the simulated summaries equal the observed ones


def solve(engine: Engine, landscape: Landscape, x: Tensor, stopping: Stopping) -> Minimum:
    """Minimise from x (B, q) under the landscape's own weights, with the fallbacks."""
    name, automatic = engine.plan.method, engine.settings.method == "auto"
    result = _run(engine, find_method(name), landscape, x, stopping)
    fallbacks = engine.plan.strategy.fallbacks(name, landscape, stopping, automatic)
    if not fallbacks or succeeded(result.status).all():
        return result
    for method, statuses in fallbacks:
        if len(rows := where(torch.isin(result.status, result.status.new_tensor(statuses)))):
            update = _run(engine, method, landscape.take(rows), result.x[rows], stopping)
            continue_rows(result, rows, update)
    return result


def _run(
    engine: Engine, method: Method, landscape: Landscape, x: Tensor, stopping: Stopping
) -> Minimum:
    settings = engine.settings
    if not settings.distance.simulates_weights:
        # These weights give the residual no unit. Secants need one, and so do tolerances where the
        # observed summaries are too near zero to show the size of rounding errors.
        near_zero = landscape.magnitude < _NEAR_ZERO
        if method.follows_trend or near_zero.any():
            scales = engine.pilot.scatter(landscape, x, full=False, n_sim=N_SIM_FOR_SCALES)
            unit = (scales.std * landscape.weights.scale).square().mean(-1).sqrt().nan_to_num()
            resolution = landscape.resolution * unit
            landscape = replace(landscape, resolution=resolution, noise_size=near_zero * unit)
    solution = method.solve(landscape, x, stopping, settings.trace)
    steps = engine.plan.trace_length
    trace = solution.trace[:, :steps]
    trace = torch.nn.functional.pad(trace, (0, 0, 0, steps - trace.shape[1]), value=math.nan)
    tolerance = torch.finfo(x.dtype).eps ** _EXACT_POWER * landscape.magnitude
    exact = succeeded(solution.status) & (solution.loss.abs() <= tolerance.square())
    if _may_stop_short_of_a_root(engine, landscape, stopping):
        rows = where((solution.status == Status.CONVERGED) & ~exact)
        if len(rows):
            exact[rows] = _is_near_a_root(landscape.take(rows), solution.x[rows], stopping.xtol)
    return Minimum(*solution[:4], trace, solution.loss.clone(), exact)


def _may_stop_short_of_a_root(engine: Engine, landscape: Landscape, stopping: Stopping) -> bool:
    """Whether a loose xtol could pass for a local minimum, and so call for further starts."""
    distance, plan = engine.settings.distance, engine.plan
    return (
        stopping.xtol > torch.finfo(landscape.lower.dtype).eps ** _EXACT_POWER
        and plan.strategy.expects_root(plan.n_summaries, len(landscape.lower))
        and plan.n_starts > 1
        and plan.full_covariance  # else the summaries are too many for a matrix
        and distance.squared
        and not (distance.simulates_weights or landscape.constrained)
        and landscape.penalty is None
    )


def _is_near_a_root(landscape: Landscape, x: Tensor, xtol: float) -> Tensor:
    """Whether (B,) an undamped step from x (B, q) is about xtol at most, and leaves no residual."""
    residual, slopes = fine_slopes(landscape, x)
    step = -residual[:, None] @ slopes.mT @ ridge_inverse(slopes @ slopes.mT)[0]  # (B, 1, q)
    left = (residual + (step @ slopes)[:, 0]).norm(dim=1)
    short = (step[:, 0].abs() <= _UNDAMPED * xtol * x.abs()).all(1)
    return short & (left <= _LEFT_OF_A_ROOT * residual.norm(dim=1))


def continue_rows(result: Minimum, rows: Tensor, update: Minimum) -> None:
    """Write over these rows (B',) of the result; iterations and traces add up."""
    steps = result.trace.shape[1]
    trace = torch.cat([result.trace[rows], update.trace], 1)
    order = trace[..., -1:].isnan().long().argsort(dim=1, stable=True)[:, :steps]
    update = update._replace(
        n_iter=result.n_iter[rows] + update.n_iter, trace=trace.take_along_dim(order, 1)
    )
    put(result, rows, update)
