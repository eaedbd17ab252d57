"""`batch_infer` and `infer`: point estimates with standard errors."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import torch

from .._results import Fit, failures
from .._warnings import warn
from ._jobs import plan_job, run_fit


def batch_infer(
    simulator: Callable,
    data: Any,
    *,
    context: Mapping[str, Any] | None = None,
    summary: Callable | str | None = None,
    distance: Any = None,
    reduce: str | None = None,
    penalty: Callable | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    init: Any = None,
    n_draw: int | None = None,
    n_sim: int | None = None,
    n_restarts: int | None = None,
    n_starts: int | None = None,
    n_cov: int | None = None,
    scheme: str | None = None,
    R: Any = None,
    seed: int | None = 0,
    method: str | None = None,
    max_iter: int | None = None,
    ftol: float | None = None,
    xtol: float | None = None,
    loss_threshold: float | None = None,
    time_limit: float | None = None,
    trace: bool = False,
    uncertainty: bool | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype = torch.float64,
    compile: bool | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    executor: Any = None,
    given: Callable | None = None,
    refine: bool | None = None,
    constraint: Callable | None = None,
    units: bool | None = None,
) -> Fit:
    """Fit a simulator to each of D data sets.

    An option left at None takes the simulator's own default, or else the one named here.

    Args:
        simulator: a `Simulator`, or any module or function (theta, R) with `bounds` and `n_draw`.
        data: (D, *event) tensor, array, DataFrame or nested list; or `Observed` summaries.
        context: known inputs by name, each (D, ...), which reach the simulator as keywords.
        summary: a function or module in place of the simulator's own; or "auto", to have
            summaries chosen for each data set.
        distance: "optimal" (default; weights from the simulated covariance), "euclidean",
            "relative", "absolute" (the mean absolute difference), a weight matrix (m, m), or a
            function (simulated, observed), from (B, m) and (B, m) to (B,).
        reduce: "mean" (default) or "median" over simulations.
        penalty: a function of theta, (B, p) -> (B,), added to the loss.
        bounds: overrides the simulator's by name. Equal ends fix a parameter.
        init: the first start: (p,), (D, p), a dictionary by name, or "random". By default it is
            the simulator's guess, or else the best of 16 points.
        n_draw: uniforms in one simulation, if the simulator does not say.
        n_sim: simulations in a landscape (50, and up to 400 for many summaries).
        n_restarts: inferences of each data set, with different uniforms (1).
        n_starts: most starts on one landscape (6). Only rows that need them get more than one.
        n_cov: simulations behind the weights and standard errors (1000 to 4000).
        scheme: "independent" (default), "antithetic", "latin-hypercube" or "sobol".
        R: your own uniforms, (n_restarts, n_sim, n_draw) or (D, n_restarts, n_sim, n_draw).
        seed: with a row's position, it determines the row's uniforms. None takes a fresh one.
        method: "auto" (default), "gauss-newton", "secant", "newton", "l-bfgs", "nelder-mead",
            "brent" or "torchmin:NAME".
        max_iter: most iterations of one descent.
        ftol: stop when the loss can fall by less than this share.
        xtol: stop when every parameter would move by less than this share.
        loss_threshold: a higher loss calls for further starts, and then marks an outlier.
        time_limit: seconds for the whole call. Unfinished rows get a status that says so.
        trace: whether to keep each iteration's theta and loss.
        uncertainty: whether to compute standard errors (yes, up to 256 parameters).
        device: where to compute and return; by default where the data are.
        dtype: torch.float64 or torch.float32.
        compile: None runs the simulator as a kernel where it can be traced, and else eagerly.
            True also warns where it cannot, and False is always eager.
        chunk_size: data sets solved at once; by default sized from memory.
        progress: whether to show a bar; by default on a terminal, for long work.
        checkpoint: a folder that keeps finished chunks, so that a rerun resumes.
        executor: a Dask client or a `concurrent.futures` executor to run chunks on.
        given: a function from data (..., *event) to bool (...), if the data are in hand only
            because it held. Only simulations for which it holds are used.
        refine: whether the synthetic likelihood gives the estimate and its intervals where the
            linear model fails its check (yes).
        constraint: a function of theta, (B, p) -> (B,) or (B, k), all of which estimates keep at
            0 or above.
        units: whether the simulator makes one unit, and each data set is a sample of independent
            ones: (D, n, *event) padded with NaN, or a list of arrays. The summary then maps a unit
            to features, whose means are matched, and `n_sim` counts simulated units.
    """
    options = dict(locals())
    del options["simulator"], options["data"]
    return _warn_of_failures(run_fit(plan_job(simulator, data, options, single=False)))


def infer(simulator: Callable, data: Any, **options: Any) -> Fit:
    """Fit a simulator to one data set (*event).

    It takes the options of `batch_infer`. Data, context and result have no D axis.
    """
    return _warn_of_failures(run_fit(plan_job(simulator, data, options, single=True)))[0]


def _warn_of_failures(fit: Fit) -> Fit:
    if sentences := failures(fit.status, "inference"):
        warn(" ".join([*sentences, "See the result's status."]))
    return fit
