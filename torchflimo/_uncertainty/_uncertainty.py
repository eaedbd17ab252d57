"""The uncertainty of a chunk's estimates: from the linear model, and refined where that fails."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._estimation import Descent, put, take, where
from .._landscape import Landscape, Scatter, Space, UnitSimulations
from .._linear_algebra import FEW_PARAMETERS
from .._planning import Engine
from .._running import Results
from .._solvers import Status
from .._uniforms import Stream, row_keys
from ._constraints import constraint_limits
from ._nonlinearity import far_loss
from ._refinement import FEW_DRAWS, Refinement, Start, refine
from ._standard_errors import Uncertainty, assess

_SAME_PLACE = 0.5  # squared standard errors, within which the last pilot serves again
_ONE_FOR_EACH = ("misfit", "misfit_dof", "lost", "split", "far_loss", "pressure")


class Searched(NamedTuple):
    """A row for each of some data sets, and its descent if that ended at the estimate."""

    datasets: Tensor  # (B,)
    landscape: Landscape
    descent: Descent | None = None


def blank_uncertainty(engine: Engine, n_datasets: int) -> Results:
    like, p = engine.objective.space.lower, len(engine.settings.bounds)
    shapes = {"covariance": (p, p), "simulation_stderr": (p,), "nonlinearity": (p,)}
    shapes |= dict.fromkeys(_ONE_FOR_EACH, ())
    if engine.objective.space.constrained:
        shapes["limits"] = (p, 2)
    blank = {"worst_summary": like.new_full((n_datasets,), -1, dtype=torch.int64)}
    if can_refine(engine):
        shapes |= {"refined_theta": (engine.plan.n_refined_draws, p), "refined_ess": ()}
        blank["refined"] = like.new_zeros(n_datasets, dtype=torch.bool)
    return blank | {
        name: like.new_full((n_datasets, *shape), math.nan) for name, shape in shapes.items()
    }


def can_refine(engine: Engine) -> bool:
    """Another distance or a median is the user's choice of estimator, which is left alone."""
    settings = engine.settings
    return (
        settings.refine
        and settings.distance.simulates_weights
        and settings.reduce == "mean"
        and engine.plan.full_covariance
        and 0 < settings.n_free <= FEW_PARAMETERS
    )


def add_uncertainty(
    engine: Engine, results: Results, searched: Searched, x: Tensor, good: Tensor, offset: int
) -> None:
    """Fill in the results for estimates x (D, q), each from its good restarts (D, n_restarts)."""
    space, (datasets, landscape, descent) = engine.objective.space, searched
    if len(rows := where(good.any(1)[datasets])) < len(datasets):
        datasets, landscape, descent = datasets[rows], landscape.take(rows), take(descent, rows)
    x, good = x[datasets], good[datasets]
    held = (good & (results["status"][datasets] == Status.AT_BOUND)).any(1)
    if space.constrained:
        held |= results["on_constraint"][datasets]
    found = assess(
        engine, landscape, x, good.sum(1), _scatter(engine, landscape, x, descent), ~held
    )
    values = {
        "covariance": _padded(space, _padded(space, found.covariance, 1), 2),
        "simulation_stderr": _padded(space, found.simulation_variance.sqrt(), 1),
        "nonlinearity": 1 + _padded(space, found.check.nonlinearity - 1, 1),
        "misfit": found.misfit,
        "misfit_dof": found.misfit_dof,
        "worst_summary": found.worst,
        "lost": found.lost,
        "split": found.check.split,
        "pressure": found.pull * held,
    }
    for name, value in values.items():
        results[name][datasets] = value
    failed = found.check.failed
    if can_refine(engine):
        # A model that degenerates on a bound has an infinite standard error there.
        degenerate = found.covariance.diagonal(0, 1, 2).isinf().any(1) & held
        needed = failed | degenerate | ~results["weights_settled"][datasets]
        if len(rows := where(needed & _has_a_scale(found, held, landscape))):
            keys = row_keys(engine.settings.seed, Stream.REFINEMENT, offset + datasets)
            start = Start(x, found.covariance, found.probe.local.slopes, found.lost, keys)
            whitened = landscape.whitened(found.probe.local.whitening)
            refinement = refine(engine, whitened.take(rows), take(start, rows))
            _record_refinement(landscape, results, datasets[rows], refinement)
        failed = failed & ~results["refined"][datasets]
    if len(rows := where(failed)):
        part = landscape if len(rows) == len(x) else landscape.take(rows)
        probe, variance_ratio = take(found.probe, rows), found.check.variance_ratio[rows]
        results["far_loss"][datasets[rows]] = far_loss(part, probe, variance_ratio)
    if space.constrained and space.n_free:
        stderr = results["covariance"][datasets].diagonal(0, 1, 2).sqrt()
        estimate = space.to_free(results["estimate"][datasets])
        limits = constraint_limits(space, estimate, space.to_free(stderr))
        results["limits"][datasets[:, None], space.free] = limits


