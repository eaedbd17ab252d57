"""`batch_infer` and `infer`: point estimates with standard errors."""

import os
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch

from ._checkpoint import recorded_seed
from ._chunks import Work, refuse_if_too_large, run_chunks
from ._engine import Engine
from ._fit import Fit
from ._inputs import Inputs, read_inputs, read_uniforms
from ._planning import plan_fit
from ._point import fit_chunk
from ._result import Job
from ._settings import resolve_settings
from ._tables import failures

_DATA_AT_ONCE = 2**23  # numbers of raw data in a chunk


def batch_infer(
    simulator: Callable,
    data: Any,
    *,
    context: Mapping[str, Any] | None = None,
    summary: Callable | None = None,
    distance: str | Callable | None = None,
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
    compile: bool = False,
    chunk_size: int | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    executor: Any = None,
) -> Fit:
    """Fit a simulator to each of D data sets.

    An option left at None takes the simulator's own default, or else the one named here.

    Args:
        simulator: a `Simulator`, or any module or function (theta, R) with `bounds` and `n_draw`.
        data: (D, *event) tensor, array or nested list.
        context: known inputs by name, each (D, ...), which reach the simulator as keywords.
        summary: a function or module in place of the simulator's own.
        distance: "optimal" (default; weights from the simulated covariance), "euclidean",
            "relative", "absolute" (the mean absolute difference), or a function
            (simulated, observed), from (B, m) and (B, m) to (B,).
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
        compile: whether to use torch.compile, which pays on large batches.
        chunk_size: data sets solved at once; by default sized from memory.
        progress: whether to show a bar; by default on a terminal, for long work.
        checkpoint: a folder that keeps finished chunks, so that a rerun resumes.
        executor: a Dask client or a `concurrent.futures` executor to run chunks on.
    """
    options = dict(locals())
    del options["simulator"], options["data"]
    return _warn_of_failures(run_fit(plan_job(simulator, data, options, single=False)))


def infer(simulator: Callable, data: Any, **options: Any) -> Fit:
    """Fit a simulator to one data set (*event).

    It takes the options of `batch_infer`. Data, context and result have no D axis.
    """
    return _warn_of_failures(run_fit(plan_job(simulator, data, options, single=True)))[0]


@torch.no_grad()
def plan_job(simulator: Any, data: Any, options: Mapping[str, Any], single: bool) -> Job:
    """Check everything that can be checked before the work starts."""
    options = dict(options)
    R = read_uniforms(options.pop("R", None), simulator, options)
    context, init = options.pop("context", None), options.pop("init", None)
    if options.get("seed", 0) is None:
        options["seed"] = recorded_seed(options.get("checkpoint"))
    settings = resolve_settings(simulator, data, options)
    inputs = read_inputs(data, context, init, R, settings, single)
    own_defaults = getattr(simulator, "defaults", {})
    choose_n_sim = options.get("n_sim") is None and "n_sim" not in own_defaults
    engine = plan_fit(simulator, inputs, settings, choose_n_sim)
    p = len(settings.bounds)
    each = settings.n_restarts * (p + 3 + engine.trace_length * (p + 1))
    each += p * (p + 3) * engine.plan.uncertainty
    refuse_if_too_large(len(inputs) * each, engine, "Fit fewer data sets or restarts in one call.")
    if settings.distance == "relative":
        _refuse_zero_summaries(engine, inputs)
    return Job(engine, inputs)


def run_fit(job: Job) -> Fit:
    engine, inputs = job
    settings = engine.settings
    size = min(engine.plan.rows_at_once // settings.n_restarts, _datasets_at_once(inputs))
    results: dict[str, Any] = run_chunks(
        Work(
            *(engine, inputs, fit_chunk, lambda start, stop: (inputs.part(start, stop),)),
            total=len(inputs),
            size=max(1, size),
            unit="data sets",
        )
    )
    if settings.trace:
        steps = int((~results["trace"][..., -1].isnan()).sum(-1).max())
        results["trace"] = results["trace"][:, :, :steps].clone()
    return Fit(
        names=tuple(settings.bounds),
        bounds=dict(settings.bounds),
        method=engine.plan.method,
        settings=record_settings(engine),
        _job=job,
        **results,
    )


def record_settings(engine: Engine) -> dict[str, Any]:
    model = engine.model
    decided = {"n_cov": engine.plan.n_cov, "n_draw": model.raw.n_draw}
    return {"simulator": model.raw.name, **engine.settings.record(), **decided}


def _datasets_at_once(inputs: Inputs) -> int:
    return max(1, _DATA_AT_ONCE // inputs.data[0].numel())


def _refuse_zero_summaries(engine: Engine, inputs: Inputs) -> None:
    settings, size = engine.settings, _datasets_at_once(inputs)
    for start in range(0, len(inputs), size):
        part = inputs.part(start, start + size).to(settings.device, settings.dtype)
        zeros = (engine.observe(part).summaries == 0).nonzero()
        if len(zeros):
            dataset, summary = zeros[0].tolist()
            raise ValueError(
                f"The relative distance divides by the observed summaries, and summary {summary} "
                f"of data set {start + dataset} is zero (0). Use distance='optimal', or drop that "
                "summary."
            )


def _warn_of_failures(fit: Fit) -> Fit:
    if sentences := failures(fit.status, "inference"):
        warnings.warn(" ".join([*sentences, "See the result's status."]), stacklevel=3)
    return fit
