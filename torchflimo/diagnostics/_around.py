"""Returning to the landscapes of a fit, at its estimates."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._devices import own_torch_state
from .._estimation import median_of
from .._landscape import Landscape, concatenate
from .._planning import Engine
from .._results import Fit, chunks, free_columns, job_of
from .._uncertainty import assess


class Site(NamedTuple):
    """B data sets that have an estimate."""

    engine: Engine
    landscape: Landscape  # of the first restart that converged, before any simulated weights
    x: Tensor  # (B, q) the minima, which are the estimates unless these were refined
    n_restarts: Tensor  # (B,) that converged
    datasets: Tensor  # (B,) positions within the fit

    def on_bound(self) -> Tensor:
        """(B, q) the parameters that a bound holds in place."""
        return (self.x <= self.landscape.lower) | (self.x >= self.landscape.upper)


@own_torch_state()
def measure(
    fit: Fit,
    function: Callable[[Site], tuple[Tensor, ...]],
    shapes: list[tuple[int, ...]],
    engine: Engine | None = None,
) -> list[Tensor]:
    """Gather what `function` finds, each (B, *shape), as (D, *shape) with NaN for failed rows.

    Another `engine` of the same model draws its own uniforms.
    """
    job, fit, own_uniforms = job_of(fit), fit._batched(), engine is not None
    engine = engine or job.engine
    parts, positions = [], []
    for rows, inputs in chunks(job, most=engine.plan.rows_at_once):
        good = fit.converged[rows]
        if not len(datasets := good.any(1).nonzero()[:, 0]):
            continue
        inputs = replace(inputs, R=None) if own_uniforms else inputs
        restarts = good[datasets].long().argmax(1)
        landscape = engine.landscape(inputs, engine.observe(inputs), datasets, restarts)
        x = engine.objective.space.to_free(median_of(fit.theta[rows], good)[datasets])
        site = Site(engine, landscape, x, good[datasets].sum(1), rows.start + datasets)
        parts.append(tuple(function(site)))
        positions.append(site.datasets)
    gathered = [fit.estimate.new_full((len(fit.estimate), *shape), torch.nan) for shape in shapes]
    if parts:
        for whole, part in zip(gathered, concatenate(parts), strict=True):
            whole[torch.cat(positions)] = part.to(whole.dtype)
    return gathered


def with_uncertainty(fit: Fit) -> Fit:
    """The fit with the D axis, with variances and the misfit test even if it skipped them."""
    if fit.covariance is not None:
        return fit._batched()
    free, p = free_columns(fit), len(fit.names)

    def assessed(site: Site) -> tuple[Tensor, ...]:
        found = assess(site.engine, site.landscape, site.x, site.n_restarts)
        total, simulation = site.x.new_zeros(2, len(site.x), p)
        total[:, free] = found.covariance.diagonal(0, 1, 2)
        simulation[:, free] = found.simulation_variance
        return total.diag_embed(), simulation.sqrt(), found.misfit, found.misfit_dof

    covariance, simulation, misfit, dof = measure(fit, assessed, [(p, p), (p,), (), ()])
    return replace(
        fit._batched(),
        covariance=covariance,
        simulation_stderr=simulation,
        misfit=misfit,
        misfit_dof=dof,
    )