def _scatter(engine: Engine, landscape: Landscape, x: Tensor, descent: Descent | None) -> Scatter:
    """Of the simulations at x (B, q): that behind the last weights, if x is near where it ran.

    That costs a few percent of a standard error's accuracy, which a user who sets n_cov keeps.
    """
    full = engine.plan.full_covariance
    if descent is None or descent.scatter is None or "n_cov" in engine.settings.explicit:
        return engine.pilot.scatter(landscape, x, full)
    if len(rows := where(~(descent.moved <= _SAME_PLACE))):
        part = landscape if len(rows) == len(x) else landscape.take(rows)
        put(descent.scatter, rows, engine.pilot.scatter(part, x[rows], full))
    return descent.scatter


def _has_a_scale(found: Uncertainty, held: Tensor, landscape: Landscape) -> Tensor:
    """Rows (B,) with a standard error for every parameter, or on a bound of a finite box.

    That of a whole number must span a step, or no smooth model describes it.
    """
    space, variance = landscape.objective.space, found.covariance.diagonal(0, 1, 2)
    least = 0 if landscape.step_middle is None else ~landscape.step_middle.isnan()
    boxed = variance.isinf() & held[:, None] & (space.upper - space.lower).isfinite()
    return (((variance > least) & variance.isfinite()) | boxed).all(1)


def _record_refinement(
    landscape: Landscape, results: Results, datasets: Tensor, found: Refinement
) -> None:
    """One that failed leaves its effective size, and changes nothing else."""
    results["refined_ess"][datasets] = found.ess
    space, usable = landscape.objective.space, where(found.ess >= FEW_DRAWS)
    datasets, found = datasets[usable], take(found, usable)
    estimate, variance = found.estimate, found.simulation_variance
    if (middle := landscape.step_middle) is not None:
        whole = ((estimate - middle).round() + middle).clamp(space.lower, space.upper)
        estimate = estimate.where(middle.isnan(), whole)
    # All points of a cloud share the same units, and so the minimum's error.
    shared = (variance == 0) | isinstance(landscape.objective.simulations, UnitSimulations)
    own = space.to_free(results["simulation_stderr"][datasets]).square()
    variance = variance + own.where(shared, 0.0)
    results["refined"][datasets] = True
    results["refined_theta"][datasets] = space.to_theta(found.draws)
    results["estimate"][datasets] = space.to_theta(estimate)
    results["covariance"][datasets] = _padded(space, _padded(space, found.covariance, 1), 2)
    results["simulation_stderr"][datasets] = _padded(space, variance.sqrt(), 1)


def _padded(space: Space, values: Tensor, axis: int) -> Tensor:
    """With zeros for the fixed parameters."""
    shape = [*values.shape[:axis], len(space.names), *values.shape[axis + 1 :]]
    return values.new_zeros(shape).index_copy_(axis, space.free, values)
