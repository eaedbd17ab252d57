"""Point estimates for one chunk of data sets."""

import math
import time
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .._estimation import Found, Search, in_another_mode, median_of, most_central, where
from .._planning import Engine, Inputs, Observations
from .._running import Results
from .._solvers import Status, succeeded
from .._uncertainty import Searched, add_uncertainty, blank_uncertainty, on_constraint
from .._uniforms import Stream, row_keys


def chunk_fitter(engine: Engine) -> Callable[[Inputs], Results]:
    return partial(fit_chunk, engine)


@torch.no_grad()
def fit_chunk(engine: Engine, inputs: Inputs) -> Results:
    """The tensors of a `Fit`, each with leading axis D."""
    settings, space = engine.settings, engine.objective.space
    inputs = inputs.to(settings.device, settings.dtype)
    observations = engine.observe(inputs)
    results = blank_fit(engine, len(inputs))
    status, shape = results["status"], (len(inputs), settings.n_restarts)
    status[observations.summaries.isfinite().all(-1)] = Status.TIME_LIMIT
    x = observations.summaries.new_full((*shape, space.n_free), math.nan)

    searched = None
    for rows in (status == Status.TIME_LIMIT).nonzero().split(_rows_at_once(engine, shape)):
        if not len(rows) or time.time() > engine.plan.stopping.deadline:
            break
        datasets, restarts = at = rows.unbind(1)
        landscape = engine.landscape(inputs, observations, datasets, restarts)
        keys = row_keys(settings.seed, Stream.STARTS, inputs.offset + datasets, restarts)
        start = None if observations.start is None else observations.start[datasets]
        found = Search(engine, landscape, keys, thorough=True).run(start, inputs.random_init)
        x[at] = found.descent.minimum.x
        _record(engine, results, at, found)
        searched = Searched(datasets, landscape, found.descent) if shape[1] == 1 else None

    good = succeeded(status)
    if shape[1] > 1 and space.n_free:
        good = _keep_one_mode(engine, inputs, observations, results, x, good)
    estimate = median_of(x, good)
    results["estimate"] = space.to_theta(estimate).where(good.any(1, keepdim=True), math.nan)
    results["theta"] = space.to_theta(x).where(results["loss"].isfinite()[..., None], math.nan)
    if space.constrained:
        results["on_constraint"] = on_constraint(space, estimate)
    if engine.plan.uncertainty and len(datasets := where(good.any(1))):
        if searched is None:
            restarts = good[datasets].long().argmax(1)
            searched = Searched(
                datasets, engine.landscape(inputs, observations, datasets, restarts)
            )
        add_uncertainty(engine, results, searched, estimate, good, inputs.offset)
    _audit(engine, results, observations)
    return results


def _audit(engine: Engine, results: Results, observations: Observations) -> None:
    """At each estimate, and where each further restart ended."""
    theta, estimate = results["theta"].clone(), results["estimate"]
    theta[:, 0] = estimate.where(estimate.isfinite(), theta[:, 0])
    datasets = torch.arange(theta.shape[0] * theta.shape[1], device=theta.device) // theta.shape[1]
    status, lost = results["status"].flatten(), results.get("lost")
    engine.audit(theta.flatten(0, 1), status, observations.context, datasets, lost)


def blank_fit(engine: Engine, n_datasets: int) -> Results:
    """Every array of a chunk, holding the value that says nothing is known.

    A stored chunk that lacks an array takes it from here, so list each new one.
    """
    settings, space = engine.settings, engine.objective.space
    like, p = space.lower, len(settings.bounds)
    rows = (n_datasets, settings.n_restarts)
    blank = {
        "estimate": like.new_full((n_datasets, p), math.nan),
        "theta": like.new_full((*rows, p), math.nan),
        "loss": like.new_full(rows, math.nan),
        "status": like.new_full(rows, Status.INVALID_DATA, dtype=torch.int64),
        "n_iter": like.new_zeros(rows, dtype=torch.int64),
    }
    if settings.trace:
        blank["trace"] = like.new_full((*rows, engine.plan.trace_length, p + 1), math.nan)
    if settings.distance.simulates_weights:
        blank["weights_settled"] = like.new_ones(n_datasets, dtype=torch.bool)
    if settings.distance.simulates_weights or settings.n_restarts > 1:
        blank["rival"] = like.new_full((n_datasets, p), math.nan)
        blank["rival_gap"] = like.new_full((n_datasets,), math.nan)
    if space.constrained:
        blank["on_constraint"] = like.new_zeros(n_datasets, dtype=torch.bool)
    return blank | (blank_uncertainty(engine, n_datasets) if engine.plan.uncertainty else {})


def _record(engine: Engine, results: Results, at: tuple[Tensor, ...], found: Found) -> None:
    """Note what the rows at these data sets and restarts (B,) found."""
    space, minimum = engine.objective.space, found.descent.minimum
    for name in ("loss", "status", "n_iter"):
        results[name][at] = getattr(minimum, name)
    if engine.settings.trace:
        loss = minimum.trace[..., -1:]
        theta = space.to_theta(minimum.trace[..., :-1]).where(~loss.isnan(), math.nan)
        results["trace"][at] = torch.cat([theta, loss], -1)
    if engine.settings.distance.simulates_weights:
        # The first restart speaks for its data set.
        first = where((at[1] == 0) & succeeded(minimum.status))
        datasets, gap = at[0][first], found.rival_gap[first]
        results["weights_settled"][datasets] = found.descent.settled[first]
        rival = space.to_theta(found.rival[first])
        results["rival"][datasets] = rival.where(~gap.isnan()[:, None], math.nan)
        results["rival_gap"][datasets] = gap


def _keep_one_mode(
    engine: Engine,
    inputs: Inputs,
    observations: Observations,
    results: Results,
    x: Tensor,
    good: Tensor,
) -> Tensor:
    """The good restarts (D, n_restarts) in the main mode. One from another becomes the rival."""
    central, apart = most_central(x, good), torch.zeros_like(good)
    for rows in good.nonzero().split(_rows_at_once(engine, good.shape)):
        if len(rows):
            at = rows.unbind(1)
            landscape = engine.landscape(inputs, observations, *at)
            apart[at] = in_another_mode(engine, landscape, x[at], central[at[0]])
    datasets = where(apart.any(1))
    rival = x[datasets, apart[datasets].long().argmax(1)]
    results["rival"][datasets] = engine.objective.space.to_theta(rival)
    results["rival_gap"][datasets] = math.nan
    return good & ~apart


def _rows_at_once(engine: Engine, shape: tuple[int, ...]) -> int:
    """A chunk is one batch, unless a single data set's restarts are too many for one."""
    return shape[0] * shape[1] if shape[1] <= engine.plan.rows_at_once else engine.plan.rows_at_once
