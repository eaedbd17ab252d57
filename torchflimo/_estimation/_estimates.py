"""Point estimates for one chunk of data sets."""

import math
import time
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .._landscape import Landscape
from .._planning import Engine, Inputs, Observations
from .._running import Results
from .._solvers import Status, succeeded
from .._uniforms import Stream, row_keys
from ._standard_errors import assess
from ._starts import search


def chunk_fitter(engine: Engine) -> Callable[[Inputs], Results]:
    return partial(fit_chunk, engine)


@torch.no_grad()
def fit_chunk(engine: Engine, inputs: Inputs) -> Results:
    """The tensors of a `Fit`, each with leading axis D."""
    settings, space = engine.settings, engine.objective.space
    inputs = inputs.to(settings.device, settings.dtype)
    observations = engine.observe(inputs)
    shape = (len(inputs), settings.n_restarts)
    valid = observations.summaries.isfinite().all(-1)
    status = torch.where(valid, Status.TIME_LIMIT, Status.INVALID_DATA)[:, None].repeat(1, shape[1])
    x = observations.summaries.new_full((*shape, space.n_free), math.nan)
    loss, n_iter, trace = x.new_full(shape, math.nan), torch.zeros_like(status), None

    landscape = None
    for rows in (status == Status.TIME_LIMIT).nonzero().split(_rows_at_once(engine, shape)):
        if not len(rows) or time.time() > engine.plan.stopping.deadline:
            break
        datasets, restarts = at = rows.unbind(1)
        landscape = engine.landscape(inputs, observations, datasets, restarts)
        keys = row_keys(settings.seed, Stream.STARTS, inputs.offset + datasets, restarts)
        start = None if observations.start is None else observations.start[datasets]
        found = search(engine, landscape, start, keys, inputs.random_init)
        x[at], loss[at], status[at], n_iter[at] = found[:4]
        if settings.trace:
            if trace is None:
                trace = x.new_full((*shape, *found.trace.shape[1:]), math.nan)
            trace[at] = found.trace

    good = succeeded(status)
    estimate = median_of(x, good)
    results = {
        "estimate": space.to_theta(estimate).where(good.any(1, keepdim=True), math.nan),
        "theta": space.to_theta(x).where(loss.isfinite()[..., None], math.nan),
        "loss": loss,
        "status": status,
        "n_iter": n_iter,
    }
    if settings.trace:
        results["trace"] = _full_trace(engine, trace, x)
    if engine.plan.uncertainty:
        whole = landscape is not None and shape[1] == 1 and len(landscape.observed) == shape[0]
        results |= _uncertainty(
            engine, inputs, observations, landscape if whole else None, estimate, good
        )
    return results


def blank_fit(engine: Engine, n_datasets: int) -> Results:
    """Every array of a chunk, holding the value that says nothing is known.

    A stored chunk that lacks an array takes it from here, so list each new one.
    """
    like, p = engine.objective.space.lower, len(engine.settings.bounds)
    rows = (n_datasets, engine.settings.n_restarts)
    blank = {
        "estimate": like.new_full((n_datasets, p), math.nan),
        "theta": like.new_full((*rows, p), math.nan),
        "loss": like.new_full(rows, math.nan),
        "status": like.new_full(rows, Status.INVALID_DATA, dtype=torch.int64),
        "n_iter": like.new_zeros(rows, dtype=torch.int64),
    }
    if engine.settings.trace:
        blank["trace"] = like.new_full((*rows, engine.plan.trace_length, p + 1), math.nan)
    return blank | (_blank_uncertainty(engine, n_datasets) if engine.plan.uncertainty else {})


def _blank_uncertainty(engine: Engine, n_datasets: int) -> Results:
    like, p = engine.objective.space.lower, len(engine.settings.bounds)
    return {
        "covariance": like.new_full((n_datasets, p, p), math.nan),
        "simulation_stderr": like.new_full((n_datasets, p), math.nan),
        "nonlinearity": like.new_full((n_datasets, p), math.nan),
        "misfit": like.new_full((n_datasets,), math.nan),
        "misfit_dof": like.new_full((n_datasets,), math.nan),
    }


def median_of(x: Tensor, good: Tensor) -> Tensor:
    """The median (D, q) of x (D, n_restarts, q) over the good restarts (D, n_restarts), or NaN."""
    x = x.where(good[..., None], math.nan)
    if x.shape[1] == 1:
        return x[:, 0]
    count = good.sum(1)[:, None, None]
    middle = torch.cat([(count - 1).clamp(min=0) // 2, count // 2], 1)
    return x.sort(1).values.take_along_dim(middle, 1).mean(1)


def _rows_at_once(engine: Engine, shape: tuple[int, int]) -> int:
    """A chunk is one batch, unless a single data set's restarts are too many for one."""
    return shape[0] * shape[1] if shape[1] <= engine.plan.rows_at_once else engine.plan.rows_at_once


def _full_trace(engine: Engine, trace: Tensor | None, x: Tensor) -> Tensor:
    """(D, n_restarts, steps, p + 1): theta, then the loss."""
    if trace is None:
        trace = x.new_full((*x.shape[:2], engine.plan.trace_length, x.shape[2] + 1), math.nan)
    loss = trace[..., -1:]
    theta = engine.objective.space.to_theta(trace[..., :-1]).where(~loss.isnan(), math.nan)
    return torch.cat([theta, loss], -1)


def _uncertainty(
    engine: Engine,
    inputs: Inputs,
    observations: Observations,
    landscape: Landscape | None,
    estimate: Tensor,
    good: Tensor,
) -> Results:
    """For estimates (D, q); `landscape` has a row for each data set, if it is at hand."""
    space = engine.objective.space
    n_datasets, p = len(estimate), len(space.names)
    results = _blank_uncertainty(engine, n_datasets)
    rows = good.any(1).nonzero()[:, 0]
    if not len(rows):
        return results
    if landscape is None:
        landscape = engine.landscape(inputs, observations, rows, good[rows].long().argmax(1))
    elif len(rows) < n_datasets:
        landscape = landscape.take(rows)
    found = assess(engine, landscape, estimate[rows], good[rows].sum(1))

    def padded(values: Tensor, axis: int) -> Tensor:
        """With zeros for the fixed parameters."""
        shape = [*values.shape[:axis], p, *values.shape[axis + 1 :]]
        return values.new_zeros(shape).index_copy_(axis, space.free, values)

    results["covariance"][rows] = padded(padded(found.covariance, 1), 2)
    results["simulation_stderr"][rows] = padded(found.simulation_variance.sqrt(), 1)
    results["nonlinearity"][rows] = 1 + padded(found.nonlinearity - 1, 1)
    results["misfit"][rows], results["misfit_dof"][rows] = found.misfit, found.misfit_dof
    return results
